"""Fixtures for the Python client. A test that takes `connect` runs once with each client.

Tests import this before pytest loads it as a plugin, and it has no assertions: PYTEST_DONT_REWRITE.
"""

import asyncio
import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

import tallyline
from cluster import Cluster, Daemon
from relay import Relay

Connect = Callable[..., tallyline.Client]


class Blocking:
    """Gives an `AsyncClient` or an `AsyncHold` the look of its sync twin."""

    def __init__(self, runner: asyncio.Runner, inner: Any) -> None:
        self.runner = runner
        self.inner = inner

    def wait(self, awaitable: Awaitable[Any]) -> Any:
        async def result() -> Any:
            return await awaitable

        value = self.runner.run(result())
        return Blocking(self.runner, value) if isinstance(value, tallyline.AsyncHold) else value

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.inner, name)
        return (lambda *given, **named: self.wait(found(*given, **named))) if callable(found) else found

    def __enter__(self) -> "Blocking":
        self.wait(self.inner.__aenter__())
        return self

    def __exit__(self, *how: object) -> Any:
        return self.wait(self.inner.__aexit__(*how))


@pytest.fixture
def no_settings(monkeypatch: pytest.MonkeyPatch) -> None:
    for name in [name for name in os.environ if name.startswith("TALLYLINE_") and name != "TALLYLINE_BINARY"]:
        monkeypatch.delenv(name)


@pytest.fixture(params=["sync", "async"])
def connect(request: pytest.FixtureRequest, no_settings: None) -> Iterator[Connect]:
    with asyncio.Runner() as runner, ExitStack() as clients:

        def make(*given: Any, **named: Any) -> Any:
            if request.param == "sync":
                return clients.enter_context(tallyline.Client(*given, **named))
            return clients.enter_context(Blocking(runner, tallyline.AsyncClient(*given, **named)))

        yield make


@pytest.fixture
def player(cluster: Cluster) -> Daemon:
    """A player whose cluster has the trackers `a` and `b`, of 100 each."""
    cluster.set("a", threshold=100)
    cluster.set("b", threshold=100)
    return cluster.add_player("web-1")


@pytest.fixture
def relay(player: Daemon) -> Iterator[Relay]:
    relay = Relay(player.address)
    yield relay
    relay.stop()
