"""A client for a Tallyline player: `Client` for threads, and `AsyncClient` for asyncio."""

import pkgutil as _pkgutil

from ._answers import Answer, Standing
from ._async import AsyncClient, AsyncHold
from ._errors import ExhaustedError, RejectedError, TallylineError, UnavailableError
from ._sync import Client, Hold

__all__ = [
    "Answer",
    "AsyncClient",
    "AsyncHold",
    "Client",
    "ExhaustedError",
    "Hold",
    "RejectedError",
    "Standing",
    "TallylineError",
    "UnavailableError",
]

# protoc puts gRPC stubs in a folder `tallyline/v1` of the user's own, which this package would otherwise hide.
__path__ = _pkgutil.extend_path(__path__, __name__)
