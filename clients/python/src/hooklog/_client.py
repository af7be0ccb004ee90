import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from datetime import date
from functools import partial
from typing import Self

import httpx

from ._arguments import (
    WAIT_SECONDS,
    Data,
    Id,
    OnMissed,
    filters,
    new_event,
    report_missed,
    require_run,
    url_and_token,
    with_key,
)
from ._closing import ClosedError, Closing
from ._connections import Connections
from ._leases import TIMEOUT_SECONDS, Job, OnError
from ._retry import retrying
from ._transport import Server, Transport
from ._worker import Worker
from .models import Batch, Event, EventPage, NewEvent, Published
from .routes import Routes


class Hooklog:
    """A connection to a server, which threads may share and which survives a fork.

    `url` and `token` default to HOOKLOG_URL and HOOKLOG_TOKEN. While the server is away or busy, a request is repeated
    for `retry_seconds`; following never gives up. `api` has every route.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        retry_seconds: float = 60,
        publish_timeout_seconds: float = 20,
        http: httpx.Client | None = None,
    ) -> None:
        url, token = url_and_token(url, token)
        self._connections = Connections(http)
        self._closing = Closing()
        self._users_of_connections: set[object] = set()
        self._retry_seconds = retry_seconds
        self.api = Routes(Transport(Server(url, token), self._connections))
        # Gives up on a try that hangs while there is still time for another.
        self._publishing = Routes(Transport(Server(url, token, publish_timeout_seconds), self._connections))
        self._leasing = Routes(Transport(Server(url, token, TIMEOUT_SECONDS), self._connections))

    def close(self) -> None:
        """Ends `consume` and `events` at once. An event whose handler is running is still acknowledged."""
        self._closing.close()
        self._close_connections_if_unused()

    def _close_connections_if_unused(self) -> None:
        if self._closing.is_closed and not self._users_of_connections:
            self._connections.close()

    @contextlib.contextmanager
    def _keep_connections(self) -> Iterator[None]:
        """Another thread may have closed them just before, so check for that inside."""
        marker = object()
        self._users_of_connections.add(marker)
        try:
            yield
        finally:
            self._users_of_connections.discard(marker)
            self._close_connections_if_unused()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def publish(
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
        return retrying(partial(self._publishing.publish_event, org, event), self._retry_seconds)

    def publish_batch(self, events: Iterable[NewEvent]) -> list[Published]:
        """The same for up to 1,000 events, each with its `org`; all or none."""
        batch: Batch = {"events": [with_key(event) for event in events]}
        answer = retrying(partial(self._publishing.publish_batch, batch), self._retry_seconds)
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
    ) -> Iterator[Event]:
        """An org's events, oldest first. To resume later, pass the `id` of the last one handled as `after`.

        If events have expired unread, `on_missed` gets the id before them; without it, that is a `MissedEventsError`.
        """
        query = filters(
            follow, type, since=since, until=until, source=source, entity_id=entity_id, q=q, api_version=api_version
        )
        page = partial(self.api.list_events, org, include_suborgs=include_suborgs, **query)
        return self._read(page, after, follow, on_missed)

    def consume(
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

        Any number of workers may share a hook. With a `concurrency` above 1, this one runs its handlers in threads.
        If a handler raises, so does this, and the event comes again next time. With `on_error`, that gets the
        exception and the event, which comes again when its lease and the hook's retry delay are over.
        """
        job = Job(org, hook, handler, follow, concurrency, lease_seconds, on_error, on_missed, self._retry_seconds)
        try:
            Worker(job, self.api, self._leasing, self._closing, self._keep_connections).run()
        except ClosedError:
            if not follow:
                raise

    def _patience(self, follow: bool) -> float:
        return math.inf if follow else self._retry_seconds

    def _read(
        self, read_page: Callable[..., EventPage], after: int | None, follow: bool, on_missed: OnMissed
    ) -> Iterator[Event]:
        has_more = True
        try:
            while has_more or follow:
                request = partial(read_page, after=after, wait=WAIT_SECONDS if follow else 0)
                interruptible = partial(self._closing.run, request)
                page = retrying(interruptible, self._patience(follow), self._closing.sleep)
                require_run(report_missed(page, after, on_missed), "on_missed")
                for event in page["events"]:
                    self._closing.check()
                    yield event
                after, has_more = page["next"], page["hasMore"]
        except ClosedError:
            # Without `follow`, an end would look as if every event had been read.
            if not follow:
                raise
