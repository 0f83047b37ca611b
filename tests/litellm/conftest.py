"""One cluster, one provider and one proxy, since the proxy is slow to start. Each test has a fresh budget."""

import os
from collections.abc import Iterator

import pytest

from cluster import Cluster
from provider import Provider
from proxy import Proxy


def pytest_configure() -> None:
    if "TALLYLINE_BINARY" not in os.environ:
        raise pytest.UsageError("set TALLYLINE_BINARY to a built tallyline, or use tests/litellm/run")


@pytest.fixture(scope="session")
def cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.add_player("proxy-1")
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture(scope="session")
def provider() -> Iterator[Provider]:
    with Provider() as provider:
        yield provider
        provider.shutdown()


@pytest.fixture(scope="session")
def proxy(cluster: Cluster, provider: Provider, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Proxy]:
    proxy = Proxy(tmp_path_factory.mktemp("proxy"), cluster.players[0].url, provider.url)
    try:
        proxy.wait_until_up()
        yield proxy
    finally:
        proxy.stop()


@pytest.fixture(autouse=True)
def fresh_budget(cluster: Cluster, provider: Provider) -> Iterator[None]:
    cluster.set("user:*", threshold=5000, window="3650d")
    provider.reset()
    yield
    provider.may_finish.set()
    cluster.coordinator.expect("DELETE", "/v1/trackers/user:*")
