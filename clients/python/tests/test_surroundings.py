"""The clients in forked workers, threads and asyncio, and with an application's own types."""

import asyncio
import dataclasses
import datetime
import enum
import multiprocessing
import signal
import subprocess
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import httpx
import pydantic
import pytest
from conftest import SOON_SECONDS, TOKEN, wait_for_readers

from hooklog import ApiError, AsyncHooklog, Hooklog, models


def pull_hook(hooklog: Hooklog) -> str:
    return hooklog.api.create_hook("acme", {"hookType": "pull", "eventTypes": ["*"]})["eventHook"]["id"]


def in_four_workers(work: Callable[[int], None]) -> None:
    workers = [multiprocessing.get_context("fork").Process(target=work, args=[n], daemon=True) for n in range(4)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(60)
    assert [worker.exitcode for worker in workers] == [0] * 4


@pytest.mark.parametrize("brings_http", [False, True])
def test_each_forked_worker_gets_its_own_answers(hooklog: Hooklog, url: str, brings_http: bool) -> None:
    shared = Hooklog(url, TOKEN, retry_seconds=0, http=httpx.Client() if brings_http else None)
    shared.publish("acme", "order.paid", {})

    def work(number: int) -> None:
        for _ in range(50):
            with pytest.raises(ApiError, match=f"wrong{number}"):
                shared.publish("acme", f"wrong{number}", {})
            event_id = shared.publish("acme", "order.paid", {"by": number})["id"]
            assert shared.api.get_event("acme", str(event_id))["event"]["data"] == {"by": number}
        shared.close()

    in_four_workers(work)
    assert shared.publish("acme", "order.paid", {}) == {"result": "stored", "id": 202}


def test_the_async_client_survives_a_fork_and_a_new_event_loop(hooklog: Hooklog, url: str) -> None:
    shared = AsyncHooklog(url, TOKEN, retry_seconds=0)

    async def publish_some(number: int) -> None:
        for published in await asyncio.gather(
            *(shared.publish("acme", "order.paid", {"by": number}) for _ in range(20))
        ):
            assert (await shared.api.get_event("acme", str(published["id"])))["event"]["data"] == {"by": number}

    asyncio.run(publish_some(9))
    in_four_workers(lambda number: asyncio.run(publish_some(number)))
    asyncio.run(publish_some(9))
    assert len(list(hooklog.events("acme"))) == 120


def test_close_ends_a_waiting_consumer_at_once(hooklog: Hooklog, url: str) -> None:
    with ThreadPoolExecutor() as threads:
        consuming = threads.submit(hooklog.consume, "acme", pull_hook(hooklog), print)
        wait_for_readers(url, 1)
        hooklog.close()
        consuming.result(SOON_SECONDS)


def test_close_from_a_signal_ends_a_consumer_whose_server_is_away(
    hooklog: Hooklog, server: subprocess.Popen[str], caplog: pytest.LogCaptureFixture
) -> None:
    hook = pull_hook(hooklog)
    server.kill()
    former = signal.signal(signal.SIGALRM, lambda *_: hooklog.close() if "trying again" in caplog.text else None)
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    try:
        hooklog.consume("acme", hook, print)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, former)
    with pytest.raises(RuntimeError, match="closed"):
        list(hooklog.events("acme"))


def test_an_event_that_is_being_handled_at_close_is_acknowledged(hooklog: Hooklog, url: str) -> None:
    hook, consumer = pull_hook(hooklog), Hooklog(url, TOKEN)
    hooklog.publish_batch([{"org": "acme", "type": "order.paid", "data": {}}] * 3)
    consumer.consume("acme", hook, lambda _: consumer.close())
    assert [event["id"] for event in hooklog.api.list_undelivered("acme", hook)["events"]] == [2, 3]


def test_a_cancelled_consumer_loses_no_event_and_leaves_the_client_usable(hooklog: Hooklog, url: str) -> None:
    hook = pull_hook(hooklog)

    async def scenario() -> None:
        client, handled, is_stuck = AsyncHooklog(url, TOKEN), [], asyncio.Event()

        async def stick_at_the_second(event: models.Event) -> None:
            if event["id"] == 2:
                is_stuck.set()
                await asyncio.Event().wait()

        waiting = asyncio.create_task(client.consume("acme", hook, print))
        await asyncio.to_thread(wait_for_readers, url, 1)
        waiting.cancel()
        with pytest.raises(asyncio.CancelledError):
            await waiting
        await asyncio.to_thread(wait_for_readers, url, 0)

        await client.publish_batch([{"org": "acme", "type": "order.paid", "data": {}}] * 3)
        handling = asyncio.create_task(client.consume("acme", hook, stick_at_the_second))
        await is_stuck.wait()
        handling.cancel()
        with pytest.raises(asyncio.CancelledError):
            await handling

        closed = asyncio.create_task(client.consume("acme", hook, lambda event: handled.append(event["id"])))
        await asyncio.to_thread(wait_for_readers, url, 1)
        assert [event["id"] async for event in client.events("acme", after=1)] == [2, 3]
        await client.close()
        await asyncio.wait_for(closed, SOON_SECONDS)
        assert handled == [2, 3]

    asyncio.run(asyncio.wait_for(scenario(), 60))


def test_a_cancelled_publish_leaves_no_answer_for_the_next(
    hooklog: Hooklog, url: str, server: subprocess.Popen[str]
) -> None:
    async def scenario() -> None:
        async with AsyncHooklog(url, TOKEN) as client:
            await client.publish("acme", "order.paid", {})
            server.send_signal(signal.SIGSTOP)
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(client.publish("acme", "order.paid", {}), 0.2)
            server.send_signal(signal.SIGCONT)
            with pytest.raises(ApiError, match="wrong"):
                await client.publish("acme", "wrong", {})

    asyncio.run(scenario())


def test_dates_uuids_and_decimals_are_sent_as_json_spells_them(hooklog: Hooklog, url: str) -> None:
    order, noon = uuid.UUID(int=1), datetime.datetime(2020, 3, 2, 12, tzinfo=datetime.UTC)
    data = {
        "id": order,
        "at": [noon, noon.date(), noon.time()],
        "total": Decimal("12345678901234567890.10"),
        "s": "1.0",
    }
    hooklog.publish("acme", "order.paid", data, entity_id=order, idempotency_key=order)
    stored = httpx.get(f"{url}/v1/org/acme/events/1", headers={"Authorization": f"Bearer {TOKEN}"}).text
    times = '["2020-03-02T12:00:00+00:00","2020-03-02","12:00:00"]'
    assert f'{{"id":"{order}","at":{times},"total":12345678901234567890.10,"s":"1.0"}}' in stored
    assert len(list(hooklog.events("acme", entity_id=order, since=noon))) == 1
    assert not list(hooklog.events("acme", until=noon.date()))
    for value in [Decimal("NaN"), float("inf"), {1}, b"bytes"]:
        with pytest.raises((TypeError, ValueError), match="JSON"):
            hooklog.publish("acme", "order.paid", {"value": value})


class Status(enum.Enum):
    PAID = "paid"


@pydantic.dataclasses.dataclass
class Line:
    unit_price: Decimal = pydantic.Field(serialization_alias="unitPrice")


class Invoice(pydantic.BaseModel):
    paid_on: datetime.datetime = pydantic.Field(alias="paidOn")
    total: Decimal
    number: str = "1.10"
    lines: list[Line] = []
    rates: frozenset[Decimal] = frozenset([Decimal("0.19")])
    by_day: dict[datetime.date, Decimal] = {datetime.date(2020, 3, 2): Decimal("1E+3")}
    term: datetime.timedelta = datetime.timedelta(days=14)
    password: pydantic.SecretStr = pydantic.SecretStr("hidden")
    note: str = pydantic.Field(default="private", exclude=True)
    weight: float = 0.5


@dataclasses.dataclass(slots=True)
class Order:
    due: datetime.date
    status: Status
    lines: tuple[Line, ...]


def test_models_and_dataclasses_are_sent_by_their_aliases_with_numbers_as_numbers(hooklog: Hooklog, url: str) -> None:
    noon = datetime.datetime(2020, 3, 2, 12, tzinfo=datetime.UTC)
    line = Line(Decimal("0.10"))
    schema = Invoice.model_json_schema()
    hooklog.api.create_event_type({"name": "order.billed", "schema": schema})
    hooklog.api.update_org("acme", {"eventTypes": ["order.*"]})
    hooklog.publish("acme", "order.billed", Invoice(paidOn=noon, total=Decimal("12345678901234567890.10")))
    hooklog.publish("acme", "order.paid", Order(noon.date(), Status.PAID, (line,)))
    hooklog.publish("acme", "order.paid", {"invoice": Invoice(paidOn=noon, total=Decimal(1), lines=[line])})
    stored = httpx.get(f"{url}/v1/org/acme/events", headers={"Authorization": f"Bearer {TOKEN}"}).text
    assert (
        '"data":{"paidOn":"2020-03-02T12:00:00Z","total":12345678901234567890.10,"number":"1.10","lines":[],'
        '"rates":[0.19],"by_day":{"2020-03-02":1E+3},"term":"P14D","password":"**********","weight":0.5}'
    ) in stored
    assert '"data":{"due":"2020-03-02","status":"paid","lines":[{"unitPrice":0.10}]}' in stored
    assert '"total":1,"number":"1.10","lines":[{"unitPrice":0.10}]' in stored
    with pytest.raises(ValueError, match="JSON"):
        hooklog.publish("acme", "order.paid", Invoice(paidOn=noon, total=Decimal(1), weight=float("nan")))


@pytest.mark.parametrize("answer", [httpx.Response(200, text="<html>Sign in</html>"), httpx.Response(204)])
def test_an_answer_that_is_not_hooklogs_is_no_success(answer: httpx.Response) -> None:
    http = httpx.Client(transport=httpx.MockTransport(lambda _: answer))
    with pytest.raises(ApiError, match="not as hooklog"):
        Hooklog("http://127.0.0.1:1", TOKEN, http=http).publish("acme", "order.paid", {})
