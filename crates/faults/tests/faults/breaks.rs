//! The deliberate breaks in `tests/breaks` must keep up with the protocol's source.

use std::collections::BTreeMap;
use std::fs::read_to_string;
use std::path::Path;

use serde::Deserialize;
use tallyline_faults::Promise::{CountedOnce, Honest, LittleInDoubt, NeverOver, NeverShort, OneAlarm, StaysSmall};

#[derive(Deserialize)]
struct Break {
    promise: String,
    file: String,
    old: String,
    new: String,
}

#[test]
fn each_promise_has_a_break_and_each_break_matches_the_source_once() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let read = |file: &str| read_to_string(root.join(file)).unwrap_or_else(|error| panic!("{file}: {error}"));
    let breaks: BTreeMap<String, Break> = toml::from_str(&read("tests/breaks/breaks.toml")).unwrap();
    for (name, Break { file, old, new, .. }) in &breaks {
        assert_eq!(read(file).matches(old).count(), 1, "{name} must match {file} once: mend it in tests/breaks");
        assert_ne!(old, new, "{name} changes nothing");
    }
    for promise in [NeverOver, NeverShort, OneAlarm, CountedOnce, Honest, LittleInDoubt, StaysSmall] {
        assert!(breaks.values().any(|it| it.promise == promise.to_string()), "nothing breaks \"{promise}\"");
    }
}
