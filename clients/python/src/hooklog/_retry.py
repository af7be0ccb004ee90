"""Repeating a request while the server is away or busy. The request must be safe to repeat."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ._errors import ApiError, NoAnswerError

FIRST_DELAY_SECONDS = 0.1
MAX_DELAY_SECONDS = 5

T = TypeVar("T")
log = logging.getLogger("hooklog")


class Backoff:
    def __init__(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds
        self._delay = FIRST_DELAY_SECONDS

    def wait_after(self, error: ApiError | NoAnswerError) -> float:
        """Raises the error if there is to be no further try."""
        wait = self._delay * random.uniform(0.5, 1)
        if isinstance(error, ApiError):
            if error.status < 500 and error.status not in (408, 429) and error.code != "request_timeout":
                raise error
            wait = max(wait, error.retry_after_seconds)
        if time.monotonic() + wait > self._deadline:
            raise error
        log.warning("%s; trying again", error)
        self._delay = min(self._delay * 2, MAX_DELAY_SECONDS)
        return wait


def retrying(call: Callable[[], T], seconds: float, sleep: Callable[[float], object] = time.sleep) -> T:
    backoff = Backoff(seconds)
    while True:
        try:
            return call()
        except (ApiError, NoAnswerError) as error:
            wait = backoff.wait_after(error)
        sleep(wait)


async def retrying_async(
    call: Callable[[], Awaitable[T]], seconds: float, sleep: Callable[[float], Awaitable[object]] = asyncio.sleep
) -> T:
    backoff = Backoff(seconds)
    while True:
        try:
            return await call()
        except (ApiError, NoAnswerError) as error:
            wait = backoff.wait_after(error)
        await sleep(wait)
