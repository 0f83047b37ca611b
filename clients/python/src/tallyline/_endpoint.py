"""Where a player is, and how to be let in.

Requests go straight to httpcore2, the layer beneath HTTPX2. It reads no proxy variables, follows no redirects and
leaves paths as they are, so a retry reaches the same player, and a tracker may be named `..`.
"""

import os
import re
import ssl
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import urlsplit

import httpcore2

File: TypeAlias = str | os.PathLike[str]

DEFAULT_PLAYER = "http://127.0.0.1:7401"
MAX_CONNECTIONS = 128
# A player closes a connection that has been idle for 120 seconds.
IDLE_SECONDS = 60


class Endpoint:
    def __init__(
        self,
        player: str | None,
        token: str | None,
        tls_ca: File | None,
        client_cert: File | None,
        client_key: File | None,
    ) -> None:
        self.address = (os.environ.get("TALLYLINE_PLAYER") or DEFAULT_PLAYER) if player is None else player
        socket_path = self.address.removeprefix("unix:") if self.address.startswith("unix:") else None
        self._scheme, self._host, self._port, authority = _split("localhost" if socket_path else self.address)
        if self._scheme != "https" and (tls_ca or client_cert or client_key):
            raise ValueError("tls_ca, client_cert and client_key need an https:// address")
        self._headers = {"Host": authority, "Content-Type": "application/json", **_authorization(token)}
        self.pool_options: dict[str, Any] = {
            "uds": socket_path,
            "ssl_context": _tls(tls_ca, client_cert, client_key) if self._scheme == "https" else None,
            "max_connections": MAX_CONNECTIONS,
            "keepalive_expiry": IDLE_SECONDS,
        }

    def request(self, path: str, body: bytes | None) -> dict[str, Any]:
        """The arguments for a pool's `request`."""
        url = httpcore2.URL(scheme=self._scheme, host=self._host, port=self._port, target=path)
        return {"method": "GET" if body is None else "POST", "url": url, "headers": self._headers, "content": body}


def _split(address: str) -> tuple[str, str, int | None, str]:
    # The resolver would take a bare port for an IPv4 address.
    address = re.sub(r"^(\w+://)?([0-9]+)/?$", r"\1localhost:\2", address)
    url = urlsplit(address if "://" in address else f"http://{address}")
    has_more = url.path.strip("/") or url.query or url.fragment or "@" in url.netloc
    is_ascii = re.fullmatch(r"[!-~]+", url.netloc)
    if url.scheme not in ("http", "https") or not url.hostname or not is_ascii or has_more or address == "unix:":
        # The address is left out, since it may hold a password.
        raise ValueError("player: write http://HOST:PORT, https://HOST:PORT or unix:PATH")
    return url.scheme, url.hostname, url.port, url.netloc


def _authorization(token: str | None) -> dict[str, str]:
    if token is None:
        file = os.environ.get("TALLYLINE_CLIENT_TOKEN_FILE")
        if not file:
            return {}
        data = Path(file).read_bytes()
        # PowerShell writes UTF-16.
        token = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    if not re.fullmatch(r"[!-~]+", token.strip()):
        raise ValueError("token: a token is one line of ASCII characters, with no spaces")
    return {"Authorization": f"Bearer {token.strip()}"}


def _tls(tls_ca: File | None, client_cert: File | None, client_key: File | None) -> ssl.SSLContext:
    tls_ca = tls_ca or os.environ.get("TALLYLINE_TLS_CA")
    client_cert = client_cert or os.environ.get("TALLYLINE_CLIENT_CERT")
    client_key = client_key or os.environ.get("TALLYLINE_CLIENT_KEY")
    # This checks the chain and the host's name. From Python 3.13, `create_default_context` also refuses an authority
    # with no `keyUsage`, which is what `openssl req -x509` makes and what the daemons accept.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if tls_ca:
        context.load_verify_locations(tls_ca)
    else:
        context.load_default_certs()
    if client_cert:
        context.load_cert_chain(client_cert, client_key)
    elif client_key:
        raise ValueError("client_key needs client_cert")
    return context
