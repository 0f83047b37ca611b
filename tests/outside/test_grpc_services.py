"""Health and reflection, as grpcio's own clients see them."""

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from cluster import DEADLINE_SECONDS, Daemon

Status = health_pb2.HealthCheckResponse


def test_reflection_lists_what_each_port_serves(cluster):
    for daemon, own in [
        (cluster.coordinator, {"tallyline.v1.Coordinator", "tallyline.v1.Link"}),
        (cluster.add_player("web-1"), {"tallyline.v1.Player", "envoy.service.ratelimit.v3.RateLimitService"}),
    ]:
        with grpc.insecure_channel(daemon.address) as channel:
            database = ProtoReflectionDescriptorDatabase(channel)
            services = set(database.get_services())
            assert {name for name in services if not name.startswith("grpc.")} == own
            assert all(database.FindFileContainingSymbol(name) for name in services)


def test_a_watch_of_health_stays_open_and_sends_only_changes(cluster):
    with grpc.insecure_channel(cluster.add_player("web-1").address) as channel:
        health = health_pb2_grpc.HealthStub(channel)
        unknown, known = (
            health.Watch(health_pb2.HealthCheckRequest(service=name), timeout=DEADLINE_SECONDS) for name in ["x", ""]
        )
        assert [next(unknown).status, next(known).status] == [Status.SERVICE_UNKNOWN, Status.SERVING]
        old = cluster.coordinator
        old.kill()
        assert next(known).status == Status.NOT_SERVING
        cluster.coordinator = Daemon(old.arguments, None, old.address)
        assert next(known).status == Status.SERVING
        assert not unknown.done()
        with pytest.raises(grpc.RpcError, match="NOT_FOUND"):
            health.Check(health_pb2.HealthCheckRequest(service="x"), timeout=DEADLINE_SECONDS)
