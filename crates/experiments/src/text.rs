//! Keeps users' text from becoming markup, a formula or a path, and writes numbers for people.

use std::path::{Path, PathBuf};

/// Without the characters that a terminal obeys or XML forbids.
pub(super) fn printable(text: &str) -> String {
    text.replace(|character: char| character.is_control() || matches!(character, '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
}

/// For the content or a quoted attribute of an HTML or SVG element.
pub(super) fn markup(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// For a field of a CSV file. A spreadsheet runs what starts like a formula, quoted or not, unless `'` precedes it.
pub(super) fn csv_field(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    let field = format!("{guard}{}", printable(text));
    if field.contains([',', ';', '"']) { format!("\"{}\"", field.replace('"', "\"\"")) } else { field }
}

/// A numbered file name that is safe on any system. The number keeps apart the names that simplify alike.
pub(super) fn file_stem(kind: &str, number: usize, name: &str) -> String {
    let words = name.split(|character: char| !character.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut stem = words.fold(format!("{kind}-{number}"), |stem, word| stem + "-" + &word.to_ascii_lowercase());
    stem.truncate(64);
    stem
}

/// What to call the file at `path`: its own name, or the whole path if one of the `others` has that name too.
pub(super) fn name_of(path: &Path, others: &[PathBuf]) -> String {
    if path == Path::new("-") {
        return "standard input".to_owned();
    }
    let is_shared = others.iter().any(|other| other != path && other.file_name() == path.file_name());
    printable(&path.file_name().filter(|_| !is_shared).unwrap_or(path.as_os_str()).to_string_lossy())
}

/// At most `characters` long. The middle goes, since similar names differ at one end or the other.
pub(super) fn shortened(text: &str, characters: usize) -> String {
    let (length, kept) = (text.chars().count(), (characters - 1) / 2);
    if length <= characters {
        return text.to_owned();
    }
    text.chars().take(kept).chain(['…']).chain(text.chars().skip(length - kept)).collect()
}

/// Such as 1,048,576.
pub(super) fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

/// Such as 2²⁰.
pub(super) fn power(base: u32, exponent: i32) -> String {
    const DIGITS: [char; 10] = ['⁰', '¹', '²', '³', '⁴', '⁵', '⁶', '⁷', '⁸', '⁹'];
    let raise = |character: char| character.to_digit(10).map_or('⁻', |digit| DIGITS[digit as usize]);
    base.to_string().chars().chain(exponent.to_string().chars().map(raise)).collect()
}

/// Such as "1 seed" or "30 seeds".
pub(super) fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}
