"""An httpx client for each process. Two processes that shared a connection would read each other's answers."""

import asyncio
import os

import httpx


class Connections:
    def __init__(self, given: httpx.Client | None) -> None:
        self._is_given = given is not None
        self._client = given or httpx.Client()
        self._pid = os.getpid()

    def client(self) -> httpx.Client:
        if self._pid != os.getpid() and not self._client.is_closed:
            if self._is_given:
                self._drop_inherited_connections()
            else:
                self._client = httpx.Client()
            self._pid = os.getpid()
        return self._client

    def _drop_inherited_connections(self) -> None:
        """httpx has no public way to do this. A closed pool can be used again, and the parent's sockets stay open."""
        for transport in [self._client._transport, *self._client._mounts.values()]:
            if transport is not None:
                transport.close()

    def close(self) -> None:
        self.client().close()


class AsyncConnections:
    """A connection belongs to one event loop too, so a new loop gets a new client."""

    def __init__(self, given: httpx.AsyncClient | None) -> None:
        self._is_given = given is not None
        self._client = given or httpx.AsyncClient()
        self._owner: tuple[int, asyncio.AbstractEventLoop] | None = None

    def client(self) -> httpx.AsyncClient:
        owner = (os.getpid(), asyncio.get_running_loop())
        if self._owner not in (None, owner) and not self._client.is_closed:
            if self._is_given:
                raise RuntimeError("the `http` client was used in another process or event loop; make one for each")
            self._client = httpx.AsyncClient()
        self._owner = owner
        return self._client

    async def close(self) -> None:
        await self.client().aclose()
