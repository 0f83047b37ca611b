//! The names of the trackers that descriptors count on.
//!
//! A name is a *stem* of keys, a colon, and the descriptor's values, as in `edge,plan,api_key:free,alice`. As far as
//! it can, it says nothing of the rule, so that a count goes on when another rule takes its descriptor over. But a
//! template can fix only the start of a name. So what a rule fixes after its first open value goes into the stem, as in
//! `edge,user,path=/pay:alice`.
//!
//! Whatever could be taken for punctuation is percent-encoded, so two descriptors have one name only if they are meant to.

use std::fmt::Write;

use ring::digest::{SHA256, digest};
use tallyline_protocol::Name;
use tallyline_protocol::window::Window;

const NAME_BYTES: usize = 256;

/// Leaves room for a descriptor's own limit, and for the hash of its values.
const STEM_BYTES: usize = 180;
const HASH_BYTES: usize = 16;

/// How a rule matches one entry of a descriptor.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Step<'a> {
    AnyValue,
    /// It may hold wildcards.
    Value(&'a str),
    /// All that the wildcard matches has one count.
    Shared(&'a str),
}

impl<'a> Step<'a> {
    /// Each value has a count of its own.
    pub fn is_open(self) -> bool {
        matches!(self, Self::AnyValue) || matches!(self, Self::Value(value) if value.contains('*'))
    }

    /// The start of the values that it matches, if it asks for nothing else.
    pub fn start(self) -> Option<&'a str> {
        match self {
            Self::AnyValue => Some(""),
            Self::Value(pattern) | Self::Shared(pattern) => pattern.strip_suffix('*').filter(|it| !it.contains('*')),
        }
    }
}

/// How one rule's trackers are named.
#[derive(Debug)]
pub(crate) struct Naming {
    pub stem: String,
    /// The values that come before the open ones.
    pub fixed: Vec<String>,
    /// The rule's template, or its only tracker.
    pub declared: Name,
}

impl Naming {
    pub fn new(domain: &str, path: &[(&str, Step<'_>)]) -> Self {
        let (mut rest, mut fixed, mut start) = (path.to_vec(), Vec::new(), "");
        for (_, step) in &mut rest {
            match *step {
                Step::Value(value) if !step.is_open() => fixed.push(value),
                Step::Shared(_) => continue,
                open => {
                    if let Some(known) = open.start() {
                        (start, *step) = (known, Step::AnyValue);
                    }
                    break;
                }
            }
            *step = Step::AnyValue;
        }
        let known = |stem: &str, fixed: &[&str], start: &str| {
            let values = fixed.iter().chain([&start]).map(|value| value.as_bytes());
            with_values(stem.to_owned(), &Vec::from_iter(values))
        };
        // A long name is cut, which must leave its template's part whole.
        if known(&stem(domain, &rest), &fixed, start).len() > STEM_BYTES {
            (rest, fixed, start) = (path.to_vec(), Vec::new(), "");
        }
        let stem = stem(domain, &rest);
        let declared = match path.iter().any(|(_, step)| step.is_open()) {
            true => template(&known(&stem, &fixed, start)),
            false => tracker(stem.clone(), &Vec::from_iter(fixed.iter().map(|value| value.as_bytes()))),
        };
        Self { stem, fixed: fixed.into_iter().map(str::to_owned).collect(), declared }
    }
}

fn escape(text: &mut String, bytes: &[u8], reserved: &str) {
    let encode = |text: &mut String, bytes: &[u8]| bytes.iter().for_each(|byte| _ = write!(text, "%{byte:02X}"));
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || matches!(character, '%' | ',' | '#') || reserved.contains(character) {
                encode(text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        encode(text, chunk.invalid());
    }
}

/// Cuts what follows `start` to end by `length`, with a hash of the whole after a `#`.
fn shorten(text: &mut String, start: usize, length: usize) {
    if text.len() > length {
        let hash = digest(&SHA256, &text.as_bytes()[start..]);
        text.truncate(text.floor_char_boundary(length - 2 * HASH_BYTES - 1));
        text.push('#');
        hash.as_ref()[..HASH_BYTES].iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
    }
}

pub(crate) fn stem(domain: &str, path: &[(&str, Step<'_>)]) -> String {
    const IN_KEYS: &str = ":+=*";
    const IN_VALUES: &str = ":+(";
    let mut text = String::new();
    escape(&mut text, domain.as_bytes(), IN_KEYS);
    for &(key, step) in path {
        text.push(',');
        escape(&mut text, key.as_bytes(), IN_KEYS);
        let (before, value, after) = match step {
            Step::AnyValue => continue,
            Step::Value(value) => ("=", value, ""),
            Step::Shared(pattern) => ("=(", pattern, ")"),
        };
        text += before;
        escape(&mut text, value.as_bytes(), IN_VALUES);
        text += after;
    }
    shorten(&mut text, 0, STEM_BYTES);
    text
}

/// What the names of descriptors with a limit of their own start with. The limit follows.
pub(crate) fn own_limit_prefix(stem: &str, window: Window) -> String {
    format!("{stem}+{window}:")
}

pub(crate) fn template(prefix: &str) -> Name {
    Name::new(&format!("{prefix}*")).expect("a stem is escaped and short")
}

fn with_values(mut text: String, values: &[&[u8]]) -> String {
    for (place, value) in values.iter().enumerate() {
        text.push(if place == 0 { ':' } else { ',' });
        escape(&mut text, value, "*");
    }
    text
}

pub(crate) fn tracker(stem: String, values: &[&[u8]]) -> Name {
    let (start, mut text) = (stem.len(), with_values(stem, values));
    shorten(&mut text, start, NAME_BYTES);
    Name::new(&text).expect("it is escaped and short")
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    /// Pieces that look like punctuation, or like each other once they are escaped.
    fn text() -> impl Strategy<Value = String> {
        let pieces = [",", ":", "=", "%2C", "%", "+", "(", ")", "#", "a", "\n", "é"].map(str::to_owned);
        let pieces = [&pieces[..], &["é".repeat(130)]].concat();
        vec(prop::sample::select(pieces), 0..3).prop_map(|pieces| pieces.concat())
    }

    /// A key, a kind of step, the rule's value, and the descriptor's.
    type Entry = (String, u8, String, String);

    /// Returns the name, and what it stands for: each key with its value, or with the pattern that shares a count.
    fn name(entries: &[Entry]) -> (Name, Vec<(String, bool, String)>) {
        let patterns: Vec<_> = entries.iter().map(|(.., rule, _)| format!("{rule}*")).collect();
        let (mut path, mut meant, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for ((key, kind, rule, rest), pattern) in entries.iter().zip(&patterns) {
            let step = [Step::AnyValue, Step::Value(rule), Step::Value(pattern), Step::Shared(pattern)];
            let step = step[usize::from(*kind)];
            let value = if step.is_open() { format!("{rule}{rest}") } else { rule.clone() };
            values.extend(step.is_open().then(|| value.clone()));
            meant.push((key.clone(), matches!(step, Step::Shared(_)), value));
            path.push((&**key, step));
        }
        let Naming { stem, fixed, declared } = Naming::new("d", &path);
        let name = tracker(stem, &Vec::from_iter(fixed.iter().chain(&values).map(String::as_bytes)));
        assert!(
            declared == name || declared.strip_suffix('*').is_some_and(|start| name.starts_with(start)),
            "{declared:?} {name:?}"
        );
        (name, meant)
    }

    proptest! {
        #![proptest_config(Config { cases: 8, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn only_the_same_descriptor_has_the_same_name(all in vec(vec((text(), 0..4_u8, text(), text()), 1..3), 3000)) {
            let mut seen = std::collections::BTreeMap::new();
            for (name, meant) in all.iter().map(|entries| name(entries)) {
                prop_assert!(!name.is_template(), "{name:?}");
                prop_assert_eq!(&*seen.entry(name).or_insert(meant.clone()), &meant);
            }
        }
    }

    #[test]
    fn usual_values_stay_readable() {
        let path = [("path", Step::Shared("/v1/*")), ("plan", Step::Value("free")), ("user", Step::AnyValue)];
        let Naming { stem, declared, .. } = Naming::new("edge", &path);
        let name = |value| tracker(stem.clone(), &[b"free", value]).to_string();
        assert_eq!(&*declared, "edge,path=(/v1/*),plan,user:free,*");
        assert_eq!(name("zoë@example.com".as_bytes()), "edge,path=(/v1/*),plan,user:free,zoë@example.com");
        assert_eq!(name(b"::1\xff\0*"), "edge,path=(/v1/*),plan,user:free,::1%FF%00%2A");
    }
}
