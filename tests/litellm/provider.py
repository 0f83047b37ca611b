"""A model provider on loopback, for what `mock_response` cannot show: it uses every token that a call allows."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from cluster import DEADLINE_SECONDS

PROMPT_TOKENS = 9
# What it uses for an answer that has no bound.
RUNAWAY_TOKENS = 100_000


class Provider(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Completion)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests: list[dict[str, Any]] = []
        # While it is clear, an answer waits, and a stream waits after its first words.
        self.may_finish = threading.Event()
        self.failures_to_come = 0
        self.breaks_streams = False
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self) -> None:
        self.requests, self.failures_to_come, self.breaks_streams = [], 0, False
        self.may_finish.set()


class Completion(BaseHTTPRequestHandler):
    server: Provider

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        self.server.requests.append(request)
        most = request.get("max_completion_tokens") or request.get("max_tokens") or RUNAWAY_TOKENS
        used = most * request.get("n", 1)
        usage = {"prompt_tokens": PROMPT_TOKENS, "completion_tokens": used, "total_tokens": PROMPT_TOKENS + used}
        with suppress(ConnectionError):
            if self.server.failures_to_come > 0:
                self.server.failures_to_come -= 1
                self.send(500, {"error": {"message": "overloaded"}})
            elif request.get("stream"):
                self.stream(usage if request.get("stream_options", {}).get("include_usage") else None)
            else:
                self.server.may_finish.wait(DEADLINE_SECONDS)
                choice = {"index": 0, "message": {"role": "assistant", "content": "Hi."}, "finish_reason": "length"}
                self.send(200, {"id": "1", "model": request["model"], "choices": [choice], "usage": usage})

    def begin(self, status: int, content_type: str) -> None:
        self.send_response(status)
        self.send_header("content-type", content_type)
        self.end_headers()

    def send(self, status: int, body: object) -> None:
        self.begin(status, "application/json")
        self.wfile.write(json.dumps(body).encode())

    def stream(self, usage: dict[str, int] | None) -> None:
        self.begin(200, "text/event-stream")
        for word in ("One", " two", " three"):
            self.chunk(choices=[{"index": 0, "delta": {"role": "assistant", "content": word}}])
        self.server.may_finish.wait(DEADLINE_SECONDS)
        if self.server.breaks_streams:
            return self.chunk(error={"message": "overloaded"})
        self.chunk(choices=[{"index": 0, "delta": {}, "finish_reason": "length"}])
        if usage:
            self.chunk(choices=[], usage=usage)
        self.wfile.write(b"data: [DONE]\n\n")

    def chunk(self, **fields: object) -> None:
        chunk = {"id": "1", "object": "chat.completion.chunk", "created": 1, "model": "gpt-4o-mini", **fields}
        self.wfile.write(f"data: {json.dumps(chunk)}\n\n".encode())
