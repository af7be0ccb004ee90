"""What both clients do with their arguments."""

import inspect
import os
import uuid
from collections.abc import Callable
from datetime import date
from typing import Any, ClassVar, Protocol, cast

from ._errors import MissedEventsError
from ._json import as_text
from .models import EventPage, NewEvent

# Below the time after which most proxies give up.
WAIT_SECONDS = 25


class Dataclass(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]


class PydanticModel(Protocol):
    def model_dump(self) -> Any: ...  # noqa: ANN401


Data = dict[str, Any] | Dataclass | PydanticModel
Id = str | uuid.UUID
OnMissed = Callable[[int], object] | None


def url_and_token(url: str | None, token: str | None) -> tuple[str, str]:
    url = url or os.environ.get("HOOKLOG_URL") or "http://127.0.0.1:8080"
    token = (token or os.environ.get("HOOKLOG_TOKEN", "")).strip()
    if not token or not (token.isascii() and token.isprintable()):
        raise ValueError("no usable token; pass one, or set HOOKLOG_TOKEN")
    if not url.lower().startswith(("http://", "https://")):
        raise ValueError("the URL must start with http:// or https://")
    return url, token


def with_key(event: NewEvent) -> NewEvent:
    key = event.get("idempotencyKey")
    return {**event, "idempotencyKey": str(uuid.uuid4()) if key is None else key}


def new_event(
    type: str, data: object, entity_id: Id | int | None, source: str | None, api_version: str | None, key: Id | None
) -> NewEvent:
    event = {"type": type, "data": data, "entityId": entity_id, "source": source, "apiVersion": api_version}
    return with_key(cast(NewEvent, {**event, "idempotencyKey": key}))


def filters(follow: bool, type: str | list[str] | None, **others: Id | int | date | None) -> dict[str, Any]:
    """The arguments of `list_events`."""
    if follow and others["until"] is not None:
        raise ValueError("`follow` does not go with `until`")
    texts = {name: as_text(value) for name, value in others.items() if value is not None}
    return {"type": [type] if isinstance(type, str) else type, **texts}


def require_run(result: object, callback: str) -> None:
    """Refuses what a callback returns when its body has not run: a coroutine or a generator."""
    if inspect.iscoroutine(result):
        result.close()
    if inspect.isawaitable(result):
        raise TypeError(f"{callback} has not run, since it is async; use AsyncHooklog")
    if inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise TypeError(f"{callback} has not run, since it is a generator; remove its `yield`")


async def awaited(result: object, callback: str) -> None:
    if inspect.isawaitable(result):
        await result
    else:
        require_run(result, callback)


def report_missed(page: EventPage, after: int | None, on_missed: OnMissed) -> object:
    """Returns what `on_missed` does."""
    if not page["missed"]:
        return None
    if on_missed is None:
        raise MissedEventsError(after or 0)
    return on_missed(after or 0)
