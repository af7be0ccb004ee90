"""The events in a webhook's body."""

from collections.abc import Sequence
from typing import Any, cast

from ._verify import Headers, verify_webhook
from .models import Event

EVENT_MEMBERS = {"id", "type", "createdOn", "org", "data"}
# An event's members, and the attributes of a CloudEvent that hold them.
CLOUD_EVENT_ATTRIBUTES = {
    "id": "eventid",
    "type": "type",
    "createdOn": "time",
    "apiVersion": "apiversion",
    "source": "source",
    "org": "org",
    "entityId": "subject",
    "data": "data",
}


def verify_events(
    secret: str | Sequence[str],
    body: bytes,
    headers: Headers,
    *,
    profile: str = "standard",
    signature_header: str | None = None,
    signature_prefix: str | None = None,
) -> list[Event]:
    """Verifies as `verify_webhook` does, and returns the request's events, whether it is a batch or not.

    Each has the `id` that `consume` gives it, by which to drop repeats. A test ping's is 0.
    A CloudEvent comes as an event too, without `expiresOn`.
    """
    content = verify_webhook(
        secret, body, headers, profile=profile, signature_header=signature_header, signature_prefix=signature_prefix
    ).json()
    # The body tells whether this is a batch, since no signature covers `Hooklog-Event-Count`.
    if isinstance(content, dict) and content.keys() == {"events"}:
        content = content["events"]
    return [_as_event(each) for each in (content if isinstance(content, list) else [content])]


def _as_event(content: object) -> Event:
    members: dict[str, Any] = content if isinstance(content, dict) else {}
    if members.keys() >= {"specversion", "eventid"}:
        members = {name: members[held_in] for name, held_in in CLOUD_EVENT_ATTRIBUTES.items() if held_in in members}
        members["id"] = int(members["id"])
    if not members.keys() >= EVENT_MEMBERS:
        raise ValueError("the body holds no whole event; set the hook's `body` to `event`, or use verify_webhook")
    return cast(Event, members)
