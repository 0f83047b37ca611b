"""What the Python client's calls and holds do at a real player."""

import pickle
import time
from datetime import UTC, datetime, timedelta
from typing import Any

import pytest

from cluster import LARGEST_COUNT, Cluster, Daemon, wait_for
from python_client import Connect
from tallyline import ExhaustedError, RejectedError, Standing, UnavailableError

pytest_plugins = ["python_client"]


def test_acquires_until_exhausted_and_records_past_that(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    client = connect(player.url)
    assert client.standing("a") == Standing(limit=100, remaining=100, exhausted=False, window_end=None)
    answer = client.acquire("a", 99)
    assert (answer.limit, answer.remaining, answer.degraded, answer.would_refuse) == (100, 1, False, False)
    client.acquire("a")
    with pytest.raises(ExhaustedError) as caught:
        client.acquire("a")
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
        assert (error.refused_by, error.reason, error.retry_after, error.answer.remaining) == ("a", "spent", None, 0)
        assert error.too_large is False
        assert str(error) == "the amount does not fit in 'a': too much is spent"
    assert client.standing("a").exhausted
    client.record("a", 7)
    assert cluster.totals("a") == (107, 0)


def test_tells_of_an_amount_that_is_too_large(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    cluster.set("daily", threshold=10, window="day")
    client = connect(player.url)
    for call in (client.acquire, client.reserve):
        with pytest.raises(ExhaustedError) as caught:
            call(["a", "daily"], 11)
        for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
            assert (error.refused_by, error.too_large, error.retry_after) == ("daily", True, None)
            assert str(error) == "the amount does not fit in 'daily': it is above the limit itself"
    assert cluster.totals("a") == (0, 0)


def test_tells_of_windows_and_shadow_mode(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    client = connect(player.url)
    for name, microsecond in [("whole", 0), ("fraction", 500_000)]:
        anchor = datetime.now(UTC).replace(microsecond=microsecond) - timedelta(minutes=1)
        cluster.set(name, threshold=1, window="1h", anchor=anchor.isoformat())
        assert client.acquire(name).window_end == anchor + timedelta(hours=1)
        assert client.standing(name).window_end == anchor + timedelta(hours=1)
        with pytest.raises(ExhaustedError) as caught:
            client.acquire(name)
        assert 3400 < caught.value.retry_after <= 3600
        assert not caught.value.too_large
        with pytest.raises(ExhaustedError, match="above the limit") as caught:
            client.acquire(name, 2)
        assert (caught.value.too_large, caught.value.retry_after) == (True, None)
    cluster.set("a", mode="shadow")
    client.acquire("a", 100)
    wait_for(lambda: client.acquire("a").would_refuse)


def test_an_id_counts_once(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    client = connect(player.url)
    for _ in range(2):
        client.acquire("a", 5, id="request-1")
        client.record("a", 20, id="job-1")
    with pytest.raises(RejectedError) as caught:
        client.acquire("a", 6, id="request-1")
    assert caught.value.status == 409
    assert cluster.totals("a") == (25, 0)


def test_all_trackers_take_an_event_or_none_does(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    client = connect(player.url)
    client.acquire(["a", "b"], 10)
    client.record({"a": 1, "b": 80})
    with pytest.raises(ExhaustedError) as caught:
        client.acquire({"a": 5, "b": 11})
    assert caught.value.refused_by == "b"
    with client.reserve({"a": 50, "b": 10}) as hold:
        assert (cluster.totals("a"), cluster.totals("b")) == ((11, 50), (90, 10))
        with pytest.raises(ValueError, match="an amount for each"):
            hold.settle({"a": 30})
        hold.settle({"a": 30, "b": 2})
    assert (cluster.totals("a"), cluster.totals("b")) == ((41, 0), (92, 0))


def test_any_text_names_a_tracker(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    client = connect(player.url)
    names = [".", "..", "../a", "a/b", "%2E", "100%", "a?b#c", " a+b ", 'a"\\', "żółć:日本:🙂", "x" * 256]
    for limit, name in enumerate(names, start=10):
        cluster.set(name, threshold=limit)
        client.acquire(name, 3)
        standing = client.standing(name)
        assert (name, standing.limit, standing.remaining) == (name, limit, limit - 3)


def test_bad_input_is_refused_and_counts_nothing(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    client = connect(player.url)
    cluster.set("default", threshold=100)
    mistakes: list[tuple[type[Exception], tuple[Any, ...]]] = [
        (TypeError, ("a", 1.5)),
        (TypeError, ("a", None)),
        (TypeError, (None,)),
        (TypeError, ([None],)),
        (TypeError, ({"a": 1}, 2)),
        (ValueError, ("a", -1)),
        (ValueError, ("a", LARGEST_COUNT + 1)),
        (ValueError, ([],)),
        (ValueError, (["a", "a"],)),
    ]
    for call in (client.acquire, client.record, client.reserve):
        for kind, arguments in mistakes:
            with pytest.raises(kind):
                call(*arguments)
    for call in (client.acquire, client.record, client.reserve, client.standing):
        for name, status in [("missing", 404), ("a\nb", 400)]:
            with pytest.raises(RejectedError) as caught:
                call(name)
            assert caught.value.status == status
    assert (cluster.totals("a"), cluster.totals("default")) == ((0, 0), (0, 0))


def test_a_hold_keeps_others_out_until_it_is_settled(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    client = connect(player.url)
    with client.reserve("a", 80) as hold:
        assert hold.answer.limit == 100
        with pytest.raises(ExhaustedError) as caught:
            client.reserve("a", 30)
        assert (caught.value.reason, caught.value.retry_after) == ("held", 1)
        assert hold.settle(25) is True
        assert hold.settle(25) is True
    assert cluster.totals("a") == (25, 0)


def test_a_block_that_does_not_settle_counts_in_full(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    with connect(player.url).reserve({"a": 80, "b": 3}):
        assert cluster.totals("a") == (0, 80)
    assert (cluster.totals("a"), cluster.totals("b")) == ((80, 0), (3, 0))


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_releases_a_hold_and_keeps_a_settle(
    cluster: Cluster, player: Daemon, connect: Connect, kind: type[BaseException]
) -> None:
    client = connect(player.url)
    with pytest.raises(kind), client.reserve("a", 80):
        raise kind
    assert cluster.totals("a") == (0, 0)
    hold = client.reserve("a", 80)
    hold.settle(9)
    with pytest.raises(kind), hold:
        raise kind
    assert cluster.totals("a") == (9, 0)


def test_a_late_settle_counts_and_says_so(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    hold = connect(player.url).reserve("a", 80, ttl=0.05)
    wait_for(lambda: cluster.totals("a"), (0, 0))
    assert hold.settle(12) is False
    assert cluster.totals("a") == (12, 0)


def test_an_outage_is_not_exhaustion(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    cluster.set("b", when_unavailable="admit")
    client = connect(player.url, timeout=0.6)
    client.acquire("b")
    cluster.coordinator.kill()
    wait_for(lambda: player.call("GET", "/readyz").status, 503)
    started = time.monotonic()
    with pytest.raises(UnavailableError, match="the coordinator cannot be reached") as caught:
        client.acquire("a")
    assert time.monotonic() - started < 2
    assert not caught.value.maybe_counted
    assert client.acquire("b", 99).degraded
