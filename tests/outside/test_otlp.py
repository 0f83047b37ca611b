"""The ledger at receivers that are built on OpenTelemetry's own protos."""

import gzip
import json
import re
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as service
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as service_grpc

from cluster import DEADLINE_SECONDS, wait_for
from gateway import Handler, Server, unused_port


class Receiver(service_grpc.TraceServiceServicer):
    def __init__(self, protocol):
        self.requests, self.keys, self.is_open = [], set(), threading.Event()
        self.is_open.set()
        receiver = self

        class Http(Handler):
            def do_POST(self):  # noqa: N802
                body = gzip.decompress(self.body()) if self.headers["Content-Encoding"] == "gzip" else self.body()
                receiver.take(service.ExportTraceServiceRequest.FromString(body), self.headers["api-key"])
                self.answer(200 if self.path == "/v1/traces" else 404)

        if protocol == "grpc":
            self.server = grpc.server(ThreadPoolExecutor(2))
            service_grpc.add_TraceServiceServicer_to_server(self, self.server)
            port = self.server.add_insecure_port("127.0.0.1:0")
            self.server.start()
        else:
            self.server = Server(Http)
            port = self.server.server_port
        self.url = f"http://127.0.0.1:{port}"

    def take(self, request, key):
        self.keys.add(key)
        self.is_open.wait(DEADLINE_SECONDS)
        self.requests.append(request)

    def Export(self, request, context):  # noqa: N802
        self.take(request, dict(context.invocation_metadata()).get("api-key"))
        return service.ExportTraceServiceResponse()

    def spans(self):
        return [span for it in self.requests for scope in it.resource_spans[0].scope_spans for span in scope.spans]

    def stop(self):
        self.is_open.set()
        self.server.stop() if isinstance(self.server, Server) else self.server.stop(0)


def fields(attributes):
    return {it.key: getattr(it.value, it.value.WhichOneof("value")) for it in attributes}


def spend(cluster):
    """Under `straightforward` every event is a message, so one round has far more than a span keeps."""
    player = cluster.add_player("p1")
    cluster.set("chatty", threshold=150, strategy="straightforward")
    cluster.set("rounds", threshold=150, strategy="cmy")
    for tracker, at in [("chatty", player), ("rounds", cluster.add_player("p2"))]:
        answers = at.expect("POST", "/v1/batch", {"tracker": tracker, "events": [{}] * 151, "timeout_ms": 30_000})
        assert sum(answer["admitted"] for answer in answers["answers"]) == 150
    cluster.settle()


def exported(cluster, outcome):
    text = cluster.coordinator.call("GET", "/metrics").text
    return int(re.search(rf'tallyline_otlp_entries_total{{outcome="{outcome}"}} (\d+)', text)[1])


@pytest.mark.parametrize("protocol", ["grpc", "http/protobuf"])
@pytest.mark.parametrize("by_variables", [False, True])
def test_a_receiver_gets_every_entry(protocol, by_variables, start_cluster, stopping, tmp_path, monkeypatch):
    receiver, ledger = stopping(Receiver(protocol)), tmp_path / "ledger.jsonl"
    if by_variables:
        variables = {"ENDPOINT": receiver.url, "PROTOCOL": protocol, "HEADERS": "api-key=k", "COMPRESSION": "gzip"}
        for name, value in variables.items():
            monkeypatch.setenv(f"OTEL_EXPORTER_OTLP_{name}", value)
        monkeypatch.setenv("OTEL_SERVICE_NAME", "quotas")
    cluster = start_cluster("--ledger", str(ledger), *([] if by_variables else ["--otlp-endpoint", receiver.url]))
    spend(cluster)
    cluster.coordinator.process.terminate()
    assert cluster.coordinator.process.wait(DEADLINE_SECONDS) == 0

    written = [json.loads(line) | {"time": None} for line in ledger.read_text().splitlines()]
    got = [fields(event.attributes) | {"time": None} for span in receiver.spans() for event in span.events]
    assert len(written) > 300
    assert Counter(frozenset(it.items()) for it in got) == Counter(frozenset(it.items()) for it in written)
    for span in receiver.spans():
        assert 0 < len(span.events) <= 128
        assert all(fields(span.attributes).items() <= fields(event.attributes).items() for event in span.events)
    rounds = [span for span in receiver.spans() if fields(span.attributes)["tracker"] == "rounds"]
    assert len({span.trace_id for span in rounds}) <= 2 < len({fields(span.attributes)["round"] for span in rounds})
    name = fields(receiver.requests[0].resource_spans[0].resource.attributes)["service.name"]
    assert (name, receiver.keys) == (("quotas", {"k"}) if by_variables else ("tallyline", {None}))


def test_a_receiver_that_hangs_holds_up_neither_grants_nor_a_stop(start_cluster, stopping):
    receiver = stopping(Receiver("http/protobuf"))
    receiver.is_open.clear()
    cluster = start_cluster("--otlp-endpoint", receiver.url, "--threshold", "5")
    cluster.add_player("p0").acquire("default")
    wait_for(lambda: len(receiver.keys), 1)
    spend(cluster)
    assert (receiver.requests, exported(cluster, "sent")) == ([], 0)
    cluster.coordinator.process.terminate()
    assert cluster.coordinator.process.wait(DEADLINE_SECONDS) == 0


def test_what_a_dead_receiver_misses_is_counted(start_cluster, tmp_path):
    ledger = tmp_path / "ledger.jsonl"
    cluster = start_cluster("--ledger", str(ledger), "--otlp-endpoint", f"http://127.0.0.1:{unused_port()}")
    spend(cluster)
    wait_for(lambda: exported(cluster, "dropped"), len(ledger.read_text().splitlines()))


def test_variables_that_are_meant_for_others_stop_nothing(start_cluster, monkeypatch, capfd):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"http://127.0.0.1:{unused_port()}")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json")
    assert "otlp" not in start_cluster().coordinator.call("GET", "/metrics").text
    assert "grpc or http/protobuf" in capfd.readouterr().err
