from . import models


class HooklogError(Exception):
    """Every error of this library."""


class ApiError(HooklogError):
    """The server, or something in front of it, refused the request. `code` is None if the answer was not hooklog's."""

    def __init__(self, status: int, errors: list[models.Error], retry_after_seconds: float = 0) -> None:
        super().__init__(status, errors, retry_after_seconds)
        self.status = status
        self.errors = errors
        self.retry_after_seconds = retry_after_seconds
        self.code = errors[0]["code"] if errors else None
        self.param = errors[0].get("param") if errors else None

    def __str__(self) -> str:
        return (
            self.errors[0]["message"] if self.errors else f"the server answered HTTP {self.status}, and not as hooklog"
        )


class NoAnswerError(HooklogError, ConnectionError):
    """No answer came. The request may have taken effect all the same."""


class MissedEventsError(HooklogError):
    """Events expired before they were read."""

    def __init__(self, after: int) -> None:
        super().__init__(after)
        self.after = after

    def __str__(self) -> str:
        return f"events after {self.after} have expired; catch up another way, and pass on_missed to read on"


class VerificationError(HooklogError):
    """A request is not from the hook."""
