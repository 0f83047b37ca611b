"""Each way in which a call does not succeed. All are exceptions, so that none can pass for success."""

from typing import Any, Literal

from ._answers import Answer


class TallylineError(Exception):
    """The base of the errors below."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Task queues and process pools pickle errors, and the default would call `__init__` with the message alone.
        return _rebuild, (type(self), self.args), self.__dict__


class ExhaustedError(TallylineError):
    """The amount does not fit, and nothing was counted.

    Attributes:
        refused_by: The tracker that has no room.
        reason: `held` if the amount would fit but for holds, and otherwise `spent`.
        retry_after: The seconds after which it may fit, or `None` if waiting will not help: the tracker is spent and
            has no windows, or the amount is too large.
        too_large: The amount is above the limit itself. An older player never says so.
        answer: Where that tracker stands.
    """

    def __init__(
        self,
        *,
        refused_by: str,
        reason: Literal["spent", "held"],
        retry_after: int | None,
        answer: Answer,
        too_large: bool = False,
    ) -> None:
        cause = "it is above the limit itself" if too_large else f"too much is {reason}"
        super().__init__(f"the amount does not fit in {refused_by!r}: {cause}")
        self.too_large = too_large
        self.refused_by = refused_by
        self.reason = reason
        self.retry_after = retry_after
        self.answer = answer


class UnavailableError(TallylineError):
    """No decision came in time. The amount may well fit.

    Attributes:
        maybe_counted: An answer was lost, so the player may have taken the event. If false, it has not.
        id: The event's id. An acquire or a record that is repeated with it at the same player counts once.
    """

    def __init__(self, message: str, *, maybe_counted: bool, id: str | None) -> None:
        super().__init__(message)
        self.maybe_counted = maybe_counted
        self.id = id


class RejectedError(TallylineError):
    """The call or the client's settings are wrong, so a retry would not help.

    Attributes:
        status: The HTTP status: 400 for bad input, 401 for a bad token, 404 for an unknown tracker, and 409 for an id
            that was used with another amount. It is `None` if the player's certificate is not trusted.
    """

    def __init__(self, message: str, *, status: int | None) -> None:
        super().__init__(message)
        self.status = status


def _rebuild(kind: type[TallylineError], args: tuple[Any, ...]) -> TallylineError:
    return kind.__new__(kind, *args)
