"""JSON for request bodies, with the types that an application's data usually holds."""

import datetime
import json
import re
import uuid
from decimal import Decimal


def as_text(value: object) -> str:
    """A date or time in ISO 8601, and anything else as `str` spells it."""
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def encode(body: object) -> str:
    # `json` cannot write a number from its digits. So a Decimal goes in as marked text, and then loses its quotes.
    marks: list[str] = []

    def convert(value: object) -> str:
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
