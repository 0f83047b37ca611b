use tallyline_traces::{ReadError, Trace};

use crate::{assert_refused, order, read, read_files};

/// Reads the times as those of the players 0, 1, 2 and so on.
fn read_times(times: &[&str], flags: &str) -> Result<Trace, ReadError> {
    let rows: String = times.iter().enumerate().map(|(player, time)| format!("{player};{time}\n")).collect();
    read(format!("player;time\n{rows}"), flags)
}

#[test]
fn every_spelling_is_the_same_instant() {
    let instant = "2024-03-15T14:05:00Z";
    for spelling in [
        "2024-03-15 14:05",
        "2024-03-15t14:05:00.0000000000z",
        "2024-03-15 14:05:00,000 UTC",
        "2024-03-15T19:35:00+05:30",
        "2024-03-15T15:05:00+01:00[Europe/Paris]",
        "2024-03-15 09:05:00-05",
        "2024-03-15 10:05:00 -0400 EDT",
        "20240315T140500Z",
        "2024/3/15 14:05:00",
        "3/15/2024 2:05:00 PM",
        "3/15/24 2:05\u{202f}p.m.",
        "15/03/2024 14:05",
        "15.03.2024 14.05.00",
        "15-Mar-24 14:05",
        "March 15th, 2024 at 2:05pm",
        "Fri, 15 Mar 2024 07:05:00 PDT",
        "Fri Mar 15 14:05:00 2024",
        "Fri Mar 15 14:05:00 +0000 2024",
        "Fri Mar 15 2024 15:05:00 GMT+0100 (Central European Standard Time)",
        "[15/Mar/2024:07:05:00 -0700]",
        "1710511500",
        "1710511500,000",
        "1.7105115e9",
        "1710511500000",
        "1710511500000000",
        "1710511500000000000",
    ] {
        // Only a tie leaves a row between two equal ones.
        assert_eq!(order(read_times(&[instant, spelling, instant], "")), "0 1 2", "{spelling}");
    }
}

#[test]
fn the_edges_of_the_clock_are_in_order() {
    assert_eq!(order(read_times(&["1:00 PM", "12:30 PM", "1:00 AM", "12:30 AM"], "")), "3 2 1 0");
    let times = ["2016-12-31T24:00:00", "2016-12-31T23:59:60", "2016-12-31T23:59:59.000000001", "2016-12-31T23:59:59"];
    assert_eq!(order(read_times(&times, "")), "3 2 1 0");
    assert_eq!(order(read_times(&["1970-01-02", "1969-12-31"], "")), "1 0");
}

#[test]
fn a_counter_keeps_one_unit_however_far_it_grows() {
    assert_eq!(order(read_times(&["20000000000000", "10000000000", "8000000000", "0.5", "-3"], "")), "4 3 2 1 0");
}

#[test]
fn one_date_settles_the_order_of_day_and_month() {
    assert_eq!(order(read_times(&["1/2/2024", "2/1/2024", "3/13/2024", "1/3/2024"], "")), "0 3 1 2");
    assert_eq!(order(read_times(&["1/2/2024", "2/1/2024", "13/3/2024", "1/3/2024"], "")), "1 0 3 2");
}

#[test]
fn doubtful_dates_stop_the_reader_only_if_the_order_depends_on_them() {
    assert_eq!(order(read_times(&["4/2/2024 1:00", "4/1/2024 9:00", "4/1/2024 8:00"], "")), "2 1 0");
    let times = ["1/2/2024", "2/1/2024"];
    assert_refused(read_times(&times, ""), &["line 2", "1/2/2024", "--date-order"]);
    assert_eq!(order(read_times(&times, "--date-order mdy")), "0 1");
    assert_eq!(order(read_times(&times, "--date-order dmy")), "1 0");
    assert_refused(read_times(&["1/3/2024", "2024-02-01"], ""), &["--date-order"]);
}

#[test]
fn a_file_follows_its_own_dates_before_those_of_other_files() {
    let doubtful = ("doubtful", &b"time\n1/3/2024\n"[..]);
    let (french, american) = (("fr", &b"time\n2/1/2024\n20/2/2024\n"[..]), ("us", &b"time\n2/1/2024\n2/21/2024\n"[..]));
    assert_eq!(order(read_files(&[doubtful, french], "")), "fr fr doubtful");
    assert_eq!(order(read_files(&[american, french], "")), "fr us fr us");
    assert_refused(read_files(&[doubtful, american, french], ""), &["doubtful, line 2", "--date-order"]);
}

#[test]
fn a_short_year_among_hyphens_needs_the_flag() {
    let times = ["24-01-20", "23-01-21"];
    assert_refused(read_times(&times, ""), &["--date-order ymd"]);
    assert_eq!(order(read_times(&times, "--date-order ymd")), "1 0");
}

#[test]
fn a_time_without_a_zone_among_zoned_ones_needs_the_flag() {
    let times = ["2024-07-01T12:00:00+02:00", "2024-07-01T11:00:00"];
    assert_refused(read_times(&times, ""), &["line 3", "--time-zone"]);
    assert_eq!(order(read_times(&times, "--time-zone Europe/Paris")), "1 0");
    assert_eq!(order(read_times(&times, "--time-zone -05:00")), "0 1");
}

#[test]
fn a_time_that_does_not_fit_is_refused_with_its_line() {
    for time in
        ["soon", "2023-02-29", "2024-01-01 25:00", "9999-01-01", "1e99", "Jan 5 10:00", "42", "9:30", "13/1/2024"]
    {
        assert_refused(read_times(&["1/13/2024", time], ""), &["line 3", time]);
    }
}
