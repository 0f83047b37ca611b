"""Real gateways, run from the files in deploy/ with only their ports changed, and an application behind them."""

import http.client
import os
import re
import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from cluster import DEADLINE_SECONDS, ROOT, Answer, Daemon, wait_for

# Some application takes each of these for /chat.
SPELLINGS_OF_CHAT = [
    *["/CHAT", "/Chat/", "/chat?a=b", "/chat;a", "//chat", "///cHat", "/%63hat", "/%43%48%41%54"],
    *["/./chat", "/a/../chat", "/../chat", "/a/%2e%2E/chat", "/.//chat", "//a/../chat", "/a\\..\\chat"],
    *["/;a/chat", "/a/..;/CHAT", "/.;/chat", "http://api.example.com/CHAT"],
]

NGINX = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    {}
}}
"""


def unused_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as unused:
        return int(unused.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, handler: type[BaseHTTPRequestHandler]) -> None:
        super().__init__(("127.0.0.1", 0), handler)
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def body(self) -> bytes:
        return self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def answer(self, status: int, headers: dict[str, str] | None = None) -> None:
        self.send_response(status)
        for name, value in {"Content-Length": "0", **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, format: str, *args: object) -> None:
        pass


class Application(Server):
    """It notes each request's key and body, and says that each cost 30,000 tokens.

    To a path that ends in `/stream` it answers with one line, and with another once `may_finish` is set.
    """

    def __init__(self) -> None:
        requests: list[tuple[list[str] | None, bytes]] = []
        self.requests = requests
        may_finish = self.may_finish = threading.Event()

        class Noting(Handler):
            def do_GET(self) -> None:
                requests.append((self.headers.get_all("X-Api-Key"), self.body()))
                if self.path.endswith("/stream"):
                    self.stream()
                else:
                    self.answer(200, {"X-Tokens": "30000"})

            def stream(self) -> None:
                self.send_response(200)
                self.send_header("X-Tokens", "30000")
                self.send_header("Connection", "close")
                self.end_headers()
                self.wfile.write(b"first\n")
                may_finish.wait(2 * DEADLINE_SECONDS)
                self.wfile.write(b"last\n")

            def do_POST(self) -> None:
                self.do_GET()

        super().__init__(Noting)


def recipe(path: str, ports: dict[int, int], token: str | None = None) -> str:
    text = (ROOT / "deploy" / path).read_text()
    if token:
        text, lines = re.subn(r"# (.*Bearer )TOKEN", rf"\g<1>{token}", text)
        assert lines == 1
    return re.sub(r"\b[78]\d{3}\b", lambda found: str(ports.get(int(found[0]), found[0])), text)


class Gateway:
    def __init__(self, program: str, folder: Path, text: str, port: int) -> None:
        self.port = port
        file = folder / f"{port}.yaml"
        command = {
            "envoy": ["envoy", "-c", str(file), "--disable-hot-restart", "--concurrency", "1", "-l", "warn"],
            "nginx": ["/usr/sbin/nginx", "-p", str(folder), "-c", str(file), "-e", "stderr"],
            "caddy": ["caddy", "run", "--adapter", "caddyfile", "--config", str(file)],
        }[program]
        file.write_text({"nginx": NGINX.format(text), "caddy": "{\nadmin off\n}\n" + text}.get(program, text))
        self.process = subprocess.Popen(command, env={"PATH": os.environ["PATH"], "HOME": str(folder)})
        try:
            wait_for(lambda: self.process.poll() is not None or is_listening(port))
            assert self.process.returncode is None, f"{program} did not start"
        except BaseException:
            self.stop()
            raise

    @classmethod
    def of_recipe(
        cls, program: str, folder: Path, player: Daemon, application: int, edit: tuple[str, str] = ("", "")
    ) -> "Gateway":
        path = {"envoy": "envoy/envoy.yaml", "nginx": "nginx/quota.conf", "caddy": "caddy/Caddyfile"}[program]
        ports = {7401: int(player.address.split(":")[1]), 8000: application, 8080: unused_port()}
        text = recipe(path, ports, player.token)
        assert edit[0] in text
        return cls(program, folder, text.replace(*edit), ports[8080])

    def call(self, *headers: tuple[str, str], path: str = "/", body: bytes | None = None) -> Answer:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=DEADLINE_SECONDS)
        try:
            connection.putrequest("GET" if body is None else "POST", path, skip_host=True)
            length = [] if body is None else [("Content-Length", str(len(body)))]
            for name, value in [("Host", "api.example.com"), *length, *headers]:
                connection.putheader(name, value)
            connection.endheaders(body)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read().decode())
        finally:
            connection.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
