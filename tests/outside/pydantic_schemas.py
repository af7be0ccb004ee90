"""Prints the schemas that Pydantic makes of one model, with events and whether Pydantic accepts each."""

import json
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal
from uuid import UUID

from pydantic import BaseModel, ConfigDict, Field, HttpUrl, ValidationError, v1


class Status(Enum):
    OPEN = "open"
    PAID = "paid"


class Card(BaseModel):
    kind: Literal["card"]
    last4: Annotated[str, Field(pattern=r"^\d{4}$")]


class Transfer(BaseModel):
    kind: Literal["transfer"]
    iban: str
    holder: Annotated[str, Field(pattern=r"^\w[\w -]*$")] | None = None


class Part(BaseModel):
    name: Annotated[str, Field(min_length=1)]
    parts: list["Part"] = []


class Order(BaseModel):
    model_config = ConfigDict(extra="forbid")

    id: UUID
    count: Annotated[int, Field(gt=0, le=10)]
    total: Decimal
    weight: Annotated[float, Field(multiple_of=0.01)]
    status: Status | None
    payment: Annotated[Card | Transfer, Field(discriminator="kind")]
    part: Part | None
    position: tuple[float, str]
    stock: dict[str, int]
    paid_at: datetime
    due: date
    opens: time
    wait: timedelta
    link: HttpUrl
    address: IPv4Address


class OldOrder(v1.BaseModel):
    id: UUID
    count: int = v1.Field(gt=0, le=10)
    position: tuple[float, str]
    paid_at: datetime
    due: date


GOOD = Order(
    id=UUID(int=7),
    count=10,
    total=Decimal("19.90"),
    weight=19.99,
    status=Status.PAID,
    payment=Card(kind="card", last4="4242"),
    part=Part(name="a", parts=[Part(name="b")]),
    position=(1.5, "north"),
    stock={"a": 1},
    paid_at=datetime(2026, 3, 2, 8, tzinfo=UTC),
    due=date(2026, 3, 2),
    opens=time(9, 30),
    wait=timedelta(days=-1, seconds=2.5),
    link=HttpUrl("https://shop.test/?a[]=1|2"),
    address=IPv4Address("192.0.2.1"),
).model_dump(mode="json")

CHANGES: list[dict[str, Any]] = [
    {},
    {"status": None, "part": None, "payment": {"kind": "transfer", "iban": "x"}},
    {"paid_at": "2026-03-02T08:00:00.123456", "opens": "09:30:00+01:00", "wait": "PT1H2S"},
    {"id": "7"},
    {"count": 0},
    {"count": 11},
    {"count": None},
    {"weight": 0.001},
    {"status": "lost"},
    {"payment": {"kind": "card", "last4": "42"}},
    {"payment": {"kind": "transfer", "iban": "x", "holder": "Zoë Åström"}},
    {"payment": {"kind": "transfer", "iban": "x", "holder": "Zoë €"}},
    {"payment": {"kind": "cash"}},
    {"part": {"name": "a", "parts": [{"name": ""}]}},
    {"position": ["north", 1.5]},
    {"position": [1.5]},
    {"stock": {"a": "many"}},
    {"paid_at": "noon"},
    {"due": "2026-02-30"},
    {"opens": "25:00:00"},
    {"wait": "P"},
    {"link": "shop"},
    {"address": "192.0.2"},
    {"other": 1},
]


def fits(model: type[Order] | type[OldOrder], data: dict[str, Any]) -> bool:
    try:
        model(**data)
    except (ValidationError, v1.ValidationError):
        return False
    return True


def dialect(schema: dict[str, Any], model: type[Order] | type[OldOrder]) -> dict[str, Any]:
    return {"schema": schema, "cases": [{"change": change, "fits": fits(model, GOOD | change)} for change in CHANGES]}


DIALECTS = {
    "validation": dialect(Order.model_json_schema(), Order),
    "serialization": dialect(Order.model_json_schema(mode="serialization"), Order),
    "type arrays": dialect(Order.model_json_schema(union_format="primitive_type_array"), Order),
    "version 1": dialect(OldOrder.schema(), OldOrder),
}
print(json.dumps({"good": GOOD, "dialects": DIALECTS}))
