//! HTTP/1.1 as bytes on a socket, where plain requests take a shorter way than the rest.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Cluster, DEADLINE, Daemon, run};

/// Sends a request the long way, and changes nothing else.
const UNUSUAL: &str = "sec-fetch-site: none\r\n";

fn post(path: &str, headers: &str, body: &str) -> String {
    format!("POST {path} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
}

#[derive(Debug, PartialEq)]
struct Answer {
    status: String,
    headers: BTreeMap<String, String>,
    body: String,
}

struct Connection(BufReader<TcpStream>);

impl Connection {
    fn open(daemon: &Daemon) -> Self {
        let stream = TcpStream::connect(daemon.address()).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        Self(BufReader::new(stream))
    }

    fn send(&mut self, bytes: &str) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_bytes()).unwrap();
        self
    }

    fn answer(&mut self) -> Answer {
        let mut lines = self.0.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let status = lines.next().expect("an answer");
        let headers: BTreeMap<_, _> =
            lines.map(|line| line.split_once(": ").map(|(a, b)| (a.to_owned(), b.to_owned())).unwrap()).collect();
        let mut body = String::new();
        self.0.by_ref().take(headers["content-length"].parse().unwrap()).read_to_string(&mut body).unwrap();
        Answer { status, headers, body }
    }

    fn status(&mut self) -> u16 {
        self.answer().status[9..12].parse().unwrap()
    }

    fn has_ended(&mut self) -> bool {
        self.0.fill_buf().unwrap().is_empty()
    }
}

#[test]
fn both_ways_give_the_same_answers() {
    let cluster = Cluster::start("--threshold 100", 1);
    cluster.set("long", json!({ "threshold": 100, "window": "3650d" }));
    let cases = [
        ("/v1/acquire", r#"{"id": "a"}"#, 200),
        ("/v1/acquire", r#"{"tracker": "long", "id": "é"}"#, 200),
        ("/v1/acquire", r#"{"tracker": "long", "id": "é", "amount": 2}"#, 409),
        ("/v1/acquire", r#"{"tracker": "long", "amount": 100}"#, 429),
        ("/v1/acquire", r#"{"tracker": "none"}"#, 404),
        ("/v1/acquire", r#"{"amount": -1}"#, 400),
        ("/v1/record", r#"{"amount": 2, "id": "b"}"#, 200),
        ("/v1/record", "{", 400),
    ];
    let mut plain = Connection::open(&cluster.players[0]);
    for (path, body, status) in cases {
        let mut other = Connection::open(&cluster.players[0]);
        let mut answers = [plain.send(&post(path, "", body)).answer(), other.send(&post(path, UNUSUAL, body)).answer()];
        for answer in &mut answers {
            assert!(answer.status.contains(&status.to_string()), "{answer:?}");
            assert!(answer.headers.remove("date").unwrap().ends_with(" GMT"));
            let retry_after = answer.headers.remove("retry-after").map(|seconds| seconds.parse::<u64>().unwrap());
            // The seconds that are left may differ.
            answer
                .headers
                .entry("ratelimit".into())
                .and_modify(|text| text.truncate(text.find(";t=").unwrap_or(text.len())));
            assert_eq!(retry_after.is_some(), status == 429);
        }
        assert_eq!(answers[0], answers[1]);
    }
    assert_eq!((cluster.total("default"), cluster.total("long")), ([3; 2], [1; 2]));
}

#[test]
fn each_request_counts_once_however_its_bytes_are_cut() {
    let cluster = Cluster::start("--threshold 1000", 1);
    let open = || Connection::open(&cluster.players[0]);
    let plain = post("/v1/acquire", "", r#"{"amount":1}"#);
    let chunked =
        "POST /v1/record HTTP/1.1\r\nhost: localhost\r\ntransfer-encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n";
    let large = post("/v1/acquire", "", &format!("{{{}}}", " ".repeat(5000)));
    let many_headers = post("/v1/acquire", &"x-filler: 1\r\n".repeat(40), "");
    for other in [chunked, &large, &many_headers] {
        let mut connection = open();
        connection.send(&[&plain.repeat(100), other, &plain].concat());
        (0..102).for_each(|_| assert_eq!(connection.status(), 200));
    }

    let mut connection = open();
    for byte in plain.split_inclusive(|_| true) {
        connection.send(byte);
    }
    assert_eq!(connection.status(), 200);
    let (start, rest) = plain.split_at(plain.len() - 3);
    connection.send(start);
    std::thread::sleep(Duration::from_millis(1200));
    assert_eq!(connection.send(rest).status(), 200);

    let mut connection = open();
    assert_eq!(connection.send(&post("/v1/acquire", "connection: close\r\n", "")).status(), 200);
    assert!(connection.has_ended());
    assert_eq!(cluster.total("default"), [3 * 102 + 3; 2]);
}

#[test]
fn a_request_of_doubtful_length_counts_nothing() {
    let cluster = Cluster::start("--threshold 10", 1);
    for length in ["2\r\ncontent-length: 0", "+2", "-2", "2, 3", "", "99999999999999999999"] {
        let request = format!("POST /v1/acquire HTTP/1.1\r\nhost: localhost\r\ncontent-length: {length}\r\n\r\n{{}}");
        assert_eq!(Connection::open(&cluster.players[0]).send(&request).status(), 400, "{length}");
    }
    assert_eq!(cluster.total("default"), [0; 2]);
}

#[test]
fn each_request_needs_the_token_and_a_connection_that_never_shows_it_is_closed() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("token");
    assert_eq!(run(&format!("token {}", path.display())).code, 0);
    let right = format!("authorization: Bearer {}\r\n", std::fs::read_to_string(&path).unwrap().trim());
    let mut cluster = Cluster::start_in(folder, "--threshold 10", 0, None);
    let player = cluster.add_player(None, &format!("--client-token-file {}", path.display()));

    let trusted = [("", 401), ("authorization: Bearer wrong\r\n", 401), (&right, 200)].map(|(next, status)| {
        let mut connection = Connection::open(player);
        assert_eq!(connection.send(&post("/v1/acquire", &right, "")).status(), 200);
        assert_eq!(connection.send(&post("/v1/acquire", next, "")).status(), status);
        connection
    });
    let (mut silent, mut stranger) = (Connection::open(player), Connection::open(player));
    assert_eq!(stranger.send("GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n").status(), 200);
    assert!(silent.has_ended() && stranger.has_ended());
    for mut connection in trusted {
        assert_eq!(connection.send(&post("/v1/acquire", &right, "")).status(), 200);
    }
    assert_eq!(cluster.total("default"), [7; 2]);
}
