//! Reads JSON Lines.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::error::Category;
use serde_json::value::RawValue;

use super::collector::Collector;
use super::columns::{self, Layout, Wanted};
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
    lines: &mut Lines,
    options: &ReadOptions,
    wanted: &Wanted,
    collector: &mut Collector,
) -> Result<(), ReadError> {
    let paths: Vec<_> = wanted.columns().map(|column| column.name).filter(|name| name.contains('.')).collect();
    let string_notation = options.decimal_mark.map_or(Notation::Unknown { commas_group: false }, Notation::Known);
    let mut latest = Latest::default();
    let mut line = Line::default();
    while lines.advance(&mut line)? {
        let position = Position::Line(line.number);
        let outcome = lines.decoding.text(&line.bytes).and_then(|text| {
            let object = parse(&text, &paths)?;
            let layout = latest.layout(&object.keys, wanted, options)?;
            collector.push(layout, &mut JsonRow { text: &text, object: &object, string_notation }, position)
        });
        collector.settle(outcome, position)?;
    }
    Ok(())
}

/// The line's object, with a key added for each path that leads to a value.
fn parse<'a>(text: &'a str, paths: &[&'a str]) -> Result<Object<'a>, Problem> {
    if text.trim_start().starts_with('[') {
        return Err(Problem::JsonArray);
    }
    let mut object: Object = serde_json::from_str(text).map_err(|error| malformed(text, &error))?;
    for &path in paths {
        if columns::find(&object.keys, path)?.is_none()
            && let Some(value) = descend(&object, path)?
        {
            object.keys.push(path.into());
            object.values.push(value);
        }
    }
    Ok(object)
}

/// Follows a dotted path. At each level the longest key wins, since keys may have dots too.
fn descend<'a>(object: &Object<'a>, path: &str) -> Result<Option<&'a RawValue>, Problem> {
    for (dot, _) in path.rmatch_indices('.') {
        let Some(index) = columns::find(&object.keys, &path[..dot])? else { continue };
        let Ok(inner) = serde_json::from_str::<Object>(object.values[index].get()) else { continue };
        let rest = &path[dot + 1..];
        let found = match columns::find(&inner.keys, rest)? {
            Some(index) => Some(inner.values[index]),
            None => descend(&inner, rest)?,
        };
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}

/// The layout of the latest line, which most lines share.
#[derive(Default)]
struct Latest {
    /// The keys, each followed by a byte that UTF-8 never has.
    keys: Vec<u8>,
    layout: Option<Layout>,
}

impl Latest {
    fn layout(&mut self, keys: &[Cow<str>], wanted: &Wanted, options: &ReadOptions) -> Result<&Layout, Problem> {
        let rest =
            keys.iter().try_fold(&self.keys[..], |rest, key| rest.strip_prefix(key.as_bytes())?.strip_prefix(b"\xff"));
        if rest != Some(&[]) {
            self.layout = None;
            self.keys.clear();
            for key in keys {
                self.keys.extend_from_slice(key.as_bytes());
                self.keys.push(0xff);
            }
        }
        let layout = match self.layout.take() {
            Some(layout) => layout,
            // JSON leaves out the key of an event with no player, where a table leaves the cell empty.
            None if options.deal.is_some() => wanted.locate_without_need_of_player(keys)?,
            None => wanted.locate(keys)?,
        };
        Ok(self.layout.insert(layout))
    }
}

struct JsonRow<'a> {
    text: &'a str,
    object: &'a Object<'a>,
    /// JSON fixes the decimal mark of its numbers, but not of numbers inside strings.
    string_notation: Notation,
}

impl<'a> Row<'a> for JsonRow<'a> {
    fn names(&self) -> &[impl AsRef<str>] {
        &self.object.keys
    }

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

    fn glance(&self, column: usize) -> Cow<'a, str> {
        self.object.values[column].get().trim_matches('"').into()
    }

    fn is_log(&self) -> bool {
        false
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
