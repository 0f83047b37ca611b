"""The recipes for nginx and Caddy, on the real programs."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import http_sfv
import pytest

from gateway import SPELLINGS_OF_CHAT

ALICE = ("X-Api-Key", "alice")

pytestmark = pytest.mark.parametrize("program", ["nginx", "caddy"])


@pytest.mark.parametrize("tokens", [False, True])
def test_exactly_the_limit_passes_whatever_clients_send(program, tokens, start_cluster, start_gateway, application):
    cluster = start_cluster(tokens=tokens)
    cluster.set("api:*", threshold=50, window="month")
    gateways = [start_gateway(program, cluster.add_player(name)) for name in ["p1", "p2"]]
    tricks = [
        [("Cookie", "a=" + "b" * 7000), ("Upgrade", "websocket"), ("Connection", "Upgrade"), ("Grpc-Timeout", "1n")],
        [("Tallyline-Tracker", "api:bob"), ("Tallyline-Amount", "0"), ("Tallyline-Id", "same")],
        [("Origin", "https://shop.example.com"), ("Sec-Fetch-Site", "cross-site"), ("Authorization", "Bearer mine")],
        [("Content-Type", "application/grpc"), ("Connection", "Tallyline-Tracker, Tallyline-Amount")],
    ]

    def call(number):
        path, body = ["/", "/?tracker=api:bob&amount=0"][number % 3 == 0], [None, b'{"amount": 0}'][number % 5 == 0]
        return gateways[number % 7 % 2].call(ALICE, *tricks[number % 4], path=path, body=body)

    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(call, range(120)))
    assert Counter(answer.status for answer in answers) == {200: 50, 429: 70}
    assert (len(application.requests), cluster.totals("api:alice")) == (50, (50, 0))
    assert {body for _, body in application.requests} == {b"", b'{"amount": 0}'}
    assert cluster.coordinator.call("GET", "/v1/trackers/api:bob").status == 404
    for answer in answers:
        policy, left = http_sfv.List(), http_sfv.List()
        policy.parse(answer.headers["RateLimit-Policy"].encode())
        left.parse(answer.headers["RateLimit"].encode())
        assert (policy[0].value, policy[0].params["q"]) == ("api:alice", 50)
        assert answer.headers["Retry-After"] == (str(left[0].params["t"]) if answer.status == 429 else None)


def test_an_internal_redirect_counts_once(program, cluster, start_gateway, application):
    cluster.set("api:*", threshold=3)
    edit = {
        "nginx": ("    location / {", "location /old { try_files /absent /new; }\nlocation / {"),
        "caddy": ("\troute {", "rewrite /old /new\nroute {"),
    }[program]
    gateway = start_gateway(program, cluster.add_player("p1"), edit=edit)
    assert [gateway.call(ALICE, path="/old").status for _ in range(4)] == [200, 200, 200, 429]
    assert len(application.requests) == 3


def test_no_spelling_of_a_path_misses_the_quota(program, cluster, start_gateway, application):
    cluster.set("api:*", threshold=1000)
    gateway = start_gateway(program, cluster.add_player("p1"))
    paths = [*SPELLINGS_OF_CHAT, "/%2Fchat", "/_tallyline", "/_TALLYLINE", "//_tallyline", "/_tallyline/../chat"]
    statuses = Counter(gateway.call(ALICE, path=path).status for path in paths)
    # nginx itself refuses a path that climbs above the root, and its internal location.
    assert statuses == {"nginx": {200: len(paths) - 3, 400: 1, 404: 2}, "caddy": {200: len(paths)}}[program]
    assert (len(application.requests), cluster.totals("api:alice")) == (statuses[200], (statuses[200], 0))


@pytest.mark.parametrize("window", [{}, {"window": "month"}], ids=["for all time", "too large"])
def test_a_refusal_that_waiting_cannot_mend_has_no_retry_after(program, window, cluster, start_gateway, application):
    cluster.set("api:*", threshold=3, **window)
    gateway = start_gateway(program, cluster.add_player("p1"), edit=("Tallyline-Amount 1", "Tallyline-Amount 4"))
    answer = gateway.call(ALICE)
    assert (answer.status, answer.headers["Retry-After"], application.requests) == (429, None, [])


def test_nothing_passes_uncounted(program, cluster, start_gateway, application):
    cluster.set("api:*", threshold=3)
    gateway = start_gateway(program, cluster.add_player("p1"))
    assert [gateway.call(*keys).status for keys in [[], [("X-Api-Key", "")], [("X-Api-Key", "a*")]]] == [401] * 3
    gateway.call(("X-Api-Key", "bob"), ALICE)
    assert application.requests in ([], [(["bob"], b"")])
    application.requests.clear()
    cluster.players[0].kill()
    assert gateway.call(ALICE).status in (502, 503)
    assert application.requests == []


def test_a_fault_in_the_setup_is_not_blamed_on_the_client(program, start_cluster, start_gateway, application):
    cluster = start_cluster(tokens=True)
    player = cluster.add_player("p1")
    without_template = start_gateway(program, player)
    with_wrong_token = start_gateway(program, player, edit=("Bearer ", "Bearer x"))
    assert [gateway.call(ALICE).status for gateway in [without_template, with_wrong_token]] == [503, 503]
    assert application.requests == []
