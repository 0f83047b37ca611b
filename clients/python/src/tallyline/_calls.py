"""The player's routes, as plans that both clients carry out."""

import math
import operator
import uuid
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias
from urllib.parse import quote

from ._answers import Answer, Standing, read_answer, read_standing
from ._ending import Ending, logger
from ._endpoint import Endpoint
from ._errors import ExhaustedError, TallylineError, UnavailableError
from ._retries import Call, Plan, exchange

Trackers: TypeAlias = str | Iterable[str] | Mapping[str, int]

LARGEST_AMOUNT = 2**63 - 1
DEFAULT_TIMEOUT_SECONDS = 10
DEFAULT_TTL_SECONDS = 300
# How long a caller that is cancelled or out of time is kept for its hold to be released.
GRACE_SECONDS = 1


class Calls:
    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self.endpoint = endpoint
        self.timeout = _seconds("timeout", timeout)

    def acquire(self, trackers: Trackers, amount: int, event_id: str | None) -> Plan[Answer]:
        return self.admit("/v1/acquire", _amounts(trackers, amount), event_id)

    def admit(self, path: str, amounts: dict[str, int], event_id: str | None, **more: int) -> Plan[Answer]:
        call = Call(path, {**_event(amounts, event_id), **more}, "admitted")
        reply = yield from exchange(self.endpoint, call, self.timeout)
        answer = read_answer(reply.fields)
        if reply.fields["admitted"] is True:
            return answer
        raise ExhaustedError(
            refused_by=reply.fields.get("refused_by", next(iter(amounts))),
            reason=reply.fields.get("reason", "spent"),
            retry_after=reply.retry_after,
            answer=answer,
            too_large=reply.fields.get("too_large", False),
        )

    def record(self, trackers: Trackers, amount: int, event_id: str | None) -> Plan[Answer]:
        call = Call("/v1/record", _event(_amounts(trackers, amount), event_id), "recorded")
        reply = yield from exchange(self.endpoint, call, self.timeout)
        return read_answer(reply.fields)

    def standing(self, tracker: str) -> Plan[Standing]:
        # Dots are encoded too, so that nothing on the way takes `.` or `..` for a step in the path.
        name = quote(tracker, safe="").replace(".", "%2E")
        reply = yield from exchange(self.endpoint, Call(f"/v1/trackers/{name}", None, "exhausted"), self.timeout)
        return read_standing(reply.fields)


class Reservation:
    """The life of one hold. Its id is made here, so releasing it can never end a hold of somebody else's."""

    def __init__(self, calls: Calls, trackers: Trackers, amount: int, ttl: float) -> None:
        self._calls = calls
        self._amounts = _amounts(trackers, amount)
        self._ttl_ms = math.ceil(1000 * _seconds("ttl", ttl))
        self._id = uuid.uuid4().hex
        # The hold may stand, and the caller has not said what it used.
        self.is_open = True

    def reserve(self) -> Plan[Answer]:
        try:
            return (yield from self._calls.admit("/v1/reserve", self._amounts, self._id, ttl_ms=self._ttl_ms))
        except TallylineError as error:
            self.is_open = isinstance(error, UnavailableError) and error.maybe_counted
            raise

    def settle(self, used: int | Mapping[str, int]) -> Ending[bool]:
        amounts = _amounts(used, 1) if isinstance(used, Mapping) else _amounts(list(self._amounts), used)
        if amounts.keys() != self._amounts.keys():
            raise ValueError(f"a settle needs an amount for each of {list(self._amounts)}, and for no other tracker")
        # Even if this settle fails, what was used must not be replaced by a release.
        self.is_open = False
        return Ending(partial(self._settle, amounts), self._calls.timeout)

    def leave(self, error: BaseException | None) -> Ending[Any]:
        """Ends the block of an open hold. Work that ended well and did not say what it used may have used it all."""
        return self.settle(self._amounts) if error is None else self.release()

    def release(self, within: float = math.inf) -> Ending[None]:
        """Raises no error of its own, so as not to hide the one that led here.

        A player remembers the release, so it also stops a reserve that is still on its way or waiting for credit.
        """
        self.is_open = False
        return Ending(self._release, min(within, self._calls.timeout))

    def _release(self, timeout: float) -> Plan[None]:
        try:
            yield from self._settle(dict.fromkeys(self._amounts, 0), timeout)
        except TallylineError as error:
            logger.warning("a hold on %s may stand until its ttl ends: %s", list(self._amounts), error)

    def _settle(self, amounts: dict[str, int], timeout: float) -> Plan[bool]:
        call = Call("/v1/settle", _event(amounts, self._id), "held")
        reply = yield from exchange(self._calls.endpoint, call, timeout)
        return reply.fields["held"] is True


def _event(amounts: dict[str, int], event_id: str | None) -> dict[str, Any]:
    parts = [{"tracker": tracker, "amount": amount} for tracker, amount in amounts.items()]
    event: dict[str, Any] = parts[0] if len(parts) == 1 else {"all": parts}
    return {**event, "id": uuid.uuid4().hex if event_id is None else event_id}


def _amounts(trackers: Trackers, amount: int) -> dict[str, int]:
    pairs: list[tuple[str, int]]
    if isinstance(trackers, Mapping):
        if amount != 1:
            raise TypeError("give the amounts in the mapping or as `amount`, not both")
        pairs = list(trackers.items())
    else:
        names = [trackers] if isinstance(trackers, str) else trackers
        pairs = [(name, amount) for name in names]
    # A player would take `None` for the tracker named `default`.
    if not all(isinstance(name, str) for name, _ in pairs):
        raise TypeError("a tracker's name is a str")
    amounts = {name: _amount(each) for name, each in pairs}
    if not amounts or len(amounts) != len(pairs):
        raise ValueError("name at least one tracker, and each only once")
    return amounts


def _amount(amount: int) -> int:
    whole = operator.index(amount)
    if not 0 <= whole <= LARGEST_AMOUNT:
        raise ValueError(f"an amount is from 0 to 2^63 - 1, not {whole}")
    return whole


def _seconds(name: str, seconds: float) -> float:
    if not 0 < seconds < math.inf:
        raise ValueError(f"{name} is a number of seconds above 0, not {seconds}")
    return seconds
