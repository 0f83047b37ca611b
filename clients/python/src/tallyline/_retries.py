"""One call to a player, with its retries.

Nothing here does I/O. A call is a *plan*: a generator that yields each request or pause, and is sent what came of it.
`Client` and `AsyncClient` differ only in how they carry a plan out.
"""

import json
import random
import ssl
import time
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import httpcore2

from ._endpoint import Endpoint
from ._errors import RejectedError, UnavailableError

T = TypeVar("T")
# A step is the arguments of a request, or the seconds of a pause.
Step: TypeAlias = dict[str, Any] | float
Plan: TypeAlias = Generator[Step, httpcore2.Response | Exception | None, T]

# TLS alerts that come after the handshake are not wrapped by httpcore2.
TRANSPORT_ERRORS = (httpcore2.NetworkError, httpcore2.TimeoutException, httpcore2.RemoteProtocolError, ssl.SSLError)
NEVER_SENT = (httpcore2.ConnectError, httpcore2.ConnectTimeout, httpcore2.PoolTimeout)

MAX_ATTEMPTS = 50
FIRST_PAUSE_SECONDS = 0.02
# How long a player waits for credit, unless it is told otherwise.
CREDIT_SECONDS = 5
ATTEMPT_SECONDS = CREDIT_SECONDS + 1


@dataclass(frozen=True)
class Call:
    path: str
    body: dict[str, Any] | None
    # A field that only a player's own answer to this call has.
    proof: str

    @property
    def waits_for_credit(self) -> bool:
        return self.proof == "admitted"


@dataclass(frozen=True)
class Reply:
    status: int
    fields: dict[str, Any]
    retry_after: int | None


class _TimeLeft(Mapping[str, float]):
    """httpcore2 looks a timeout up as each phase begins, so this makes the phases share one deadline."""

    PHASES = ("pool", "connect", "write", "read")

    def __init__(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds

    def __getitem__(self, phase: str) -> float:
        # A timeout of 0 would make the socket non-blocking.
        return max(self._deadline - time.monotonic(), 0.001)

    def __iter__(self) -> Iterator[str]:
        return iter(self.PHASES)

    def __len__(self) -> int:
        return len(self.PHASES)


def exchange(endpoint: Endpoint, call: Call, timeout: float) -> Plan[Reply]:
    """Repeats a call until the player decides it. The reply is a 200 or a 429, and anything else is raised."""
    deadline = time.monotonic() + timeout
    left, pause, maybe_counted = timeout, FIRST_PAUSE_SECONDS, False
    for _ in range(MAX_ATTEMPTS):
        result = yield _request(endpoint, call, min(left, ATTEMPT_SECONDS))
        if isinstance(result, httpcore2.Response):
            reply = _read(result)
            if reply.status in (200, 429) and call.proof in reply.fields:
                return reply
            cause = str(reply.fields.get("error", f"HTTP {reply.status}, in an answer that is not a player's"))
            if reply.status < 500 and reply.status not in (408, 429):
                raise RejectedError(cause, status=reply.status)
            # A player's own 503 promises that nothing was counted. A 500 or a gateway's error does not.
            maybe_counted |= not (reply.status == 503 and "error" in reply.fields)
            if "admitted" in reply.fields and not maybe_counted:
                # The player has already waited for credit. To ask again would pile callers up during an outage.
                break
        else:
            assert result is not None
            cause = f"{type(result).__name__}: {result}".removesuffix(": ")
            if any(isinstance(reason, ssl.SSLCertVerificationError) for reason in (result, *result.args)):
                raise RejectedError(f"{endpoint.address}: {cause}", status=None) from result
            maybe_counted |= not isinstance(result, NEVER_SENT)

        # The pauses grow with the timeout, so that the attempts last for all of it.
        pause = min(pause, timeout / 20)
        if time.monotonic() + 2 * pause >= deadline:
            break
        yield random.uniform(pause / 2, pause)
        left, pause = deadline - time.monotonic(), pause * 2
        if left <= 0:
            break
    event_id = call.body["id"] if call.body else None
    maybe_counted &= event_id is not None
    doubt = " (an answer was lost, so the event may be counted)" if maybe_counted else ""
    raise UnavailableError(f"{endpoint.address}: {cause}{doubt}", maybe_counted=maybe_counted, id=event_id)


def _request(endpoint: Endpoint, call: Call, seconds: float) -> dict[str, Any]:
    body = call.body
    # The player must give up before the client does, or its answer is lost. Its own default is better where it fits,
    # since that drops to 0 once the coordinator is known to be away.
    if body and call.waits_for_credit and seconds < ATTEMPT_SECONDS:
        body = {**body, "timeout_ms": int(1000 * seconds * CREDIT_SECONDS / ATTEMPT_SECONDS)}
    content = None if body is None else json.dumps(body).encode()
    return {**endpoint.request(call.path, content), "extensions": {"timeout": _TimeLeft(seconds)}}


def _read(response: httpcore2.Response) -> Reply:
    try:
        fields = json.loads(response.content)
    except ValueError:
        fields = None
    waits = (int(value) for name, value in response.headers if name.lower() == b"retry-after" and value.isdigit())
    return Reply(response.status, fields if isinstance(fields, dict) else {}, next(waits, None))
