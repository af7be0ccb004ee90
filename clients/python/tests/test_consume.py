"""Workers that share a hook, with threads and with asyncio."""

import asyncio
import multiprocessing
import os
import signal
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import pytest
from conftest import SOON_SECONDS, TOKEN, wait_for_readers, wait_until

from hooklog import AsyncHooklog, Hooklog, MissedEventsError, models

Handler = Callable[[models.Event], object]


class Consume(Protocol):
    def __call__(self, hook: str, handler: Handler, **options: Any) -> None: ...  # noqa: ANN401


@pytest.fixture(params=["threads", "asyncio"])
def consume(request: pytest.FixtureRequest, url: str) -> Consume:
    """Runs a worker with a client of its own, until no event is free."""

    def with_threads(hook: str, handler: Handler, **options: Any) -> None:  # noqa: ANN401
        with Hooklog(url, TOKEN) as client:
            client.consume("acme", hook, handler, follow=False, **options)

    async def with_asyncio(hook: str, handler: Handler, options: dict[str, Any]) -> None:
        async with AsyncHooklog(url, TOKEN) as client:
            await client.consume("acme", hook, lambda event: asyncio.to_thread(handler, event), follow=False, **options)

    if request.param == "threads":
        return with_threads
    return lambda hook, handler, **options: asyncio.run(with_asyncio(hook, handler, options))


def backlog(hooklog: Hooklog, count: int, settings: models.HookChange | None = None) -> str:
    """A pull hook with the events 1 to `count`, of five entities."""
    pull: models.HookChange = {"hookType": "pull", "eventTypes": ["*"], "retry": {"delays": []}}
    hook = hooklog.api.create_hook("acme", pull | (settings or {}))["eventHook"]["id"]
    hooklog.publish_batch(
        {"org": "acme", "type": "order.paid", "entityId": n % 5, "data": {}} for n in range(1, count + 1)
    )
    return hook


def undelivered(hooklog: Hooklog, hook: str) -> list[int]:
    return [event["id"] for event in hooklog.api.list_undelivered("acme", hook)["events"]]


def lease(hooklog: Hooklog, hook: str) -> list[int]:
    return [event["id"] for event in hooklog.api.lease("acme", hook, {})["events"]]


def test_three_workers_handle_each_event_once_and_each_entity_in_order(hooklog: Hooklog, consume: Consume) -> None:
    hook = backlog(hooklog, 60, {"orderBy": "entityId"})
    handled: list[int] = []
    started: set[int] = set()

    def work(worker: int) -> None:
        def handle(event: models.Event) -> None:
            started.add(worker)
            wait_until(lambda: len(started) == 3)
            handled.append(event["id"])

        consume(hook, handle, concurrency=2)

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(work, range(3)))
    assert sorted(handled, key=lambda n: n % 5) == sorted(range(1, 61), key=lambda n: n % 5)
    assert undelivered(hooklog, hook) == []


def test_a_worker_takes_only_what_it_can_handle_and_renews_that(hooklog: Hooklog, consume: Consume) -> None:
    hook = backlog(hooklog, 3)
    started: list[int] = []
    may_end = threading.Event()

    def handle(event: models.Event) -> None:
        started.append(event["id"])
        assert may_end.wait(60)

    with ThreadPoolExecutor() as threads:
        consuming = threads.submit(consume, hook, handle, concurrency=2, lease_seconds=2)
        wait_until(lambda: len(started) == 2)
        time.sleep(2.5)
        free = lease(hooklog, hook)
        may_end.set()
        consuming.result()
    assert (sorted(started), free, undelivered(hooklog, hook)) == ([1, 2], [3], [3])


def test_with_on_error_an_event_that_failed_comes_again_and_holds_back_no_other(
    hooklog: Hooklog, consume: Consume
) -> None:
    hook = backlog(hooklog, 3)
    errors: list[tuple[type, int]] = []

    def on_error(error: Exception, event: models.Event) -> None:
        errors.append((type(error), event["id"]))

    consume(hook, lambda event: 1 / (event["id"] - 1), on_error=on_error, lease_seconds=2)
    assert (errors, undelivered(hooklog, hook)) == ([(ZeroDivisionError, 1)], [1])
    wait_until(lambda: lease(hooklog, hook) == [1])


def test_without_it_the_other_handlers_finish_and_the_event_is_free_at_once(hooklog: Hooklog, consume: Consume) -> None:
    hook = backlog(hooklog, 3)
    with pytest.raises(ZeroDivisionError):
        consume(hook, lambda event: time.sleep(0.5 / (event["id"] - 1)), concurrency=2)
    assert undelivered(hooklog, hook) == lease(hooklog, hook) == [1, 3]
    for name in ("concurrency", "lease_seconds"):
        with pytest.raises(ValueError, match=name):
            consume(hook, print, **{name: 0})


def test_one_worker_hears_of_events_that_expired_even_if_none_was_running(hooklog: Hooklog, consume: Consume) -> None:
    hook = backlog(hooklog, 1)
    consume(hook, print)

    def expire_one(_: object = None) -> None:
        hooklog.api.update_org("acme", {"retentionSeconds": 1})
        event_id = hooklog.publish("acme", "order.paid", {})["id"]
        hooklog.api.update_org("acme", {"retentionSeconds": None})
        wait_until(lambda: hooklog.api.list_events("acme", after=(event_id or 0) - 1)["missed"])

    expire_one()
    missed: list[int] = []
    for _ in range(2):
        consume(hook, print, on_missed=missed.append)
    assert missed == [0]

    hooklog.publish("acme", "order.paid", {})
    with pytest.raises(MissedEventsError):
        consume(hook, expire_one)


def test_the_event_of_a_worker_that_is_killed_goes_to_another_in_its_turn(hooklog: Hooklog, url: str) -> None:
    hook = backlog(hooklog, 3, {"ordered": True})
    handled: list[tuple[int, threading.Thread]] = []

    def die() -> None:
        hooklog.consume("acme", hook, lambda _: os.kill(os.getpid(), signal.SIGKILL), lease_seconds=1)

    def handle(event: models.Event) -> None:
        handled.append((event["id"], threading.current_thread()))
        if len(handled) == 3:
            hooklog.close()

    doomed = multiprocessing.get_context("fork").Process(target=die, daemon=True)
    doomed.start()
    doomed.join(60)
    assert doomed.exitcode == -signal.SIGKILL
    hooklog.consume("acme", hook, handle)
    assert handled == [(number, threading.main_thread()) for number in (1, 2, 3)]


def test_an_event_that_reaches_a_closed_worker_is_given_back(hooklog: Hooklog, url: str) -> None:
    hook = backlog(hooklog, 1)
    worker = Hooklog(url, TOKEN)
    with ThreadPoolExecutor() as threads:
        consuming = threads.submit(worker.consume, "acme", hook, print)
        wait_for_readers(url, 1)
        worker.close()
        consuming.result()
    hooklog.publish("acme", "order.paid", {})
    wait_for_readers(url, 0)
    wait_until(lambda: lease(hooklog, hook) == [2])


def test_it_takes_what_a_hook_that_was_just_disabled_is_still_sending(hooklog: Hooklog, consume: Consume) -> None:
    handled: list[int] = []
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(SOON_SECONDS)
        destination = f"http://127.0.0.1:{silent.getsockname()[1]}/"
        # The request outlasts the time for which one lease waits for it.
        hook = backlog(hooklog, 1, {"hookType": "webhook", "destination": destination, "timeoutSeconds": 3})
        with silent.accept()[0]:
            hooklog.api.update_hook("acme", hook, {"status": "disabled"})
            consume(hook, lambda event: handled.append(event["id"]))
    assert handled == [1]
