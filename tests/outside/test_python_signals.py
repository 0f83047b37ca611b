"""The Python client in a process that gets a signal while it makes or ends a hold."""

import asyncio
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from cluster import DEADLINE_SECONDS, wait_for
from tallyline import AsyncClient

pytest_plugins = ["python_client"]

PROGRAM = Path(__file__).with_name("signalled.py")
EXIT_STATUS = {signal.SIGINT: -signal.SIGINT, signal.SIGTERM: 43, signal.SIGALRM: 1}
COUNTED = {"settle": 20, "leave": 60, "raise": 0}


@pytest.fixture
def start(relay, no_settings):
    with ExitStack() as stack:

        def start(client, ending, timeout=DEADLINE_SECONDS):
            command = [sys.executable, PROGRAM, relay.url, str(timeout), client, ending]
            pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
            program = stack.enter_context(subprocess.Popen(command, text=True, **pipes))
            stack.callback(program.kill)
            return program

        yield start


def wait_for_tries(program, relay):
    """Each try at a player that is down takes a new connection to the relay."""
    goal = len(relay.connections) + 2
    wait_for(lambda: len(relay.connections) >= goal or program.poll() is not None)


def end_the_hold_while_the_player_is_down(program, player, relay):
    assert program.stdout.readline() == "held\n"
    player.kill()
    print(file=program.stdin, flush=True)
    wait_for_tries(program, relay)


def assert_stopped_by(program, number):
    errors = program.communicate(timeout=DEADLINE_SECONDS)[1]
    assert program.returncode == EXIT_STATUS[number], errors
    return errors


@pytest.mark.parametrize(
    ("client", "ending", "signals"),
    [
        ("sync", "settle", [signal.SIGINT]),
        ("sync", "settle", [signal.SIGALRM]),
        ("sync", "settle", [signal.SIGTERM, signal.SIGINT, signal.SIGINT]),
        ("sync", "leave", [signal.SIGTERM]),
        ("sync", "raise", [signal.SIGTERM]),
        ("async", "settle", [signal.SIGINT]),
        ("async", "settle", [signal.SIGTERM]),
        ("async", "leave", [signal.SIGTERM]),
    ],
    ids=lambda value: value if isinstance(value, str) else "+".join(number.name for number in value),
)
def test_a_hold_is_ended_before_a_signal_takes_effect(cluster, player, relay, start, client, signals, ending):
    program = start(client, ending)
    end_the_hold_while_the_player_is_down(program, player, relay)
    for number in signals:
        program.send_signal(number)
        wait_for_tries(program, relay)
    player = cluster.restart(player)
    errors = assert_stopped_by(program, signals[0])
    assert ("time is up" in errors) == (signals == [signal.SIGALRM])
    # Until the player is back, the coordinator knows of no hold, whether or not one stands.
    wait_for(lambda: player.call("GET", "/readyz").status, 200)
    assert cluster.totals("a") == (COUNTED[ending], 0)


def test_a_settle_that_is_interrupted_after_it_arrived_counts_once(cluster, relay, start):
    program = start("sync", "settle")
    assert program.stdout.readline() == "held\n"
    relay.answers_to_lose, relay.instead = 1, None
    print(file=program.stdin, flush=True)
    wait_for(lambda: len(relay.statuses), 2)
    program.send_signal(signal.SIGINT)
    assert_stopped_by(program, signal.SIGINT)
    assert (relay.statuses, cluster.totals("a")) == ([200] * 3, (20, 0))


@pytest.mark.parametrize("client", ["sync", "async"])
def test_a_signal_is_put_off_only_until_the_timeout(player, relay, start, client):
    program = start(client, "settle", timeout=3)
    end_the_hold_while_the_player_is_down(program, player, relay)
    program.send_signal(signal.SIGTERM)
    assert "may not have reached the player" in assert_stopped_by(program, signal.SIGTERM)


@pytest.mark.parametrize("client", ["sync", "async"])
def test_an_interrupted_reserve_is_released(cluster, relay, start, client):
    relay.answers_to_lose, relay.instead = 1, None
    program = start(client, "settle")
    wait_for(lambda: relay.statuses, [200])
    assert cluster.totals("a") == (0, 60)
    program.send_signal(signal.SIGTERM)
    assert_stopped_by(program, signal.SIGTERM)
    wait_for(lambda: cluster.totals("a"), (0, 0))


def test_an_async_settle_outlives_a_signal_that_comes_before_its_task_starts(cluster, player, no_settings):
    async def main():
        async with AsyncClient(player.url) as client, client.reserve("a", 60) as hold:
            asyncio.get_running_loop().call_soon(signal.raise_signal, signal.SIGUSR1)
            await hold.settle(20)

    before = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(43))
    try:
        with pytest.raises(SystemExit):
            asyncio.run(main())
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert cluster.totals("a") == (20, 0)
