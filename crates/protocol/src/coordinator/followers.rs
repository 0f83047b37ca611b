//! Trackers that follow a template which their names need not match.
//!
//! A follower is declared, and its record has a whole copy of the template's settings. A change to the template renews
//! the copies a few with each commit, and a start renews those that a crash has left behind.

use std::sync::Arc;

use super::Coordinator;
use super::stored::{DefinitionRecord, Inconsistent};
use crate::Name;
use crate::definition::Definition;
use crate::message::{Down, Policy, Schedule};
use crate::window::Anchor;

impl Coordinator {
    pub(super) fn followers_of(&self, template: &Name) -> impl Iterator<Item = &Name> {
        let records = self.definitions.iter().take(if template.is_template() { usize::MAX } else { 0 });
        records.filter(move |(_, record)| record.definition.follows.0.as_ref() == Some(template)).map(|(name, _)| name)
    }

    fn followed(&self, definition: &Definition) -> Option<&Definition> {
        Some(&self.definitions.get(definition.follows.0.as_ref()?)?.definition)
    }

    /// The policy that is in force, though the record of a follower may not have it yet.
    pub(super) fn policy(&self, record: &DefinitionRecord) -> Policy {
        self.followed(&record.definition).unwrap_or(&record.definition).policy()
    }

    /// The windows that are in force, likewise.
    pub(super) fn schedule(&self, record: &DefinitionRecord) -> Schedule {
        let Some(template) = self.followed(&record.definition) else { return record.definition.schedule() };
        Definition { anchor: Anchor(record.own_anchor.0.or(template.anchor.0)), ..template.clone() }.schedule()
    }

    /// The message that gives players the windows of `names`, which are declared.
    pub(super) fn schedules_of(&self, names: &[Name]) -> Down {
        let schedules = names.iter().map(|name| (name.clone(), self.schedule(&self.definitions[name]))).collect();
        Down::Schedules { schedules, wall_ms: self.context.cluster.wall_ms }
    }

    /// The whole settings that `definition` stands for, which may have only a template's name and an anchor.
    pub(super) fn completed(&self, definition: Definition) -> Definition {
        match definition.follows.0.as_ref().zip(self.followed(&definition)) {
            Some((name, template)) => template.following(name, definition.anchor),
            None => definition,
        }
    }

    /// Renews the copy in the record of `name`, if it is a follower.
    pub(super) fn catch_up(&mut self, name: &Name) {
        let Some(record) = self.definitions.get(name).filter(|it| it.definition.follows.0.is_some()) else { return };
        let follows = record.definition.follows.clone();
        let keep_usage = follows.0.as_ref().and_then(|it| self.definitions.get(it)).is_some_and(|it| it.kept_usage);
        let definition = self.completed(Definition { follows, anchor: record.own_anchor, ..Definition::default() });
        if definition != *record.definition {
            let calendar = record.calendar_for(&definition, keep_usage, self.context.cluster.wall_ms);
            let record = DefinitionRecord { definition: Arc::new(definition), calendar, ..record.clone() };
            self.definitions.insert(name.clone(), record);
            self.dirty_definitions.insert(name.clone());
        }
    }

    pub(super) fn catch_up_followers(&mut self) -> Result<(), Inconsistent> {
        let followers = self.definitions.iter().filter(|(_, record)| record.definition.follows.0.is_some());
        for name in followers.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            let missing = || Inconsistent(format!("the template that tracker {name:?} follows is missing"));
            self.followed(&self.definitions[&name].definition).ok_or_else(missing)?;
            self.catch_up(&name);
        }
        Ok(())
    }
}

impl DefinitionRecord {
    /// The number of the calendar, once `next` has replaced this definition at `wall_ms`. A window with the same
    /// boundaries is the same count, however they were given.
    pub(super) fn calendar_for(&self, next: &Definition, keep_usage: bool, wall_ms: u64) -> u32 {
        let bounds = |definition: &Definition| definition.span_at(wall_ms).map(|span| (span.start_ms, span.end_ms));
        self.calendar.wrapping_add(u32::from(!keep_usage && bounds(&self.definition) != bounds(next)))
    }
}
