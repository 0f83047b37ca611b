"""Both daemons' metrics, as Prometheus reads them."""

import subprocess

from cluster import DEADLINE_SECONDS


def scrape(daemon):
    answer = daemon.call("GET", "/metrics")
    assert answer.status == 200
    return answer.text


def series(daemon):
    return {line.rpartition(" ")[0] for line in scrape(daemon).splitlines() if not line.startswith("#")}


def exhaust(cluster, names):
    for name in names:
        cluster.players[0].acquire(name, amount=2)
        assert cluster.players[0].call("POST", "/v1/acquire", {"tracker": name}).status == 429
    cluster.settle()


def test_promtool_accepts_them(cluster):
    player = cluster.add_player("web-1")
    cluster.set("stock", threshold=2)
    exhaust(cluster, ["stock"])
    for daemon in [cluster.coordinator, player]:
        assert {name.partition("_")[0] for name in series(daemon)} == {"tallyline"}
        command = ["promtool", "check", "metrics"]
        subprocess.run(command, input=scrape(daemon), text=True, check=True, timeout=DEADLINE_SECONDS)


def test_series_do_not_grow_with_a_templates_trackers(cluster):
    daemons = [cluster.coordinator, cluster.add_player("web-1")]
    cluster.set("api:*", threshold=2)
    exhaust(cluster, ["api:first"])
    before = [series(daemon) for daemon in daemons]
    exhaust(cluster, [f"api:{number}" for number in range(50)])
    assert "tallyline_trackers 51" in scrape(cluster.coordinator).splitlines()
    assert [series(daemon) for daemon in daemons] == before


def test_a_standby_has_the_series_that_the_alert_rules_tell_it_by(database, start_cluster):
    leader, standby = (start_cluster(f"--store={database.url}").coordinator for _ in range(2))
    for daemon, leads in [(leader, 1), (standby, 0)]:
        assert set(scrape(daemon).splitlines()) >= {
            f'tallyline_role{{role="leader"}} {leads}',
            f'tallyline_role{{role="standby"}} {1 - leads}',
            f"tallyline_granting {leads}",
            "tallyline_config_valid 1",
        }
