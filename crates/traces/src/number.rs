//! Reads numbers exactly, as programs and spreadsheets write them.

use super::error::{Problem, Quoted};
use super::options::DecimalMark;

pub(super) const BILLION: i128 = 1_000_000_000;
const GROUP_MARKS: [char; 8] = [',', '.', ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}', '_'];

/// What is known of the way in which a file writes numbers.
#[derive(Clone, Copy)]
pub(super) enum Notation {
    Known(DecimalMark),
    Unknown { commas_group: bool },
}

/// `digits` × 10^`exponent`.
#[derive(Clone, Copy)]
struct Decimal {
    digits: i128,
    exponent: i32,
}

impl Decimal {
    /// The value × 10^`shift`, rounded toward zero, and whether that is exact.
    fn scaled(self, shift: i32) -> Option<(i128, bool)> {
        let exponent = self.exponent + shift;
        match 10_i128.checked_pow(exponent.unsigned_abs()) {
            Some(power) if exponent < 0 => Some((self.digits / power, self.digits % power == 0)),
            None if exponent < 0 => Some((0, self.digits == 0)),
            power => Some((self.digits.checked_mul(power?)?, true)),
        }
    }
}

pub(super) fn amount(text: &str, notation: Notation) -> Result<u64, Problem> {
    let whole = |number: Decimal| match number.scaled(0)? {
        (value, true) => i64::try_from(value).ok().and_then(|value| u64::try_from(value).ok()),
        (_, false) => None,
    };
    match readings(text, notation) {
        (Some(_), Some(_)) => Err(Problem::AmbiguousAmount(Quoted::new(text))),
        (first, second) => first.or(second).and_then(whole).ok_or_else(|| Problem::BadAmount(Quoted::new(text))),
    }
}

/// Whether the number is read with thousands only because commas also separate the file's columns.
pub(super) fn assumes_thousands(text: &str, notation: Notation) -> bool {
    matches!(notation, Notation::Unknown { commas_group: true })
        && text.contains(',')
        && matches!(readings(text, Notation::Unknown { commas_group: false }), (Some(_), Some(_)))
}

/// The number in billionths. A lone mark is taken for a decimal one, since times often have three decimals.
pub(super) fn billionths(text: &str, notation: Notation) -> Option<i128> {
    let (point, comma) = readings(text, notation);
    let number = if text.contains('.') { point.or(comma) } else { comma.or(point) };
    number?.scaled(9).map(|(value, _)| value)
}

/// The number if its decimal mark is a point, and if it is a comma. Both are present only where they may differ.
fn readings(text: &str, notation: Notation) -> (Option<Decimal>, Option<Decimal>) {
    if let Ok(integer) = text.parse::<i64>() {
        return (Some(Decimal { digits: integer.into(), exponent: 0 }), None);
    }
    match notation {
        Notation::Known(DecimalMark::Point) => (parse(text, '.'), None),
        Notation::Known(DecimalMark::Comma) => (None, parse(text, ',')),
        Notation::Unknown { commas_group } => {
            let point = parse(text, '.');
            let may_differ = text.contains('.') || (text.contains(',') && !commas_group);
            (point, if may_differ || point.is_none() { parse(text, ',') } else { None })
        }
    }
}

fn parse(text: &str, decimal_mark: char) -> Option<Decimal> {
    let (text, exponent) = match text.split_once(['e', 'E']) {
        // Scientific notation has no thousands, so 1.500E+03 means one thing.
        Some((text, _)) if text.contains(|mark| mark != decimal_mark && GROUP_MARKS.contains(&mark)) => return None,
        Some((text, exponent)) => (text, exponent.parse::<i16>().ok()?),
        None => (text, 0),
    };
    let (sign, text) = text.strip_prefix('-').map_or((1, text.strip_prefix('+').unwrap_or(text)), |text| (-1, text));
    let (whole, fraction) = text.split_once(decimal_mark).unwrap_or((text, ""));
    if (whole.is_empty() && fraction.is_empty()) || !is_well_grouped(whole) {
        return None;
    }
    let fraction = fraction.trim_end_matches('0');
    let mut characters = whole.chars().filter(|character| !GROUP_MARKS.contains(character)).chain(fraction.chars());
    let digits =
        characters.try_fold(0_i128, |value, digit| value.checked_mul(10)?.checked_add(digit.to_digit(10)?.into()))?;
    Some(Decimal { digits: sign * digits, exponent: i32::from(exponent) - i32::try_from(fraction.len()).ok()? })
}

/// Strict, so that a date such as 1.2.2024 or a fraction such as 0,125 is not taken for thousands.
fn is_well_grouped(whole: &str) -> bool {
    let Some(mark) = whole.chars().find(|character| !character.is_ascii_digit()) else { return true };
    let mut groups = whole.split(mark);
    GROUP_MARKS.contains(&mark)
        && groups.next().is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit()))
}
