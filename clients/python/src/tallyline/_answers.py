"""What a player says of a tracker."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What a player knew when it decided an event. Of several trackers, it is about the one with the least left.

    Attributes:
        limit: The threshold, or `None` if the player has yet to hear it.
        remaining: About how much is left. It ignores holds.
        window_end: When the window ends, if the tracker has windows.
        degraded: The event was admitted only because the tracker's `when_unavailable` is `admit`.
        would_refuse: The event was admitted only because the tracker is in shadow mode.
    """

    limit: int | None
    remaining: int | None
    window_end: datetime | None
    degraded: bool
    would_refuse: bool


@dataclass(frozen=True, kw_only=True)
class Standing:
    """Where a tracker stands, as far as one player knows.

    Attributes:
        limit: The threshold.
        remaining: About how much is left. It ignores holds.
        exhausted: Nothing is left.
        window_end: When the window ends, if the tracker has windows.
    """

    limit: int
    remaining: int
    exhausted: bool
    window_end: datetime | None


def read_answer(fields: dict[str, Any]) -> Answer:
    return Answer(
        limit=fields.get("limit"),
        remaining=fields.get("remaining"),
        window_end=_read_time(fields.get("window_end")),
        degraded=fields.get("degraded", False),
        would_refuse=fields.get("would_refuse", False),
    )


def read_standing(fields: dict[str, Any]) -> Standing:
    return Standing(
        limit=fields["limit"],
        remaining=fields["remaining"],
        exhausted=fields["exhausted"],
        window_end=_read_time(fields.get("window_end")),
    )


def _read_time(text: str | None) -> datetime | None:
    if text is None:
        return None
    # Before Python 3.11, `fromisoformat` takes neither a `Z` nor a short fraction.
    return datetime.strptime(text, "%Y-%m-%dT%H:%M:%S.%f%z" if "." in text else "%Y-%m-%dT%H:%M:%S%z")
