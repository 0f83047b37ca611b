"""Real daemons on ports that the system picks, and plain HTTP calls to them."""

import http.client
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

ROOT = Path(__file__).resolve().parents[2]
DEADLINE_SECONDS = 30
LARGEST_COUNT = 2**63 - 1
NOBODY = 65534


def wait_for(read: Callable[[], Any], wanted: Any = True) -> None:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while (found := read()) != wanted:
        assert time.monotonic() < deadline, f"waited for {wanted!r}, and last found {found!r}"
        time.sleep(0.05)


def tracker_path(name: str) -> str:
    return f"/v1/trackers/{quote(name, safe='')}"


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def json(self) -> Any:
        return json.loads(self.text)


class Daemon:
    def __init__(self, arguments: list[str], token_file: Path | None, listen: str = "127.0.0.1:0") -> None:
        self.arguments = arguments
        self.token_file = token_file
        self.token = token_file.read_text() if token_file else None
        # Every flag is also a variable, so the caller's own settings would leak in.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("TALLYLINE_")}
        command = [os.environ["TALLYLINE_BINARY"], *arguments, f"--listen={listen}", "--stop-with-stdin"]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
        )
        has_spoken = select.select([self.process.stdout], [], [], DEADLINE_SECONDS)[0]
        line = self.process.stdout.readline() if has_spoken else ""
        if not line.startswith("listening on "):
            self.kill()
            raise RuntimeError(f"the daemon did not start: {command}")
        self.url = line.removeprefix("listening on ").strip()
        self.address = self.url.removeprefix("http://")

    def call(self, method: str, path: str, body: Any = None, headers: dict[str, str] | None = None) -> Answer:
        """Sends the daemon's token, unless `headers` are given."""
        if headers is None:
            headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        connection = http.client.HTTPConnection(self.address, timeout=DEADLINE_SECONDS)
        try:
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read().decode())
        finally:
            connection.close()

    def expect(self, method: str, path: str, body: Any = None) -> Any:
        answer = self.call(method, path, body)
        assert answer.status == 200, answer.text
        return answer.json

    def acquire(self, tracker: str, **fields: Any) -> None:
        self.expect("POST", "/v1/acquire", {"tracker": tracker, "timeout_ms": DEADLINE_SECONDS * 1000, **fields})

    def kill(self) -> None:
        if self.process.returncode is None:
            self.process.kill()
            self.process.communicate()


class Cluster:
    def __init__(self, folder: Path, *flags: str, tokens: bool = False) -> None:
        self.folder = folder
        self.tokens = tokens
        self.players: list[Daemon] = []
        self.coordinator = self._start("coordinator", "admin", ["coordinator", *flags])

    def _start(self, name: str, role: str, arguments: list[str]) -> Daemon:
        arguments = [*arguments, "--data-dir", str(self.folder / name)]
        token_file = self.folder / f"{role}.token" if self.tokens else None
        if token_file:
            token_file.touch(mode=0o600)
            token_file.write_text(f"the-{role}-token-of-this-test")
            arguments += [f"--{role}-token-file", str(token_file)]
        return Daemon(arguments, token_file)

    def add_player(self, name: str) -> Daemon:
        arguments = ["player", "--id", name, "--coordinator", self.coordinator.url]
        player = self._start(f"player-{len(self.players)}", "client", arguments)
        self.players.append(player)
        wait_for(lambda: player.call("GET", "/readyz").status, 200)
        return player

    def restart(self, player: Daemon, *flags: str, listen: str | None = None) -> Daemon:
        """Kills a player, and starts it on its folder and its port, without waiting until it is ready."""
        player.kill()
        again = Daemon([*player.arguments, *flags], player.token_file, listen or player.address)
        self.players[self.players.index(player)] = again
        return again

    def totals(self, name: str) -> tuple[int, int]:
        """What is counted and what is held, once every player has been asked."""
        tracker = self.read(name, "?exact=true")
        return tracker["at_least"], tracker["held"]

    def set(self, name: str, **definition: Any) -> None:
        self.coordinator.expect("PUT", tracker_path(name), definition)

    def read(self, name: str, query: str = "") -> Any:
        return self.coordinator.expect("GET", tracker_path(name) + query)

    def settle(self) -> None:
        for player in self.players:
            player.expect("POST", "/v1/barrier")

    def stop(self) -> None:
        for daemon in [*self.players, self.coordinator]:
            daemon.kill()


class Database:
    """Debian's PostgreSQL, on loopback."""

    def __init__(self) -> None:
        programs = max(Path("/usr/lib/postgresql").glob("*/bin/initdb")).parent
        # The server does not run as root, and another user cannot enter pytest's folders.
        user = {"user": NOBODY, "group": NOBODY} if os.getuid() == 0 else {}
        self.folder = tempfile.mkdtemp()
        if user:
            shutil.chown(self.folder, **user)
        how = {"cwd": self.folder, "env": {}, **user}
        subprocess.run([programs / "initdb", "--no-sync", "-E", "UTF8", "-U", "app", "data"], check=True, **how)
        with socket.create_server(("127.0.0.1", 0)) as unused:
            address = ["-h", "127.0.0.1", "-p", str(unused.getsockname()[1])]
        self.url = f"postgres://app@127.0.0.1:{address[-1]}/postgres"
        self.process = subprocess.Popen([programs / "postgres", "-D", "data", "-k", "", *address], **how)
        try:
            wait_for(lambda: subprocess.run([programs / "pg_isready", "-U", "app", *address], **how).returncode, 0)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait(DEADLINE_SECONDS)
        shutil.rmtree(self.folder, ignore_errors=True)
