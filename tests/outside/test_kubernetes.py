"""The manifests in deploy/kubernetes, against the schemas and as processes. No API server is involved."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import yaml

from cluster import DEADLINE_SECONDS, NOBODY, ROOT, wait_for
from pods import HUB_ADDRESS, Node

COORDINATORS = ["10.77.0.2", "10.77.0.3"]
PLAYER = "10.77.0.4"


@pytest.fixture
def folder(tmp_path):
    folder = shutil.copytree(ROOT / "deploy/kubernetes", tmp_path / "kubernetes")
    tokens = [os.environ["TALLYLINE_BINARY"], "token", "admin.token", "link.token", "client.token"]
    subprocess.run(tokens, cwd=folder, check=True)
    (folder / "store.url").write_text(f"postgres://app@{HUB_ADDRESS}/postgres\n")
    (folder / "store.password").write_text("THE PASSWORD\n")
    with (folder / "built.yaml").open("w") as built:
        subprocess.run(["kubectl", "kustomize", folder], stdout=built, check=True, env={"PATH": os.environ["PATH"]})
    return folder


def manifests(folder):
    return list(yaml.safe_load_all((folder / "built.yaml").read_text()))


def pod(folder, name):
    deployment = next(it for it in manifests(folder) if (it["kind"], it["metadata"]["name"]) == ("Deployment", name))
    return deployment["spec"]["template"]["spec"]


def test_the_manifests_fit_the_schemas(folder):
    def validate(text):
        (folder / "checked.yaml").write_text(text)
        return subprocess.run(["kubernetes-validate", "--strict", folder / "checked.yaml"]).returncode

    built = (folder / "built.yaml").read_text()
    assert validate(built) == 0
    assert validate(built.replace("restartPolicy", "restartPolice")) != 0


def test_the_pods_run_as_they_are_written_and_ride_out_a_rolling_update(folder, stopping, request):
    node = stopping(Node(folder, manifests(folder), {"tallyline": COORDINATORS, "tallyline-coordinator": COORDINATORS}))
    programs, database = max(Path("/usr/lib/postgresql").glob("*/bin/initdb")).parent, Path(tempfile.mkdtemp())
    request.addfinalizer(lambda: shutil.rmtree(database, ignore_errors=True))
    shutil.chown(database, NOBODY)
    shutil.copy(folder / "store.password", database)
    as_nobody = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    create = [programs / "initdb", "--no-sync", "-E", "UTF8", "-U", "app", "--pwfile=store.password", "data"]
    subprocess.run([*as_nobody, *create], cwd=database, env={}, check=True)
    (database / "data/pg_hba.conf").write_text("host all all samenet scram-sha-256\n")
    node.spawn(node.hub, [*as_nobody, programs / "postgres", "-D", database / "data", "-k", "", "-h", HUB_ADDRESS], {})

    def start(name, address, pod, container):
        process = node.start(name, address, pod, container)
        for probe in [value["httpGet"] for key, value in container.items() if key.endswith("Probe")]:
            wait_for(lambda probe=probe: node.call(f"http://{address}:{probe['port']}{probe['path']}")[0], 200)
        return process

    # The application's pod starts, and passes its probes, before any coordinator has.
    application, coordinator = pod(folder, "application"), pod(folder, "tallyline-coordinator")
    player = start("application-0", PLAYER, application, application["initContainers"][0])
    leader, _ = (start(f"c{n}", at, coordinator, coordinator["containers"][0]) for n, at in enumerate(COORDINATORS))
    admin, client = ((folder / f"{role}.token").read_text().strip() for role in ["admin", "client"])
    wait_for(lambda: node.call(f"http://{PLAYER}:7401/readyz")[0], 200)

    def acquire(token, amount):
        event = {"tracker": "api:alice", "amount": amount, "timeout_ms": DEADLINE_SECONDS * 1000}
        return node.call(f"http://{PLAYER}:7401/v1/acquire", token, event)[0]

    assert [acquire("", 1), acquire(client, 7)] == [401, 200]
    leader.terminate()
    assert leader.wait(DEADLINE_SECONDS) == 0
    assert [acquire(client, 500_000), acquire(client, 500_000)] == [200, 429]
    player.terminate()
    assert player.wait(application["terminationGracePeriodSeconds"]) == 0
    tracker = json.loads(node.call(f"http://{COORDINATORS[1]}:7400/v1/trackers/api:alice", admin)[1])
    assert (tracker["at_least"], tracker["at_most"]) == (500_007, 500_007)
