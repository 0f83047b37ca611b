"""What makes a settle or a release outlast a signal or a cancellation."""

import logging
import time
from collections.abc import Callable
from typing import Generic

from ._errors import TallylineError
from ._retries import MAX_ATTEMPTS, Plan, T

logger = logging.getLogger("tallyline")


class Ending(Generic[T]):
    """A call that ends a hold. A player counts it once, so it is begun afresh each time that it is interrupted.

    A client makes its tries in a `with` block on this. Leaving the block raises the first interruption.
    """

    def __init__(self, plan_within: Callable[[float], Plan[T]], timeout: float) -> None:
        self._plan_within = plan_within
        self._timeout = timeout
        self._deadline: float | None = None
        self._interruptions: list[BaseException] = []

    @property
    def has_begun(self) -> bool:
        return self._deadline is not None

    def plan(self) -> Plan[T]:
        """The next try. All of them share one timeout."""
        now = time.monotonic()
        if self._deadline is None:
            self._deadline = now + self._timeout
        return self._plan_within(self._deadline - now)

    def put_off(self, error: BaseException) -> bool:
        """Returns whether to try again. A signal's handler can raise anything, so any error but ours interrupts."""
        # A coroutine that is being closed may not wait for anything more.
        if isinstance(error, TallylineError | GeneratorExit):
            return False
        self._interruptions.append(error)
        is_in_time = self._deadline is None or time.monotonic() < self._deadline
        return is_in_time and len(self._interruptions) < MAX_ATTEMPTS

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not self._interruptions or isinstance(error, GeneratorExit):
            return
        if error is not None:
            logger.warning("a settle or a release was interrupted, and may not have reached the player: %r", error)
        raise self._interruptions[0]
