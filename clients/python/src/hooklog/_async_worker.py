"""One call of `AsyncHooklog.consume`."""

import asyncio
import contextlib
import inspect
import math
from functools import partial

from ._arguments import awaited, require_run
from ._closing import AsyncClosing, ClosedError
from ._errors import HooklogError
from ._leases import POLL_SECONDS, Job, Leases, log
from ._retry import retrying_async
from .async_routes import AsyncRoutes
from .models import Event, Lease, LeaseRequest


class AsyncWorker:
    def __init__(self, job: Job, api: AsyncRoutes, brisk_api: AsyncRoutes, closing: AsyncClosing) -> None:
        self._job = job
        self._api = api
        self._brisk_api = brisk_api
        self._closing = closing
        self._leases = Leases(job.lease_seconds)
        self._running: set[asyncio.Task[None]] = set()
        self._takes_events = True

    async def run(self) -> None:
        renewer = asyncio.create_task(self._keep_renewing())
        try:
            await self._take_events()
        except Exception as error:
            self._takes_events = False
            if self._running:
                await asyncio.wait(self._running)
            if isinstance(error, ClosedError):
                self._raise_failure()
            raise
        finally:
            tasks = [renewer, *self._running]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self._release()

    async def _take_events(self) -> None:
        job = self._job
        waits = False
        while True:
            request = partial(self._closing.run, partial(self._lease, waits=True)) if waits else self._lease_now
            lease = await retrying_async(request, job.patience, self._closing.sleep)
            await awaited(self._leases.report_missed(lease, job.on_missed), "on_missed")
            is_idle = not (lease["events"] or lease["hasMore"] or self._running)
            if is_idle and not job.follow:
                return
            # Only an idle worker waits on the server. Another must notice when a handler ends.
            waits = is_idle
            self._raise_failure()
            self._closing.check()
            self._running.update(asyncio.create_task(self._handle(event)) for event in lease["events"])
            is_full = len(self._running) == job.concurrency
            if is_full or (self._running and not lease["events"]):
                timeout = None if is_full else POLL_SECONDS
                await asyncio.wait(self._running, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
            self._raise_failure()

    async def _lease(self, waits: bool) -> Lease:
        api = self._api if waits else self._brisk_api
        request = self._job.request(len(self._running), waits)
        return self._leases.hold(await api.lease(self._job.org, self._job.hook, request))

    async def _lease_now(self) -> Lease:
        """Is not cut short, since the events of an answer that nobody reads stay leased."""
        self._closing.check()
        request = asyncio.create_task(self._lease(waits=False))
        try:
            return await asyncio.shield(request)
        finally:
            await asyncio.gather(request, return_exceptions=True)

    def _raise_failure(self) -> None:
        """Forgets the handlers that have ended."""
        for ended in [each for each in self._running if each.done()]:
            self._running.remove(ended)
            ended.result()

    async def _handle(self, event: Event) -> None:
        job = self._job
        event_id = event["id"]
        try:
            result = job.handler(event)
            if inspect.isawaitable(result):
                await result
                result = None
        except Exception as error:
            if job.on_error is None:
                raise
            await awaited(job.on_error(error, event), "on_error")
            self._leases.drop(event_id)
            return
        require_run(result, "the handler")
        # Once the worker is ending, there is only one attempt.
        with contextlib.suppress(ClosedError):
            acknowledge = partial(self._api.acknowledge, job.org, job.hook, {"ids": [event_id]})
            await retrying_async(acknowledge, job.patience, self._sleep_unless_ending)
        self._leases.drop(event_id)

    async def _sleep_unless_ending(self, seconds: float) -> None:
        if not self._takes_events:
            raise ClosedError
        await self._closing.sleep(seconds)

    async def _keep_renewing(self) -> None:
        while True:
            await asyncio.sleep(self._job.renewal_seconds)
            try:
                await retrying_async(self._renew, math.inf)
            except HooklogError as error:
                log.warning("a lease was not renewed: %s", error)

    async def _renew(self) -> None:
        job = self._job
        if ids := self._leases.held():
            request: LeaseRequest = {"renew": ids, "seconds": job.lease_seconds}
            self._leases.extend(await self._brisk_api.lease(job.org, job.hook, request))

    async def _release(self) -> None:
        """If this fails, the leases run out by themselves."""
        if ids := self._leases.give_up():
            with contextlib.suppress(HooklogError):
                await self._brisk_api.lease(self._job.org, self._job.hook, {"release": ids})
