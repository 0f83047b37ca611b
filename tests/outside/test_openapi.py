"""The OpenAPI documents, against the daemons and their source."""

import re

import pytest
from openapi_spec_validator import OpenAPIV31SpecValidator

from cluster import LARGEST_COUNT, ROOT, wait_for
from description import METHODS, Description

TRACKER = "/v1/trackers/{name}"
RESET = "/v1/trackers/{name}/reset"
TOP_UP = "/v1/trackers/{name}/top-up"
RETIRE = "/v1/players/{name}/retire"
SKIP = "/v1/webhooks/{name}/skip"
FORWARD_AUTH = "/v1/forward-auth"
LARGEST_BODY = 2**20


@pytest.fixture(params=["coordinator", "player"])
def kind(request):
    return request.param


@pytest.fixture
def api(kind, start_cluster):
    cluster = start_cluster(tokens=True)
    return Description(cluster.coordinator if kind == "coordinator" else cluster.add_player("web-1"))


def check_common_routes(api):
    for route in ["/healthz", "/readyz", "/metrics", "/openapi.json"]:
        api.check(200, "GET", route)


def example(api, method, route):
    return api.operations[method, route]["requestBody"]["content"]["application/json"]["example"]


def test_is_valid(api):
    OpenAPIV31SpecValidator(api.document).validate()


def test_describes_the_routes_in_the_source(api, kind):
    sources = [source for crate in [kind, "server"] for source in (ROOT / "crates" / crate / "src").rglob("*.rs")]
    # A test's own server, such as a webhook's, is not the daemon.
    texts = [
        source.read_text().partition("#[cfg(test)]\nmod tests {")[0]
        for source in sources
        if source.name != "fuzzing.rs"
    ]
    routes = {route for text in texts for route in re.findall(r'\.route\(\s*"([^"]+)"', text)}
    assert routes == set(api.document["paths"])


def test_other_methods_and_routes_are_refused(api):
    error = api.validator({"$ref": "#/components/schemas/Error"})
    for route in api.document["paths"]:
        for method in METHODS:
            if (method, route) not in api.operations and route != FORWARD_AUTH:
                answer = api.daemon.call(method, route.format(name="stock"))
                assert answer.status == 405, (method, route)
                error.validate(answer.json)
    answer = api.daemon.call("GET", "/v1/nothing")
    assert answer.status == 404
    error.validate(answer.json)


def test_guards_are_as_described(api):
    token = {"Authorization": f"Bearer {api.daemon.token}"}
    for (method, route), operation in api.operations.items():
        if operation.get("security") == []:
            api.check(200, method, route, headers={})
            continue
        api.check(401, method, route, headers={})
        api.check(401, method, route, headers={"Authorization": "Bearer a-wrong-token"})
        if route != FORWARD_AUTH:
            api.check(403, method, route, headers=token | {"Origin": "http://elsewhere.invalid"})
        if "requestBody" in operation:
            api.check(413, method, route, headers=token | {"Content-Length": str(LARGEST_BODY + 1)})
    assert api.unseen(401, 403, 413) == set()


def test_the_coordinator_answers_as_described(start_cluster):
    cluster = start_cluster("--max-trackers=3")
    player = cluster.add_player("web-1")
    api = Description(cluster.coordinator)
    check_common_routes(api)
    api.check(200, "GET", "/")

    api.check(200, "PUT", TRACKER, example(api, "PUT", TRACKER))
    api.check(200, "PUT", TRACKER, {"strategy": "cmy", "max_credit": "1e2", "threshold": None})
    api.check(200, "PUT", TRACKER, {"threshold": LARGEST_COUNT, "window": "1s"}, name="brief")
    api.check(200, "PUT", TRACKER, {"threshold": 0}, name="closed")
    api.check(503, "PUT", TRACKER, {"threshold": 1}, name="one too many")
    for body in [{"threshold": LARGEST_COUNT + 1}, {"limit": 1}, {"strategy": "best"}, {"marks": [1] * 33}]:
        api.check(400, "PUT", TRACKER, body)

    player.acquire("stock", amount=1000, id="the-last")
    player.acquire("brief")
    tracker = api.check(200, "GET", TRACKER, query="?exact=true").json
    assert all(tracker[field] for field in ["players", "by_round", "by_kind"])
    wait_for(lambda: api.check(200, "GET", TRACKER, name="brief").json["previous"] is not None)
    wait_for(lambda: len(api.check(200, "GET", "/v1/alarms", query="?after=0&limit=1000").json["alarms"]) >= 3)
    assert api.check(200, "GET", "/v1/trackers", query="?after=a&search=s&limit=1").json["next"] == "closed"
    api.check(200, "GET", "/v1/trackers", query="?exact=true")
    for route in ["/v1/trackers", "/v1/alarms", "/v1/usage"]:
        api.check(400, "GET", route, query="?limit=0")
        api.check(400, "GET", route, query="?limit=1001")

    assert api.check(200, "POST", TOP_UP, example(api, "POST", TOP_UP)).json["topped_up"] == 500
    api.check(409, "POST", TOP_UP, {"amount": 1, "id": "payment-31"})
    api.check(400, "POST", TOP_UP, {"amount": 1})
    api.check(404, "POST", TOP_UP, {"amount": 1, "id": "a"}, name="unknown")
    api.check(200, "POST", RESET, example(api, "POST", RESET), name="closed")
    api.check(200, "DELETE", TRACKER, name="brief")
    plan = {"threshold": 1, "window": "year", "anchor": "2026-01-31T09:00:00Z", "mode": "shadow", "marks": ["refusal"]}
    api.check(200, "PUT", TRACKER, plan, name="plan:*")
    api.check(200, "PUT", TRACKER, {"follows": "plan:*"}, name="closed")
    api.check(409, "DELETE", TRACKER, name="plan:*")

    api.check(200, "POST", "/v1/clock/accept")
    api.check(409, "POST", RETIRE, name="web-1")
    player.kill()
    wait_for(lambda: api.check(200, "GET", "/v1/cluster").json["players"][0]["state"], "unreachable")
    api.check(200, "POST", RETIRE, name="web-1")
    api.check(200, "DELETE", TRACKER)
    assert api.check(200, "GET", "/v1/usage", query="?tracker=stock&from=2020-01-01T00:00:00Z").json["usage"]
    assert api.check(200, "DELETE", "/v1/usage", query="?tracker=stock").json == {"deleted": 1}
    api.check(400, "DELETE", "/v1/usage")
    for method, route in [("GET", TRACKER), ("DELETE", TRACKER), ("POST", RETIRE), ("POST", RESET)]:
        api.check(404, method, route)
        api.check(400, method, route, name="n" * 257)
    api.check(404, "POST", SKIP, example(api, "POST", SKIP))
    api.check(400, "POST", SKIP, {})
    # The tests of webhooks have these two.
    assert api.unseen(200, 400, 404, 409) == {("POST", SKIP, 200), ("POST", SKIP, 409)}


def test_a_standby_answers_as_described(database, start_cluster):
    leader, standby = (start_cluster(f"--store={database.url}").coordinator for _ in range(2))
    api = Description(standby)
    check_common_routes(api)
    assert api.check(200, "GET", "/v1/cluster").json["leader"] == leader.url
    calls = [call for call in api.operations if call[1].startswith("/v1/") and call[1] != "/v1/cluster"]
    for method, route in calls:
        assert api.check(307, method, route).headers["Location"] == leader.url + route.format(name="stock")
    assert api.unseen(307) == set()

    database.stop()
    wait_for(lambda: api.check(200, "GET", "/v1/cluster").json["leader"], None)
    for method, route in calls:
        api.check(503, method, route)


def test_the_player_answers_as_described(cluster):
    cluster.set("api:*", threshold=1000, window="3660d")
    cluster.set("closed", threshold=0)
    cluster.set("untouched", threshold=10)
    cluster.set("lenient", threshold=10, when_unavailable="admit")
    api = Description(cluster.add_player("web-1"))
    check_common_routes(api)
    api.check(200, "POST", "/v1/barrier")

    for route in ["/v1/acquire", "/v1/record"]:
        api.check(200, "POST", route, example(api, "POST", route))
        api.check(200, "POST", route, {"tracker": "api:acme", "amount": "1_0", "id": "twice"})
        api.check(409, "POST", route, {"tracker": "api:acme", "amount": 2, "id": "twice"})
        api.check(404, "POST", route, {"tracker": "unknown", "id": None})
        for body in [{"amount": -1}, {"amount": 1.5}, {"amount": None}, {"id": ""}, {"colour": "red"}]:
            api.check(400, "POST", route, body)
    api.check(200, "POST", "/v1/acquire", {"tracker": "api:acme", "timeout_ms": 300_000})
    api.check(400, "POST", "/v1/acquire", {"tracker": "api:acme", "timeout_ms": 300_001})
    assert "Retry-After" in api.check(429, "POST", "/v1/acquire", {"tracker": "api:acme", "amount": 1000}).headers
    too_large = api.check(429, "POST", "/v1/acquire", {"tracker": "api:acme", "amount": 1001})
    assert (too_large.json["too_large"], "Retry-After" in too_large.headers) == (True, False)
    assert "Retry-After" not in api.check(429, "POST", "/v1/acquire", {"tracker": "closed"}).headers

    for route in ["/v1/reserve", "/v1/settle"]:
        api.check(200, "POST", route, example(api, "POST", route))
        api.check(409, "POST", route, {"tracker": "api:acme", "amount": 2, "id": "r-18"})
        api.check(404, "POST", route, {"tracker": "unknown", "amount": 2, "id": "r-18"})
        for body in [{"amount": 1}, {"all": [], "id": "a"}, {"amount": 1, "id": "a", "ttl_ms": 86_400_001}]:
            api.check(400, "POST", route, body)
    api.check(400, "POST", "/v1/settle", {"id": "a"})
    api.check(200, "POST", "/v1/reserve", {"tracker": "api:held", "amount": 1000, "id": "all"})
    assert api.check(429, "POST", "/v1/reserve", {"all": [{"tracker": "api:held"}], "id": "more"}).json["refused_by"]
    cluster.set("shadow", threshold=1, mode="shadow")
    wait_for(lambda: api.check(200, "POST", "/v1/acquire", {"tracker": "shadow"}).json.get("would_refuse"))

    for status, name in [(200, "api:acme"), (200, "closed"), (404, "unknown"), (400, "api:*")]:
        api.check(status, "GET", TRACKER, name=name)

    api.check(200, "POST", "/v1/batch", example(api, "POST", "/v1/batch"))
    events = [{"tracker": "closed"}, {"tracker": "unknown"}, {"amount": 3, "id": "twice"}]
    answers = api.check(200, "POST", "/v1/batch", {"tracker": "api:acme", "events": events}).json["answers"]
    assert [answer["outcome"] for answer in answers] == ["exhausted", "unknown_tracker", "conflict"]
    api.check(200, "POST", "/v1/batch", {"events": [{}] * 1024})
    api.check(400, "POST", "/v1/batch", {"events": [{}] * 1025})
    api.check(400, "POST", "/v1/batch", {})

    for status, tracker, amount in [
        (200, "api:a", 1),
        (409, "api:a", 2),
        (429, "closed", 1),
        (404, "b", 1),
        (400, "", 1),
    ]:
        headers = {"Tallyline-Tracker": tracker, "Tallyline-Amount": str(amount), "Tallyline-Id": "same"}
        api.check(status, "GET", FORWARD_AUTH, headers=headers)

    cluster.coordinator.kill()
    wait_for(lambda: api.daemon.call("GET", "/readyz").status, 503)
    api.check(503, "GET", "/readyz")
    api.check(503, "POST", "/v1/barrier")
    api.check(503, "GET", TRACKER, name="untouched")
    assert api.check(200, "POST", "/v1/acquire", {"tracker": "lenient"}).json["degraded"]
    api.check(503, "POST", "/v1/acquire", {"tracker": "untouched", "timeout_ms": 0})
    assert api.unseen(200, 400, 404, 409, 429) == set()
