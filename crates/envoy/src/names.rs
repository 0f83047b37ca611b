//! The names of the trackers that descriptors count on.
//!
//! A name is its rule's *stem*, such as `edge,plan=free,api_key`, and after a colon the values that the rule leaves
//! open. No stem holds a colon, so `STEM:*` is a template for that rule's trackers and no others. Whatever could be
//! taken for punctuation is percent-encoded, so two descriptors have one name only if they are meant to.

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

pub(crate) fn tracker(mut text: String, values: &[&[u8]]) -> Name {
    let start = text.len();
    for (place, value) in values.iter().enumerate() {
        text.push(if place == 0 { ':' } else { ',' });
        escape(&mut text, value, "*");
    }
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

    /// Returns the name, and all that the count should depend on.
    fn name(entries: &[Entry]) -> (Name, Vec<Entry>) {
        let meant = entries.iter().cloned().map(|(key, kind, rule, value)| match kind {
            0 => (key, kind, String::new(), value),
            1 => (key, kind, rule, String::new()),
            2 => (key, kind, rule + "*", value + "*"),
            _ => (key, kind, rule + "*", String::new()),
        });
        let meant: Vec<_> = meant.collect();
        let path = meant.iter().map(|(key, kind, rule, _)| {
            (&**key, [Step::AnyValue, Step::Value(rule), Step::Value(rule), Step::Shared(rule)][usize::from(*kind)])
        });
        let values = meant.iter().filter(|entry| entry.1 % 2 == 0).map(|entry| entry.3.as_bytes());
        (tracker(stem("d", &Vec::from_iter(path)), &Vec::from_iter(values)), meant)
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
        let stem =
            stem("edge", &[("path", Step::Shared("/v1/*")), ("plan", Step::Value("free")), ("user", Step::AnyValue)]);
        let name = |value| tracker(stem.clone(), &[value]).to_string();
        assert_eq!(name("zoë@example.com".as_bytes()), "edge,path=(/v1/*),plan=free,user:zoë@example.com");
        assert_eq!(name(b"::1\xff\0*"), "edge,path=(/v1/*),plan=free,user:::1%FF%00%2A");
    }
}
