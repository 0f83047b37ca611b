//! Windows: the stretches of time that each have a count of their own.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Deserializer, Serialize, de};

pub use crate::calendar::Calendar;
use crate::duration::{parse_ms, write_ms};
use crate::quoted;

const SHORTEST_MS: u64 = 100;

/// Each with the words for it beside its own name.
const NAMED: [(Window, &[&str]); 9] = [
    (Window::None, &[]),
    (Window::Second, &["secondly"]),
    (Window::Minute, &["minutely"]),
    (Window::Hour, &["hourly"]),
    (Window::Day, &["daily"]),
    (Window::Week, &["weekly"]),
    (Window::Month, &["monthly"]),
    (Window::Quarter, &["quarterly"]),
    (Window::Year, &["yearly", "annual", "annually"]),
];

/// How a tracker's time is cut up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Window {
    /// One count, for ever.
    #[default]
    None,
    /// Each second.
    Second,
    /// Each minute of the local clock.
    Minute,
    /// Each hour of the local clock.
    Hour,
    /// From one local midnight to the next.
    Day,
    /// From local midnight on Monday.
    Week,
    /// From local midnight on the first of the month.
    Month,
    /// From local midnight on the first of January, April, July and October.
    Quarter,
    /// From local midnight on the first of January.
    Year,
    /// This many milliseconds at a time, counted from the Unix epoch.
    Every(u64),
}

/// One window, in milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// How many windows of this kind lie between 1970 and this one.
    pub number: u64,
    /// Its first instant.
    pub start_ms: u64,
    /// The first instant of the next.
    pub end_ms: u64,
}

impl Span {
    pub(crate) fn length_ms(&self) -> u64 {
        self.end_ms - self.start_ms
    }

    pub(crate) fn holds(&self, wall_ms: u64) -> bool {
        (self.start_ms..self.end_ms).contains(&wall_ms)
    }

    /// When the window stops being "the last one", and what is known of it may be dropped.
    pub(crate) fn forget_ms(&self) -> u64 {
        // Months and days differ in length, and the slack keeps a short one on record through a long one.
        self.end_ms + self.length_ms() + self.length_ms() / 8
    }
}

/// Why some text is not a window or a time zone.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WindowError {
    /// It is not a window.
    #[error(
        "{0} is not a window: use second, minute, hour, day, week, month, quarter, year, none, or a duration from \
         100ms to 3660d"
    )]
    Window(String),
    /// It is not a time zone.
    #[error("{0} is not a time zone: use an IANA name such as Europe/Paris")]
    Zone(String),
    /// It is not a time.
    #[error("{0} is not a time: write one such as 2027-01-31T00:00:00Z")]
    Time(String),
}

impl FromStr for Window {
    type Err = WindowError;

    fn from_str(text: &str) -> Result<Self, WindowError> {
        let lower = text.trim().to_lowercase();
        let unit = ["1", "one ", "per ", "every ", "each "].iter().find_map(|start| lower.strip_prefix(start));
        let is_meant = |(window, others): &(Self, &[&str])| match unit.map(str::trim_start) {
            Some(unit) => *window != Self::None && unit.strip_suffix('s').unwrap_or(unit) == window.to_string(),
            None => lower == window.to_string() || others.contains(&&*lower),
        };
        let duration = || parse_ms(text).ok().filter(|&length| length >= SHORTEST_MS).map(Self::Every);
        let window = NAMED.into_iter().find(is_meant).map(|(window, _)| window).or_else(duration);
        window.ok_or_else(|| WindowError::Window(quoted(text)))
    }
}

impl fmt::Display for Window {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match *self {
            Self::None => "none",
            Self::Second => "second",
            Self::Minute => "minute",
            Self::Hour => "hour",
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
            Self::Quarter => "quarter",
            Self::Year => "year",
            Self::Every(length) => return write_ms(formatter, length),
        })
    }
}

/// An IANA time zone, from the database built into the binary.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Zone(pub(crate) TimeZone);

impl Default for Zone {
    fn default() -> Self {
        Self(TimeZone::UTC)
    }
}

impl FromStr for Zone {
    type Err = WindowError;

    fn from_str(text: &str) -> Result<Self, WindowError> {
        let zone = TimeZone::get(text).ok().filter(|zone| zone.iana_name().is_some());
        zone.map(Self).ok_or_else(|| WindowError::Zone(quoted(text)))
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0.iana_name().unwrap_or("UTC"))
    }
}

/// An instant at which a window starts, in milliseconds since the Unix epoch, if one is chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(into = "String")]
pub struct Anchor(pub Option<u64>);

impl FromStr for Anchor {
    type Err = WindowError;

    fn from_str(text: &str) -> Result<Self, WindowError> {
        if text.eq_ignore_ascii_case("none") {
            return Ok(Self(None));
        }
        let wall_ms = text.parse::<Timestamp>().ok().and_then(|time| time.as_millisecond().try_into().ok());
        wall_ms.map(|wall_ms| Self(Some(wall_ms))).ok_or_else(|| WindowError::Time(quoted(text)))
    }
}

impl fmt::Display for Anchor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.map_or("none".to_owned(), format_time))
    }
}

impl<'de> Deserialize<'de> for Anchor {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Text;

        impl<'de> de::Visitor<'de> for Text {
            type Value = Anchor;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("a time such as 2027-01-31T00:00:00Z")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Anchor, E> {
                text.parse().map_err(E::custom)
            }

            /// TOML hands a time with no quotes over as a map of one entry.
            fn visit_map<M: de::MapAccess<'de>>(self, mut map: M) -> Result<Anchor, M::Error> {
                match map.next_entry::<String, String>()? {
                    Some((key, text)) if key.starts_with("$__toml") => self.visit_str(&text),
                    _ => Err(de::Error::invalid_type(de::Unexpected::Map, &self)),
                }
            }
        }

        deserializer.deserialize_any(Text)
    }
}

/// Lets serde read and write a type through its `FromStr` and `Display`.
macro_rules! serde_as_text {
    ($($type:ty),+) => {$(
        impl TryFrom<String> for $type {
            type Error = <$type as std::str::FromStr>::Err;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.to_string()
            }
        }
    )+};
}
pub(crate) use serde_as_text;

serde_as_text!(Window, Zone, Anchor);

/// Writes an instant as RFC 3339, in UTC.
pub fn format_time(wall_ms: u64) -> String {
    Timestamp::from_millisecond(wall_ms as i64).unwrap_or(Timestamp::MAX).to_string()
}

/// Reads an RFC 3339 time. One before 1970 is 0.
pub fn parse_time(text: &str) -> Result<u64, WindowError> {
    let time: Timestamp = text.parse().map_err(|_| WindowError::Time(quoted(text)))?;
    Ok(time.as_millisecond().max(0) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_is_read_as_people_write_it() {
        let spellings = "Monthly=month, daily=day, 1 day=day, 1 Hour=hour, one year=year, per week=week, 1h30m=90m, \
                         1d=1d, 24H=1d, 1d12h=36h, 2 Weeks=14d, 10 days=10d, PT1M=1m";
        for (text, meant) in spellings.split(", ").filter_map(|pair| pair.split_once('=')) {
            assert_eq!(text.parse::<Window>().map(|window| window.to_string()).as_deref(), Ok(meant), "{text}");
        }
    }

    #[test]
    fn durations_are_bounded_and_print_as_they_parse() {
        for text in ["500ms", "30s", "90m", "7d", "month", "none"] {
            assert_eq!(text.parse::<Window>().unwrap().to_string(), text);
        }
        for text in ["0s", "-5s", "99ms", "9999d", "fortnight", "30", "1M", "3 months", "1 none"] {
            assert!(text.parse::<Window>().is_err(), "{text}");
        }
    }
}
