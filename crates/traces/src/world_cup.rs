//! Reads the binary access logs of the 1998 World Cup web site.
//!
//! A file is a run of big-endian records. The first four bytes of each are seconds since the epoch, and the last is the
//! server, which is the player.

use std::io::{BufReader, Read};
use std::ops::Range;

use super::collector::Collector;
use super::columns::{Layout, Wanted};
use super::error::{Place, Position, Problem, Quoted, ReadError};
use super::source::{Source, is_text, read_failure};

const RECORD_BYTES: usize = 20;
const SECONDS_OF_1998: Range<u32> = 883_612_800..915_148_800;

/// The format has no signature, but text has no zero bytes and other data does not spell a day of 1998 in every record.
pub(super) fn is_start(head: &[u8]) -> bool {
    let (records, _) = head.as_chunks();
    records.first().is_some_and(|first| first.contains(&0))
        && records.iter().all(|record| SECONDS_OF_1998.contains(&seconds(record)))
}

pub(super) fn read(source: Source, place: &Place, wanted: &Wanted, collector: &mut Collector) -> Result<(), ReadError> {
    check(source.head(), wanted).map_err(|problem| place.error(problem))?;
    let layout = Layout { player: Some(0), times: vec![0], ..Layout::default() };
    collector.declare(&layout, Position::WholeFile).map_err(|problem| place.error(problem))?;

    let names: Vec<String> = (0..=u8::MAX).map(|server| server.to_string()).collect();
    let mut input = BufReader::new(source.bytes());
    let mut bytes = Vec::with_capacity(RECORD_BYTES);
    for position in (1..).map(Position::Record) {
        let fail = |problem| place.at(position).error(problem);
        bytes.clear();
        input.by_ref().take(RECORD_BYTES as u64).read_to_end(&mut bytes).map_err(read_failure).map_err(fail)?;
        if bytes.is_empty() {
            break;
        }
        let record = bytes.first_chunk().ok_or_else(|| fail(Problem::ShortRecord(bytes.len())))?;
        let server = &names[usize::from(record[RECORD_BYTES - 1])];
        collector.push_unit(server, seconds(record)).map_err(fail)?;
    }
    Ok(())
}

fn check(head: &[u8], wanted: &Wanted) -> Result<(), Problem> {
    // Any twenty bytes make a record, so text would otherwise be read as nonsense.
    if !head.is_empty() && is_text(head) {
        return Err(Problem::NotWorldCup);
    }
    let unknown = [
        Some(&wanted.player).filter(|column| !column.resembles("player") && !column.resembles("server")),
        wanted.times.iter().find(|column| !column.resembles("time")),
        wanted.amounts.first(),
    ];
    match unknown.into_iter().flatten().next() {
        Some(column) => Err(Problem::FixedColumns(Quoted::new(column.name), column.flag)),
        None => Ok(()),
    }
}

fn seconds(record: &[u8; RECORD_BYTES]) -> u32 {
    u32::from_be_bytes([record[0], record[1], record[2], record[3]])
}
