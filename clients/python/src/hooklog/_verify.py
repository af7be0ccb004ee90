from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ._errors import VerificationError
from ._json import parse_json
from .signatures import body as over_body
from .signatures import hostbill, standard, timestamped
from .signatures.delivery import verify_delivery

SIGNATURE_HEADERS = {
    "standard": "webhook-signature",
    "svix": "webhook-signature",
    "cloudevents": "webhook-signature",
    "stripe": "stripe-signature",
    "certn": "certn-signature",
    "github": "x-hub-signature-256",
    "hubject": "x-hubject-signature",
    "openprovider": "signature",
    "hostbill": "hb-signature",
}


class Headers(Protocol):
    """A dictionary, or the headers of any web framework."""

    def items(self) -> Iterable[tuple[str, str]]: ...


@dataclass(frozen=True)
class VerifiedWebhook:
    """`id` is signed, and is the same each time that the hook sends these events.

    Remember it to drop repeats, unless the hook sends batches: an event may come again in another.
    """

    id: str
    body: bytes

    def json(self) -> Any:  # noqa: ANN401
        """The body, with a `Decimal` for each number that a `float` would change."""
        return parse_json(self.body)


def verify_webhook(
    secret: str | Sequence[str],
    body: bytes,
    headers: Headers,
    *,
    profile: str = "standard",
    signature_header: str | None = None,
    signature_prefix: str | None = None,
) -> VerifiedWebhook:
    """Raises a `VerificationError` unless the hook signed this request; within five minutes, if it signs a time.

    `secret` is the hook's secret, or with ed25519 its `publicKey`; give several while you change it.
    `body` is the bytes as they arrived. The last two are as on the hook, if it departs from its profile.
    """
    secrets = [secret] if isinstance(secret, str) else list(secret)
    if not secrets or any(each in ("", "whsec_", "whpk_") for each in secrets):
        raise ValueError("the secret is empty")
    if profile not in SIGNATURE_HEADERS:
        raise ValueError(f"{profile!r} is not a profile that signs")
    if not isinstance(body, bytes | bytearray):
        raise TypeError("the body must be the raw bytes; take them before anything parses them")
    values = {name.lower(): value for name, value in headers.items()}

    def header(name: str) -> str:
        value = values.get(name.lower())
        if value is None or not value.isascii():
            raise VerificationError(f"the request has no usable {name} header")
        return value

    signature = header(signature_header or SIGNATURE_HEADERS[profile])
    prefix = [] if signature_prefix is None else [signature_prefix]

    def fits(key: str) -> bool:
        if profile in ("stripe", "certn"):
            return timestamped.verify(key, body, signature)
        if profile in ("github", "hubject", "openprovider"):
            return over_body.verify(key, body, signature, *prefix)
        if profile == "hostbill":
            return hostbill.verify(key, body, header("hb-timestamp"), signature, *prefix)
        if key.startswith("whpk_"):
            # It needs the extra `hooklog[ed25519]`.
            from .signatures import ed25519

            return ed25519.verify(key, body, header("webhook-id"), header("webhook-timestamp"), signature)
        return standard.verify(key, body, header("webhook-id"), header("webhook-timestamp"), signature)

    key = next(filter(fits, secrets), None)
    if key is None:
        raise VerificationError("the signature does not fit the body and the secret, or its time is off")
    if SIGNATURE_HEADERS[profile] == "webhook-signature":
        return VerifiedWebhook(header("webhook-id"), body)
    delivery = header("hooklog-delivery")
    if not verify_delivery(key, signature, delivery, header("hooklog-delivery-signature")):
        raise VerificationError("the Hooklog-Delivery header is not the one that was signed")
    return VerifiedWebhook(delivery, body)
