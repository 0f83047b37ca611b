use crate::{assert_noted, assert_refused, events, notes, order, read, read_files};

const COMBINED: &str = r#"203.0.113.9 - ann lee [05/Jun/2025:09:00:03 +0200] "PUT /a\" b HTTP/1.1" 201 7 "-" "x \"y\" \\"
::1 - - [05/Jun/2025:07:00:01 +0000] "-" 408 -
203.0.113.5, 10.0.0.1 - - [05/Jun/2025:07:00:02 +0000] "GET /"odd" path" 200 30 "-" "a,b;c" "edge 1" 0.004
"#;
const ENVOY: &str = r#"[2025-06-05T07:00:02.000Z] "GET /a HTTP/1.1" 200 - 1 20 3 4 "203.0.113.5,10.0.0.1" "a "b" c\" "id" "shop.test" "10.1.0.1:80"
[2025-06-05T07:00:01.000Z] "GET /b HTTP/2" 200 - via_upstream - "-" 5 60 7 8 "-" "go" "id" "cart:9080" "10.1.0.2:80" inbound|80|| 127.0.0.6:1 10.1.0.2:80 10.2.0.9:5511 - default
[2025-06-05T07:00:03.000Z] "- - -" 0 UF,URX "-" "TLS error: 1 2" 9 100 11 - "-" "-" "-" "-" "10.1.0.3:443" out - 10.1.0.3:443 [fd00::7]:40 - -
"#;
const ALB: &str = r#"h2 2025-06-05T07:00:02.000000Z app/x/1 203.0.113.5:4000 10.1.0.1:80 0.1 0.1 0.1 200 200 1 20 "GET https://a.test:443/ HTTP/2.0" "a b" C TLSv1.3 arn "Root=1" "a.test" "-" 0 later fields
http 2025-06-05T07:00:01.000000Z app/x/1 fd00::7:4001 - -1 -1 -1 503 - 3 40 "GET http://b.test:80/ HTTP/1.1" "-" - - - "-" "-" "-"
2025-06-05T07:00:03.000000Z classic 203.0.113.5:4002 10.1.0.2:80 0.1 0.1 0.1 200 200 5 60 "GET http://c.test:80/ HTTP/1.1" "-" - -
"#;
const BY_CLIENT: &str = "--player-column client --amount-column bytes";

#[test]
fn access_logs_are_read_in_their_common_and_combined_forms() {
    assert_eq!(events(read(COMBINED, BY_CLIENT)), "::1=0 203.0.113.5=30 203.0.113.9=7");
    assert_eq!(order(read(COMBINED, "--format access-log --player-column status")), "408 200 201");
    assert_eq!(order(read(COMBINED, "--player-column user --skip-incomplete")), "ann lee");
    assert_eq!(order(read(COMBINED, "--player-column extra1 --skip-incomplete")), "edge 1");
    assert_eq!(notes(read(COMBINED, BY_CLIENT)), "");
}

#[test]
fn a_virtual_host_comes_before_the_client_or_in_its_place() {
    let log = |front: &str| format!("{front} [05/Jun/2025:07:00:01 +0000] \"GET / HTTP/1.1\" 200 1\n");
    for front in ["a.test 10.0.0.1 - -", "a.test:443 10.0.0.1 - ann lee", "a.test 10.0.0.1 ident ann"] {
        assert_eq!(order(read(log(front), "--player-column host")), "a.test");
        assert_eq!(order(read(log(front), "--player-column client")), "10.0.0.1");
    }
    assert_noted(read(log("a.test - -"), "--player-column host"), "a.test", &["first field"]);
    assert_refused(read(log("10.0.0.1 - -"), "--player-column host"), &["line 1", "\"host\""]);
    assert_refused(
        read(log("Jun 5 07:00:01 web nginx: 10.0.0.1 - -"), "--format access-log --player-column client"),
        &["line 1", "access log"],
    );
}

#[test]
fn envoy_logs_are_read_with_or_without_the_fields_of_istio() {
    assert_eq!(events(read(ENVOY, BY_CLIENT)), "10.2.0.9=60 203.0.113.5=20 fd00::7=100");
    assert_eq!(order(read(ENVOY, "--format envoy --player-column upstream")), "10.1.0.2:80 10.1.0.1:80 10.1.0.3:443");
    assert_noted(read(ENVOY, "--player-column host --skip-incomplete"), "cart:9080 shop.test", &["1 row", "line 3"]);
}

#[test]
fn load_balancer_logs_name_clients_without_their_ports() {
    assert_eq!(events(read(ALB, BY_CLIENT)), "fd00::7=40 203.0.113.5=20 203.0.113.5=60");
    assert_eq!(order(read(ALB, "--format alb --player-column host")), "b.test a.test c.test");
    assert_refused(read(ALB, "--player-column upstream"), &["line 2", "\"upstream\"", "--skip-incomplete"]);
}

#[test]
fn logs_of_different_kinds_merge_and_lose_no_first_line() {
    let files = [("e.log", ENVOY.as_bytes()), ("l.log", ALB.as_bytes()), ("n.log", COMBINED.as_bytes())];
    assert_eq!(order(read_files(&files, "")), "e l n e l n e l n");
}

#[test]
fn other_lines_in_a_log_are_refused_or_counted() {
    let log = format!("starting, please wait\n{ENVOY}[2025-06-05T07:00:04.000Z] \"GET /cut");
    assert_refused(read(&log, BY_CLIENT), &["line 1", "Envoy", "--skip-incomplete"]);
    assert_noted(read(&log, "--player-column status --skip-incomplete"), "200 200 0", &["2 rows", "line 1"]);
}

#[test]
fn a_table_that_quotes_a_log_is_a_table() {
    assert_eq!(order(read("player;line\na;::1 - - [05/Jun/2025:07:00:01 +0000] \"-\" 408 -\n", "")), "a");
    let export = b"timestamp;line\n1;::1 - - [05/Jun/2025:07:00:01 +0000] \"-\" 408 -\n";
    assert_eq!(order(read_files(&[("a", export), ("b", export)], "")), "a b");
    assert_eq!(order(read("#Fields: who and when\nplayer,time\na,1\n", "")), "a");
}

#[test]
fn w3c_rows_follow_the_latest_fields_line() {
    let log = "#Software: IIS\n#Fields: date time c-ip cs(User-Agent) sc-bytes\n2025-06-06 00:00:01 a \"odd+agent 5\n\
               #Fields: sc-bytes time date cs(User-Agent) c-ip\n7 23:00:00 2025-06-05 \"two words\" b\n";
    assert_eq!(events(read(log, BY_CLIENT)), "b=7 a=5");
    assert_eq!(notes(read(log, "--player-column c-ip --time-column date --time-column time")), "");
    assert_refused(read(format!("{log}1 23:00:00\n"), BY_CLIENT), &["line 6", "2 values", "--skip-incomplete"]);
    assert_refused(read("1 2\n", "--format w3c"), &["line 1", "#Fields"]);
}

#[test]
fn w3c_times_are_in_utc_and_may_take_their_day_from_the_date_line() {
    let front = "#Version: 1.0\n#Fields: date time cs(Host) sc-bytes\n2025-06-05\t07:00:02\ta.test\t-\n";
    let files = [("edge", front.as_bytes()), ("web", COMBINED.as_bytes())];
    assert_eq!(order(read_files(&files, "--time-zone Asia/Tokyo")), "web edge web web");
    assert_noted(read(front, "--player-column host --amount-column bytes"), "a.test", &["counts as 0"]);
    let days = "#Date: 2025-06-06 00:00:00\n#Fields: time c-ip\n01:00:00 a\n#Date: 05-Jun-2025 00:00:00\n02:00:00 b\n";
    assert_noted(read(days, "--player-column client"), "b a", &["#Date"]);
}

#[test]
fn no_cut_of_a_log_causes_a_panic_or_an_unsafe_message() {
    let options = crate::options("--player-column client --amount-column bytes");
    for log in [COMBINED, ENVOY, ALB] {
        for length in 0..log.len() {
            if let Err(error) = tallyline_traces::read_bytes(&log.as_bytes()[..length], &options) {
                assert_refused(Err(error), &["input"]);
            }
        }
    }
}
