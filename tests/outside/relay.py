"""A network between a client and a real player, which can lose answers and delay requests."""

import select
import socket
import socketserver
import threading
from contextlib import suppress

from cluster import DEADLINE_SECONDS


class Relay(socketserver.ThreadingTCPServer):
    request_queue_size = 256

    def __init__(self, address: str) -> None:
        super().__init__(("127.0.0.1", 0), Connection)
        host, port = address.split(":")
        self.player = (host, int(port))
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.connections: list[socket.socket] = []
        # The status of each answer that the player gave, whatever became of it.
        self.statuses: list[int] = []
        self.answers_to_lose = 0
        # What the client gets in the place of a lost answer, before the connection closes. With `None` it stays open.
        self.instead: bytes | None = b""
        # While this is set, the requests of each new connection wait for it.
        self.gate: threading.Event | None = None
        self.waiting = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def stop(self) -> None:
        self.shutdown()
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self.server_close()


class Connection(socketserver.BaseRequestHandler):
    server: Relay

    def handle(self) -> None:
        self.server.connections.append(self.request)
        with suppress(OSError), socket.create_connection(self.server.player) as player:
            for end in (self.request, player):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if gate := self.server.gate:
                self.deliver_late(player, gate)
            else:
                self.carry(player)

    def deliver_late(self, player: socket.socket, gate: threading.Event) -> None:
        request = b""
        while not request.endswith(b"}") and (data := self.request.recv(65536)):
            request += data
        self.server.waiting.set()
        gate.wait(DEADLINE_SECONDS)
        player.sendall(request)
        self.answer(player.recv(65536))

    def carry(self, player: socket.socket) -> None:
        while ready := select.select([self.request, player], [], [], DEADLINE_SECONDS)[0]:
            if not (data := ready[0].recv(65536)):
                return
            if ready[0] is self.request:
                player.sendall(data)
            elif not self.answer(data):
                return

    def answer(self, data: bytes) -> bool:
        """Returns whether the connection stays open."""
        relay = self.server
        is_lost = relay.answers_to_lose > 0
        relay.answers_to_lose -= is_lost
        if data.startswith(b"HTTP/"):
            relay.statuses.append(int(data.split()[1]))
        self.request.sendall((relay.instead or b"") if is_lost else data)
        return not is_lost or relay.instead is None
