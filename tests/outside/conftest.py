"""Clusters, gateways, a database and a browser, which are stopped however a test ends."""

import os
from contextlib import ExitStack

import pytest

from cluster import Cluster, Database
from gateway import Application, Gateway
from page import Page, start_chromium


def pytest_configure():
    if "TALLYLINE_BINARY" not in os.environ:
        raise pytest.UsageError("set TALLYLINE_BINARY to a built tallyline, or use tests/outside/run")


@pytest.fixture
def start_cluster(tmp_path_factory):
    clusters = []

    def start(*flags, tokens=False):
        clusters.append(Cluster(tmp_path_factory.mktemp("cluster"), *flags, tokens=tokens))
        return clusters[-1]

    yield start
    for cluster in clusters:
        cluster.stop()


@pytest.fixture
def cluster(start_cluster):
    return start_cluster()


@pytest.fixture
def stopping():
    """Takes anything with a `stop`, and returns it."""
    with ExitStack() as stack:
        yield lambda started: (stack.callback(started.stop), started)[1]


@pytest.fixture
def application(stopping):
    return stopping(Application())


@pytest.fixture
def start_gateway(stopping, application, tmp_path):
    return lambda program, player, **how: stopping(
        Gateway.of_recipe(program, tmp_path, player, application.server_port, **how)
    )


@pytest.fixture
def database():
    database = Database()
    yield database
    database.stop()


@pytest.fixture(scope="session")
def chromium():
    with start_chromium() as driver:
        yield driver


@pytest.fixture
def page(chromium):
    # A new tab has a session storage of its own.
    first_tab = chromium.current_window_handle
    chromium.switch_to.new_window("tab")
    yield Page(chromium)
    chromium.close()
    chromium.switch_to.window(first_tab)
    # Refused requests are logged too, and tests cause those. What is left is an exception or a breach of the policy.
    assert [entry for entry in chromium.get_log("browser") if entry["source"] != "network"] == []
