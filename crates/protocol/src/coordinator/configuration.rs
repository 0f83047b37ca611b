//! Taking a configuration: the definitions of the file, and those that a gateway's rules declare.
//!
//! A rule has words only for a threshold, a window and a mode. The other settings of its name must outlast each reload,
//! and pass from rule to rule with the trackers, since another time zone or anchor would start their counts again.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::Coordinator;
use crate::compat::Ability;
use crate::definition::{Definition, DefinitionError};
use crate::message::Down;
use crate::name::resolve_any;
use crate::{Name, Now};

/// What a configuration says of one name.
#[derive(Clone, Copy)]
struct Declared<'a> {
    definition: &'a Definition,
    is_of_rule: bool,
}

type Configuration<'a> = BTreeMap<&'a str, Declared<'a>>;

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
        let declared =
            definitions.iter().map(|(name, definition)| (name, Declared { definition, is_of_rule: is_of_rule(name) }));
        let configuration: Configuration<'_> = declared.clone().map(|(name, it)| (&**name, it)).collect();
        let mut left = self.left_by(&configuration);
        self.left_by_rules = left.iter().map(|(name, _)| name.clone()).collect();
        left.retain(|(name, _)| self.definitions[name].definition.follows.0.is_none());

        let mut all: Vec<_> = declared.map(|(name, it)| (name.clone(), it)).chain(left).collect();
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
    fn left_by<'a>(&self, configuration: &Configuration<'a>) -> Vec<(Name, Declared<'a>)> {
        let left = self
            .definitions
            .iter()
            .filter(|(name, it)| it.configured.is_some() && !configuration.contains_key(&***name));
        let rule = |name: &Name| resolve_any(name, |name| configuration.get(name)).filter(|it| it.is_of_rule);
        left.filter_map(|(name, _)| Some((name.clone(), *rule(name)?))).collect()
    }

    /// `None` if the configuration says nothing new of `name`.
    fn next_definition(
        &self,
        name: &Name,
        declared: Declared<'_>,
        configuration: &Configuration<'_>,
    ) -> Option<Definition> {
        let (after, record) = (declared.definition, self.definitions.get(name));
        Some(match record.and_then(|record| Some((&record.definition, record.configured.as_deref()?))) {
            Some((_, before)) if before == after => return None,
            _ if !declared.is_of_rule || after.follows.0.is_some() => after.clone(),
            Some((current, before)) if current.follows.0.is_none() => current.amended(before, after),
            _ => self.taken_over(name, after, configuration).unwrap_or_else(|| after.clone()),
        })
    }

    /// The settings that `name` has now, with whatever its new `rule` says that the wider rule did not.
    fn taken_over(&self, name: &Name, rule: &Definition, configuration: &Configuration<'_>) -> Option<Definition> {
        let is_of_file = |name: &str| configuration.get(name).is_some_and(|it| !it.is_of_rule);
        let record = |name: &str| self.definitions.get(name).filter(|_| !is_of_file(name));
        let before = resolve_any(name, |name| record(name)?.configured.as_deref());
        let now = &resolve_any(name, record)?.definition;
        Some(now.amended(before.unwrap_or(&Definition::default()), rule).under_rule(rule))
    }

    /// Gives each player a gateway's rules, now and whenever it joins. Declare their templates first.
    pub fn set_rules(&mut self, rules: Arc<str>) {
        if self.rules.replace(rules.clone()).as_ref() != Some(&rules) {
            self.broadcast(|revision| revision.has(Ability::Rules).then(|| Down::Rules(rules.clone())));
        }
    }
}
