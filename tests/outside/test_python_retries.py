"""The Python client when answers are lost, players restart and callers are cancelled."""

import asyncio
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytest

from cluster import DEADLINE_SECONDS, Cluster, Daemon, wait_for
from python_client import Connect
from relay import Relay
from tallyline import AsyncClient, Client, ExhaustedError, UnavailableError, _retries

pytest_plugins = ["python_client"]

BAD_GATEWAY = b"HTTP/1.1 502 Bad Gateway\r\nconnection: close\r\ncontent-length: 4\r\n\r\noops"
CUT_SHORT = b'HTTP/1.1 200 OK\r\ncontent-length: 40\r\n\r\n{"admitted":'


@pytest.mark.parametrize("instead", [b"", BAD_GATEWAY, CUT_SHORT], ids=["closed", "502", "cut"])
def test_a_lost_answer_is_retried_and_counts_once(
    cluster: Cluster, relay: Relay, connect: Connect, instead: bytes
) -> None:
    client = connect(relay.url)
    relay.instead = instead

    def losing_two(call: Callable[..., Any], *arguments: Any) -> Any:
        relay.answers_to_lose = 2
        return call(*arguments)

    losing_two(client.acquire, "a", 1)
    losing_two(client.record, "a", 2)
    hold = losing_two(client.reserve, "a", 60)
    assert cluster.totals("a") == (3, 60)
    assert losing_two(hold.settle, 4) is True
    assert relay.statuses == [200] * 12
    assert cluster.totals("a") == (7, 0)


def test_giving_up_names_the_id_to_go_on_with(cluster: Cluster, relay: Relay, connect: Connect) -> None:
    relay.answers_to_lose = 1000
    started = time.monotonic()
    with pytest.raises(UnavailableError) as caught:
        connect(relay.url, timeout=0.5).acquire("a", 5)
    assert 0.4 < time.monotonic() - started < 2
    assert 1 < len(relay.statuses) <= _retries.MAX_ATTEMPTS
    assert caught.value.maybe_counted
    relay.answers_to_lose = 0
    connect(relay.url).acquire("a", 5, id=caught.value.id)
    assert cluster.totals("a") == (5, 0)


def test_a_reserve_that_is_never_answered_is_released(cluster: Cluster, relay: Relay, connect: Connect) -> None:
    relay.answers_to_lose, relay.instead = 1, None
    with pytest.raises(UnavailableError, match="ReadTimeout"):
        connect(relay.url, timeout=0.5).reserve("a", 60)
    assert relay.statuses == [200, 200]
    assert cluster.totals("a") == (0, 0)


def test_a_dead_player_is_unavailable_and_hides_no_exception(
    player: Daemon, connect: Connect, caplog: pytest.LogCaptureFixture
) -> None:
    client = connect(player.url, timeout=0.4)
    hold = client.reserve("a", 60)
    player.kill()
    with pytest.raises(KeyError), hold:
        raise KeyError
    assert "may stand until its ttl ends" in caplog.text
    with pytest.raises(UnavailableError, match="ConnectError") as caught:
        client.acquire("a")
    assert not caught.value.maybe_counted


def test_a_settle_that_fails_is_not_turned_into_a_release(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    hold = connect(player.url, timeout=0.4).reserve("a", 60)
    player.kill()
    with pytest.raises(UnavailableError):
        hold.settle(20)
    again = cluster.restart(player)
    wait_for(lambda: again.call("GET", "/readyz").status, 200)
    with pytest.raises(KeyError), hold:
        raise KeyError
    assert hold.settle(20) is True
    assert cluster.totals("a") == (20, 0)


def test_calls_and_holds_ride_out_kill_9(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    cluster.set("calls", threshold=1_000_000)
    client, admitted = connect(player.url), []

    def kill_three_times() -> None:
        for _ in range(3):
            goal = len(admitted) + 20
            wait_for(lambda goal=goal: len(admitted) >= goal)
            cluster.restart(cluster.players[0])

    with client.reserve("a", 60) as hold, ThreadPoolExecutor() as threads:
        killer = threads.submit(kill_three_times)
        while not killer.done():
            admitted.append(client.acquire("calls"))
        killer.result()
        admitted.append(client.acquire("calls"))
        assert hold.settle(20) is True
    wait_for(lambda: cluster.totals("calls"), (len(admitted), 0))
    assert cluster.totals("a") == (20, 0)


def test_a_call_rides_out_a_rolling_restart(cluster: Cluster, player: Daemon, relay: Relay, connect: Connect) -> None:
    def settle_and_restart() -> None:
        wait_for(lambda: 503 in relay.statuses)
        hold.settle(20)
        player.process.communicate(timeout=DEADLINE_SECONDS)
        cluster.restart(player)

    with Client(player.url) as other, ThreadPoolExecutor() as threads:
        hold = other.reserve("a", 60)
        player.process.send_signal(signal.SIGTERM)
        wait_for(lambda: player.call("GET", "/readyz").status, 503)
        restart = threads.submit(settle_and_restart)
        connect(relay.url).acquire("a", 5)
        restart.result()
    assert cluster.totals("a") == (25, 0)


async def cancel_when(task: asyncio.Task[Any], condition: Callable[[], bool]) -> None:
    await asyncio.to_thread(wait_for, condition)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task


async def hold_for_long(client: AsyncClient) -> None:
    async with client.reserve("a", 60):
        await asyncio.sleep(DEADLINE_SECONDS)


@pytest.mark.parametrize("answers_to_lose", [0, 1], ids=["in the block", "before the answer"])
def test_cancelling_releases_a_hold(cluster: Cluster, relay: Relay, answers_to_lose: int) -> None:
    relay.answers_to_lose, relay.instead = answers_to_lose, None

    async def main() -> None:
        async with AsyncClient(relay.url) as client:
            await cancel_when(asyncio.create_task(hold_for_long(client)), lambda: cluster.totals("a") == (0, 60))

    asyncio.run(main())
    assert cluster.totals("a") == (0, 0)


def test_a_cancelled_reserve_that_arrives_after_its_release_holds_nothing(cluster: Cluster, relay: Relay) -> None:
    gate = relay.gate = threading.Event()

    async def main() -> None:
        async with AsyncClient(relay.url) as client:
            task = asyncio.create_task(hold_for_long(client))
            await asyncio.to_thread(wait_for, relay.waiting.is_set)
            relay.gate = None
            await cancel_when(task, lambda: True)

    asyncio.run(main())
    gate.set()
    wait_for(lambda: relay.statuses, [200, 409])
    assert cluster.totals("a") == (0, 0)


def test_a_settle_outlives_its_cancelled_caller(cluster: Cluster, player: Daemon) -> None:
    async def main() -> None:
        async with AsyncClient(player.url) as client:
            hold = await client.reserve("a", 60)
            player.kill()
            with pytest.raises(TimeoutError):
                async with hold, asyncio.timeout(0.05):
                    await hold.settle(20)
            cluster.restart(player)

    asyncio.run(main())
    wait_for(lambda: cluster.totals("a"), (20, 0))


def test_parallel_tasks_fill_a_budget_exactly(cluster: Cluster, player: Daemon) -> None:
    async def spend(client: AsyncClient) -> bool:
        try:
            async with client.reserve("a", 4):
                return True
        except ExhaustedError:
            return False

    async def main() -> list[bool]:
        async with AsyncClient(player.url) as client:
            return await asyncio.gather(*(spend(client) for _ in range(200)))

    assert sum(asyncio.run(main())) == 25
    assert cluster.totals("a") == (100, 0)
