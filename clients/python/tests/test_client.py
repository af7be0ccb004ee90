"""The client against the real server."""

import json
import re
import signal
import subprocess
import time
from decimal import Decimal
from functools import partial
from typing import get_args

import httpx
import pytest
from conftest import TOKEN

from hooklog import (
    ApiError,
    Hooklog,
    MissedEventsError,
    NoAnswerError,
    VerificationError,
    models,
    parse_json,
    sign_webhook,
    verify_events,
    verify_webhook,
)

PAID: models.NewEvent = {"org": "acme", "type": "order.paid", "data": {}}


class Forgetful(httpx.HTTPTransport):
    """Loses every other answer."""

    requests = 0

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        response = super().handle_request(request)
        self.requests += 1
        if self.requests % 2 == 1:
            response.close()
            raise httpx.ReadError("the connection broke")
        return response


def test_a_publish_whose_answer_is_lost_gives_one_event(hooklog: Hooklog, url: str) -> None:
    with Hooklog(url, TOKEN, http=httpx.Client(transport=Forgetful(), trust_env=False)) as forgetful:
        assert forgetful.publish("acme", "order.paid", {}) == {"result": "duplicate", "id": 1}
        forgetful.publish_batch([PAID] * 250)
        assert [event["id"] for event in forgetful.events("acme", type="order.*")] == list(range(1, 252))


def test_a_publish_that_hangs_is_repeated(hooklog: Hooklog, url: str, server: subprocess.Popen[str]) -> None:
    signals = [signal.SIGSTOP]

    def freeze_for_one_try(_: httpx.Request) -> None:
        server.send_signal(signals[-1])
        signals.append(signal.SIGCONT)

    http = httpx.Client(event_hooks={"request": [freeze_for_one_try]}, trust_env=False)
    with Hooklog(url, TOKEN, publish_timeout_seconds=1, http=http) as impatient:
        assert impatient.publish("acme", "order.paid", {})["id"] == 1
    assert len(signals) > 2


def test_errors_are_typed(hooklog: Hooklog, server: subprocess.Popen[str], caplog: pytest.LogCaptureFixture) -> None:
    with pytest.raises(ApiError, match="did you mean") as refused:
        hooklog.publish("acme", "order.payd", {})
    assert (refused.value.status, refused.value.code, refused.value.param) == (400, "unknown_event_type", "type")
    assert "trying again" not in caplog.text
    hooklog.api.create_org({"id": "auth0|a+b"})
    hooklog.api.delete_org("auth0|a+b")
    server.kill()
    server.wait()
    with pytest.raises(NoAnswerError):
        hooklog.publish("acme", "order.paid", {})
    assert "trying again" in caplog.text


def test_events_that_expired_unread_are_an_error_unless_that_is_handled(hooklog: Hooklog) -> None:
    for seconds in (None, 1, None):
        hooklog.api.update_org("acme", {"retentionSeconds": seconds})
        hooklog.publish_batch([PAID])
    deadline = time.monotonic() + 60
    while not hooklog.api.list_events("acme", after=1)["missed"] and time.monotonic() < deadline:
        time.sleep(0.02)
    with pytest.raises(MissedEventsError):
        list(hooklog.events("acme", after=1))
    missed: list[int] = []
    assert [event["id"] for event in hooklog.events("acme", after=1, on_missed=missed.append)] == [3]
    assert missed == [1]

    async def never_runs(after: int) -> None:
        missed.append(after)

    with pytest.raises(TypeError, match="on_missed has not run"):
        list(hooklog.events("acme", after=1, on_missed=never_runs))


def test_a_consumer_acknowledges_only_what_its_handler_took(hooklog: Hooklog) -> None:
    hook = hooklog.api.create_hook("acme", {"hookType": "pull", "eventTypes": ["*"]})["eventHook"]["id"]
    hooklog.publish_batch([PAID] * 3)
    with pytest.raises(ZeroDivisionError):
        hooklog.consume("acme", hook, lambda event: 1 / (event["id"] - 2))
    with pytest.raises(TypeError, match="is a generator"):
        hooklog.consume("acme", hook, lambda event: (yield event))
    handled: list[models.Event] = []
    hooklog.consume("acme", hook, handled.append, follow=False)
    assert [event["id"] for event in handled] == [2, 3]
    assert hooklog.api.list_undelivered("acme", hook)["events"] == []


def assert_signs_alike(hook: models.EventHook, settings: models.HookChange, body: bytes, sent: dict[str, str]) -> None:
    headers = httpx.Headers(sent)
    # The profiles that sign a time put it in different headers.
    times = [int(found) for value in sent.values() for found in re.findall(r"^(?:t=)?(\d{10})(?:,|$)", value)]
    signed = sign_webhook(
        hook["secret"] or "",
        body,
        id=headers["hooklog-delivery"],
        timestamp=next(iter(times), None),
        profile=hook["profile"],
        signature_header=settings.get("signatureHeader"),
        signature_prefix=settings.get("signaturePrefix"),
    )
    del signed["content-type"]
    assert signed == {name: headers[name] for name in signed}
    assert any("sig" in name for name in signed)


def test_a_request_verifies_in_every_profile_that_signs_and_a_spoiled_one_in_none(hooklog: Hooklog, url: str) -> None:
    signed = [profile for profile in get_args(models.Profile) if profile not in ("slack", "discord", "teams")]
    all_settings: list[models.HookChange] = [{"profile": profile} for profile in signed]
    all_settings += [{"signing": "ed25519"}, {"profile": "github", "signatureHeader": "X-Sig", "signaturePrefix": ""}]
    assert len(all_settings) > 10
    for settings in all_settings:
        hook = hooklog.api.create_hook("acme", {"destination": url, "eventTypes": ["*"], **settings})["eventHook"]
        genuine = hooklog.api.test_hook("acme", hook["id"], {})["request"]
        forged = hooklog.api.test_hook("acme", hook["id"], {"invalid": "signature"})["request"]
        verify = partial(
            verify_webhook,
            hook.get("publicKey") or hook["secret"] or "",
            profile=hook["profile"],
            signature_header=settings.get("signatureHeader"),
            signature_prefix=settings.get("signaturePrefix"),
        )
        delivery = genuine["headers"]["Hooklog-Delivery"]
        assert verify(genuine["body"].encode(), genuine["headers"]).id == delivery
        assert_signs_alike(hook, settings, genuine["body"].encode(), genuine["headers"])
        renamed = {name: "another" if value == delivery else value for name, value in genuine["headers"].items()}
        for body, headers in [(forged["body"], forged["headers"]), (genuine["body"], {}), (genuine["body"], renamed)]:
            with pytest.raises(VerificationError):
                verify(body.encode(), headers)


def test_a_request_gives_its_events_whether_it_is_a_batch_or_not(hooklog: Hooklog, url: str) -> None:
    hooklog.publish("acme", "order.paid", {"events": [{"total": Decimal("1.123456789012345678")}]}, entity_id="a")
    event = next(hooklog.events("acme"))
    as_cloud_event = {name: value for name, value in event.items() if name != "expiresOn"}

    def events_of(settings: models.HookChange) -> list[models.Event]:
        hook = hooklog.api.create_hook("acme", {"destination": url, "eventTypes": ["*"], **settings})["eventHook"]
        request = hooklog.api.preview_hook("acme", hook["id"], {"eventId": event["id"]})["request"]
        return verify_events(
            hook["secret"] or "", request["body"].encode(), request["headers"], profile=hook["profile"]
        )

    assert events_of({}) == events_of({"batch": {}}) == events_of({"profile": "stripe", "batch": {}}) == [event]
    assert (
        events_of({"profile": "cloudevents"}) == events_of({"profile": "cloudevents", "batch": {}}) == [as_cloud_event]
    )
    with pytest.raises(ValueError, match="no whole event"):
        events_of({"profile": "svix"})

    secret = "whsec_c2VjcmV0"
    body = json.dumps({"events": [{**event, "id": number, "data": {}} for number in (1, 2)]}).encode()
    assert [each["id"] for each in verify_events(secret, body, sign_webhook(secret, body))] == [1, 2]
    for headers in [sign_webhook(secret, b"{}"), sign_webhook(secret, body, timestamp=time.time() - 600)]:
        with pytest.raises(VerificationError):
            verify_events(secret, body, headers)


def test_numbers_keep_their_value_when_read_verified_and_published_again(hooklog: Hooklog, url: str) -> None:
    exact = [9007199254740993, -(10**30) - 1, Decimal("1.123456789012345678"), Decimal("1E-400")]
    data = {"exact": exact, "plain": [7, 19.99, 6.022e23]}
    hook = hooklog.api.create_hook("acme", {"destination": url, "eventTypes": ["*"], "status": "disabled"})["eventHook"]
    hooklog.publish("acme", "order.paid", data)
    pulled = next(hooklog.events("acme", follow=True))
    again = hooklog.publish("acme", "order.paid", pulled["data"])
    request = hooklog.api.preview_hook("acme", hook["id"], {"eventId": again["id"]})["request"]
    pushed = verify_webhook(hook["secret"] or "", request["body"].encode(), request["headers"]).json()
    assert repr(pulled["data"]) == repr(pushed["data"]) == repr(data)
    assert parse_json("[1e-99999999999999999999]") == [0.0]
