"""How the Python client reaches a player: kept connections, tokens, TLS and Unix sockets."""

import multiprocessing
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cluster import DEADLINE_SECONDS, Cluster, Daemon
from python_client import Connect
from relay import Relay
from tallyline import Client, RejectedError, UnavailableError
from tallyline._endpoint import _split

pytest_plugins = ["python_client"]


def test_one_connection_serves_every_call(relay: Relay, connect: Connect) -> None:
    client = connect(relay.url)
    for _ in range(10):
        client.acquire("a")
        client.record("a")
        client.reserve("a").settle(1)
        client.standing("a")
        with pytest.raises(RejectedError):
            client.acquire("missing")
    assert (len(relay.statuses), len(relay.connections)) == (60, 1)


def test_threads_share_a_client(cluster: Cluster, relay: Relay) -> None:
    with Client(relay.url) as client, ThreadPoolExecutor(4) as threads:
        list(threads.map(client.acquire, ["a"] * 100))
    assert len(relay.connections) <= 4
    assert cluster.totals("a") == (100, 0)


def test_a_forked_worker_makes_its_own_connection(cluster: Cluster, relay: Relay) -> None:
    with Client(relay.url) as client:
        client.acquire("a")
        worker = multiprocessing.get_context("fork").Process(target=client.acquire, args=["a"], daemon=True)
        worker.start()
        worker.join(DEADLINE_SECONDS)
        client.acquire("a")
    assert (worker.exitcode, len(relay.connections), cluster.totals("a")) == (0, 2, (3, 0))


def test_proxy_variables_are_ignored(
    cluster: Cluster, player: Daemon, relay: Relay, connect: Connect, monkeypatch: pytest.MonkeyPatch
) -> None:
    for name in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
        monkeypatch.setenv(name, relay.url)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    connect(player.address).acquire("a")
    assert (relay.connections, cluster.totals("a")) == ([], (1, 0))


def test_tokens(start_cluster: Callable[..., Cluster], connect: Connect, monkeypatch: pytest.MonkeyPatch) -> None:
    cluster = start_cluster(tokens=True)
    cluster.set("a", threshold=100)
    player = cluster.add_player("web-1")
    for token in (None, "wrong"):
        with pytest.raises(RejectedError) as caught:
            connect(player.url, token=token).acquire("a")
        assert caught.value.status == 401
    connect(player.url, token=f"{player.token}\n").acquire("a")
    monkeypatch.setenv("TALLYLINE_PLAYER", player.url)
    monkeypatch.setenv("TALLYLINE_CLIENT_TOKEN_FILE", str(player.token_file))
    connect().acquire("a")
    assert cluster.totals("a") == (2, 0)


def test_a_unix_socket(cluster: Cluster, player: Daemon, connect: Connect) -> None:
    # pytest's folders can be too long for a socket's path.
    with tempfile.TemporaryDirectory() as folder:
        address = f"unix:{folder}/player.sock"
        cluster.restart(player, listen=address)
        connect(address).acquire("a", 5)
        assert cluster.totals("a") == (5, 0)


def test_tls(
    cluster: Cluster, player: Daemon, connect: Connect, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.chdir(tmp_path)
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    for name, more in [("ca", ""), ("other-ca", ""), ("player", signed), ("client", signed)]:
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
        command = f"openssl req -x509 {key} -subj /CN={name} -out {name}.pem {more}"
        subprocess.run(command.split(), check=True, capture_output=True)
    url = cluster.restart(player, "--tls-cert=player.pem", "--tls-key=player.key", "--tls-client-ca=ca.pem").url
    identity = {"client_cert": "client.pem", "client_key": "client.key"}
    connect(url, tls_ca=tmp_path / "ca.pem", **identity).acquire("a", 5)

    for address, authority in [(url, None), (url, "other-ca.pem"), (url.replace("127.0.0.1", "localhost"), "ca.pem")]:
        with pytest.raises(RejectedError, match="CERTIFICATE_VERIFY_FAILED"):
            connect(address, tls_ca=authority, **identity).acquire("a")
    with pytest.raises(RejectedError) as caught:
        connect(url, tls_ca="ca.pem").acquire("a")
    assert caught.value.status == 401
    assert cluster.totals("a") == (5, 0)


def test_only_a_players_answer_is_believed(relay: Relay, connect: Connect) -> None:
    relay.answers_to_lose = 1000
    for status, kind in [(b"200 OK", RejectedError), (b"429 Too Many Requests", UnavailableError)]:
        relay.instead = b"HTTP/1.1 %s\r\nconnection: close\r\ncontent-length: 2\r\n\r\n{}" % status
        with pytest.raises(kind, match="not a player's"):
            connect(relay.url, timeout=0.3).acquire("a")


def test_bad_settings_fail_at_once(connect: Connect) -> None:
    for address in ["", "unix:", "ftp://127.0.0.1", "http://127.0.0.1/v1", "http://me:secret@127.0.0.1", "a b:1"]:
        with pytest.raises(ValueError, match="write http://HOST:PORT"):
            connect(address)
    for name, value in [("token", "two words"), ("token", ""), ("timeout", 0), ("tls_ca", "ca.pem")]:
        with pytest.raises(ValueError, match=name):
            connect("http://127.0.0.1:7401", **{name: value})


def test_a_bare_port_is_on_localhost() -> None:
    assert _split("7401") == _split("http://7401") == ("http", "localhost", 7401, "localhost:7401")
