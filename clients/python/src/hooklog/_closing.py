"""Waits that `close()` ends at once."""

import asyncio
import contextlib
import contextvars
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class ClosedError(RuntimeError):
    def __init__(self) -> None:
        super().__init__("the client has been closed")


class Closing:
    """`close` may be called from another thread or a signal handler, so it takes no lock."""

    def __init__(self) -> None:
        self.is_closed = False
        self._waiters: set[SimpleQueue[None]] = set()

    def close(self) -> None:
        self.is_closed = True
        for waiter in list(self._waiters):
            waiter.put(None)

    def check(self) -> None:
        if self.is_closed:
            raise ClosedError

    @contextlib.contextmanager
    def _waiter(self) -> Iterator[SimpleQueue[None]]:
        waiter: SimpleQueue[None] = SimpleQueue()
        self._waiters.add(waiter)
        try:
            self.check()
            yield waiter
            self.check()
        finally:
            self._waiters.discard(waiter)

    def sleep(self, seconds: float) -> None:
        with self._waiter() as waiter, contextlib.suppress(Empty):
            waiter.get(timeout=seconds)

    def run(self, call: Callable[[], T]) -> T:
        """Closing a socket does not wake the thread that reads it, so the call gets a thread of its own."""
        outcome: Future[T] = Future()

        def work() -> None:
            try:
                outcome.set_result(call())
            except BaseException as error:
                outcome.set_exception(error)
            waiter.put(None)

        with self._waiter() as waiter:
            threading.Thread(target=contextvars.copy_context().run, args=[work], name="hooklog", daemon=True).start()
            waiter.get()
        return outcome.result()


class AsyncClosing:
    def __init__(self) -> None:
        self.is_closed = False
        self._tasks: set[asyncio.Task[Any]] = set()

    def close(self) -> None:
        self.is_closed = True
        for task in self._tasks:
            task.cancel()

    def check(self) -> None:
        if self.is_closed:
            raise ClosedError

    async def sleep(self, seconds: float) -> None:
        await self.run(lambda: asyncio.sleep(seconds))

    async def run(self, call: Callable[[], Coroutine[Any, Any, T]]) -> T:
        self.check()
        task, caller = asyncio.create_task(call()), asyncio.current_task()
        self._tasks.add(task)
        try:
            return await task
        except asyncio.CancelledError:
            if caller is None or not caller.cancelling():
                self.check()
            raise
        finally:
            self._tasks.discard(task)
