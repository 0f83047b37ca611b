"""The client for asyncio."""

import asyncio
from collections.abc import Coroutine, Generator, Mapping
from types import TracebackType
from typing import Any

import httpcore2

from ._answers import Answer, Standing
from ._calls import DEFAULT_TIMEOUT_SECONDS, DEFAULT_TTL_SECONDS, GRACE_SECONDS, Calls, Reservation, Trackers
from ._ending import Ending
from ._endpoint import Endpoint, File
from ._retries import TRANSPORT_ERRORS, Plan, Step, T


class AsyncClient:
    """`Client` for asyncio, with the same arguments and errors. Make one for each event loop."""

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
        self._pool = httpcore2.AsyncConnectionPool(**self._calls.endpoint.pool_options)
        self._settles: set[asyncio.Task[Any]] = set()

    async def acquire(self, trackers: Trackers, amount: int = 1, *, id: str | None = None) -> Answer:
        """As `Client.acquire`. If it is cancelled, the amount may be counted."""
        return await self._run(self._calls.acquire(trackers, amount, id))

    async def record(self, trackers: Trackers, amount: int = 1, *, id: str | None = None) -> Answer:
        """As `Client.record`. If it is cancelled, the amount may be counted."""
        return await self._run(self._calls.record(trackers, amount, id))

    def reserve(self, trackers: Trackers, amount: int = 1, *, ttl: float = DEFAULT_TTL_SECONDS) -> "_Reserving":
        """As `Client.reserve`. Use it in `async with`, or await it. If it is cancelled, what it held is released."""
        return _Reserving(self._reserve(Reservation(self._calls, trackers, amount, ttl)))

    async def standing(self, tracker: str) -> Standing:
        """As `Client.standing`."""
        return await self._run(self._calls.standing(tracker))

    async def aclose(self) -> None:
        """Waits for the settles and releases of callers that were cancelled, and closes the connections."""
        try:
            while self._settles:
                await asyncio.wait(self._settles)
        finally:
            await self._pool.aclose()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def _reserve(self, reservation: Reservation) -> "AsyncHold":
        try:
            return AsyncHold(self, reservation, await self._run(reservation.reserve()))
        except (Exception, asyncio.CancelledError, KeyboardInterrupt, SystemExit):
            if reservation.is_open:
                await asyncio.wait([self._detach(reservation.release())], timeout=GRACE_SECONDS)
            raise

    def _detach(self, ending: Ending[T]) -> asyncio.Task[T]:
        """Ends a hold in a task of its own. `asyncio.wait` leaves that running when the caller is cancelled."""

        def forget(task: asyncio.Task[T]) -> None:
            self._settles.discard(task)
            # A task that is cancelled before its first step has no chance to put that off.
            if task.cancelled() and not ending.has_begun:
                self._detach(ending)

        task = asyncio.create_task(self._finish(ending))
        self._settles.add(task)
        task.add_done_callback(forget)
        return task

    async def _finish(self, ending: Ending[T]) -> T:
        """When a signal stops `asyncio.run`, that cancels every task, this one too, and then waits for them."""
        with ending:
            while True:
                try:
                    return await self._run(ending.plan())
                except BaseException as error:
                    if not ending.put_off(error):
                        raise

    async def _run(self, plan: Plan[T]) -> T:
        result = None
        while True:
            try:
                step = plan.send(result)
            except StopIteration as end:
                value: T = end.value
                return value
            result = await self._take(step)

    async def _take(self, step: Step) -> httpcore2.Response | Exception | None:
        if not isinstance(step, dict):
            await asyncio.sleep(step)
            return None
        try:
            return await self._pool.request(**step)
        except TRANSPORT_ERRORS as error:
            return error


class AsyncHold:
    """`Hold` for asyncio. Cancelling its block releases it, as any exception does.

    Attributes:
        answer: The player's answer to the reserve.
    """

    def __init__(self, client: AsyncClient, reservation: Reservation, answer: Answer) -> None:
        self._client = client
        self._reservation = reservation
        self.answer = answer

    async def settle(self, amount: int | Mapping[str, int]) -> bool:
        """As `Hold.settle`. Once it has begun, it goes on even if its caller is cancelled."""
        task = self._client._detach(self._reservation.settle(amount))
        await asyncio.wait([task])
        return task.result()

    async def __aenter__(self) -> "AsyncHold":
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if not self._reservation.is_open:
            return
        task = self._client._detach(self._reservation.leave(error))
        await asyncio.wait([task], timeout=GRACE_SECONDS if isinstance(error, asyncio.CancelledError) else None)
        if task.done():
            task.result()


class _Reserving:
    """A reserve that is made when it is awaited or entered. Python warns of its coroutine if it is neither."""

    def __init__(self, reserve: Coroutine[Any, Any, AsyncHold]) -> None:
        self._reserve = reserve

    def __await__(self) -> Generator[Any, None, AsyncHold]:
        return self._reserve.__await__()

    async def __aenter__(self) -> AsyncHold:
        self._hold = await self._reserve
        return self._hold

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self._hold.__aexit__(kind, error, traceback)
