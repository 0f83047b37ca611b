//! Gives one written time its meaning, or both of its meanings.

use jiff::civil::{Date, Time};
use jiff::tz::{Offset, TimeZone};

use super::calendar::{Clock, Digits, Parts};
use super::error::{Problem, Quoted};
use super::number::{self, BILLION, Notation};
use super::options::{DateOrder, ReadOptions};

/// Just under what 64 bits of nanoseconds hold. A larger number must be in a finer unit.
const MAX_SECONDS: i128 = 9_000_000_000;

/// Every time is in nanoseconds: since the epoch if it has a date, and else since midnight.
pub(super) enum Reading {
    /// A bare number, taken as seconds / 1000^`scale` by its size.
    Number {
        nanoseconds: i64,
        scale: u32,
    },
    TimeOfDay(i64),
    Dated {
        instant: Instant,
        offset_seconds: Option<i32>,
    },
}

pub(super) enum Instant {
    Certain(i64),
    /// Only one order makes a date of it, which says something about the rest of the file.
    Only(DateOrder, i64),
    Either {
        month_first: i64,
        day_first: i64,
    },
}

/// Whether the text is a time or a number, and so unlikely to be a column's name.
pub(super) fn is_readable(text: &str) -> bool {
    !matches!(read(text, Notation::Unknown { commas_group: false }, &ReadOptions::default()), Err(Problem::BadTime(_)))
}

/// Whether the text is plainly a point in time: a date, a time of day, or a number that means a time from 2001 to 2039.
pub(super) fn is_moment(text: &str) -> bool {
    match read(text.trim(), Notation::Unknown { commas_group: false }, &ReadOptions::default()) {
        Ok(Reading::Number { nanoseconds, .. }) => {
            (1_000_000_000..2_200_000_000).contains(&(nanoseconds / BILLION as i64))
        }
        // An address or a version may spell a date with points and a short year.
        Ok(_) => text.contains([':', '-', '/', ' ']) || text.split('.').any(|part| part.len() >= 4),
        Err(problem) => matches!(problem, Problem::AmbiguousYear(_)),
    }
}

/// Whether the text is a clock's time with no date, perhaps with a zone.
pub(super) fn is_time_of_day(text: &str) -> bool {
    let text = text.trim_start();
    let clock = text.split(['+', '-']).next().unwrap_or(text);
    text.bytes().take(3).any(|byte| byte == b':')
        && Parts::scan(clock).is_some_and(|parts| parts.clock.is_some() && parts.numbers().is_empty())
}

pub(super) fn read(text: &str, notation: Notation, options: &ReadOptions) -> Result<Reading, Problem> {
    let refuse = |problem: fn(Quoted) -> Problem| problem(Quoted::new(text));
    if !text.contains(':')
        && let Some(billionths) = number::billionths(text, notation)
    {
        return scaled(billionths).ok_or_else(|| refuse(Problem::ImpossibleTime));
    }
    let parts = Parts::scan(text).ok_or_else(|| refuse(Problem::BadTime))?;
    if let ([], None, None, Some(clock)) = (parts.numbers(), parts.named_month, parts.offset_seconds, parts.clock) {
        return since_midnight(clock).map(Reading::TimeOfDay).ok_or_else(|| refuse(Problem::ImpossibleTime));
    }
    let instant = instant(&parts, options).map_err(refuse)?;
    Ok(Reading::Dated { instant, offset_seconds: parts.offset_seconds })
}

/// Whether the zone's clocks showed this instant's time twice.
pub(super) fn is_repeated(nanoseconds: i64, zone: &TimeZone) -> bool {
    let instant = jiff::Timestamp::from_nanosecond(nanoseconds.into());
    instant.is_ok_and(|instant| zone.to_ambiguous_timestamp(zone.to_datetime(instant)).is_ambiguous())
}

fn scaled(billionths: i128) -> Option<Reading> {
    let fits = |scale: &u32| billionths.abs() < MAX_SECONDS * BILLION * 1000_i128.pow(*scale);
    let scale = (0..3).find(fits).unwrap_or(3);
    Some(Reading::Number { nanoseconds: i64::try_from(billionths / 1000_i128.pow(scale)).ok()?, scale })
}

fn instant(parts: &Parts, options: &ReadOptions) -> Result<Instant, fn(Quoted) -> Problem> {
    let on = |year, month, day| since_epoch(year, month, day, parts, options.time_zone.as_ref());
    let order = options.date_order;
    let year_leads =
        |first: Digits, last: Digits| first.count == 4 || (last.count < 4 && order == Some(DateOrder::YearFirst));
    let certain = match (parts.numbers(), parts.named_month) {
        (&[year, day], Some(month)) if year_leads(year, day) => on(year, month, day.value),
        (&[day, year], Some(month)) => on(year, month, day.value),
        (&[year, month, day], None) if year_leads(year, day) => on(year, month.value, day.value),
        (&[first, second, year], None) => {
            let month_first = || on(year, first.value, second.value);
            let day_first = || on(year, second.value, first.value);
            match order {
                Some(DateOrder::MonthFirst) => month_first(),
                Some(DateOrder::DayFirst) => day_first(),
                Some(DateOrder::YearFirst) => None,
                // 24-01-31 is as likely a short ISO date as a day in 2031.
                None if parts.hyphenated && year.count == 2 => return Err(Problem::AmbiguousYear),
                None => match (month_first(), day_first()) {
                    (Some(month_first), Some(day_first)) => return Ok(Instant::Either { month_first, day_first }),
                    (Some(instant), None) => return Ok(Instant::Only(DateOrder::MonthFirst, instant)),
                    (None, Some(instant)) => return Ok(Instant::Only(DateOrder::DayFirst, instant)),
                    (None, None) => None,
                },
            }
        }
        _ => return Err(Problem::BadTime),
    };
    certain.map(Instant::Certain).ok_or(Problem::ImpossibleTime)
}

fn since_epoch(year: Digits, month: i32, day: i32, parts: &Parts, zone: Option<&TimeZone>) -> Option<i64> {
    let year = match (year.count, year.value) {
        (4, year @ 1678..=2261) => year,
        // POSIX's rule for two-digit years.
        (2, year @ 69..) => 1900 + year,
        (2, year) => 2000 + year,
        _ => return None,
    };
    let date = Date::new(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?).ok()?;
    let midnight = date.to_datetime(Time::midnight());
    let clock = since_midnight(parts.clock.unwrap_or_default())?;
    if let (None, Some(zone)) = (parts.offset_seconds, zone) {
        let local = midnight.checked_add(jiff::SignedDuration::from_nanos(clock)).ok()?;
        return zone.to_timestamp(local).ok()?.as_nanosecond().try_into().ok();
    }
    let offset = Offset::from_seconds(parts.offset_seconds.unwrap_or(0)).ok()?;
    offset.to_timestamp(midnight).ok()?.as_second().checked_mul(BILLION as i64)?.checked_add(clock)
}

fn since_midnight(clock: Clock) -> Option<i64> {
    let (second, nanosecond) = match (clock.hour, clock.minute, clock.second, clock.nanosecond) {
        (0..24, 0..60, 0..60, _) | (24, 0, 0, 0) => (clock.second, clock.nanosecond),
        // A leap second sorts after the second before it, and before the next minute.
        (0..24, 0..60, 60, _) => (59, 999_999_999),
        _ => return None,
    };
    Some(i64::from(clock.hour * 3600 + clock.minute * 60 + second) * BILLION as i64 + i64::from(nanosecond))
}
