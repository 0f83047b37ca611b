//! Starting and stopping, bad settings, and peers that break the protocol.

use futures_util::{StreamExt, stream};
use rustix::process::Signal;
use serde_json::{Value, json};
use tallyline_wire::proto::link_client::LinkClient;
use tallyline_wire::proto::{self, Hello, Report, Up, UpFrame, report, up};
use tempfile::TempDir;

use crate::support::{Cluster, Daemon, block_on, run, run_daemon, wait_until};

#[test]
fn a_bad_setting_stops_with_one_line_that_says_what_to_change() {
    let folder = TempDir::new().unwrap();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port_in_use = format!("--listen {}", taken.local_addr().unwrap());
    let cases = [
        ("coordinator", "--strategy fastest", 2, "use one of straightforward, uniform-slack, cmy"),
        ("coordinator", "--shares a=-0.5,b=1", 2, "from 0 up"),
        ("coordinator", "--shares 0.6,0.4", 2, "names no player"),
        ("coordinator", "--strategy static-known", 2, "--shares"),
        ("coordinator", "--delta 0", 2, "--delta must be above 0 and at most 0.5"),
        ("coordinator", "--delta 0.6", 2, "--delta"),
        ("coordinator", "--delta NaN", 2, "--delta"),
        ("coordinator", "--threshold -1", 2, "not a whole number"),
        ("coordinator", "--threshold 9223372036854775808", 2, "not a whole number"),
        ("coordinator", &port_in_use, 1, "--listen"),
        ("player --id a", &port_in_use, 1, "--listen"),
        ("player --id a", "--listen 127.0.0.1:0 --coordinator ftp://localhost", 2, "is not an address"),
        ("player", "--id=", 2, "--id"),
        ("player --id a", "--idle-credit 0", 2, "above 0, or never"),
        ("player --id a", "--drain soon", 2, "not a duration"),
        ("coordinator", "--retire-after 5", 2, "not a duration"),
    ];
    for (daemon, flags, code, cause) in cases {
        run_daemon(&format!("{daemon} {flags} --data-dir {}", folder.path().display())).assert_failed(code, cause);
    }
    run("simulate --synthetic uniform --shares nobody=1").assert_failed(2, "no player here");
}

#[test]
fn a_player_may_start_first_and_both_stop_cleanly_on_either_signal() {
    let mut cluster = Cluster::start("--threshold 100", 0);
    cluster.coordinator.signal(Signal::INT);
    assert_eq!(cluster.coordinator.exit_code(), Some(0));

    let line = format!("player --id p1 --coordinator {} --log-format json", cluster.coordinator.url);
    let mut player = Daemon::start(&cluster.path("p1"), &line);
    assert_eq!([player.http.get("/healthz").status, player.http.get("/readyz").status], [200, 503]);
    assert_eq!([player.record(json!({ "amount": 7 })), player.acquire(json!({ "timeout_ms": 20 }))], [200, 503]);

    assert_eq!(player.record(json!({ "tracker": "later", "amount": 4 })), 200);
    player.signal(Signal::HUP);

    cluster.coordinator.restart();
    assert_eq!(player.acquire(json!({ "amount": 3 })), 200);
    assert_eq!(player.record(json!({ "tracker": "later" })), 404);
    assert!(player.log().contains("a tracker that does not exist"), "{}", player.log());
    cluster.set("later", json!({ "threshold": 100 }));
    assert_eq!(cluster.total("later"), [4; 2]);
    player.signal(Signal::INT);
    assert_eq!(player.exit_code(), Some(0));
    let tracker = cluster.tracker("default");
    assert_eq!(
        json!([tracker["at_least"], tracker["at_most"], cluster.member("p1")["state"]]),
        json!([10, 10, "stopped"])
    );
    assert!(player.log().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{}", player.log());
    cluster.coordinator.stop();
}

#[test]
fn the_first_round_waits_for_the_players_that_are_expected() {
    let mut cluster = Cluster::start("--threshold 100 --players 2 --strategy cmy", 1);
    assert_eq!(cluster.players[0].acquire(json!({ "timeout_ms": 200 })), 503);
    cluster.add_player(None, "");
    assert_eq!(cluster.players[0].acquire(json!({})), 200);
    assert_eq!(cluster.tracker("default")["by_round"][0]["slack"], 25);
}

#[test]
fn a_malformed_or_out_of_turn_message_ends_that_link_alone() {
    let cluster = Cluster::start("--threshold 100", 1);
    let hello = |name: &str| UpFrame { hello: Some(Hello { name: name.into(), ..Hello::default() }), messages: vec![] };
    let frame = |seq, body| UpFrame { hello: None, messages: vec![Up { seq, ack: 3, clock_us: 0, body }] };
    let resynced = Some(up::Body::Resynced(proto::Signal {}));
    let report = |used| {
        let (tracker, kind) = ("default".into(), report::Kind::Notify.into());
        Some(up::Body::Report(Report { tracker, kind, epoch: 1, used, total: used, limit: used, ..Report::default() }))
    };
    let cases = [
        (vec![frame(1, resynced.clone())], "starts with a hello"),
        (vec![hello("")], "a name is empty"),
        (vec![hello("a"), hello("a")], "hello twice"),
        (vec![hello("b"), frame(1, None)], "no known kind"),
        (vec![hello("f"), UpFrame { hello: None, messages: vec![Up::default(); 1025] }], "too many messages"),
        (vec![hello("c"), frame(2, resynced.clone())], "skipped"),
        (vec![hello("d"), frame(1, report(0))], "before it had resynchronised"),
        (vec![hello("e"), frame(1, resynced), frame(2, report(50))], "never granted"),
    ];
    for (frames, cause) in cases {
        let status = block_on(async {
            let frames = stream::iter(frames).chain(stream::pending());
            let mut answers = LinkClient::new(cluster.coordinator.dialer().dial()).join(frames).await?.into_inner();
            while answers.message().await?.is_some() {}
            Ok::<_, tonic::Status>(())
        });
        let status = status.unwrap_err();
        assert!(status.code() == tonic::Code::InvalidArgument && status.message().contains(cause), "{status}");
    }
    assert_eq!(cluster.players[0].repeat(json!({}), 150), 100);
    assert_eq!(cluster.players[0].log().matches("in step").count(), 1);
}

#[test]
fn the_ledger_is_a_tracing_event_in_a_span_for_its_round() {
    let cluster = Cluster::start("--threshold 100 --log-format json --log tallyline::ledger=debug", 1);
    cluster.players[0].acquire(json!({}));
    wait_until("the grant's entry", || cluster.coordinator.log().lines().count() == 2);
    let entry: Value = serde_json::from_str(cluster.coordinator.log().lines().nth(1).unwrap()).unwrap();
    assert_eq!(json!([entry["target"], entry["kind"], entry["player"]]), json!(["tallyline::ledger", "grant", "p1"]));
    assert_eq!(entry["span"], json!({ "name": "round", "tracker": "default", "round": 1 }));
}
