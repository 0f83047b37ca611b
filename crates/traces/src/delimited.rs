//! Reads CSV and TSV.

use super::collector::Collector;
use super::columns::Wanted;
use super::decoding::Decoding;
use super::error::{Position, Problem, Quoted, ReadError};
use super::header::Header;
use super::lines::{Line, Lines};
use super::notes::Note;
use super::number::Notation;
use super::options::{Format, ReadOptions};
use super::record::{Progress, Record};
use super::row::CutLine;

/// How spreadsheets start a row of sums.
const SUMS: [&str; 5] = ["total", "total:", "totals", "grand total", "sum"];

pub(super) fn delimiters(options: &ReadOptions) -> &[u8] {
    match (&options.delimiter, options.format) {
        (Some(delimiter), _) => std::slice::from_ref(delimiter),
        (None, Some(Format::Tsv)) => b"\t",
        (None, _) => b",;\t|",
    }
}

pub(super) fn read(
    lines: &mut Lines,
    options: &ReadOptions,
    wanted: &Wanted,
    collector: &mut Collector,
) -> Result<(), ReadError> {
    let mut header = Header::read(lines, delimiters(options), wanted)?;
    for (line, note) in header.notes.drain(..) {
        collector.note(Position::Line(line), note);
    }
    collector
        .declare(&header.layout, Position::Line(header.line))
        .map_err(|problem| lines.place.line(header.line).error(problem))?;

    let mut record = Record::new(header.delimiter);
    let (mut line, mut continuation) = (Line::default(), Line::default());
    while lines.advance(&mut line)? {
        let mut progress = record.start(&line.bytes);
        while progress == Progress::Open && lines.advance(&mut continuation)? {
            progress = record.extend(&continuation.bytes);
            // Many programs that write TSV do not quote, so two stray quotes may enclose rows.
            let values = continuation.bytes.split(|&byte| byte == header.delimiter).count();
            if values > 1 && values == header.names.len() {
                collector.note(Position::Line(continuation.number), Note::QuotedRow(Quoted::new(&continuation.bytes)));
            }
        }
        let outcome = match progress {
            Progress::Complete => collect(&record, &line, &header, &mut lines.decoding, options, collector),
            Progress::Open | Progress::Runaway => Err(Problem::UnclosedQuote(Quoted::new(&line.bytes))),
        };
        collector.settle(outcome, Position::Line(line.number))?;
    }
    Ok(())
}

fn collect(
    record: &Record,
    line: &Line,
    header: &Header,
    decoding: &mut Decoding,
    options: &ReadOptions,
    collector: &mut Collector,
) -> Result<(), Problem> {
    let row = || Quoted::new(&line.bytes);
    let (found, expected) = (record.width(), header.names.len());
    if found == 0 {
        return Ok(());
    }
    if found > expected {
        return Err(Problem::ExtraValues { row: row(), found, expected });
    }
    // Files joined end to end repeat their header. With one column, nothing tells that from an event.
    if header.names.iter().enumerate().all(|(index, name)| decoding.lossy_text(record.value(index)) == *name) {
        if found == 1 {
            return Err(Problem::RepeatedHeader(row()));
        }
        collector.note(Position::Line(line.number), Note::RepeatedHeader);
        return Ok(());
    }
    if is_count_of_rows(&line.bytes) {
        collector.note(Position::Line(line.number), Note::Footer(row()));
        return Ok(());
    }
    if SUMS.iter().any(|word| record.value(0).eq_ignore_ascii_case(word.as_bytes())) {
        collector.note(Position::Line(line.number), Note::PossibleSum(row()));
    }
    // Programs that write decimal commas put something else between columns.
    let commas_group = header.delimiter == b',' && expected > 1;
    let notation = options.decimal_mark.map_or(Notation::Unknown { commas_group }, Notation::Known);
    let mut row = CutLine {
        line: &line.bytes,
        names: &header.names,
        is_log: false,
        bytes_of: |column| record.value(column),
        decoding,
        notation,
    };
    collector.push(&header.layout, &mut row, Position::Line(line.number))
}

/// Whether it is the line with which `psql` or `sqlcmd` ends a table.
fn is_count_of_rows(line: &[u8]) -> bool {
    line.trim_ascii().strip_prefix(b"(").is_some_and(|rest| {
        let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        digits > 0 && matches!(&rest[digits..], b" row)" | b" rows)" | b" row affected)" | b" rows affected)")
    })
}
