"""Publish, read and verify the events of a hooklog server."""

from . import models
from ._async_client import AsyncHooklog
from ._client import Hooklog
from ._errors import ApiError, HooklogError, MissedEventsError, NoAnswerError, VerificationError
from ._verify import verify_webhook

__all__ = [
    "ApiError",
    "AsyncHooklog",
    "Hooklog",
    "HooklogError",
    "MissedEventsError",
    "NoAnswerError",
    "VerificationError",
    "models",
    "verify_webhook",
]
