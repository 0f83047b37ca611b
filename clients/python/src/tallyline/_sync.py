"""The client for threads."""

import os
import time
from collections.abc import Mapping
from types import TracebackType

import httpcore2

from ._answers import Answer, Standing
from ._calls import DEFAULT_TIMEOUT_SECONDS, DEFAULT_TTL_SECONDS, GRACE_SECONDS, Calls, Reservation, Trackers
from ._ending import Ending
from ._endpoint import Endpoint, File
from ._retries import TRANSPORT_ERRORS, Plan, Step, T


class Client:
    """Calls one player, and keeps its connections. Make one, and share it between threads.

    Where a call takes `trackers`, that is a name, several names that each take `amount`, or a mapping from names to
    amounts. Either all of them take the event, or none does. Any call may raise `UnavailableError` or `RejectedError`.

    Args:
        player: `http://HOST:PORT`, `https://HOST:PORT` or `unix:PATH`. By default `TALLYLINE_PLAYER`, or else
            `http://127.0.0.1:7401`.
        token: The player's client token. By default, the text of the file that `TALLYLINE_CLIENT_TOKEN_FILE` names.
        tls_ca: The file of the authority that signed the player's certificate. By default `TALLYLINE_TLS_CA`, or else
            the system's authorities.
        client_cert: The file of a certificate to show the player. By default `TALLYLINE_CLIENT_CERT`.
        client_key: The file of its key. By default `TALLYLINE_CLIENT_KEY`.
        timeout: The seconds that a call may take, with all its retries.
    """

    def __init__(
        self,
        player: str | None = None,
        *,
        token: str | None = None,
        tls_ca: File | None = None,
        client_cert: File | None = None,
        client_key: File | None = None,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
    ) -> None:
        self._calls = Calls(Endpoint(player, token, tls_ca, client_cert, client_key), timeout)
        # A forked worker that used its parent's connections could read the answer to another worker's call.
        self._pools_by_process: dict[int, httpcore2.ConnectionPool] = {}

    def acquire(self, trackers: Trackers, amount: int = 1, *, id: str | None = None) -> Answer:
        """Counts the amount if it fits, and otherwise raises `ExhaustedError`. Calls with one `id` count once."""
        return self._run(self._calls.acquire(trackers, amount, id))

    def record(self, trackers: Trackers, amount: int = 1, *, id: str | None = None) -> Answer:
        """Counts an amount that has happened, even past the threshold. Calls with one `id` count once."""
        return self._run(self._calls.record(trackers, amount, id))

    def reserve(self, trackers: Trackers, amount: int = 1, *, ttl: float = DEFAULT_TTL_SECONDS) -> "Hold":
        """Sets the amount aside for up to `ttl` seconds if it fits, and otherwise raises `ExhaustedError`."""
        reservation = Reservation(self._calls, trackers, amount, ttl)
        try:
            return Hold(self, reservation, self._run(reservation.reserve()))
        except BaseException:
            if reservation.is_open:
                self._finish(reservation.release(within=GRACE_SECONDS))
            raise

    def standing(self, tracker: str) -> Standing:
        """Says where a tracker stands. It counts nothing."""
        return self._run(self._calls.standing(tracker))

    def close(self) -> None:
        """Closes the connections."""
        self._pool().close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _pool(self) -> httpcore2.ConnectionPool:
        pools, process = self._pools_by_process, os.getpid()
        if process in pools:
            return pools[process]
        return pools.setdefault(process, httpcore2.ConnectionPool(**self._calls.endpoint.pool_options))

    def _finish(self, ending: Ending[T]) -> T:
        with ending:
            while True:
                try:
                    return self._run(ending.plan())
                except BaseException as error:
                    if not ending.put_off(error):
                        raise

    def _run(self, plan: Plan[T]) -> T:
        result = None
        while True:
            try:
                step = plan.send(result)
            except StopIteration as end:
                value: T = end.value
                return value
            result = self._take(step)

    def _take(self, step: Step) -> httpcore2.Response | Exception | None:
        if not isinstance(step, dict):
            time.sleep(step)
            return None
        try:
            return self._pool().request(**step)
        except TRANSPORT_ERRORS as error:
            return error


class Hold:
    """An amount that `Client.reserve` has set aside.

    If its `with` block ends before `settle` is called, an exception releases it, and any other exit counts it in full.

    Attributes:
        answer: The player's answer to the reserve.
    """

    def __init__(self, client: Client, reservation: Reservation, answer: Answer) -> None:
        self._client = client
        self._reservation = reservation
        self.answer = answer

    def settle(self, amount: int | Mapping[str, int]) -> bool:
        """Counts what was used, on each tracker or by tracker, and frees the rest. An amount of 0 releases the hold.

        Returns whether the hold still stood. The amount is counted either way, and once if the call is repeated.
        What a signal raises meanwhile, such as `KeyboardInterrupt`, is put off until the settle ends or times out.
        """
        return self._client._finish(self._reservation.settle(amount))

    def __enter__(self) -> "Hold":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._reservation.is_open:
            self._client._finish(self._reservation.leave(error))
