//! Values as people type them, and requests as other programs send them.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use tallyline_wire::proto::AcquireRequest;
use tallyline_wire::proto::player_client::PlayerClient;
use tempfile::TempDir;

use crate::support::{Cluster, Daemon, Ran, block_on, command, pick, run, wait_until};

#[test]
fn numbers_and_windows_read_alike_in_flags_and_in_the_api() {
    let cluster = Cluster::start("--threshold 1,000,000", 1);
    cluster.command("tracker set a --threshold 2.5M --window Monthly --marks 100,200,10k");
    let fields = ["threshold", "window", "marks"];
    assert_eq!(pick(&cluster.tracker("a"), &fields), json!([2_500_000, "month", [100, 200, 10_000]]));
    let set = cluster.set("b", json!({ "threshold": "10k", "window": "1 day", "marks": ["1,500"] }));
    assert_eq!(pick(&set, &fields), json!([10_000, "day", [1500]]));

    run("tracker set a --threshold 500.000").assert_failed(2, "ambiguous");
    for body in [r#"{"threshold": 500.000}"#, r#"{"threshold": "500.000"}"#, r#"{"marks": [5,1.000]}"#] {
        cluster.coordinator.http.send("PUT", "/v1/trackers/a", body).assert_error(400, "ambiguous");
    }
    cluster.coordinator.http.send("POST", "/v1/trackers/b/top-up", r#"{"id": "\" 500.000", "amount": 5.000e3}"#).ok();
    // Programs send events, and may well print three decimals.
    let player = &cluster.players[0].http;
    player.send("POST", "/v1/record", r#"{"amount": 5.000}"#).ok();
    player.send("POST", "/v1/batch", r#"{"events": [{"amount": 2.000}]}"#).ok();
    player.send("POST", "/v1/record", r#"{"amount": "5.000"}"#).assert_error(400, "ambiguous");
    assert_eq!(cluster.read("default", &["threshold", "at_least"]), json!([1_000_000, 7]));
}

#[test]
fn a_fixed_window_with_a_time_zone_gets_a_warning_wherever_it_is_set() {
    let cluster = Cluster::start("", 0);
    assert!(cluster.command("tracker set a:* --threshold 1 --window 24h --timezone Asia/Tokyo").contains("`day`"));
    assert_eq!(cluster.set("a:*", json!({ "window": "day" }))["warnings"], json!([]));
    let file = cluster.path("tallyline.toml");
    std::fs::write(&file, "[trackers.a]\nthreshold = 1\nwindow = '24h'\ntimezone = 'Asia/Tokyo'").unwrap();
    run(&format!("check-config {}", file.display())).assert_failed(0, "`day`");
    assert!(Cluster::start(&format!("--config {}", file.display()), 0).coordinator.log().contains("`day`"));
}

#[test]
fn a_token_file_from_powershell_holds_the_same_token() {
    let folder = TempDir::new().unwrap();
    for (name, encode) in [("little", u16::to_le_bytes as fn(u16) -> [u8; 2]), ("big", u16::to_be_bytes)] {
        let file = folder.path().join(name);
        std::fs::write(&file, Vec::from_iter("\u{feff}sesame\r\n".encode_utf16().flat_map(encode))).unwrap();
        let http = &Cluster::start(&format!("--admin-token-file {}", file.display()), 0).coordinator.http;
        assert_eq!(
            [http, &http.with("authorization", "Bearer sesame")].map(|it| it.get("/v1/cluster").status),
            [401, 200]
        );
    }
}

#[test]
fn an_empty_variable_is_unset_and_opens_no_port() {
    let folder = TempDir::new().unwrap();
    let start = |daemon: &str, listen: &str, log: &str| -> Ran {
        let help = run(&format!("{daemon} --help")).stdout;
        let names = help.split([' ', '=', ']']).filter(|word| word.starts_with("TALLYLINE_"));
        let mut command = command(&format!("{daemon} --log {log} --stop-with-stdin --listen {listen}"));
        command.envs(names.map(|name| (name, ""))).current_dir(folder.path());
        command.args((daemon == "player").then_some("--coordinator=unix:absent")).output().unwrap().into()
    };
    for daemon in ["coordinator", "player"] {
        let ran = start(daemon, "127.0.0.1:0", "warn");
        assert!(ran.code == 0 && ran.stdout.starts_with("listening on"), "{ran:?}");
        assert!(ran.stderr.contains("TALLYLINE_TLS_CLIENT_CA is empty"), "{ran:?}");
        start(daemon, "0.0.0.0:0", "off").assert_failed(1, "beyond loopback");
    }
}

#[test]
fn a_field_in_the_query_is_refused_and_any_other_parameter_ignored() {
    let cluster = Cluster::start("--threshold 10", 1);
    let (player, coordinator) = (&cluster.players[0].http, &cluster.coordinator.http);
    for path in ["acquire?tracker=a&amount=5", "record?x=1&%61mount=5", "reserve?ttl_ms=5", "batch?tracker=a"] {
        player.post(&format!("/v1/{path}"), json!({})).assert_error(400, "in the body");
    }
    coordinator.send("PUT", "/v1/trackers/default?threshold=5", "").assert_error(400, "in the body");
    coordinator.send("POST", "/v1/trackers/default/reset?id=5", "").assert_error(400, "in the body");
    player.post("/v1/acquire?utm_source=a&%ff", json!({})).ok();
    assert_eq!(cluster.total("default"), [1; 2]);
}

#[test]
fn a_request_has_exactly_one_host() {
    let cluster = Cluster::start("--threshold 10", 1);
    let status = |version: &str, hosts: usize| {
        let (mut stream, mut start) = (TcpStream::connect(cluster.players[0].address()).unwrap(), [0; 12]);
        let hosts = "Host: localhost\r\n".repeat(hosts);
        write!(stream, "POST /v1/acquire HTTP/{version}\r\n{hosts}\r\n").unwrap();
        stream.read_exact(&mut start).unwrap();
        String::from_utf8_lossy(&start[9..]).into_owned()
    };
    assert_eq!([status("1.1", 0), status("1.1", 2), status("1.1", 1), status("1.0", 0)], ["400", "400", "200", "200"]);
    assert_eq!(cluster.total("default"), [2; 2]);
}

#[test]
fn an_acquire_waits_no_longer_than_its_grpc_deadline() {
    let mut cluster = Cluster::start("--threshold 10 --patience-ms 600000", 1);
    cluster.coordinator.signal(Signal::STOP);
    let mut request = tonic::Request::new(AcquireRequest { timeout_ms: Some(300_000), ..Default::default() });
    request.set_timeout(Duration::from_millis(500));
    let player = &cluster.players[0];
    block_on(async {
        // Some clients and proxies state a deadline, and never cancel the call.
        let mut client = PlayerClient::new(player.dialer().dial());
        let mut call = std::pin::pin!(client.acquire(request));
        tokio::select! {
            _ = &mut call => {}
            () = async { while player.metric("tallyline_waiting_acquires") == 0.0 { tokio::task::yield_now().await } } => {}
        }
        wait_until("the player to give up", || player.metric("tallyline_waiting_acquires") == 0.0);
    });
    cluster.coordinator.signal(Signal::CONT);
    cluster.settle();
    assert_eq!(cluster.total("default"), [0; 2]);
}

#[test]
fn what_the_systemd_units_run_works_without_their_credentials_and_under_their_umask() {
    let folder = TempDir::new().unwrap();
    let (file, socket) = (folder.path().join("tallyline.toml"), folder.path().join("socket"));
    std::fs::write(&file, "[webhooks.a]\nurl = 'http://localhost'\nsecret_file = '/run/credentials/absent'").unwrap();
    let unit = include_str!("../deploy/tallyline-coordinator.service");
    let reload = unit.lines().find_map(|line| line.strip_prefix("ExecReload=/usr/local/bin/tallyline ")).unwrap();
    assert_eq!(run(&format!("{reload} {}", file.display())).code, 0);
    run(&format!("check-config {}", file.display())).assert_failed(1, "absent");

    let unit = include_str!("../deploy/tallyline-player.service");
    let mode = unit.lines().find_map(|line| line.strip_prefix("Environment=TALLYLINE_SOCKET_MODE=")).unwrap();
    let line = format!("player --coordinator unix:absent --listen=unix:{} --socket-mode {mode}", socket.display());
    let _player = Daemon::start(&folder.path().join("player"), &line);
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o666);
}
