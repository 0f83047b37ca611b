//! The configuration file, and the webhooks that it sets.

use std::net::TcpListener;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;
use serde_json::json;
use tempfile::TempDir;

use crate::support::{Cluster, Daemon, receive, run, run_daemon, wait_until};

fn configured(text: &str) -> Cluster {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("tallyline.toml"), text).unwrap();
    std::fs::write(folder.path().join("secret"), format!("whsec_{}\n", BASE64_STANDARD.encode("a key"))).unwrap();
    let flags = format!("--config {}", folder.path().join("tallyline.toml").display());
    Cluster::start_in(folder, &flags, 1, None)
}

fn reload(cluster: &mut Cluster, text: &str) {
    let reloads = |cluster: &Cluster| cluster.coordinator.log().matches("reloaded").count();
    let before = reloads(cluster);
    std::fs::write(cluster.path("tallyline.toml"), text).unwrap();
    cluster.coordinator.signal(Signal::HUP);
    wait_until("the reload", || reloads(cluster) > before);
}

#[test]
fn the_file_wins_when_it_says_something_new_and_a_bad_one_changes_nothing() {
    let file = |a, b| format!("[trackers.a]\nthreshold = {a}\n[trackers.b]\nthreshold = {b}\n");
    let thresholds = |cluster: &Cluster| json!(["a", "b"].map(|name| cluster.tracker(name)["threshold"].clone()));
    let mut cluster = configured(&file(10, 20));
    cluster.set("a", json!({ "threshold": 11 }));
    cluster.set("b", json!({ "threshold": 21 }));
    cluster.coordinator.restart();
    assert_eq!(thresholds(&cluster), json!([11, 21]));
    reload(&mut cluster, &file(10, 30));
    assert_eq!(thresholds(&cluster), json!([11, 30]));

    reload(&mut cluster, &(file(99, 99) + "limit = 5\n"));
    assert!(cluster.coordinator.log().contains("line 5: unknown field `limit`"), "{}", cluster.coordinator.log());
    assert_eq!((thresholds(&cluster), cluster.coordinator.metric("tallyline_config_valid")), (json!([11, 30]), 0.0));
    let path = cluster.path("tallyline.toml");
    run(&format!("check-config {}", path.display())).assert_failed(1, "line 5");
    run_daemon(&format!("coordinator --config {}", path.display())).assert_failed(1, "line 5");

    reload(&mut cluster, "");
    assert_eq!(cluster.players[0].repeat(json!({ "tracker": "b" }), 40), 30);
}

#[test]
fn an_entry_that_misses_its_templates_window_is_warned_of() {
    let cluster = configured(
        "[trackers]
        'api:*' = { threshold = 10, window = 'month' }
        'api:big' = { threshold = 20 }
        'api:meant' = { threshold = 20, window = 'none' }
        'api:daily' = { threshold = 20, window = 'day' }
        'api:follower' = { follows = 'api:*' }
        'api:trial:*' = { threshold = 5, window = 'none' }
        'api:trial:a' = { threshold = 6 }
        other = { threshold = 1 }",
    );
    let ran = run(&format!("check-config {}", cluster.path("tallyline.toml").display()));
    assert_eq!((ran.code, ran.stderr.lines().count()), (0, 1), "{ran:?}");
    for text in [ran.stderr, cluster.coordinator.log()] {
        let lines = Vec::from_iter(text.lines().filter(|line| line.contains("for all time")));
        assert!(lines.len() == 1 && ["api:big", "month", "api:*"].iter().all(|it| lines[0].contains(it)), "{text}");
    }
    assert_eq!(cluster.tracker("api:big")["window"], cluster.tracker("other")["window"]);
}

#[test]
fn the_example_in_deploy_is_valid() {
    let ran = run(concat!("check-config --json ", env!("CARGO_MANIFEST_DIR"), "/../../deploy/tallyline.toml"));
    assert!(ran.json()["trackers"].as_u64() > Some(0));
}

#[test]
fn a_webhook_gets_each_alarm_in_order_through_failures_and_a_restart() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let mut cluster = configured(&format!(
        "[trackers.default]\nthreshold = 30\nmarks = [10, 20]\n\
         [webhooks.billing]\nurl = 'http://{}/hidden-path'\nsecret_file = 'secret'\n",
        listener.local_addr().unwrap()
    ));
    cluster.players[0].repeat(json!({}), 10);
    let first = receive(&listener).answer(500);
    assert_eq!((receive(&listener).answer(204), &first.1), (first.clone(), &json!(10)));

    // Counting goes on while the receiver hangs.
    cluster.players[0].repeat(json!({}), 10);
    let hanging = receive(&listener);
    assert_eq!(cluster.players[0].repeat(json!({}), 20), 10);
    assert_eq!(cluster.alarms(&["seq"]), json!([[1], [2], [3]]));
    assert_eq!(cluster.coordinator.metric("tallyline_webhook_backlog"), 2.0);

    // A start without the file keeps the backlog.
    cluster.coordinator.kill();
    Daemon::start(&cluster.coordinator.data_dir, "coordinator").stop();
    assert!(cluster.coordinator.log().contains("there is no --config"));

    cluster.coordinator.restart();
    assert_eq!(receive(&listener).answer(200), (hanging.id.clone(), json!(20)));
    let last = receive(&listener).answer(200);
    assert!(last.1 == 30 && last.0 != hanging.id && last.0 != first.0);
    wait_until("the backlog to clear", || cluster.coordinator.metric("tallyline_webhook_backlog") == 0.0);
    assert!(!cluster.coordinator.log().contains("hidden-path"));
}
