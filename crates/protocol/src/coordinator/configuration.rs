//! Taking a configuration: the definitions of the file, and those that a gateway's rules declare.
//!
//! A rule has words only for a threshold, a window and a mode. The other settings of its name must outlast each reload,
//! and pass from rule to rule with the trackers, since another time zone or anchor would start their counts again.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::Coordinator;
use crate::definition::{Definition, DefinitionError};
use crate::message::{Down, Revision};
use crate::name::resolve_any;
use crate::{Name, Now};

/// What a configuration says of one name.
#[derive(Clone)]
struct Declared {
    definition: Definition,
    is_of_rule: bool,
}

type Configuration = BTreeMap<Name, Declared>;

/// Gives the name of each rule the settings of the wider rules around it.
fn layered(written: &Configuration) -> Configuration {
    let layer = |name: &Name, own: &Declared| {
        let mut definition = own.definition.clone();
        if own.is_of_rule {
            resolve_any(name, |wider| {
                if let Some(wider) = written.get(wider).filter(|wider| wider.is_of_rule) {
                    definition = wider.definition.under_rule(&definition);
                }
                None::<()>
            });
        }
        (name.clone(), Declared { definition, ..*own })
    };
    written.iter().map(|(name, own)| layer(name, own)).collect()
}

impl Coordinator {
    /// Takes the definitions of a configuration, all or none. One that says what it said last time is skipped, so a
    /// change made through the API stands until the configuration itself changes.
    pub fn configure(&mut self, now: Now, definitions: &[(Name, Definition)]) -> Result<(), DefinitionError> {
        self.configure_with(now, definitions, |_| false)
    }

    /// Like [`Coordinator::configure`]. A name that `is_of_rule` picks takes only the settings that have changed. If it
    /// is a template, it also gives them to the names under it that the configuration has stopped declaring.
    pub fn configure_with(
        &mut self,
        now: Now,
        definitions: &[(Name, Definition)],
        is_of_rule: impl Fn(&Name) -> bool,
    ) -> Result<(), DefinitionError> {
        self.context.set_time(now);
        self.check(definitions)?;
        let written = definitions.iter().map(|(name, definition)| {
            (name.clone(), Declared { definition: definition.clone(), is_of_rule: is_of_rule(name) })
        });
        let configuration = layered(&written.collect());
        let left = self.left_by(&configuration);
        self.left_by_rules = left.iter().map(|(name, _)| name.clone()).collect();

        let declared = definitions.iter().map(|(name, _)| (name.clone(), &configuration[name]));
        let mut all: Vec<_> = declared.chain(left).collect();
        // The narrowest names go first, so that each takes its trackers over from a template as that was.
        // Only a follower must wait for its template.
        all.sort_by_key(|(name, it)| {
            (it.definition.follows.0.is_some(), name.is_template().then_some(Reverse(name.len())))
        });
        for (name, declared) in all {
            if let Some(next) = self.next_definition(&name, declared, &configuration) {
                self.define(&name, next, Some(Box::new(declared.definition.clone())), None);
            }
        }
        Ok(())
    }

    /// The names that an earlier configuration declared and this does not, each with the rule that now covers it.
    fn left_by<'a>(&self, configuration: &'a Configuration) -> Vec<(Name, &'a Declared)> {
        let left = self.definitions.iter().filter(|&(name, record)| {
            record.configured.is_some() && record.definition.follows.0.is_none() && !configuration.contains_key(name)
        });
        let rule = |name: &Name| resolve_any(name, |name| configuration.get(name)).filter(|it| it.is_of_rule);
        left.filter_map(|(name, _)| Some((name.clone(), rule(name)?))).collect()
    }

    /// `None` if the configuration says nothing new of `name`.
    fn next_definition(&self, name: &Name, declared: &Declared, configuration: &Configuration) -> Option<Definition> {
        let (after, record) = (&declared.definition, self.definitions.get(name));
        Some(match record.and_then(|record| Some((&record.definition, record.configured.as_deref()?))) {
            Some((_, before)) if before == after => return None,
            _ if !declared.is_of_rule => after.clone(),
            Some((current, before)) if current.follows.0.is_none() => current.amended(before, after),
            _ => {
                let in_force = resolve_any(name, |name| self.definitions.get_key_value(name));
                let in_force = in_force.filter(|&(source, _)| configuration.get(source).is_none_or(|it| it.is_of_rule));
                in_force.map_or_else(|| after.clone(), |(_, record)| record.definition.under_rule(after))
            }
        })
    }

    /// Gives each player a gateway's rules, now and whenever it joins. Declare their templates first.
    pub fn set_rules(&mut self, rules: Arc<str>) {
        if self.rules.replace(rules.clone()).as_ref() != Some(&rules) {
            self.broadcast(|revision| (revision >= Revision::RULES).then(|| Down::Rules(rules.clone())));
        }
    }
}
