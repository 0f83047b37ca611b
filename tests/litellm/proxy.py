"""The real LiteLLM proxy, on a copy of examples/litellm."""

import json
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import httpx

from cluster import DEADLINE_SECONDS, ROOT

MASTER_KEY = "sk-the-master-key-of-this-test"
START_SECONDS = 180
# LiteLLM fetches each of these from the internet, unless it is told to use its own copy.
LOCAL_COPIES = ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "AUTOROUTER_PRESETS", "BLOG_POSTS", "POLICY_TEMPLATES")
MORE_MOCKS = {
    "slow-mock": {"model": "openai/gpt-4o-mini", "mock_response": "Hello.", "mock_delay": 0.3},
    "failing-mock": {"model": "openai/gpt-4o-mini", "mock_response": "litellm.InternalServerError", "num_retries": 0},
    "embedding-mock": {"model": "openai/text-embedding-3-small", "mock_response": [0.5, 0.25]},
}


class Proxy:
    def __init__(self, folder: Path, player_url: str, provider_url: str) -> None:
        shutil.copytree(ROOT / "examples" / "litellm", folder, dirs_exist_ok=True)
        models = [{"model_name": name, "litellm_params": params} for name, params in MORE_MOCKS.items()]
        (folder / "test.yaml").write_text(json.dumps({"include": ["config.yaml"], "model_list": models}))
        with socket.create_server(("127.0.0.1", 0)) as unused:
            port = unused.getsockname()[1]
        # Nothing is inherited, so that no real key or address can reach it.
        environment = {
            "TALLYLINE_PLAYER": player_url,
            "LITELLM_MASTER_KEY": MASTER_KEY,
            "LITELLM_MODE": "PRODUCTION",
            "OPENAI_API_BASE": provider_url,
            "OPENAI_API_KEY": "unused",
            **{f"LITELLM_LOCAL_{name}": "True" for name in LOCAL_COPIES},
        }
        command = [
            Path(sys.executable).with_name("litellm"),
            "--config=test.yaml",
            "--host=127.0.0.1",
            f"--port={port}",
        ]
        self.process = subprocess.Popen(command, cwd=folder, env=environment)
        self.http = httpx.Client(
            base_url=f"http://127.0.0.1:{port}",
            headers={"Authorization": f"Bearer {MASTER_KEY}"},
            timeout=DEADLINE_SECONDS,
            trust_env=False,
        )

    def wait_until_up(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                self.http.get("/health/liveliness").raise_for_status()
            except httpx.TransportError:
                time.sleep(0.2)
            else:
                return
        raise RuntimeError("the proxy did not start")

    def chat(self, model: str, headers: dict[str, str] | None = None, **fields: Any) -> httpx.Response:
        return self.http.post("/v1/chat/completions", json=chat_body(model, **fields), headers=headers)

    def stop(self) -> None:
        self.http.close()
        self.process.kill()
        self.process.wait()


def chat_body(model: str, **fields: Any) -> dict[str, Any]:
    return {"model": model, "messages": [{"role": "user", "content": "Say hello."}], **fields}
