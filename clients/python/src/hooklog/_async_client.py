import math
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from datetime import date
from functools import partial
from typing import Any, Self

import httpx

from ._arguments import (
    WAIT_SECONDS,
    Data,
    Id,
    OnMissed,
    awaited,
    filters,
    new_event,
    report_missed,
    url_and_token,
    with_key,
)
from ._async_worker import AsyncWorker
from ._closing import AsyncClosing, ClosedError
from ._connections import AsyncConnections
from ._leases import TIMEOUT_SECONDS, Job, OnError
from ._retry import retrying_async
from ._transport import AsyncTransport, Server
from .async_routes import AsyncRoutes
from .models import Batch, Event, EventPage, NewEvent, Published


class AsyncHooklog:
    """`Hooklog` for asyncio. Callbacks may be async or plain, and every call can be cancelled."""

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        retry_seconds: float = 60,
        publish_timeout_seconds: float = 20,
        http: httpx.AsyncClient | None = None,
    ) -> None:
        url, token = url_and_token(url, token)
        self._connections = AsyncConnections(http)
        self._closing = AsyncClosing()
        self._users_of_connections: set[object] = set()
        self._retry_seconds = retry_seconds
        self.api = AsyncRoutes(AsyncTransport(Server(url, token), self._connections))
        # Gives up on a try that hangs while there is still time for another.
        self._publishing = AsyncRoutes(AsyncTransport(Server(url, token, publish_timeout_seconds), self._connections))
        self._leasing = AsyncRoutes(AsyncTransport(Server(url, token, TIMEOUT_SECONDS), self._connections))

    async def close(self) -> None:
        """Ends `consume` and `events` at once. An event whose handler is running is still acknowledged."""
        self._closing.close()
        await self._close_connections_if_unused()

    async def _close_connections_if_unused(self) -> None:
        if self._closing.is_closed and not self._users_of_connections:
            await self._connections.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def publish(
        self,
        org: Id,
        type: str,
        data: Data,
        *,
        entity_id: Id | int | None = None,
        source: str | None = None,
        api_version: str | None = None,
        idempotency_key: Id | None = None,
    ) -> Published:
        """Returns once the event is on disk, as one event however often the request had to be sent."""
        event = new_event(type, data, entity_id, source, api_version, idempotency_key)
        return await retrying_async(partial(self._publishing.publish_event, org, event), self._retry_seconds)

    async def publish_batch(self, events: Iterable[NewEvent]) -> list[Published]:
        """The same for up to 1,000 events, each with its `org`; all or none."""
        batch: Batch = {"events": [with_key(event) for event in events]}
        answer = await retrying_async(partial(self._publishing.publish_batch, batch), self._retry_seconds)
        return answer["results"]

    def events(
        self,
        org: Id,
        *,
        after: int | None = None,
        type: str | list[str] | None = None,
        since: str | date | None = None,
        until: str | date | None = None,
        source: str | None = None,
        entity_id: Id | int | None = None,
        q: str | None = None,
        include_suborgs: bool = False,
        api_version: str | None = None,
        follow: bool = False,
        on_missed: OnMissed = None,
    ) -> AsyncIterator[Event]:
        """An org's events, oldest first. To resume later, pass the `id` of the last one handled as `after`.

        If events have expired unread, `on_missed` gets the id before them; without it, that is a `MissedEventsError`.
        """
        query = filters(
            follow, type, since=since, until=until, source=source, entity_id=entity_id, q=q, api_version=api_version
        )
        page = partial(self.api.list_events, org, include_suborgs=include_suborgs, **query)
        return self._read(page, after, follow, on_missed)

    async def consume(
        self,
        org: Id,
        hook: str,
        handler: Callable[[Event], object],
        *,
        follow: bool = True,
        concurrency: int = 1,
        lease_seconds: float = 60,
        on_error: OnError = None,
        on_missed: OnMissed = None,
    ) -> None:
        """Leases a hook's undelivered events, hands each to `handler`, and acknowledges it once that has returned.

        Any number of workers may share a hook. This one handles up to `concurrency` events at once.
        If a handler raises, so does this, and the event comes again next time. With `on_error`, that gets the
        exception and the event, which comes again when its lease and the hook's retry delay are over.
        """
        job = Job(org, hook, handler, follow, concurrency, lease_seconds, on_error, on_missed, self._retry_seconds)
        worker = AsyncWorker(job, self.api, self._leasing, self._closing)
        self._users_of_connections.add(worker)
        try:
            await worker.run()
        except ClosedError:
            if not follow:
                raise
        finally:
            self._users_of_connections.discard(worker)
            await self._close_connections_if_unused()

    def _patience(self, follow: bool) -> float:
        return math.inf if follow else self._retry_seconds

    async def _read(
        self,
        read_page: Callable[..., Coroutine[Any, Any, EventPage]],
        after: int | None,
        follow: bool,
        on_missed: OnMissed,
    ) -> AsyncIterator[Event]:
        has_more = True
        try:
            while has_more or follow:
                request = partial(read_page, after=after, wait=WAIT_SECONDS if follow else 0)
                interruptible = partial(self._closing.run, request)
                page = await retrying_async(interruptible, self._patience(follow), self._closing.sleep)
                await awaited(report_missed(page, after, on_missed), "on_missed")
                for event in page["events"]:
                    self._closing.check()
                    yield event
                after, has_more = page["next"], page["hasMore"]
        except ClosedError:
            # Without `follow`, an end would look as if every event had been read.
            if not follow:
                raise
