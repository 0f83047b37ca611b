"""The Python example, run as its README says."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from cluster import DEADLINE_SECONDS, ROOT

EXAMPLE = ROOT / "examples" / "python"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A copy of the example, with the stubs that the README's own command generates."""
    root = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "proto", root / "proto")
    folder = root / "examples" / "python"
    folder.mkdir(parents=True)
    shutil.copy(EXAMPLE / "quota.py", folder)
    readme = (EXAMPLE / "README.md").read_text().replace("\\\n", "")
    arguments = re.search(r"^python (-m grpc_tools\.protoc .*)", readme, re.MULTILINE)[1]
    subprocess.run([sys.executable, *shlex.split(arguments)], cwd=folder, check=True, timeout=DEADLINE_SECONDS)
    return folder


def run_example(folder, cluster, *flags):
    addresses = ["--coordinator", cluster.coordinator.address, "--player", cluster.players[0].address]
    command = [sys.executable, folder / "quota.py", *addresses, *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=2 * DEADLINE_SECONDS)


@pytest.mark.parametrize("tokens", [False, True])
def test_spends_a_tracker_and_shows_its_alarm(folder, start_cluster, tokens):
    cluster = start_cluster(tokens=tokens)
    player = cluster.add_player("web-1")
    cluster.add_player("web-2")
    flags = ["--admin-token-file", cluster.coordinator.token_file, "--client-token-file", player.token_file]
    result = run_example(folder, cluster, "--threshold=37", *(flags if tokens else []))
    assert result.returncode == 0, result.stderr

    (tracker,) = cluster.coordinator.expect("GET", "/v1/trackers")["trackers"]
    assert (tracker["at_least"], tracker["at_most"]) == (37, 37)
    coordinator_line, player_line, *figures = result.stdout.splitlines()
    assert re.match(r"coordinator: SERVING, with .*tallyline\.v1\.Coordinator", coordinator_line)
    assert re.match(r"player: SERVING, with .*tallyline\.v1\.Player", player_line)
    assert figures == [
        f"tracker {tracker['name']}: threshold 37, strategy adaptive",
        "admitted 37, then exhausted",
        "alarm: total 37, on event-37 at web-1",
    ]


def test_says_that_a_token_is_missing(folder, start_cluster):
    cluster = start_cluster(tokens=True)
    cluster.add_player("web-1")
    result = run_example(folder, cluster)
    assert result.returncode == 1
    assert "UNAUTHENTICATED: a token is required" in result.stderr
