"""The Python client as a user installs it, with the examples that the manual shows."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from cluster import DEADLINE_SECONDS, ROOT, Cluster

CLIENT = ROOT / "clients" / "python"
# tests/outside/run puts the client's dependencies here.
WHEELS = Path(sys.prefix) / "wheels"


def run(*command: str | Path, cwd: Path, **variables: str) -> str:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("TALLYLINE_", "GIT_"))}
    result = subprocess.run(
        command, cwd=cwd, env={**inherited, **variables}, capture_output=True, text=True, timeout=2 * DEADLINE_SECONDS
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def git_url(folder: Path) -> str:
    """A repository with the client as it is now, committed or not."""
    shutil.copytree(CLIENT, folder / "clients" / "python")
    shutil.copy(ROOT / ".gitignore", folder)
    for arguments in ("init", "add .", "-c user.name=test -c user.email=test@example.com commit -m client"):
        run("git", *arguments.split(), cwd=folder, GIT_CONFIG_GLOBAL=os.devnull)
    return f"git+{folder.as_uri()}#subdirectory=clients/python"


@pytest.mark.parametrize("source", ["checkout", "git"])
def test_installs_and_runs_the_examples(cluster: Cluster, tmp_path: Path, source: str) -> None:
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    python = tmp_path / "venv" / "bin" / "python"
    requirement = "./clients/python" if source == "checkout" else git_url(tmp_path / "repository")
    offline = ["--no-index", "--find-links", WHEELS, "--no-compile"]
    run(sys.executable, "-m", "pip", "--python", python, "install", *offline, requirement, cwd=ROOT)
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    assert (packages / "tallyline" / "py.typed").exists()
    assert all("-none-any" in wheel.read_text() for wheel in packages.glob("*.dist-info/WHEEL"))

    cluster.set("api:*", threshold=100)
    cluster.set("user:*", threshold=100_000)
    cluster.set("team:*", threshold=7000)
    player = cluster.add_player("web-1")
    examples = [CLIENT / "examples" / name for name in ("budget.py", "budget_async.py")]
    outputs = [run(python, example, cwd=tmp_path, TALLYLINE_PLAYER=player.url) for example in examples * 2]
    assert outputs == ["served\n"] * 2 + ["429: no room in team:search\n"] * 2
    assert [cluster.totals(name) for name in ("api:alice", "user:alice")] == [(4, 0), (3040, 0)]


def test_the_docs_show_the_examples_as_they_are() -> None:
    pages = [CLIENT / "README.md", ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    blocks = [block for page in pages for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)]
    shown = {block for block in blocks if "import tallyline" in block}
    assert shown
    assert shown <= {example.read_text() for example in (CLIENT / "examples").glob("*.py")}


def test_generated_grpc_stubs_work_with_the_client_and_without_it(tmp_path: Path) -> None:
    protoc = ["grpc_tools.protoc", "-I", ROOT / "proto", "--python_out=.", "tallyline/v1/player.proto"]
    run(sys.executable, "-m", *protoc, cwd=tmp_path)
    code = "import tallyline.v1.player_pb2 as stubs, tallyline; print(stubs.Event.__name__, 'Client' in dir(tallyline))"
    assert run(sys.executable, "-c", code, cwd=tmp_path) == "Event True\n"
    # The client is installed here through a `.pth` file, which `-S` leaves unread.
    assert (
        run(sys.executable, "-S", "-c", code, cwd=tmp_path, PYTHONPATH=sysconfig.get_path("purelib")) == "Event False\n"
    )
