use tallyline_traces::{self as trace, ReadOptions};

use crate::{assert_refused, order, read, read_files};

const MEBIBYTE: usize = 1 << 20;

#[test]
fn a_bad_row_is_reported_at_its_line_whatever_the_line_ends() {
    for end in ["\n", "\r\n", "\r"] {
        let text = "Title\n\ntime,player,note\n1,a,\"two\nlines\"\n\n2,,x\n".replace('\n', end);
        assert_refused(read(text, ""), &["trace, line 7", "\"2,,x\"", "no player"]);
    }
    assert_refused(read("player,time\na,1\nb\n", ""), &["line 3", "no time"]);
    assert_refused(read("time,player\n1,Smith, J\n", ""), &["line 2", "3 values", "quote"]);
}

#[test]
fn a_column_that_is_missing_or_double_is_named() {
    assert_refused(read("when;host\n1;a\n", ""), &["\"when\", \"host\"", "--player-column"]);
    assert_refused(read("player\na\n", "--time-column when"), &["--time-column"]);
    assert_refused(read("player\na\n", "--amount-column n"), &["--amount-column"]);
    assert_refused(read("player,player\na,b\n", ""), &["more than one"]);
}

#[test]
fn no_row_is_lost_as_a_title_or_a_header() {
    assert_refused(read("1,a\n2,b\ntime,player\n3,c\n", ""), &["line 2", "header"]);
    assert_refused(read_files(&[("a", b"1\n2\n"), ("b", b"3\n")], ""), &["a, line 1", "header"]);
    assert_refused(read("player\na\nplayer\n", ""), &["line 3", "header"]);
}

#[test]
fn stray_quotes_do_not_swallow_rows() {
    assert_refused(read("player,note\na,\"x\nb,y\n", ""), &["line 2", "quote"]);
    assert_refused(read("player,note\na,\"x\nb,y\nc,\"z\nd,w\n", ""), &["line 2", "quote"]);
    assert_refused(read(format!("player,note\na,\"x\n{}\"", "b,y\n".repeat(MEBIBYTE / 2)), ""), &["line 2", "1 MiB"]);
}

#[test]
fn a_line_may_have_one_mebibyte() {
    let with_line_of = |length: usize| format!("player,note\na,{}", "x".repeat(length - 2));
    assert_eq!(order(read(with_line_of(MEBIBYTE), "")), "a");
    assert_refused(read(with_line_of(MEBIBYTE + 1), ""), &["line 2", "1 MiB"]);
}

#[test]
fn bad_json_is_reported_at_its_line() {
    for (line, cause) in [
        (r#"{"player": "b""#, "ends early"),
        (r#"{"player": null}"#, "no player"),
        (r#"{"player": {}}"#, "an object"),
        (r#"{"name": "b"}"#, "--player-column"),
        (r#"{"player": "b", "time": 1}"#, "line 1"),
        (r#"{"player": "b", "player": "c"}"#, "more than one"),
    ] {
        assert_refused(read(format!("{{\"player\": \"a\"}}\n{line}\n"), ""), &["line 2", cause]);
    }
    assert_refused(read("// note\n{\"player\": \"a\"}", ""), &["line 1", "not a JSON object"]);
    assert_refused(read(r#"[{"player": "a"}]"#, ""), &["JSON array"]);
}

#[test]
fn a_damaged_name_does_not_become_another_player() {
    assert_refused(read(b"player\nZo\xc3\xab\nZo\xc3\n", ""), &["line 3", "UTF-8", "--encoding"]);
    assert_refused(read(b"player\nZo\xc3\nZo\xc3\xab\n", ""), &["line 3", "--encoding"]);
    assert_eq!(order(read(b"player,note\nZo\xc3\xab,\xff\n", "")), "Zoë");
}

#[test]
fn files_must_agree_on_their_columns_and_differ_in_their_stems() {
    let plain = ("a.csv", &b"time\n1\n"[..]);
    assert_refused(read_files(&[plain, ("b.csv", b"time,player\n1,x\n")], ""), &["b.csv", "a.csv", "\"player\""]);
    assert_refused(read_files(&[plain, ("b.csv", b"when\n1\n")], ""), &["b.csv", "a.csv", "\"time\""]);
    assert_refused(read_files(&[plain, ("a.tsv", b"time\n1\n")], ""), &["a.tsv", "rename"]);
    assert_refused(read_files(&[plain, ("b.csv", b"time\n1\n")], "--player-column host"), &["\"host\""]);
}

#[test]
fn what_is_no_trace_is_called_what_it_is() {
    assert_refused(read("", ""), &["no events"]);
    assert_refused(read("time,player\n", ""), &["no events"]);
    assert_refused(read(b"PK\x03\x04", ""), &["zip", "cut short"]);
    assert_refused(read([0; 100], ""), &["binary"]);
    assert_refused(
        trace::read(&["no\nsuch.csv".into()], &ReadOptions::default()),
        &[r"no\nsuch.csv", "cannot be read"],
    );
}

#[test]
fn no_change_of_one_byte_causes_a_panic() {
    let sample = b"time,player,n\n\"1/2/24 3:04:05.6 p.m. -07:00\",a,1.0e1\n";
    for index in 0..sample.len() {
        for byte in *b"\0\n\",:.-9e\xff" {
            let mut changed = *sample;
            changed[index] = byte;
            if let Err(error) = read(changed, "--amount-column n") {
                assert_refused(Err(error), &["trace"]);
            }
        }
    }
}
