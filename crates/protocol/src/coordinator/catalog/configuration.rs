//! Taking a configuration: the definitions of the file, and those that a gateway's rules declare.
//!
//! A rule has words only for a threshold, a window and a mode. The other settings of its name must outlast each reload,
//! and pass from rule to rule with the trackers, since another time zone or anchor would start their counts again.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::Name;
use crate::coordinator::stored::DefinitionRecord;
use crate::definition::Definition;
use crate::name::resolve_any;

type Records = BTreeMap<Name, DefinitionRecord>;

/// What a configuration says of one name.
#[derive(Clone, Copy)]
pub(crate) struct Declared<'a> {
    pub definition: &'a Definition,
    is_of_rule: bool,
}

pub(crate) struct Configuration<'a> {
    in_order: Vec<(Name, Declared<'a>)>,
    by_name: BTreeMap<Name, Declared<'a>>,
}

impl<'a> Configuration<'a> {
    pub fn new(definitions: &'a [(Name, Definition)], is_of_rule: impl Fn(&Name) -> bool) -> Self {
        let declared = |name, definition| Declared { definition, is_of_rule: is_of_rule(name) };
        let in_order: Vec<_> = definitions.iter().map(|(name, it)| (name.clone(), declared(name, it))).collect();
        Self { by_name: in_order.iter().cloned().collect(), in_order }
    }

    /// The names that an earlier configuration declared and this does not, each with the rule that now covers it.
    pub(super) fn left(&self, records: &Records) -> impl Iterator<Item = (Name, Declared<'a>)> {
        let left = records.iter().filter(|(name, it)| it.configured.is_some() && !self.by_name.contains_key(*name));
        let rule = |name: &Name| resolve_any(name, |name| self.by_name.get(name)).filter(|it| it.is_of_rule);
        left.filter_map(move |(name, _)| Some((name.clone(), *rule(name)?)))
    }

    /// The names to define. The narrowest go first, so that each takes its trackers over from a template as that was.
    /// Only a follower must wait for its template.
    pub(super) fn steps(&self, records: &Records) -> Vec<(Name, Declared<'a>)> {
        let mut steps = self.in_order.clone();
        steps.extend(self.left(records).filter(|(name, _)| records[name].definition.follows.0.is_none()));
        let width = |name: &Name| name.is_template().then_some(Reverse(name.len()));
        steps.sort_by_key(|(name, it)| (it.definition.follows.0.is_some(), width(name)));
        steps
    }

    /// `None` if the configuration says nothing new of `name`.
    pub fn next_definition(&self, name: &Name, declared: Declared<'_>, records: &Records) -> Option<Definition> {
        let (after, record) = (declared.definition, records.get(name));
        Some(match record.and_then(|record| Some((&record.definition, record.configured.as_deref()?))) {
            Some((_, before)) if before == after => return None,
            _ if !declared.is_of_rule || after.follows.0.is_some() => after.clone(),
            Some((current, before)) if current.follows.0.is_none() => current.amended(before, after),
            _ => self.taken_over(name, after, records).unwrap_or_else(|| after.clone()),
        })
    }

    /// The settings that `name` has now, with whatever its new `rule` says that the wider rule did not.
    fn taken_over(&self, name: &Name, rule: &Definition, records: &Records) -> Option<Definition> {
        let is_of_file = |name: &str| self.by_name.get(name).is_some_and(|it| !it.is_of_rule);
        let record = |name: &str| if is_of_file(name) { None } else { records.get(name) };
        let before = resolve_any(name, |name| record(name)?.configured.as_deref());
        let now = &resolve_any(name, record)?.definition;
        Some(now.amended(before.unwrap_or(&Definition::default()), rule).under_rule(rule))
    }
}
