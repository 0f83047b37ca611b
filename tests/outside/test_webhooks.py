"""Webhooks at a receiver that verifies them with the Standard Webhooks library."""

import base64
import os
import queue
import select
import signal
import socket
import ssl
import subprocess
import time
from dataclasses import dataclass
from email.utils import formatdate

import pytest
from standardwebhooks import Webhook

from cluster import DEADLINE_SECONDS, Daemon, wait_for
from description import Description
from gateway import Handler, Server

SKIP = "/v1/webhooks/{name}/skip"


def tallyline(*arguments):
    subprocess.run([os.environ["TALLYLINE_BINARY"], *arguments], check=True)


@dataclass
class Delivery:
    headers: dict
    alarm: dict
    time: float


class Receiver(Server):
    """It gives the answers in `script`, and then 200."""

    def __init__(self, secret):
        self.script, self.deliveries = [], queue.Queue()
        receiver = self

        class Verifying(Handler):
            def do_POST(self):  # noqa: N802
                alarm = Webhook(secret.read_text().strip()).verify(self.body(), dict(self.headers))
                answer = receiver.script.pop(0) if receiver.script else [200]
                receiver.deliveries.put(Delivery(self.headers, alarm, time.time()))
                self.answer(*answer)

        super().__init__(Verifying)

    def next(self):
        return self.deliveries.get(timeout=DEADLINE_SECONDS)


@pytest.fixture
def receiver(stopping, tmp_path):
    tallyline("token", "--webhook", tmp_path / "secret")
    return stopping(Receiver(tmp_path / "secret"))


@pytest.fixture
def start(start_cluster, receiver, tmp_path):
    def start(url="http://127.0.0.1:{}/"):
        config = f"[webhooks.billing]\nurl = '{url.format(receiver.server_port)}'\nsecret_file = 'secret'"
        (tmp_path / "tallyline.toml").write_text(config)
        return start_cluster("--config", str(tmp_path / "tallyline.toml"))

    return start


def test_credentials_are_decoded_and_a_name_is_escaped_for_slack(start, receiver):
    start("http://me%40home:p%3Aw%2F%25@127.0.0.1:{}/").set("<!channel> & co", threshold=0)
    delivery = receiver.next()
    assert base64.b64decode(delivery.headers["Authorization"].removeprefix("Basic ")) == b"me@home:p:w/%"
    assert delivery.alarm["tracker"] == "<!channel> & co"
    assert "&lt;!channel&gt; &amp; co has reached its threshold of 0" in delivery.alarm["text"]


def test_a_restored_coordinator_uses_no_id_again(start, receiver, tmp_path):
    cluster = start()
    tallyline("backup", tmp_path / "a.backup", "--coordinator", cluster.coordinator.url)
    cluster.set("before", threshold=0)
    first, old = receiver.next(), cluster.coordinator
    old.kill()
    tallyline("store", "copy", "--from", tmp_path / "a.backup", "--to", tmp_path / "restored")
    cluster.coordinator = Daemon([*old.arguments[:-1], str(tmp_path / "restored")], None)
    cluster.set("after", threshold=0)
    second = receiver.next()
    assert (first.alarm["seq"], second.alarm["seq"]) == (1, 1)
    assert first.headers["webhook-id"] != second.headers["webhook-id"]


def test_retry_after_is_waited_out_and_410_stops_deliveries_until_a_reload(start, receiver, capfd):
    until = int(time.time()) + 4
    receiver.script = [[429, {"Retry-After": "1"}], [503, {"Retry-After": formatdate(until, usegmt=True)}], [410]]
    cluster = start()
    cluster.set("a", threshold=0)
    first, second, third = (receiver.next() for _ in range(3))
    assert second.time >= first.time + 1
    assert third.time >= until
    wait_for(lambda: "answered 410" in capfd.readouterr().err)
    cluster.set("b", threshold=0)
    assert "tallyline_webhook_backlog 2" in cluster.coordinator.call("GET", "/metrics").text
    cluster.coordinator.process.send_signal(signal.SIGHUP)
    assert [receiver.next().alarm["tracker"] for _ in range(2)] == ["a", "b"]


def test_an_alarm_that_is_always_rejected_can_be_skipped(start, receiver):
    receiver.script = [[400, {"Retry-After": "3600"}]]
    cluster = start()
    for name in "ab":
        cluster.set(name, threshold=0)
    assert receiver.next().alarm["seq"] == 1
    api = Description(cluster.coordinator)
    api.check(409, "POST", SKIP, {"through": 3}, name="billing")
    tallyline("webhook", "skip", "billing", "--through", "1", "--coordinator", cluster.coordinator.url)
    assert receiver.next().alarm["seq"] == 2
    assert api.check(200, "POST", SKIP, {"through": 1}, name="billing").json == {"skipped": 0}


@pytest.mark.parametrize(
    ("scheme", "no_proxy", "is_proxied"),
    [("http", "", True), ("http", "example.com, localhost", False), ("http", "*", False), ("socks5", "", False)],
)
def test_the_environment_names_the_authority_and_the_proxy(
    scheme, no_proxy, is_proxied, start, receiver, stopping, tmp_path, monkeypatch
):
    key = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost"
    for line in ["-subj /CN=ca -keyout ca.key -out ca.pem", f"-subj /CN=it -keyout it.key -out it.pem {signed}"]:
        subprocess.run(f"{key} {line}".split(), cwd=tmp_path, check=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "it.pem", tmp_path / "it.key")
    receiver.socket = context.wrap_socket(receiver.socket, server_side=True)
    tunnels = []

    class Proxy(Handler):
        def do_CONNECT(self):  # noqa: N802
            tunnels.append(self.path)
            self.answer(200)
            with socket.create_connection(("127.0.0.1", receiver.server_port)) as far:
                other = {far: self.connection, self.connection: far}
                while (ready := select.select(other, [], [], DEADLINE_SECONDS)[0]) and (data := ready[0].recv(65536)):
                    other[ready[0]].sendall(data)

    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    monkeypatch.setenv("HTTPS_PROXY", f"{scheme}://127.0.0.1:{stopping(Server(Proxy)).server_port}")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    monkeypatch.delenv("no_proxy", raising=False)
    start("https://localhost:{}/").set("a", threshold=0)
    assert receiver.next().alarm["tracker"] == "a"
    assert tunnels == [f"localhost:{receiver.server_port}"] * is_proxied
