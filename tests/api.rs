//! The routes and services: their answers, bad input, and limits.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use tallyline_wire::client::send_batch;
use tallyline_wire::proto::coordinator_client::CoordinatorClient;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{AcquireRequest, BatchRequest, Event, Outcome, SetTrackerRequest};
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::support::{Cluster, Daemon, block_on, wait_until};

#[test]
fn bad_input_over_http_is_named_and_counts_nothing() {
    let cluster = Cluster::start("--threshold 100", 1);
    let (long, deep) = (json!({ "tracker": "x".repeat(257) }).to_string(), format!("{{\"id\":{}", "[".repeat(100_000)));
    let events = [
        (r#"{"amount": -1}"#, "amount: \"-1\" is not a whole number"),
        (r#"{"amount": 1.5}"#, "amount: \"1.5\" is not a whole number"),
        (r#"{"amount": 9223372036854775808}"#, "not a whole number"),
        (r#"{"amount": 1e30}"#, "too large"),
        (r#"{"amount": null}"#, "amount: invalid type"),
        (r#"{"amount": 1, "amount": 2}"#, "duplicate field"),
        (r#"{"amuont": 1}"#, "unknown field `amuont`"),
        (r#"{"id": ""}"#, "id: must not be empty"),
        (r#"{"tracker": "a\nb"}"#, "control character"),
        (r#"{"amount": 1"#, "not valid JSON"),
        (r#"{} {}"#, "not valid JSON"),
        ("[1]", "must be a JSON object"),
        (&long, "257 bytes"),
        (&deep, "id: invalid type"),
    ];
    let player = &cluster.players[0].http;
    for route in ["/v1/acquire", "/v1/record"] {
        events.iter().for_each(|(body, cause)| player.send("POST", route, body).assert_error(400, cause));
    }
    player.post("/v1/acquire", json!({ "timeout_ms": 300_001 })).assert_error(400, "timeout_ms");
    player.post("/v1/batch", json!({ "events": [{}, { "id": "" }] })).assert_error(400, "events[1].id");
    player.post("/v1/batch", json!({ "events": vec![json!({}); 1025] })).assert_error(400, "at most 1024");
    player.get("/v1/acquire").assert_error(405, "method");
    player.get("/v1/nothing").assert_error(404, "no such route");
    player.send("POST", "/v1/acquire", &" ".repeat(20 << 20)).assert_error(413, "1048576 bytes");
    let head = "POST /v1/acquire HTTP/1.1\r\nhost: localhost\r\ncontent-length: 1048577\r\n\r\n";
    assert!(exchange(&cluster.players[0], head).starts_with("HTTP/1.1 413"));

    let changes = [
        (json!({ "threshold": "many" }), "threshold"),
        (json!({ "strategy": "best" }), "is not a strategy"),
        (json!({ "strategy": "static-known" }), "--shares"),
        (json!({ "window": "fortnight" }), "is not a window"),
        (json!({ "timezone": "Paris" }), "is not a time zone"),
        (json!({ "marks": ["120%"] }), "is not a mark"),
        (json!({ "marks": [101] }), "above the threshold"),
        (json!({ "limit": 5 }), "unknown field"),
    ];
    let coordinator = &cluster.coordinator.http;
    for (change, cause) in changes {
        coordinator.send("PUT", "/v1/trackers/default", &change.to_string()).assert_error(400, cause);
    }
    coordinator.send("PUT", "/v1/trackers/new", "{}").assert_error(400, "needs a threshold");
    coordinator.get("/v1/trackers/%ff").assert_error(400, "UTF-8");
    coordinator.get("/v1/alarms?after=-1").assert_error(400, "after");
    coordinator.get("/v1/trackers?limit=0").assert_error(400, "limit");

    assert_eq!(player.send("POST", "/v1/acquire", "").ok(), json!({ "admitted": true, "limit": 100, "remaining": 99 }));
    assert_eq!(player.post("/v1/acquire", json!({ "amount": "2" })).status, 200);
    assert_eq!(cluster.total("default"), [3; 2]);
}

/// Sends `request` on a new connection, and returns what comes back before it closes.
fn exchange(daemon: &Daemon, request: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(daemon.address()).unwrap(), [0; 64]);
    let length = stream.write_all(request.as_bytes()).and_then(|()| stream.read(&mut answer)).unwrap_or(0);
    String::from_utf8_lossy(&answer[..length]).into_owned()
}

#[test]
fn grpc_has_outcomes_in_answers_and_bad_input_in_statuses() {
    let cluster = Cluster::start("", 1);
    block_on(async {
        let mut coordinator = CoordinatorClient::new(cluster.coordinator.dialer().dial());
        let set = |threshold| SetTrackerRequest {
            name: "default".into(),
            threshold: Some(threshold),
            window: Some("3650d".into()),
            ..Default::default()
        };
        assert_eq!(coordinator.set_tracker(set(u64::MAX)).await.unwrap_err().code(), Code::InvalidArgument);
        coordinator.set_tracker(set(10)).await.unwrap();

        let mut player = PlayerClient::new(cluster.players[0].dialer().dial());
        let request = |amount, tracker: &str| AcquireRequest {
            all: Vec::new(),
            tracker: Some(tracker.into()),
            amount: Some(amount),
            id: Some("x".into()),
            timeout_ms: Some(50_000),
        };
        let answer = player.acquire(request(7, "default")).await.unwrap().into_inner();
        assert!(answer.outcome() == Outcome::Admitted && answer.window_end_ms.is_some());
        for (request, code) in [
            (request(-1_i64 as u64, "default"), Code::InvalidArgument),
            (request(1, &"x".repeat(1 << 20)), Code::InvalidArgument),
            (request(1, "other"), Code::NotFound),
            (request(1, "default"), Code::AlreadyExists),
        ] {
            assert_eq!(player.acquire(request).await.unwrap_err().code(), code);
        }

        let health = HealthCheckRequest { service: "x".repeat(2000) };
        let refusal = HealthClient::new(cluster.players[0].dialer().dial()).check(health).await.unwrap_err();
        assert_eq!(refusal.code(), Code::InvalidArgument);

        let event = |amount| Event { amount: Some(amount), ..Event::default() };
        let others = [Event { tracker: Some("other".into()), ..event(1) }, Event { id: Some("x".into()), ..event(1) }];
        let batch = BatchRequest { events: [[event(4), event(3)], others].concat(), ..Default::default() };
        let outcomes: Vec<_> = send_batch(&mut player, batch).await.unwrap().iter().map(|it| it.outcome()).collect();
        assert_eq!(outcomes, [Outcome::Exhausted, Outcome::Admitted, Outcome::UnknownTracker, Outcome::Conflict]);
    });
}

#[test]
fn any_name_goes_through_paths_and_pages() {
    let cluster = Cluster::start("", 1);
    let names = ["<b>é</b>", "a b", "a%2Fb", "a/b?c#d"];
    for name in names {
        let encoded: String = name.bytes().map(|byte| format!("%{byte:02X}")).collect();
        assert_eq!(cluster.set(&encoded, json!({ "threshold": 1 }))["name"], name);
        assert_eq!(cluster.players[0].acquire(json!({ "tracker": name })), 200);
    }
    let page = |query: &str| {
        let page = cluster.coordinator.http.get(&format!("/v1/trackers?{query}")).ok();
        json!([
            page["trackers"].as_array().unwrap().iter().map(|it| it["name"].clone()).collect::<Value>(),
            page["next"]
        ])
    };
    assert_eq!(page("limit=2"), json!([names[..2], "a b"]));
    assert_eq!(page("limit=2&after=a%20b"), json!([names[2..], null]));
    assert_eq!(page("search=%2F"), json!([[names[0], names[3]], null]));
    assert_eq!(cluster.alarms(&["tracker"]), json!(names.map(|name| [name])));
    assert_eq!(cluster.coordinator.http.get("/v1/alarms?after=3").ok()["alarms"][0]["seq"], 4);
}

#[test]
fn waiting_acquires_and_connections_are_limited() {
    let mut cluster = Cluster::start("--threshold 100 --players 2", 0);
    let player = cluster.add_player(None, "--max-waiting 2 --max-connections 8");
    let waiting = ["", "connection: close\r\n"].map(|header| {
        let mut stream = TcpStream::connect(player.address()).unwrap();
        let body = r#"{"timeout_ms":50000}"#;
        write!(stream, "POST /v1/acquire HTTP/1.1\r\nhost: localhost\r\n{header}content-length: 20\r\n\r\n{body}")
            .unwrap();
        stream
    });
    wait_until("both to wait", || player.metric("tallyline_waiting_acquires") == 2.0);
    assert_eq!(player.acquire(json!({})), 503);

    let health = "GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n";
    let idle = [(); 8].map(|()| TcpStream::connect(player.address()).unwrap());
    assert_eq!(exchange(player, health), "");
    drop(idle);
    wait_until("room", || exchange(player, health).starts_with("HTTP/1.1 200"));

    // A caller that hangs up takes its acquire with it.
    drop(waiting);
    wait_until("both to be withdrawn", || player.metric("tallyline_waiting_acquires") == 0.0);
    cluster.add_player(None, "");
    assert_eq!(cluster.total("default"), [0; 2]);
}

#[test]
fn metrics_count_what_happened() {
    let cluster = Cluster::start("--threshold 10", 1);
    let (coordinator, player) = (&cluster.coordinator, &cluster.players[0]);
    assert_eq!((player.repeat(json!({}), 13), player.record(json!({}))), (10, 200));
    cluster.settle();
    let acquires = |outcome| player.metric(&format!("tallyline_acquires_total{{outcome=\"{outcome}\"}}"));
    assert_eq!(["admitted", "exhausted", "unavailable"].map(acquires), [10.0, 3.0, 0.0]);
    assert_eq!([player.metric("tallyline_records_total"), player.metric("tallyline_in_step")], [1.0; 2]);
    assert!(player.metric("tallyline_credit_wait_seconds_count") > 0.0);

    let tracker = cluster.tracker("default");
    assert_eq!(tracker["by_kind"]["grant"], coordinator.metric("tallyline_messages_total{kind=\"grant\"}") as u64);
    assert_eq!(tracker["rounds"], coordinator.metric("tallyline_rounds_total") as u64);
    for series in ["tallyline_players{state=\"connected\"}", "tallyline_alarms_total{kind=\"threshold\"}"] {
        assert_eq!(coordinator.metric(series), 1.0);
    }
}

#[test]
fn forward_auth_takes_its_event_from_three_headers_and_nothing_else() {
    let cluster = Cluster::start("--threshold 10", 1);
    let bare = &cluster.players[0].http;
    let http = bare.with("tallyline-tracker", "default").with("origin", "https://shop.example.com");
    let once = http.with("tallyline-amount", "4").with("tallyline-id", "a");
    for (http, method) in [(&once, "GET"), (&once, "PUT"), (&http.with("tallyline-amount", ""), "POST")] {
        let reply = http.send(method, "/v1/forward-auth?amount=3", if method == "GET" { "" } else { "{not JSON" });
        assert!(reply.ok()["admitted"] == true && reply.headers.contains_key("ratelimit"), "{reply:?}");
    }
    assert_eq!(http.with("tallyline-amount", "6").get("/v1/forward-auth").status, 429);
    bare.get("/v1/forward-auth").assert_error(400, "Tallyline-Tracker");
    http.with("tallyline-tracker", "other").get("/v1/forward-auth").assert_error(400, "twice");
    http.with("tallyline-amount", "-1").get("/v1/forward-auth").assert_error(400, "Tallyline-Amount");
    let disguised = http.with("host", "rebound.example.com").with("content-type", "application/grpc");
    disguised.get("/v1/forward-auth").assert_error(403, "Host");
    assert_eq!(cluster.total("default"), [5; 2]);
}
