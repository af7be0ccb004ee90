"""One call of `Hooklog.consume`."""

import contextlib
import contextvars
import math
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial

from ._arguments import require_run
from ._closing import ClosedError, Closing
from ._errors import HooklogError
from ._leases import POLL_SECONDS, Job, Leases, log
from ._retry import retrying
from .models import Event, Lease, LeaseRequest
from .routes import Routes


class Worker:
    def __init__(
        self,
        job: Job,
        api: Routes,
        brisk_api: Routes,
        closing: Closing,
        keep_connections: Callable[[], contextlib.AbstractContextManager[None]],
    ) -> None:
        self._job = job
        self._api = api
        self._brisk_api = brisk_api
        self._closing = closing
        self._keep_connections = keep_connections
        self._leases = Leases(job.lease_seconds)
        self._running: set[Future[None]] = set()
        self._takes_events = True
        self._renewing = Closing()

    def run(self) -> None:
        with self._keep_connections():
            self._closing.check()
            renew = contextvars.copy_context().run
            renewer = threading.Thread(target=renew, args=[self._keep_renewing], name="hooklog", daemon=True)
            renewer.start()
            try:
                with ThreadPoolExecutor(self._job.concurrency, "hooklog") as threads:
                    try:
                        self._take_events(threads)
                    finally:
                        self._takes_events = False
            finally:
                self._renewing.close()
                self._release()

    def _take_events(self, threads: ThreadPoolExecutor) -> None:
        job = self._job
        waits = False
        try:
            while True:
                request = partial(self._closing.run, self._await_lease) if waits else self._lease_now
                lease = retrying(request, job.patience, self._closing.sleep)
                require_run(self._leases.report_missed(lease, job.on_missed), "on_missed")
                is_idle = not (lease["events"] or lease["hasMore"] or self._running)
                if is_idle and not job.follow:
                    return
                # Only an idle worker waits on the server. Another must notice when a handler ends.
                waits = is_idle
                self._raise_failure()
                for event in lease["events"]:
                    self._closing.check()
                    self._start(event, threads)
                is_full = len(self._running) == job.concurrency
                if is_full or not lease["events"]:
                    wait(self._running, None if is_full else POLL_SECONDS, FIRST_COMPLETED)
                self._raise_failure()
        except ClosedError:
            wait(self._running)
            self._raise_failure()
            raise

    def _lease_now(self) -> Lease:
        """`close` does not cut this short, since the events of an answer that nobody reads stay leased."""
        self._closing.check()
        request = self._job.request(len(self._running), waits=False)
        return self._leases.hold(self._brisk_api.lease(self._job.org, self._job.hook, request))

    def _await_lease(self) -> Lease:
        """Runs in a thread, which may outlive `run`."""
        with self._keep_connections():
            self._closing.check()
            request = self._job.request(0, waits=True)
            lease = self._leases.hold(self._api.lease(self._job.org, self._job.hook, request))
            if not self._takes_events:
                self._release()
            return lease

    def _start(self, event: Event, threads: ThreadPoolExecutor) -> None:
        if self._job.concurrency == 1:
            # A handler may use what belongs to the caller's thread, such as a connection to SQLite.
            self._handle(event)
        else:
            self._running.add(threads.submit(contextvars.copy_context().run, self._handle, event))

    def _raise_failure(self) -> None:
        """Forgets the handlers that have ended."""
        for ended in [each for each in self._running if each.done()]:
            self._running.remove(ended)
            ended.result()

    def _handle(self, event: Event) -> None:
        job = self._job
        event_id = event["id"]
        try:
            result = job.handler(event)
        except Exception as error:
            if job.on_error is None:
                raise
            require_run(job.on_error(error, event), "on_error")
            self._leases.drop(event_id)
            return
        require_run(result, "the handler")
        # Once the worker is ending, there is only one attempt.
        with contextlib.suppress(ClosedError):
            acknowledge = partial(self._api.acknowledge, job.org, job.hook, {"ids": [event_id]})
            retrying(acknowledge, job.patience, self._sleep_unless_ending)
        self._leases.drop(event_id)

    def _sleep_unless_ending(self, seconds: float) -> None:
        if not self._takes_events:
            raise ClosedError
        self._closing.sleep(seconds)

    def _keep_renewing(self) -> None:
        with contextlib.suppress(ClosedError):
            while True:
                self._renewing.sleep(self._job.renewal_seconds)
                try:
                    retrying(self._renew, math.inf, self._renewing.sleep)
                except HooklogError as error:
                    log.warning("a lease was not renewed: %s", error)

    def _renew(self) -> None:
        job = self._job
        with self._keep_connections():
            self._renewing.check()
            if ids := self._leases.held():
                request: LeaseRequest = {"renew": ids, "seconds": job.lease_seconds}
                self._leases.extend(self._brisk_api.lease(job.org, job.hook, request))

    def _release(self) -> None:
        """If this fails, the leases run out by themselves."""
        if ids := self._leases.give_up():
            with contextlib.suppress(HooklogError):
                self._brisk_api.lease(self._job.org, self._job.hook, {"release": ids})
