use std::num::NonZeroU32;

use tallyline_traces::{self as trace, Deal, ReadError, ReadOptions, Trace};

use crate::{assert_noted, assert_refused, events, options, order, read, read_files};

fn deal(text: &str, flags: &str, players: u32, seed: u64) -> Result<Trace, ReadError> {
    let deal = Some(Deal { players: NonZeroU32::new(players).unwrap(), seed });
    trace::read_bytes(text.as_bytes(), &ReadOptions { deal, ..options(flags) })
}

#[test]
fn a_path_leads_into_json_and_a_key_with_a_dot_wins() {
    let text = r#"{"a": {"b": {"c": "deep"}}}
        {"a": {"b": {"c": "deep"}, "b.c": "inner"}}
        {"a": {"b": {"c": "deep"}}, "a.b.c": "outer"}"#;
    assert_eq!(order(read(text, "--player-column a.b.c")), "deep inner outer");
    assert_refused(read(r#"{"a": 1}"#, "--player-column a.b"), &["line 1", "\"a.b\"", "--skip-incomplete"]);
}

#[test]
fn amounts_are_added() {
    let flags = "--amount-column in --amount-column out";
    assert_eq!(events(read("player,in,out\na,2,3\nb,0,1\n", flags)), "a=5 b=1");
    assert_refused(read(format!("player,in,out\na,{},1\n", i64::MAX), flags), &["line 2", "add up"]);
}

#[test]
fn times_are_joined_in_either_order() {
    let text = "player,day,clock\na,2025-06-06,01:00\nb,2025-06-05 00:00:00,02:00\n";
    assert_eq!(order(read(text, "--time-column day --time-column clock")), "b a");
    assert_eq!(order(read(text, "--time-column clock --time-column day")), "b a");
    assert_noted(read(text, "--time-column clock"), "a b", &["one day"]);
}

#[test]
fn a_date_completes_only_a_time_of_day() {
    assert_noted(
        read("player,DATE,time\na,6/14/2025,1:00 AM\nb,6/13/2025,2:00 PM\n", ""),
        "b a",
        &["\"DATE\"", "joined"],
    );
    assert_eq!(order(read("player,date,time\na,2025-06-05,01:00Z\nb,2025-06-05,02:00+03:00\n", "")), "b a");
    assert_eq!(order(read("player,date,time\na,x,2025-06-06T00:00Z\nb,y,2025-06-05T00:00Z\n", "")), "b a");
}

#[test]
fn incomplete_rows_are_skipped_on_request_and_leave_no_player() {
    let text = "time,player,n\n1,a,1\n,b,1\n3,,1\n4,c\n5,d,2\n";
    assert_refused(read(text, "--amount-column n"), &["line 3", "--skip-incomplete"]);
    assert_noted(read(text, "--amount-column n --skip-incomplete"), "a d", &["3 rows", "line 3"]);
    assert_eq!(read(text, "--amount-column n --skip-incomplete").unwrap().players(), ["a", "d"]);
    assert_refused(read("time,player\nsoon,a\n", "--skip-incomplete"), &["line 2", "soon"]);
    assert_refused(read("{\"who\": 1}\n", "--skip-incomplete"), &["\"who\"", "no events"]);
}

#[test]
fn a_json_line_without_a_default_column_is_incomplete() {
    let text = b"{\"time\": 1, \"player\": \"a\"}\n{\"player\": \"b\"}\n{\"time\": 2}\n";
    let files = [("one", &text[..]), ("two", text)];
    assert_refused(read_files(&files, ""), &["one, line 2", "no time", "--skip-incomplete"]);
    assert_noted(read_files(&files, "--skip-incomplete"), "a a", &["4 rows"]);
}

#[test]
fn events_are_dealt_evenly_by_the_seed() {
    let text = format!("time\n{}", "1\n".repeat(4000));
    let totals = deal(&text, "", 4, 1).unwrap().totals();
    assert!(totals.len() == 4 && totals.iter().all(|total| (900..1100).contains(total)), "{totals:?}");
    assert_eq!(deal(&text, "", 4, 1).unwrap(), deal(&text, "", 4, 1).unwrap());
    assert_ne!(deal(&text, "", 4, 1).unwrap(), deal(&text, "", 4, 2).unwrap());
    assert_eq!(deal("time\n1\n", "", 3, 1).unwrap().players(), ["p1", "p2", "p3"]);
}

#[test]
fn an_event_that_names_its_player_is_not_dealt() {
    assert_noted(deal("time,player\n1,a\n2,\n", "", 1, 1), "a p1", &["line 3", "dealt"]);
    assert_noted(deal("{\"who\": \"a\"}\n{}\n", "--player-column who", 1, 1), "a p1", &["line 2", "dealt"]);
    assert_noted(deal("player\na\n", "", 5, 1), "a", &["--players is ignored"]);
}
