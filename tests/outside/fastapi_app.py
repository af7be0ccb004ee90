"""A company's FastAPI app with webhooks. Prints its OpenAPI file, as it was at first or, with `--money`, later."""

import json
import sys
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from typing import Annotated, Any, Literal

from fastapi import FastAPI
from pydantic import BaseModel, Field


class Status(StrEnum):
    OPEN = "open"
    PAID = "paid"


class Card(BaseModel):
    kind: Literal["card"]
    last4: Annotated[str, Field(pattern=r"^\d{4}$")]


class Transfer(BaseModel):
    kind: Literal["transfer"]


class Customer(BaseModel):
    name: str
    parent: "Customer | None" = None


class Invoice(BaseModel):
    status: Status
    paid_at: datetime
    customer: Customer
    payment: Annotated[Card | Transfer, Field(discriminator="kind")]


class InvoiceInCents(Invoice):
    cents: Annotated[int, Field(gt=0)]


class Money(BaseModel):
    amount: Decimal
    currency: str


class InvoiceWithMoney(Invoice):
    total: Money


VERSIONS: dict[str, Any] = {
    "apiVersion": "2027-01-01",
    "versions": [
        {
            "apiVersion": "1.0.0",
            "schema": {"$ref": "#/components/schemas/InvoiceInCents"},
            "set": {"/cents": "{{ (data.total.amount * 100) | int }}"},
            "remove": ["/total"],
        }
    ],
}

app = FastAPI()


@app.webhooks.post("customer.created")
def customer_created(body: Customer) -> None:
    """A customer has signed up."""


if "--money" in sys.argv:

    @app.webhooks.post("invoice.paid", openapi_extra={"x-hooklog": VERSIONS})
    def paid_with_money(body: InvoiceWithMoney) -> None:
        """An invoice was paid."""

    # The older model is among the file's components for as long as a route uses it.
    @app.post("/v1/invoices")
    def add_invoice(body: InvoiceInCents) -> None:
        """Takes an invoice in the older shape."""

else:

    @app.webhooks.post("invoice.paid")
    def paid_in_cents(body: InvoiceInCents) -> None:
        """An invoice was paid."""


print(json.dumps(app.openapi()))
