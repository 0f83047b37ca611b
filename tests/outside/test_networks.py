"""What lies between a player and its coordinator: a real nginx, and a name server that is dead."""

import json
import os
import select
import subprocess
import sys

from cluster import DEADLINE_SECONDS, Daemon, wait_for
from gateway import Gateway, recipe, unused_port

# Queries to 127.0.0.2 are never answered. At 127.0.0.3 every name has the address 127.0.0.1.
NAME_SERVERS = """
import socket
dead, live = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
dead.bind(("127.0.0.2", 53))
live.bind(("127.0.0.3", 53))
live.settimeout(60)
while True:
    query, peer = live.recvfrom(512)
    end = query.index(0, 12) + 5
    record = bytes.fromhex("c00c 0001 0001 00000000 0004 7f000001") if query[end - 3] == 1 else b""
    live.sendto(query[:2] + bytes([0x81, 0x80, 0, 1, 0, bool(record), 0, 0, 0, 0]) + query[12:end] + record, peer)
"""

IN_A_NAMESPACE = """
set -e
ip link set lo up
mount --bind resolv.conf /etc/resolv.conf
"$1" -c "$2" &
"$TALLYLINE_BINARY" coordinator --threshold 5 &
"$TALLYLINE_BINARY" player --id web-1 --coordinator http://coordinator.test:7400 &
"$TALLYLINE_BINARY" ready --wait 127.0.0.1:7401
"$TALLYLINE_BINARY" acquire
"""


def test_a_link_and_a_watch_last_behind_nginx(start_cluster, stopping, tmp_path, request, capfd):
    cluster = start_cluster()
    ports = {7400: int(cluster.coordinator.address.split(":")[1]), 7500: unused_port()}
    stopping(Gateway("nginx", tmp_path, recipe("nginx/coordinator.conf", ports), ports[7500]))
    through = ["--coordinator", f"127.0.0.1:{ports[7500]}"]
    player = Daemon(["player", "--id", "web-1", "--data-dir", str(tmp_path / "player"), *through], None)
    cluster.players.append(player)
    watch = subprocess.Popen([os.environ["TALLYLINE_BINARY"], "watch", "--json", *through], stdout=subprocess.PIPE)
    request.addfinalizer(lambda: (watch.kill(), watch.communicate()))

    def alarm(name):
        cluster.set(name, threshold=0)
        assert select.select([watch.stdout], [], [], DEADLINE_SECONDS)[0]
        return json.loads(watch.stdout.readline())["tracker"]

    assert alarm("first") == "first"
    cluster.set("long:*", threshold=10)
    # Each of these is asked for by its name, so the link carries 2 MB.
    for batch in range(8):
        events = [{"tracker": f"long:{batch}:{number:0240}"} for number in range(1000)]
        answers = player.expect("POST", "/v1/batch", {"events": events, "timeout_ms": 30_000})["answers"]
        assert all(answer["admitted"] for answer in answers)
    assert capfd.readouterr().err.count("a player has joined") == 1

    old = cluster.coordinator
    old.kill()
    wait_for(lambda: "Connection refused" in capfd.readouterr().err)
    cluster.coordinator = Daemon(old.arguments, None, old.address)
    assert alarm("second") == "second"


def test_a_player_connects_though_the_first_name_server_is_dead(tmp_path):
    (tmp_path / "resolv.conf").write_text("options timeout:6\nnameserver 127.0.0.2\nnameserver 127.0.0.3\n")
    # When the first process of the namespace ends, so do all the others.
    jail = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child"]
    command = [*jail, "sh", "-c", IN_A_NAMESPACE, "sh", sys.executable, NAME_SERVERS]
    assert subprocess.run(command, cwd=tmp_path, timeout=2 * DEADLINE_SECONDS).returncode == 0
