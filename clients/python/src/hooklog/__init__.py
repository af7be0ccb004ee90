"""Publish, read and verify the events of a hooklog server."""

from . import models
from ._async_client import AsyncHooklog
from ._client import Hooklog
from ._errors import ApiError, HooklogError, MissedEventsError, NoAnswerError, VerificationError
from ._events import verify_events
from ._json import parse_json
from ._sign import sign_webhook
from ._verify import VerifiedWebhook, verify_webhook

__all__ = [
    "ApiError",
    "AsyncHooklog",
    "Hooklog",
    "HooklogError",
    "MissedEventsError",
    "NoAnswerError",
    "VerificationError",
    "VerifiedWebhook",
    "models",
    "parse_json",
    "sign_webhook",
    "verify_events",
    "verify_webhook",
]
