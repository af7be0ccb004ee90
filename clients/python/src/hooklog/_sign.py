"""Signing as a hook does, for a receiver's own tests."""

import base64
import hmac
import time
import uuid

from ._verify import SIGNATURE_HEADERS

ED25519_SEED_BYTES = 32


def sign_webhook(
    secret: str,
    body: bytes,
    *,
    id: str | None = None,
    timestamp: float | None = None,
    profile: str = "standard",
    signature_header: str | None = None,
    signature_prefix: str | None = None,
) -> dict[str, str]:
    """The headers with which `body` passes `verify_webhook`. By default `id` is new, and `timestamp` the Unix time now.

    `secret` is the hook's secret, also with ed25519.
    """
    if secret in ("", "whsec_", "whsk_"):
        raise ValueError("the secret is empty")
    if secret.startswith("whpk_"):
        raise ValueError("a public key cannot sign; pass the hook's secret")
    if profile not in SIGNATURE_HEADERS:
        raise ValueError(f"{profile!r} is not a profile that signs")
    if not isinstance(body, bytes | bytearray):
        raise TypeError("the body must be the bytes that you will send")
    id = str(uuid.uuid4()) if id is None else id
    seconds = str(int(time.time() if timestamp is None else timestamp))
    headers = {"content-type": "application/json", "hooklog-delivery": id}

    if SIGNATURE_HEADERS[profile] == "webhook-signature":
        signature = _standard_signature(secret, f"{id}.{seconds}.".encode() + body)
        headers |= {"webhook-id": id, "webhook-timestamp": seconds}
    else:
        if profile in ("stripe", "certn"):
            signature = f"t={seconds},v1=" + _hex_hmac(secret, f"{seconds}.".encode() + body)
        elif profile == "hostbill":
            signature = (signature_prefix or "") + _hex_hmac(secret, seconds.encode() + body)
            headers["hb-timestamp"] = seconds
        else:
            signature = ("sha256=" if signature_prefix is None else signature_prefix) + _hex_hmac(secret, body)
        headers["hooklog-delivery-signature"] = _hex_hmac(f"delivery:{secret}", f"{id}.{signature}".encode())
    return headers | {(signature_header or SIGNATURE_HEADERS[profile]).lower(): signature}


def _hex_hmac(key: str, signed: bytes) -> str:
    return hmac.digest(key.encode(), signed, "sha256").hex()


def _standard_signature(secret: str, signed: bytes) -> str:
    key = base64.b64decode(secret.removeprefix("whsec_").removeprefix("whsk_") + "==")
    if not secret.startswith("whsk_"):
        return "v1," + base64.b64encode(hmac.digest(key, signed, "sha256")).decode()
    # It needs the extra `hooklog[ed25519]`.
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    signature = Ed25519PrivateKey.from_private_bytes(key[:ED25519_SEED_BYTES]).sign(signed)
    return "v1a," + base64.b64encode(signature).decode()
