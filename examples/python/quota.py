"""Spend a quota on a running Tallyline cluster over gRPC, and show its alarm.

README.md beside this file says how to generate the `tallyline` package that it imports.
"""

import argparse
import itertools
import sys
import uuid
from pathlib import Path
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from tallyline.v1 import coordinator_pb2, coordinator_pb2_grpc, player_pb2, player_pb2_grpc

# Longer than the 5 seconds that an acquire waits for credit, so that the player answers first.
DEADLINE_SECONDS = 10
ATTEMPTS = 3

Metadata = tuple[tuple[str, str], ...]


def bearer(token_file: Path | None) -> Metadata:
    return (("authorization", f"Bearer {token_file.read_text().strip()}"),) if token_file else ()


def describe(daemon: str, channel: grpc.Channel, token: Metadata) -> None:
    """Print a daemon's health, which needs no token, and the services that its reflection lists."""
    # The published types of these two stubs lack their methods.
    checker: Any = health_pb2_grpc.HealthStub(channel)
    reflection: Any = reflection_pb2_grpc.ServerReflectionStub(channel)
    health = checker.Check(health_pb2.HealthCheckRequest(), timeout=DEADLINE_SECONDS)
    requests = iter([reflection_pb2.ServerReflectionRequest(list_services="")])
    listing = next(reflection.ServerReflectionInfo(requests, metadata=token, timeout=DEADLINE_SECONDS))
    services = ", ".join(sorted(service.name for service in listing.list_services_response.service))
    print(f"{daemon}: {health_pb2.HealthCheckResponse.ServingStatus.Name(health.status)}, with {services}")


def acquire(player: player_pb2_grpc.PlayerStub, token: Metadata, tracker: str, event_id: str) -> bool:
    """Whether the event fits. Its id makes a retry safe, even if the answer to a counted event was lost."""
    request = player_pb2.AcquireRequest(tracker=tracker, amount=1, id=event_id)
    for _ in range(ATTEMPTS):
        try:
            answer = player.Acquire(request, metadata=token, timeout=DEADLINE_SECONDS, wait_for_ready=True)
        except grpc.RpcError as error:
            if error.code() not in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
                raise
        else:
            if answer.outcome != player_pb2.OUTCOME_UNAVAILABLE:
                return answer.outcome == player_pb2.OUTCOME_ADMITTED
    sys.exit(f"{event_id} was still unavailable after {ATTEMPTS} attempts")


def spend(coordinator_channel: grpc.Channel, player_channel: grpc.Channel, options: argparse.Namespace) -> None:
    admin_token, client_token = bearer(options.admin_token_file), bearer(options.client_token_file)
    describe("coordinator", coordinator_channel, admin_token)
    describe("player", player_channel, client_token)
    coordinator = coordinator_pb2_grpc.CoordinatorStub(coordinator_channel)
    player = player_pb2_grpc.PlayerStub(player_channel)

    # A change keeps a tracker's usage, so each run takes a new name.
    name = f"python-{uuid.uuid4().hex[:8]}"
    cluster = coordinator.GetCluster(
        coordinator_pb2.GetClusterRequest(), metadata=admin_token, timeout=DEADLINE_SECONDS
    )
    definition = coordinator_pb2.SetTrackerRequest(name=name, threshold=options.threshold)
    tracker = coordinator.SetTracker(definition, metadata=admin_token, timeout=DEADLINE_SECONDS)
    print(f"tracker {tracker.name}: threshold {tracker.threshold}, strategy {tracker.strategy}")

    for admitted in itertools.count():
        if not acquire(player, client_token, name, f"event-{admitted + 1}"):
            print(f"admitted {admitted}, then exhausted")
            break

    since = coordinator_pb2.WatchAlarmsRequest(after=cluster.last_alarm)
    alarms = coordinator.WatchAlarms(since, metadata=admin_token, timeout=DEADLINE_SECONDS)
    alarm = next(alarm for alarm in alarms if alarm.tracker == name)
    print(f"alarm: total {alarm.total}, on {alarm.event_id} at {alarm.player}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Spend a new tracker at one player, and show its alarm.")
    parser.add_argument("--coordinator", default="127.0.0.1:7400", metavar="HOST:PORT")
    parser.add_argument("--player", default="127.0.0.1:7401", metavar="HOST:PORT")
    parser.add_argument("--threshold", type=int, default=100, metavar="N")
    parser.add_argument("--admin-token-file", type=Path, metavar="FILE", help="the coordinator's token")
    parser.add_argument("--client-token-file", type=Path, metavar="FILE", help="the player's token")
    options = parser.parse_args()
    if options.threshold < 1:
        parser.error("--threshold must be at least 1")
    with grpc.insecure_channel(options.coordinator) as coordinator, grpc.insecure_channel(options.player) as player:
        try:
            spend(coordinator, player, options)
        except grpc.RpcError as error:
            sys.exit(f"{error.code().name}: {error.details()}")


if __name__ == "__main__":
    main()
