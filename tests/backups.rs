//! A backup of a running coordinator.

use serde_json::json;

use crate::support::{Cluster, Daemon, run, store_of, wait_until};

#[test]
fn a_backup_under_load_is_whole_and_a_current_one_takes_the_players_on() {
    let mut cluster = Cluster::start("--threshold 5000", 2);
    let path = |name: &str| cluster.path(name).display().to_string();
    let [busy, quiet, damaged] = ["busy.backup", "quiet.backup", "damaged.backup"].map(path);
    let copy =
        |from: &str, data_dir: &std::path::Path| run(&format!("store copy --from {from} --to {}", store_of(data_dir)));
    let clients = cluster.spend(0..2, 1, 2000);
    wait_until("some traffic", || cluster.plain_total("default")[0] > 0);
    cluster.command(&format!("backup {busy}"));
    run(&format!("backup {busy} --coordinator {}", cluster.coordinator.url)).assert_failed(1, "is not empty");
    assert_eq!((clients.join().unwrap(), copy(&busy, &cluster.path("early")).code), (5000, 0));
    let early = Daemon::start(&cluster.path("early"), "coordinator");
    assert!(early.http.get("/v1/trackers/default").ok()["at_least"].as_u64() > Some(0));

    cluster.set("default", json!({ "threshold": 5010 }));
    cluster.settle();
    cluster.command(&format!("backup {quiet}"));
    copy(&store_of(&cluster.coordinator.data_dir), &cluster.path("unused")).assert_failed(1, "in use");
    let bytes = std::fs::read(&quiet).unwrap();
    std::fs::write(&damaged, &bytes[..bytes.len() / 2]).unwrap();
    copy(&damaged, &cluster.path("unused")).assert_failed(1, "damaged");

    cluster.restore("quiet.backup");
    cluster.players.iter().for_each(Daemon::wait_until_ready);
    assert_eq!(cluster.players[0].repeat(json!({}), 20), 10);
    assert_eq!(cluster.alarms(&["total"]), json!([[5000], [5010]]));
}

#[test]
fn a_store_of_many_pages_is_backed_up_and_copied_whole() {
    const TRACKERS: usize = 11_000;
    let mut cluster = Cluster::start("", 1);
    cluster.set("*", json!({ "threshold": 5 }));
    for start in (0..TRACKERS).step_by(500) {
        let events = Vec::from_iter((start..start + 500).map(|number| json!({ "tracker": format!("t{number}") })));
        cluster.players[0].ask("batch", json!({ "events": events })).ok();
    }
    cluster.players[0].stop();
    let backup = cluster.path("large.backup").display().to_string();
    cluster.command(&format!("backup {backup}"));
    cluster.coordinator.stop();
    for (source, name) in [(backup, "restored"), (store_of(&cluster.coordinator.data_dir), "moved")] {
        let ran = run(&format!("store copy --from {source} --to {}", store_of(&cluster.path(name))));
        assert_eq!(ran.code, 0, "{ran:?}");
        let copy = Daemon::start(&cluster.path(name), "coordinator");
        assert_eq!(copy.metric("tallyline_trackers"), TRACKERS as f64);
        assert_eq!(copy.http.get("/v1/trackers/t9999").ok()["at_least"], 1);
    }
}
