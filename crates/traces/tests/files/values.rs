use tallyline_traces::{ReadError, Trace};

use crate::{assert_refused, order, read};

fn read_amount(delimiter: char, amount: &str, flags: &str) -> Result<Trace, ReadError> {
    read(format!("player{delimiter}n\na{delimiter}\"{amount}\"\n"), &format!("--amount-column n {flags}"))
}

#[test]
fn whole_numbers_may_be_spelt_in_many_ways() {
    for spelling in ["1500", "+1500", "1500.0", "1500,00", "1,500", "1 500", "1'500", "1.500,00", "1.500E+03"] {
        assert_eq!(read_amount(',', spelling, "").unwrap().totals(), [1500], "{spelling}");
    }
    assert_eq!(read_amount(',', "0", "").unwrap().totals(), [0]);
}

#[test]
fn other_amounts_are_refused() {
    for amount in ["-1", "1.5", "0,500", "9223372036854775808", "1e400", "1e-400", "NaN", "12,34,5", "."] {
        assert_refused(read_amount(',', amount, ""), &["line 2", amount, "whole number"]);
    }
}

#[test]
fn a_mark_that_may_be_decimal_needs_the_flag() {
    assert_refused(read_amount(',', "2.000", ""), &["2.000", "--decimal-mark"]);
    assert_refused(read_amount(';', "2,000", ""), &["2,000", "--decimal-mark"]);
    assert_eq!(read_amount(';', "2.000", "--decimal-mark point").unwrap().totals(), [2]);
    assert_eq!(read_amount(';', "2.000", "--decimal-mark comma").unwrap().totals(), [2000]);
}

#[test]
fn a_name_has_at_most_256_bytes_and_no_control_character() {
    let longest = "é".repeat(128);
    assert_eq!(order(read(format!("player\n{longest}"), "")), longest);
    assert_refused(read(format!("player\n{longest}x"), ""), &["line 2", "256", "…"]);
    assert_refused(read("player\n\"a\n\u{1b}b\"", ""), &["line 2", r"a\n\u{1b}b"]);
}

#[test]
fn a_long_shuffled_trace_keeps_each_amount_with_its_player() {
    let mut rows: Vec<_> =
        (0..20_000_u64).map(|row| (row * 7919 % 101, row % 300, row.pow(row as u32 / 4000))).collect();
    let text: String = rows.iter().map(|(time, player, amount)| format!("{time},p{player},{amount}\n")).collect();
    let trace = read(format!("time,player,n\n{text}"), "--amount-column n").unwrap();
    rows.sort_by_key(|&(time, _, _)| time);
    let events = trace.events().map(|event| (u64::from(event.player), event.amount));
    assert!(events.eq(rows.iter().map(|&(_, player, amount)| (player, amount))));
}
