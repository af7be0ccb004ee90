"""What both workers know about their leases. It does no I/O."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ._arguments import WAIT_SECONDS, Id, OnMissed
from ._errors import MissedEventsError
from .models import Event, Lease, LeaseRequest

# A request about a lease that does not wait for events is repeated after this long.
TIMEOUT_SECONDS = 20
# How often a worker with some handlers at work asks for events for the others.
POLL_SECONDS = 0.25
# So that a renewal can fail, and the next still be in time.
RENEWALS_PER_LEASE = 3
# A lease began before its answer came, so only this share of it is counted on.
SURE_SHARE = 0.8
MAX_CONCURRENCY = 1000

OnError = Callable[[Exception, Event], object] | None
log = logging.getLogger("hooklog")


@dataclass(frozen=True)
class Job:
    """The arguments of `consume`."""

    org: Id
    hook: str
    handler: Callable[[Event], object]
    follow: bool
    concurrency: int
    lease_seconds: float
    on_error: OnError
    on_missed: OnMissed
    retry_seconds: float

    def __post_init__(self) -> None:
        if not isinstance(self.concurrency, int) or not 1 <= self.concurrency <= MAX_CONCURRENCY:
            raise ValueError(f"`concurrency` must be a whole number from 1 to {MAX_CONCURRENCY}")
        if not 1 <= self.lease_seconds <= 43_200:
            raise ValueError("`lease_seconds` must be from 1 to 43200")

    @property
    def patience(self) -> float:
        return math.inf if self.follow else self.retry_seconds

    @property
    def renewal_seconds(self) -> float:
        return self.lease_seconds / RENEWALS_PER_LEASE

    def request(self, running: int, waits: bool) -> LeaseRequest:
        """Takes only what can start at once, so that no event waits here while another worker is free."""
        return {
            "limit": self.concurrency - running,
            "seconds": self.lease_seconds,
            "wait": WAIT_SECONDS if waits else 0,
        }


@dataclass
class Hold:
    sure_until: float


class Leases:
    """The events that one worker holds. Threads may share it, since it reads and changes them in single operations."""

    def __init__(self, seconds: float) -> None:
        self._sure_seconds = seconds * SURE_SHARE
        self._held: dict[int, Hold] = {}
        self._last_id = 0
        self._is_first = True

    def hold(self, lease: Lease) -> Lease:
        """Leaves out an event that is still being handled here, whose lease ran out while the server was away."""
        events = [event for event in lease["events"] if event["id"] not in self._held]
        for event in events:
            self._held[event["id"]] = Hold(time.monotonic() + self._sure_seconds)
        return {**lease, "events": events}

    def extend(self, renewal: Lease) -> None:
        now = time.monotonic()
        for event in renewal["events"]:
            hold = self._held.get(event["id"])
            if hold is not None and hold.sure_until > now:
                hold.sure_until = now + self._sure_seconds

    def drop(self, event_id: int) -> None:
        self._held.pop(event_id, None)

    def held(self) -> list[int]:
        return list(self._held)

    def give_up(self) -> list[int]:
        """Drops all, and returns those to release. A lease that may have run out may be another worker's by now."""
        holds = {event_id: self._held.pop(event_id, None) for event_id in self.held()}
        return [event_id for event_id, hold in holds.items() if hold and hold.sure_until > time.monotonic()]

    def report_missed(self, lease: Lease, on_missed: OnMissed) -> object:
        """Returns what `on_missed` does."""
        after = self._last_id
        was_first = self._is_first
        self._last_id = max([after, *(event["id"] for event in lease["events"])])
        self._is_first = False
        if not lease["missed"]:
            return None
        if on_missed is not None:
            return on_missed(after)
        if not was_first:
            raise MissedEventsError(after)
        log.warning("events of the hook expired before this worker began; pass on_missed to catch up")
        return None
