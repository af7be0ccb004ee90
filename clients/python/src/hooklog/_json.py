"""JSON that changes no number, and takes the types that an application's data usually holds."""

import dataclasses
import datetime
import enum
import json
import math
import re
import uuid
from collections import deque
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import Any, cast


def parse_json(text: str | bytes) -> Any:  # noqa: ANN401
    """Like `json.loads`, but a number that a `float` would change comes as a `Decimal`."""
    return json.loads(text, parse_float=_float_or_decimal)


def _float_or_decimal(digits: str) -> float | Decimal:
    nearest = float(digits)
    try:
        exact = Decimal(digits)
    except InvalidOperation:
        # Its exponent has more than 18 digits. Raising would stop every reader at this event.
        return nearest
    return nearest if Decimal(repr(nearest)) == exact else exact


def as_text(value: object) -> str:
    """A date or time in ISO 8601, and anything else as `str` spells it."""
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def _dump_pydantic(model: Any) -> object:  # noqa: ANN401
    """As Pydantic writes it in JSON, by its aliases, except that numbers stay numbers."""
    dump = getattr(model, "model_dump", None) or partial(model.__pydantic_serializer__.to_python, model)
    return _with_numbers(dump(mode="json", by_alias=True), dump(mode="python", by_alias=True))


def _with_numbers(written: object, original: object) -> object:
    """Puts back each `Decimal` that Pydantic wrote as text, and each NaN or infinity that it wrote as null."""
    match written, original:
        case str(), Decimal() if written == str(original):
            return original
        case None, float(number) if not math.isfinite(number):
            return number
        case dict(members), dict(originals) if len(members) == len(originals):
            return dict(zip(members, map(_with_numbers, members.values(), originals.values()), strict=True))
        case list(items), (list() | tuple() | deque()) as sequence if len(items) == len(sequence):
            return list(map(_with_numbers, items, sequence))
        case list(), (set() | frozenset()) as unordered if all(isinstance(each, Decimal) for each in unordered):
            return sorted(unordered) or written
    return written


def encode(body: object) -> str:
    # `json` cannot write a number from its digits. So a Decimal goes in as marked text, and then loses its quotes.
    marks: list[str] = []

    def convert(value: object) -> object:
        if hasattr(type(value), "__pydantic_serializer__"):
            return _dump_pydantic(value)
        if dataclasses.is_dataclass(type(value)):
            return {field.name: getattr(value, field.name) for field in dataclasses.fields(cast(Any, value))}
        if isinstance(value, enum.Enum):
            return value.value
        if isinstance(value, datetime.date | datetime.time | uuid.UUID):
            return as_text(value)
        if not isinstance(value, Decimal):
            raise TypeError(f"a {type(value).__name__} cannot be sent as JSON; convert it first")
        if not value.is_finite():
            raise ValueError(f"{value} cannot be sent as JSON")
        if not marks:
            marks.append(uuid.uuid4().hex)
        return f"{marks[0]}{value}"

    text = json.dumps(body, separators=(",", ":"), allow_nan=False, default=convert)
    return re.sub(f'"{marks[0]}([^"]+)"', r"\1", text) if marks else text
