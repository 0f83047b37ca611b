//! Takes apart a written date and time, without deciding what its numbers mean.
//!
//! One scan serves all spellings. Trying a list of patterns on each row would be slower and would still miss some.

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const FILLERS: [&str; 7] = ["t", "at", "of", "st", "nd", "rd", "th"];
/// Hours east of Greenwich: the names of RFC 2822, and central Europe's.
const ZONES: [(&str, i32); 14] = [
    ("z", 0),
    ("utc", 0),
    ("gmt", 0),
    ("ut", 0),
    ("est", -5),
    ("edt", -4),
    ("cst", -6),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
    ("cet", 1),
    ("cest", 2),
];

#[derive(Clone, Copy, Default)]
pub(super) struct Digits {
    pub value: i32,
    pub count: usize,
}

#[derive(Default)]
pub(super) struct Parts {
    numbers: [Digits; 3],
    number_count: usize,
    pub named_month: Option<i32>,
    /// Whether hyphens join the date's numbers.
    pub hyphenated: bool,
    pub clock: Option<Clock>,
    pub offset_seconds: Option<i32>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Clock {
    pub hour: i32,
    pub minute: i32,
    pub second: i32,
    pub nanosecond: i32,
}

impl Parts {
    pub fn scan(text: &str) -> Option<Self> {
        let mut parts = Self::default();
        let mut rest = text.as_bytes();
        while let Some(&byte) = rest.first() {
            // Some spellings put the offset before the year, where only a space tells its sign from a date's hyphen.
            let after_space = text.as_bytes()[..text.len() - rest.len()].ends_with(b" ");
            let offset_fits = parts.clock.is_some() && (parts.has_date() || (after_space && parts.number_count > 0));
            match byte {
                b'0'..=b'9' => parts.take_number(&mut rest)?,
                b'a'..=b'z' | b'A'..=b'Z' => parts.take_word(&mut rest)?,
                b'+' | b'-' if offset_fits => parts.take_offset(&mut rest)?,
                // A zone's name in brackets only repeats the offset before it.
                b'[' | b'(' if parts.offset_seconds.is_some() && matches!(rest.last(), Some(b']' | b')')) => break,
                b' ' | b'-' | b'/' | b'.' | b',' | b':' | b'_' | b'[' | b']' => {
                    parts.hyphenated |= byte == b'-' && !parts.has_date();
                    rest = &rest[1..];
                }
                // Formatters put these spaces before AM and PM.
                _ => rest = ["\u{a0}", "\u{202f}"].iter().find_map(|space| rest.strip_prefix(space.as_bytes()))?,
            }
        }
        Some(parts)
    }

    /// The numbers of the date, as they were written.
    pub fn numbers(&self) -> &[Digits] {
        &self.numbers[..self.number_count]
    }

    fn has_date(&self) -> bool {
        self.number_count + usize::from(self.named_month.is_some()) >= 3
    }

    fn take_number(&mut self, rest: &mut &[u8]) -> Option<()> {
        let number = take_digits(rest)?;
        if self.clock.is_none() && (self.has_date() || (number.count <= 2 && rest.starts_with(b":"))) {
            self.clock = Some(take_clock(number, rest)?);
        } else if self.has_date() {
            return None;
        } else if number.count == 8 && self.number_count == 0 {
            let fields = [(number.value / 10_000, 4), (number.value / 100 % 100, 2), (number.value % 100, 2)];
            (self.numbers, self.number_count) = (fields.map(|(value, count)| Digits { value, count }), 3);
        } else {
            self.numbers[self.number_count] = number;
            self.number_count += 1;
        }
        Some(())
    }

    fn take_word(&mut self, rest: &mut &[u8]) -> Option<()> {
        let dotted = rest.get(1..3).is_some_and(|next| next.eq_ignore_ascii_case(b".m"));
        let length = if dotted { 3 } else { rest.iter().take_while(|byte| byte.is_ascii_alphabetic()).count() };
        let word = rest.split_off(..length)?;
        let is = |name: &&str| word.eq_ignore_ascii_case(name.as_bytes());
        let abbreviates = |name: &&str| {
            length >= 3 && name.as_bytes().get(..length).is_some_and(|start| word.eq_ignore_ascii_case(start))
        };

        if FILLERS.iter().any(is) {
            Some(())
        } else if let Some((_, hours)) = ZONES.iter().find(|(name, _)| is(name)) {
            self.offset_seconds.get_or_insert(hours * 3600);
            Some(())
        } else if let Some(half) = [["am", "a.m"], ["pm", "p.m"]].iter().position(|names| names.iter().any(is)) {
            let clock = self.clock.as_mut().filter(|clock| clock.hour <= 12)?;
            clock.hour = clock.hour % 12 + 12 * half as i32;
            Some(())
        } else if let Some(month) = MONTHS.iter().position(abbreviates) {
            self.named_month.replace(month as i32 + 1).is_none().then_some(())
        } else {
            WEEKDAYS.iter().any(abbreviates).then_some(())
        }
    }

    fn take_offset(&mut self, rest: &mut &[u8]) -> Option<()> {
        let sign = if *rest.split_off_first()? == b'-' { -1 } else { 1 };
        let number = take_digits(rest)?;
        let (hours, minutes) = match number.count {
            1 | 2 => (number.value, take_field(rest, b":").unwrap_or(0)),
            4 => (number.value / 100, number.value % 100),
            _ => return None,
        };
        // An offset may follow GMT, but not another offset.
        let earlier = self.offset_seconds.replace(sign * (hours * 3600 + minutes * 60));
        (hours < 24 && minutes < 60 && earlier.unwrap_or(0) == 0).then_some(())
    }
}

fn take_clock(first: Digits, rest: &mut &[u8]) -> Option<Clock> {
    let (hour, minute, second) = match first.count {
        1 | 2 => {
            let separator = if rest.starts_with(b".") { b"." } else { b":" };
            (first.value, take_field(rest, separator).unwrap_or(0), take_field(rest, separator))
        }
        4 => (first.value / 100, first.value % 100, None),
        6 => (first.value / 10_000, first.value / 100 % 100, Some(first.value % 100)),
        _ => return None,
    };
    let mut nanosecond = 0;
    if let (Some(_), [b'.' | b',', b'0'..=b'9', ..]) = (second, *rest) {
        let length = rest[1..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let fraction = &rest.split_off(..=length)?[1..];
        nanosecond =
            (0..9).fold(0, |value, place| value * 10 + fraction.get(place).map_or(0, |digit| i32::from(digit - b'0')));
    }
    Some(Clock { hour, minute, second: second.unwrap_or(0), nanosecond })
}

/// Takes a separator and one or two digits, or else nothing.
fn take_field(rest: &mut &[u8], separator: &[u8; 1]) -> Option<i32> {
    let mut after = rest.strip_prefix(separator)?;
    let field = take_digits(&mut after).filter(|field| field.count <= 2)?;
    *rest = after;
    Some(field.value)
}

fn take_digits(rest: &mut &[u8]) -> Option<Digits> {
    let count = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let digits = rest.split_off(..count).filter(|_| (1..=8).contains(&count))?;
    Some(Digits { value: digits.iter().fold(0, |value, digit| value * 10 + i32::from(digit - b'0')), count })
}
