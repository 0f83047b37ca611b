"""A web page from another origin cannot drive a daemon on loopback, even one with no token."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from cluster import tracker_path, wait_for

FETCH = "return fetch(arguments[0], arguments[1]).then((response) => response.type, () => 'blocked')"


class BlankPage(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<!doctype html><title>Elsewhere</title><body>")


# Browsers call another port of the daemon's host "same-site", and another host "cross-site".
@pytest.fixture(params=["127.0.0.1", "localhost"])
def other_origin(request):
    with ThreadingHTTPServer(("127.0.0.1", 0), BlankPage) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield f"http://{request.param}:{server.server_port}"
        server.shutdown()


def test_cannot_make_a_player_count(cluster, page, other_origin):
    cluster.set("default", threshold=10)
    player = cluster.add_player("web-1")
    page.open(other_origin)
    for route, body in [("acquire", "{}"), ("record", "{}"), ("batch", '{"events": [{}]}')]:
        # These need no preflight, and "opaque" shows that the player did get them.
        request = {"method": "POST", "mode": "no-cors", "body": body}
        assert page.run(FETCH, f"{player.url}/v1/{route}", request) == "opaque"
    page.run(
        """const form = Object.assign(document.createElement("form"), { method: "post", action: arguments[0] });
        document.body.appendChild(form).submit();""",
        f"{player.url}/v1/record",
    )
    wait_for(lambda: "another origin may not call" in page.driver.page_source)
    assert cluster.read("default", "?exact=true")["at_least"] == 0

    # The same request does count from the player's own origin, where the form has led.
    assert page.run(FETCH, f"{player.url}/v1/acquire", {"method": "POST", "mode": "no-cors", "body": "{}"}) == "basic"
    assert cluster.read("default", "?exact=true")["at_least"] == 1


def test_cannot_read_or_change_a_tracker(cluster, page, other_origin):
    cluster.set("stock", threshold=10)
    before = cluster.read("stock")
    url = cluster.coordinator.url + tracker_path("stock")
    page.open(other_origin)
    for request in [{"method": "GET"}, {"method": "PUT", "body": '{"threshold": 99}'}, {"method": "DELETE"}]:
        assert page.run(FETCH, url, request) == "blocked"
    assert cluster.read("stock") == before
    complaints = [entry["message"] for entry in page.driver.get_log("browser")]
    assert sum("CORS policy" in complaint for complaint in complaints) == 3


def test_can_link_to_the_status_page(cluster, page, other_origin):
    page.open(other_origin)
    page.run("location.href = arguments[0]", cluster.coordinator.url)
    page.expect("#connection", "Live")
