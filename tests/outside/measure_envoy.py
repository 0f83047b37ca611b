"""Envoy's rate and latency with and without the rate limit filter, in one run. It needs wrk.

PATH=target/outside/venv/bin:$PATH TALLYLINE_BINARY=target/release/tallyline python tests/outside/measure_envoy.py
"""

import re
import statistics
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import yaml

from cluster import ROOT, Cluster
from gateway import Gateway, recipe, unused_port

TURNS = 5
SECONDS = 3
CONNECTIONS = [1, 50]
MILLISECONDS = {"us": 0.001, "ms": 1, "s": 1000}


def load(gateway: Gateway, connections: int) -> tuple[int, float, float]:
    """The requests that were answered, their rate, and the 99th percentile in milliseconds."""
    wrk = ["wrk", "--latency", "-t1", f"-c{connections}", f"-d{SECONDS}s", "-H", "x-api-key: alice"]
    text = subprocess.run([*wrk, f"http://127.0.0.1:{gateway.port}/"], capture_output=True, text=True).stdout
    found = re.search(r"99% +([\d.]+)(\w+).*?(\d+) requests in.*Requests/sec: +([\d.]+)", text, re.DOTALL)
    assert found, text
    assert "Non-2xx" not in text, text
    return int(found[3]), float(found[4]), float(found[1]) * MILLISECONDS[found[2]]


def main(folder: Path, stack: ExitStack) -> None:
    def start(program: str, text: str, port: int) -> Gateway:
        gateway = Gateway(program, folder, text, port)
        stack.callback(gateway.stop)
        return gateway

    cluster = Cluster(folder, "--envoy-rules", str(ROOT / "deploy/envoy/rules.yaml"))
    stack.callback(cluster.stop)
    cluster.set("edge,api_key:*", threshold=10**9)
    ports = {7401: int(cluster.add_player("p1").address.split(":")[1]), 8000: unused_port()}
    start("nginx", f"server {{ listen 127.0.0.1:{ports[8000]}; return 200; }}", ports[8000])
    envoys = {}
    for name in ["without", "with"]:
        port = unused_port()
        config = yaml.safe_load(recipe("envoy/envoy.yaml", ports | {8080: port}))
        if name == "without":
            config["static_resources"]["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"][
                "http_filters"
            ].pop(0)
        envoys[name] = start("envoy", yaml.safe_dump(config), port)

    answered = 0
    for connections in CONNECTIONS:
        turns = [{name: load(envoy, connections) for name, envoy in envoys.items()} for _ in range(TURNS)]
        answered += sum(turn["with"][0] for turn in turns)
        for name in envoys:
            rate, p99 = (statistics.median(turn[name][place] for turn in turns) for place in [1, 2])
            print(f"{connections} connections, {name} the filter: {rate:,.0f} a second, p99 {p99:.2f} ms")
    # wrk leaves one request unanswered on each connection.
    counted, _ = cluster.totals("edge,api_key:alice")
    assert answered <= counted <= answered + TURNS * sum(CONNECTIONS), (answered, counted)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as started:
        main(Path(temporary), started)
