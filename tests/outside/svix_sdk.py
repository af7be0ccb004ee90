"""Calls every route of Svix's API with the version of Svix's Python SDK that is installed.

Usage: SVIX_AUTH_TOKEN=TOKEN svix_sdk.py URL
"""

import json
import os
import queue
import sys
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import svix
from svix import api, models
from svix.api.application import Application
from svix.api.endpoint import Endpoint
from svix.api.errors.http_error import HttpError
from svix.api.event_type import EventType
from svix.api.message_attempt import MessageAttempt
from svix.webhooks import Webhook

# The two versions differ in the names of some methods, models and fields, so these are looked up while running.
IS_VERSION_1 = svix.__version__.startswith("1.")
UPSERT = "update" if IS_VERSION_1 else "upsert"
TYPES_FIELD = "filter_types" if IS_VERSION_1 else "event_types"
AN_HOUR_AGO = datetime.now(UTC) - timedelta(hours=1)

received: queue.Queue[tuple[dict[str, str], bytes]] = queue.Queue()


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        received.put((dict(self.headers), self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(200)
        self.send_header("Content-Length", "6")
        self.end_headers()
        self.wfile.write(b"thanks")


def status_of(call: Callable[[], object]) -> int:
    try:
        call()
    except HttpError as error:
        return int(error.status_code)
    return 200


def verified(secrets: list[str]) -> tuple[str, object]:
    headers, body = received.get(timeout=60)
    for secret in secrets:
        Webhook(secret).verify(body, headers)
    return {name.lower(): value for name, value in headers.items()}["svix-id"], json.loads(body)


def use_event_types(types: EventType) -> None:
    schemas = {"1": {"type": "object", "examples": [{"total": 42}]}}
    paid = models.EventTypeIn(name="invoice.paid", description="Paid", schemas=schemas)
    types.create(paid)
    assert status_of(lambda: types.create(paid)) == 409
    whole = getattr(models, "EventTypeUpdate" if IS_VERSION_1 else "EventTypeUpsertIn")
    getattr(types, UPSERT)("invoice.void", whole(description="Void"))
    assert types.patch("invoice.void", models.EventTypePatch(deprecated=True)).deprecated
    types.delete("invoice.void")
    assert types.get("invoice.void").archived
    assert types.list(api.EventTypeListOptions(with_content=True)).data[0].schemas == schemas


def use_applications(applications: Application) -> None:
    shop = applications.create(models.ApplicationIn(name="Shop", uid="shop", metadata={"plan": "pro"}))
    assert applications.get_or_create(models.ApplicationIn(name="Other", uid="shop")).id == shop.id
    getattr(applications, UPSERT)("spare", models.ApplicationIn(name="Spare", uid="spare"))
    assert applications.patch("spare", models.ApplicationPatch(name="Renamed")).name == "Renamed"
    page = applications.list(api.ApplicationListOptions(limit=2))
    assert [app.uid for app in applications.list(api.ApplicationListOptions(iterator=page.iterator)).data] == ["spare"]
    applications.delete("spare")
    assert status_of(lambda: applications.get("spare")) == 404


def use_endpoints(endpoints: Endpoint, url: str) -> list[str]:
    """Returns the secrets from before and after a rotation."""
    fields: dict[str, Any] = {"url": url, "uid": "main", TYPES_FIELD: ["invoice.paid"], "channels": ["eu"]}
    main = endpoints.create("shop", models.EndpointIn(**fields))
    assert getattr(endpoints.get("shop", main.id), TYPES_FIELD) == ["invoice.paid"]
    whole = getattr(models, "EndpointUpdate" if IS_VERSION_1 else "EndpointUpsertIn")
    getattr(endpoints, UPSERT)("shop", "spare", whole(url=url, uid="spare", disabled=True))
    assert endpoints.patch("shop", "spare", models.EndpointPatch(throttle_rate=5)).throttle_rate == 5
    assert [endpoint.uid for endpoint in endpoints.list("shop").data] == ["spare", "main"]
    endpoints.delete("shop", "spare")
    set_headers = getattr(endpoints, "update_headers" if IS_VERSION_1 else "set_headers")
    set_headers("shop", "main", models.EndpointHeadersIn(headers={"X-Shop": "7", "X-Old": "1"}))
    endpoints.patch_headers("shop", "main", models.EndpointHeadersPatchIn(headers={}, delete_headers=["X-Old"]))
    assert endpoints.get_headers("shop", "main").sensitive == ["X-Shop"]
    old = endpoints.get_secret("shop", "main").key
    endpoints.rotate_secret("shop", "main", models.EndpointSecretRotateIn())
    return [old, endpoints.get_secret("shop", "main").key]


def wait_for_attempts(attempts: MessageAttempt, message_id: str, count: int) -> list[models.MessageAttemptOut]:
    deadline = time.monotonic() + 60
    options = api.MessageAttemptListByMsgOptions(with_content=True)
    while len(found := attempts.list_by_msg("shop", message_id, options).data) < count:
        assert time.monotonic() < deadline, f"gave up waiting for {count} attempts"
        time.sleep(0.02)
    return found


def use_attempts(attempts: MessageAttempt, endpoints: Endpoint, message_id: str) -> None:
    [first] = wait_for_attempts(attempts, message_id, 1)
    assert (first.status, first.response_status_code, first.response) == (0, 200, "thanks")
    attempts.resend("shop", message_id, "main")
    assert wait_for_attempts(attempts, message_id, 2)[0].trigger_type == 1
    options = api.MessageAttemptListByEndpointOptions(
        status=models.MessageStatus.SUCCESS, event_types=["a", "invoice.paid"], after=AN_HOUR_AGO
    )
    assert len(attempts.list_by_endpoint("shop", "main", options).data) == 2
    assert attempts.list_attempted_messages("shop", "main").data[0].id == message_id
    assert attempts.list_attempted_destinations("shop", message_id).data[0].uid == "main"
    assert endpoints.get_stats("shop", "main").success == 2
    attempts.expunge_content("shop", message_id, first.id)
    assert attempts.get("shop", message_id, first.id).response == ""
    assert endpoints.recover("shop", "main", models.RecoverIn(since=AN_HOUR_AGO)).status == "running"


def use_messages(client: api.Svix, secrets: list[str]) -> None:
    example = client.endpoint.send_example("shop", "main", models.EventExampleIn(event_type="invoice.paid"))
    assert verified(secrets) == (example.id, {"total": 42})
    message = models.MessageIn(event_type="invoice.paid", event_id="invoice-1", channels=["eu"], payload={"to": "Zoë"})
    message_id = client.message.create("shop", message).id
    assert verified(secrets) == (message_id, message.payload)
    assert status_of(lambda: client.message.create("shop", message)) == 409
    assert client.message.get("shop", "invoice-1", api.MessageGetOptions(with_content=True)).payload == message.payload
    assert client.message.list("shop", api.MessageListOptions(channel="eu")).data[0].id == message_id
    use_attempts(client.message_attempt, client.endpoint, message_id)
    client.message.expunge_content("shop", message_id)
    assert status_of(lambda: client.message.get("shop", message_id)) == 404


def main(server_url: str) -> None:
    receiver = ThreadingHTTPServer(("127.0.0.1", 0), Receiver)
    threading.Thread(target=receiver.serve_forever, daemon=True).start()
    options = api.SvixOptions(server_url=server_url)
    client = api.Svix(os.environ["SVIX_AUTH_TOKEN"], options)
    client.health.get()
    use_event_types(client.event_type)
    use_applications(client.application)
    use_messages(client, use_endpoints(client.endpoint, f"http://127.0.0.1:{receiver.server_port}/"))

    customer = api.Svix(client.authentication.app_portal_access("shop", models.AppPortalAccessIn()).token, options)
    assert len(customer.endpoint.list("shop").data) == 1
    customer.authentication.logout()
    assert status_of(lambda: customer.endpoint.list("shop")) == 401
    print(f"svix {svix.__version__} passed")


if __name__ == "__main__":
    main(sys.argv[1])
