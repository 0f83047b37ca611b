//! The tree of rules, as players get it.
//!
//! Players keep its JSON in their folders, and may be of another release: add fields with a default, and rename none.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tallyline_protocol::Name;

use crate::names;
use crate::proto::rate_limit_descriptor::Entry;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The rules of every domain.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Rules {
    pub(crate) domains: BTreeMap<String, Level>,
}

/// By key.
pub(crate) type Level = BTreeMap<String, Choices>;

/// The nodes for one key, in the order in which they are tried.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Choices {
    #[serde(skip_serializing_if = "is_default")]
    pub exact: BTreeMap<String, Node>,
    #[serde(skip_serializing_if = "is_default")]
    pub wildcards: Vec<(String, Node)>,
    #[serde(skip_serializing_if = "is_default")]
    pub any: Option<Node>,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Node {
    #[serde(skip_serializing_if = "is_default")]
    pub rule: Option<Rule>,
    /// Each value has a count of its own.
    #[serde(skip_serializing_if = "is_default")]
    pub is_open: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub below: Level,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Rule {
    /// The whole way to the rule, as in `edge,plan=free,api_key`.
    pub label: String,
    /// As in [`Naming`](crate::names::Naming), like `fixed`.
    pub stem: String,
    #[serde(skip_serializing_if = "is_default")]
    pub fixed: Vec<String>,
    /// The threshold, and the number of its unit. The tracker's own settings win.
    pub limit: Option<(u64, i32)>,
    #[serde(skip_serializing_if = "is_default")]
    pub name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub replaces: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub is_record: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub allows_override: bool,
}

impl Rule {
    /// The tracker for a descriptor with these open values.
    pub fn tracker(&self, values: &[&[u8]]) -> Name {
        let values = self.fixed.iter().map(String::as_bytes).chain(values.iter().copied());
        names::tracker(self.stem.clone(), &Vec::from_iter(values))
    }
}

impl Rules {
    pub(crate) fn recounted_since(&self, before: &Self) -> BTreeSet<[Name; 2]> {
        let mut moved = BTreeSet::new();
        for (domain, new) in &self.domains {
            let Some(old) = before.domains.get(domain) else { continue };
            for entries in [old, new].into_iter().flat_map(examples) {
                let count = |level| {
                    let (rule, values) = find(level, &entries)?;
                    rule.limit.map(|(_, unit)| (rule.tracker(&values), unit))
                };
                let own_limits = |level| {
                    let (rule, _) = find(level, &entries)?;
                    rule.allows_override.then(|| (names::template(&format!("{}+", rule.label)), 0))
                };
                let pairs = [count(old).zip(count(new)), own_limits(old).zip(own_limits(new))].into_iter().flatten();
                moved.extend(pairs.filter(|(old, new)| old != new).map(|(old, new)| [old.0, new.0]));
            }
        }
        moved
    }
}

/// A descriptor for each node.
fn examples(level: &Level) -> Vec<Vec<Entry>> {
    let mut all = Vec::new();
    for (key, Choices { exact, wildcards, any }) in level {
        let valued = exact.iter().chain(wildcards.iter().map(|(pattern, node)| (pattern, node)));
        for (value, node) in valued.map(|(value, node)| (&**value, node)).chain(any.iter().map(|node| ("*", node))) {
            let entry = vec![Entry { key: key.clone(), value: value.replace('*', "…").into() }];
            all.extend(examples(&node.below).into_iter().map(|below| [entry.clone(), below].concat()));
            all.push(entry);
        }
    }
    all
}

impl std::str::FromStr for Rules {
    type Err = serde_json::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        serde_json::from_str(text)
    }
}

/// The rule at the very depth of `entries`, and the values that it leaves open.
pub(crate) fn find<'r, 'e>(mut level: &'r Level, entries: &'e [Entry]) -> Option<(&'r Rule, Vec<&'e [u8]>)> {
    let (mut rule, mut values) = (None, Vec::new());
    for Entry { key, value } in entries {
        let choices = level.get(key)?;
        let exact = str::from_utf8(value).ok().and_then(|value| choices.exact.get(value));
        let wildcard = || choices.wildcards.iter().find(|(pattern, _)| fits(pattern, value)).map(|(_, node)| node);
        let node = exact.or_else(wildcard).or(choices.any.as_ref())?;
        values.extend(node.is_open.then_some(&value[..]));
        rule = node.rule.as_ref();
        level = &node.below;
    }
    Some((rule?, values))
}

/// Whether `value` fits a pattern with at least one `*`, each of which stands for any bytes.
fn fits(pattern: &str, value: &[u8]) -> bool {
    let mut pieces = pattern.split('*').map(str::as_bytes);
    let (first, last) = (pieces.next().unwrap_or_default(), pieces.next_back().unwrap_or_default());
    let middle = value.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let rest = pieces.filter(|piece| !piece.is_empty()).fold(middle, |rest, piece| {
        let place = rest?.windows(piece.len()).position(|window| window == piece)?;
        Some(&rest?[place + piece.len()..])
    });
    rest.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_any_bytes_in_any_place() {
        for (pattern, value) in [("*", ""), ("a*", "a"), ("*.com", "x.com"), ("/*/b/*/c", "/a/b/b/c/c"), ("a**", "ab")]
        {
            assert!(fits(pattern, value.as_bytes()), "{pattern} {value}");
        }
        for (pattern, value) in [("a*", "ba"), ("ab*ba", "aba"), ("*a*a*", "a"), ("*.com", "x.com.au")] {
            assert!(!fits(pattern, value.as_bytes()), "{pattern} {value}");
        }
    }
}
