"""The files in deploy/envoy, on real Envoys."""

import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from cluster import DEADLINE_SECONDS, ROOT, Daemon, wait_for
from gateway import SPELLINGS_OF_CHAT

RULES = ROOT / "deploy/envoy/rules.yaml"
ALICE = ("x-api-key", "alice")


@pytest.fixture
def start_edge(start_cluster, start_gateway):
    def start(envoys, rules=RULES, tokens=False, **how):
        cluster = start_cluster("--envoy-rules", str(rules), tokens=tokens)
        return cluster, [start_gateway("envoy", cluster.add_player(f"p{n}"), **how) for n in range(envoys)]

    return start


def test_exactly_the_limit_passes_two_envoys_through_restarts(start_edge, application):
    cluster, envoys = start_edge(2, tokens=True)
    deadline = time.monotonic() + 3 * DEADLINE_SECONDS

    def spend(envoy):
        statuses = Counter()
        while not statuses[429] and time.monotonic() < deadline:
            statuses[envoy.call(ALICE).status] += 1
            time.sleep(0.01)
        return statuses

    with ThreadPoolExecutor(8) as pool:
        clients = [pool.submit(spend, envoy) for envoy in envoys * 4]
        wait_for(lambda: len(application.requests) >= 100)
        cluster.players[0].process.terminate()
        assert cluster.players[0].process.wait(DEADLINE_SECONDS) == 0
        cluster.restart(cluster.players[0])
        passed = len(application.requests)
        wait_for(lambda: len(application.requests) >= passed + 100)
        old = cluster.coordinator
        old.kill()
        assert len(application.requests) < 1000
        cluster.coordinator = Daemon(old.arguments, old.token_file, old.address)
        statuses = sum((client.result() for client in clients), Counter())
    assert (len(application.requests), statuses[200], statuses[429]) == (1000, 1000, 8)
    assert set(statuses) <= {200, 429, 503}
    assert cluster.totals("edge,api_key:alice") == (1000, 0)


def test_five_pass_in_each_second_and_a_killed_player_keeps_its_count(start_edge, application, tmp_path):
    rules = tmp_path / "rules.yaml"
    rules.write_text(RULES.read_text().replace("unit: month", "unit: second").replace(": 1000\n", ": 5\n"))
    cluster, envoys = start_edge(2, rules)
    cluster.set("edge,api_key:*", history="1h")

    def seconds():
        return cluster.coordinator.expect("GET", "/v1/usage?search=alice")["usage"]

    def call_both():
        assert {envoy.call(ALICE).status for envoy in envoys * 4} <= {200, 429}
        return sum(row["at_least"] == 5 for row in seconds()) >= 3

    wait_for(call_both)
    cluster.restart(cluster.players[0])
    wait_for(lambda: sum(row["at_least"] for row in seconds() if row["final"]), len(application.requests))
    assert max(row["at_most"] for row in seconds()) == 5


def test_the_client_sees_the_limit_and_needs_one_key(start_edge, application):
    cluster, [envoy] = start_edge(1)
    cluster.set("edge,api_key:alice", threshold=2)
    answers = [envoy.call(ALICE) for _ in range(3)]
    assert [(it.status, it.headers["x-ratelimit-remaining"]) for it in answers] == [(200, "1"), (200, "0"), (429, "0")]
    refusal = answers[2].headers
    assert refusal["x-ratelimit-limit"].startswith("2, 2;w=")
    assert 0 < int(refusal["x-ratelimit-reset"]) == int(refusal["retry-after"]) <= 31 * 86400
    assert envoy.call().status == 401
    for first in ["bob", ""]:
        envoy.call(("x-api-key", first), ALICE)
    assert [keys for keys, _ in application.requests if keys != [""]] == [["alice"], ["alice"], ["bob"]]
    assert cluster.totals("edge,api_key:bob") == (1, 0)


def test_tokens_are_charged_whole_after_the_response(start_edge, application):
    cluster, envoys = start_edge(2)
    for calls, envoy in enumerate(envoys * 2, start=1):
        assert envoy.call(ALICE, path="/chat").status == 200
        name = "/v1/trackers/edge,tokens:alice?exact=true"
        wait_for(lambda name=name: cluster.coordinator.call("GET", name).json.get("at_least"), 30_000 * calls)
    cluster.settle()
    assert [envoy.call(ALICE, path="/chat").status for envoy in envoys] == [429, 429]
    assert (len(application.requests), cluster.totals("edge,api_key:alice")) == (4, (4, 0))


def test_no_spelling_of_the_path_misses_the_budget(start_edge, application):
    cluster, [envoy] = start_edge(1)
    cluster.set("edge,tokens:alice", threshold=30_000 * len(SPELLINGS_OF_CHAT))
    for calls, path in enumerate(SPELLINGS_OF_CHAT, start=1):
        assert envoy.call(ALICE, path=path).status == 200, path
        wait_for(lambda path=path: (path, cluster.totals("edge,tokens:alice")), (path, (30_000 * calls, 0)))
    cluster.settle()
    assert {path: envoy.call(ALICE, path=path).status for path in SPELLINGS_OF_CHAT} == dict.fromkeys(
        SPELLINGS_OF_CHAT, 429
    )
    assert [envoy.call(ALICE, path=path).status for path in ["/%2Fchat", "/a%2f..%2fchat", "/%5Cchat"]] == [307] * 3
    assert len(application.requests) == len(SPELLINGS_OF_CHAT)
    assert [envoy.call(ALICE, path=path).status for path in ["/other", "/other;a", "/other?a;/chat"]] == [200] * 3


def test_what_times_out_is_neither_let_through_nor_counted(start_edge, application):
    cluster, [envoy] = start_edge(1, edit=("timeout: 5s", "timeout: 0.3s"))
    cluster.coordinator.process.send_signal(signal.SIGSTOP)
    assert envoy.call(ALICE).status == 503
    cluster.coordinator.process.send_signal(signal.SIGCONT)
    wait_for(lambda: envoy.call(ALICE).status, 200)
    assert (len(application.requests), cluster.totals("edge,api_key:alice")) == (1, (1, 0))
