//! Reads JSON Lines.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::error::Category;
use serde_json::value::RawValue;

use super::collector::Collector;
use super::columns::Wanted;
use super::error::{Position, Problem, Quoted, ReadError};
use super::lines::{Line, Lines};
use super::number::Notation;
use super::options::{DecimalMark, ReadOptions};

/// Whether a file's first lines are JSON, well formed or not, so that a mistake is reported in JSON's terms.
pub(super) fn is_start(head: &[Line]) -> bool {
    let Some(first) = head.first() else { return false };
    // Two marks, because a title such as `[export]` also starts with a bracket.
    let mut marks = first.bytes.iter().filter(|byte| !byte.is_ascii_whitespace());
    matches!((marks.next(), marks.next()), (Some(b'{'), None | Some(b'"' | b'}')) | (Some(b'['), None | Some(b'{')))
        || head.iter().any(|line| serde_json::from_slice::<Object>(&line.bytes).is_ok())
}

pub(super) fn read(
    mut lines: Lines,
    options: &ReadOptions,
    wanted: &Wanted,
    collector: &mut Collector,
) -> Result<(), ReadError> {
    let mut line = Line::default();
    while lines.advance(&mut line)? {
        let text = lines.decoding.text(&line.bytes);
        text.and_then(|text| collect(&text, Position::Line(line.number), options, wanted, collector))
            .map_err(|problem| lines.place.line(line.number).error(problem))?;
    }
    Ok(())
}

fn collect(
    text: &str,
    position: Position,
    options: &ReadOptions,
    wanted: &Wanted,
    collector: &mut Collector,
) -> Result<(), Problem> {
    if text.trim_start().starts_with('[') {
        return Err(Problem::JsonArray);
    }
    let object: Object = serde_json::from_str(text).map_err(|error| malformed(text, &error))?;
    let columns = wanted.locate(&object.keys)?;
    collector.declare(columns, position)?;
    let values = columns.try_map(|index, what| {
        let value = object.values[index].get();
        match value.as_bytes() {
            b"null" | b"\"\"" => Err(Problem::MissingValue { what, row: Quoted::new(text) }),
            [b'{' | b'[', ..] => Err(Problem::NestedValue(what, Quoted::new(value))),
            [b'"', ..] => serde_json::from_str(value).map(|Text(text)| text).map_err(|error| malformed(value, &error)),
            _ => Ok(value.into()),
        }
    })?;
    // JSON fixes the decimal mark of its numbers, but not of numbers inside strings.
    let amount_is_string = columns.amount.is_some_and(|index| object.values[index].get().starts_with('"'));
    let notation = match amount_is_string {
        true => options.decimal_mark.map_or(Notation::Unknown { commas_group: false }, Notation::Known),
        false => Notation::Known(DecimalMark::Point),
    };
    collector.push(&values, notation, position)
}

/// The parser's own message is left out: it quotes input at any length, and calls every line "line 1".
fn malformed(text: &str, error: &serde_json::Error) -> Problem {
    let cause = match error.classify() {
        Category::Eof => "it ends early".to_owned(),
        Category::Data => "it is another kind of value".to_owned(),
        Category::Syntax | Category::Io => format!("bad syntax at column {}", error.column()),
    };
    Problem::NotAnObject(Quoted::new(text), cause)
}

/// A string that is borrowed from the line unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Values stay as written, because a float would round large amounts and times, and a map would hide repeated keys.
#[derive(Default)]
struct Object<'a> {
    keys: Vec<Cow<'a, str>>,
    values: Vec<&'a RawValue>,
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object::default())
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some((Text(key), value)) = entries.next_entry()? {
            self.keys.push(key);
            self.values.push(value);
        }
        Ok(self)
    }
}
