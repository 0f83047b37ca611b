"""An answer that takes long, through each of the real gateways."""

import http.client
import select
from contextlib import ExitStack, closing

from cluster import DEADLINE_SECONDS, ROOT, wait_for

# By default Envoy cuts an answer after 15 seconds.
SILENT_SECONDS = 16
# This stands in for nginx's default of a minute, which the recipe must override in the same way.
IMPATIENT = ("upstream tallyline", "proxy_read_timeout 5s;\nupstream tallyline")


def test_a_stream_is_passed_on_as_it_comes_and_is_not_cut(start_cluster, start_gateway, application):
    """The gateways share one test, so that they share its wait."""
    cluster = start_cluster("--envoy-rules", str(ROOT / "deploy/envoy/rules.yaml"))
    cluster.set("api:*", threshold=10)
    player = cluster.add_player("p1")
    calls = [("envoy", "/chat/stream"), ("envoy", "/stream"), ("nginx", "/stream"), ("caddy", "/stream")]
    ports = {program: start_gateway(program, player).port for program in ["envoy", "caddy"]}
    ports["nginx"] = start_gateway("nginx", player, edit=IMPATIENT).port
    with ExitStack() as stack:
        stack.callback(application.may_finish.set)
        answers = {}
        for program, path in calls:
            connection = http.client.HTTPConnection("127.0.0.1", ports[program], timeout=DEADLINE_SECONDS)
            stack.enter_context(closing(connection)).request("GET", path, headers={"X-Api-Key": "alice"})
            answer = answers[program, path] = connection.getresponse()
            assert (answer.status, answer.read1()) == (200, b"first\n"), program
        cut = select.select(list(answers.values()), [], [], SILENT_SECONDS)[0]
        assert [call for call, answer in answers.items() if answer in cut] == []
        application.may_finish.set()
        assert {call: answer.read() for call, answer in answers.items()} == dict.fromkeys(calls, b"last\n")
    # The charge comes after the answer, and it is what makes the tracker.
    budget = "/v1/trackers/edge,tokens:alice?exact=true"
    wait_for(lambda: cluster.coordinator.call("GET", budget).json.get("at_least"), 30_000)
    assert (cluster.totals("edge,api_key:alice"), cluster.totals("api:alice")) == ((2, 0), (2, 0))
