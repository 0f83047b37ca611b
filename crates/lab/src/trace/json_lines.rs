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
use super::row::{Cell, Row};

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
    let string_notation = options.decimal_mark.map_or(Notation::Unknown { commas_group: false }, Notation::Known);
    collector.push(columns, &mut JsonRow { text, object: &object, string_notation }, position)
}

struct JsonRow<'a> {
    text: &'a str,
    object: &'a Object<'a>,
    /// JSON fixes the decimal mark of its numbers, but not of numbers inside strings.
    string_notation: Notation,
}

impl<'a> Row<'a> for JsonRow<'a> {
    fn cell(&mut self, column: usize, role: &'static str) -> Result<Option<Cell<'a>>, Problem> {
        let value = self.object.values[column].get();
        match value.as_bytes() {
            b"null" | b"\"\"" => Ok(None),
            [b'{' | b'[', ..] => Err(Problem::NestedValue(role, Quoted::new(value))),
            [b'"', ..] => {
                let Text(text) = serde_json::from_str(value).map_err(|error| malformed(value, &error))?;
                Ok(Some(Cell { text, notation: self.string_notation }))
            }
            _ => Ok(Some(Cell { text: value.into(), notation: Notation::Known(DecimalMark::Point) })),
        }
    }

    fn quoted(&self) -> Quoted {
        Quoted::new(self.text)
    }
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
