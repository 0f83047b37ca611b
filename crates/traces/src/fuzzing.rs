//! The fuzz target for the readers. Any bytes are refused with one line, or make a trace that holds together.

use std::num::NonZeroU32;

use tallyline_protocol::{MAX_COUNT, Name};

use super::{DateOrder, Deal, DecimalMark, Format, ReadOptions, read_bytes};

/// Each bit of the first byte sets an option. Returns whether the rest is a trace.
pub fn read(input: &[u8]) -> bool {
    let Some((flags, bytes)) = input.split_first() else { return false };
    let bit = |place: u8| flags >> place & 1 == 1;
    let options = ReadOptions {
        keep_times: true,
        deal: NonZeroU32::new(3).filter(|_| bit(0)).map(|players| Deal { players, seed: 1 }),
        player_column: bit(1).then(|| "host".to_owned()),
        amount_columns: Vec::from_iter(bit(2).then(|| "bytes".to_owned())),
        skip_incomplete: bit(3),
        date_order: bit(4).then_some(DateOrder::DayFirst),
        decimal_mark: bit(5).then_some(DecimalMark::Comma),
        time_zone: bit(6).then(|| jiff::tz::TimeZone::get("Europe/Paris").expect("it is built in")),
        format: bit(7).then_some(Format::WorldCup),
        ..ReadOptions::default()
    };
    let assert_plain = |line: &String| assert!(!line.contains(char::is_control), "{line:?}");
    let Ok(trace) = read_bytes(bytes, &options).inspect_err(|error| assert_plain(&error.to_string())) else {
        return false;
    };
    trace.notes().iter().for_each(assert_plain);
    assert!(trace.players().iter().all(|player| Name::check(player).is_ok()));
    assert!(trace.events().all(|event| (event.player as usize) < trace.players().len() && event.amount <= MAX_COUNT));
    assert!(trace.times_us().is_sorted() && [0, trace.events().len()].contains(&trace.times_us().len()));
    true
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_kept_inputs_are_refused_or_hold_together() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fuzz/inputs/traces"));
        assert!(
            files.unwrap().filter(|file| super::read(&std::fs::read(file.as_ref().unwrap().path()).unwrap())).count()
                >= 9
        );
    }
}
