//! The declared trackers and templates, and their deletions.
//!
//! A *follower* is a declared tracker that takes its settings from a template which its name need not match. Its record
//! has a whole copy of them. A change to the template renews the copies a few with each commit, and a start renews those
//! that a crash has left behind.

mod configuration;
mod tombstones;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(super) use self::configuration::Configuration;
use self::configuration::Declared;
use self::tombstones::Tombstones;
use super::settings::Settings;
use super::stored::{DefinitionRecord, Inconsistent, Writes};
use super::table::Table;
use crate::Name;
use crate::definition::{Change, Definition, DefinitionError};
use crate::message::{Down, Policy, Schedule};
use crate::name::{resolve, resolve_any};
use crate::window::{Anchor, Window};

/// Keeps a page of the longest names far below the transport's limit on a message.
const NAMES_PER_PAGE: usize = 1024;

/// What follows from a new definition.
pub(super) struct Defined {
    /// What every player must be told.
    pub news: Vec<Down>,
    pub followers: Vec<Name>,
    /// The name was not declared before.
    pub is_new: bool,
    /// The counts that it governs start again.
    pub has_new_windows: bool,
}

#[derive(Debug)]
pub(super) struct Catalog {
    definitions: Table<Name, DefinitionRecord>,
    tombstones: Tombstones,
    last_deletion: u64,
    /// A gateway's rules. They are not stored, since each coordinator reads them from its own files.
    rules: Option<Arc<str>>,
    /// Names that have lost a rule of their own. Each goes by the rule that covers it, until an operator sets it.
    left_by_rules: BTreeSet<Name>,
}

impl Catalog {
    pub fn restore(
        definitions: BTreeMap<Name, DefinitionRecord>,
        tombstones: BTreeMap<Name, u64>,
        last_deletion: u64,
        wall_ms: u64,
    ) -> Result<Self, Inconsistent> {
        let followers = definitions.iter().filter(|(_, record)| record.definition.follows.0.is_some());
        let followers: Vec<_> = followers.map(|(name, _)| name.clone()).collect();
        let (definitions, tombstones) = (Table::restore(definitions), Tombstones::restore(tombstones));
        let mut this = Self { definitions, tombstones, last_deletion, rules: None, left_by_rules: BTreeSet::new() };
        for name in followers {
            let missing = || Inconsistent(format!("the template that tracker {name:?} follows is missing"));
            this.followed(&this.definitions[&name].definition).ok_or_else(missing)?;
            this.renew_follower(&name, wall_ms);
        }
        Ok(this)
    }

    pub fn declared(&self) -> &BTreeMap<Name, DefinitionRecord> {
        &self.definitions
    }

    /// The record that a tracker takes its definition from.
    pub fn resolve(&self, tracker: &Name) -> Option<&DefinitionRecord> {
        resolve(tracker, |name| self.definitions.get(name))
    }

    /// Whether that is the record of `source`.
    pub fn governs(&self, source: &Name, tracker: &Name) -> bool {
        resolve(tracker, |name| self.definitions.get_key_value(name)).is_some_and(|(name, _)| name == source)
    }

    // Definitions.

    /// What `change` would make of `name`, and what the configuration last said of it.
    pub fn apply(&self, name: &Name, change: Change) -> Result<(Definition, Option<Box<Definition>>), DefinitionError> {
        let own = self.definitions.get(name);
        let current = match name.is_template() {
            true => own.map(|record| record.definition.clone()),
            false => self.resolve(name).map(|record| record.definition.of(name)),
        };
        let definition = change.apply(current.as_deref(), own.map(|record| record.own_anchor).unwrap_or_default())?;
        let configured =
            if self.left_by_rules.contains(name) { None } else { own.and_then(|it| it.configured.clone()) };
        Ok((definition, configured))
    }

    /// Checks definitions that come together. There are `trackers` so far, and `is_tracker` knows their names.
    pub fn check(
        &self,
        all: &[(Name, Definition)],
        settings: &Settings,
        mut trackers: usize,
        is_tracker: impl Fn(&Name) -> bool,
    ) -> Result<(), DefinitionError> {
        let mut definitions = self.definitions.len();
        let templates: BTreeSet<_> = all.iter().map(|(name, _)| name).filter(|name| name.is_template()).collect();
        for (name, definition) in all {
            match &definition.follows.0 {
                None => settings.tuning.check_strategy(definition.strategy.unwrap_or(settings.strategy))?,
                Some(_) if name.is_template() => return Err(DefinitionError::TemplateFollows(name.clone())),
                Some(template) if templates.contains(template) || self.definitions.contains_key(template) => {}
                Some(template) => return Err(DefinitionError::NoTemplate(template.clone())),
            }
            if !self.definitions.contains_key(name) {
                trackers += usize::from(!name.is_template() && !is_tracker(name));
                definitions += 1;
                if trackers.max(definitions) > settings.max_trackers {
                    return Err(DefinitionError::TooManyTrackers(settings.max_trackers));
                }
            }
        }
        Ok(())
    }

    pub fn define(
        &mut self,
        name: &Name,
        mut next: Definition,
        configured: Option<Box<Definition>>,
        wall_ms: u64,
    ) -> Defined {
        let keep_usage = std::mem::take(&mut next.keep_usage);
        let (own_anchor, definition) = (next.anchor, Arc::new(self.completed(next)));
        // The trackers that it takes over from a template go on with their lives, and their counts if they can.
        let source = resolve_any(name, |name| self.definitions.get(name));
        let calendar = source.map_or(0, |it| calendar_for(it, &definition, keep_usage, wall_ms));
        let has_new_windows = source.is_some_and(|it| it.calendar != calendar);
        let with_same_windows = source.filter(|it| it.definition.calendar() == definition.calendar());
        let kept_usage = with_same_windows.map_or(keep_usage, |it| it.kept_usage);
        let (policy, schedule, born) = (definition.policy(), definition.schedule(), self.birth(name));
        let before = self.definitions.get(name).map(|it| (self.policy(it), self.schedule(it)));
        self.tombstones.remove(name);
        let record = DefinitionRecord { definition, configured, born, calendar, kept_usage, own_anchor };
        self.definitions.put(name, Some(record));

        let followers: Vec<_> = self.followers_of(name).cloned().collect();
        let pages = || [std::slice::from_ref(name)].into_iter().chain(followers.chunks(NAMES_PER_PAGE));
        let (is_new, (policy_before, schedule_before), mut news) =
            (before.is_none(), before.unwrap_or_default(), vec![]);
        if policy != policy_before {
            news.extend(pages().map(|names| Down::Policies { names: names.to_vec(), policy }));
        }
        if schedule != schedule_before {
            news.extend(pages().map(|names| self.schedules_of(names, wall_ms)));
        }
        news.extend(is_new.then(|| Down::Defined(vec![name.clone()])));
        Defined { news, followers, is_new, has_new_windows }
    }

    /// Returns the names that the configuration may have news of, in the order in which to define them.
    pub fn begin_configuring<'a>(&mut self, configuration: &Configuration<'a>) -> Vec<(Name, Declared<'a>)> {
        self.left_by_rules = configuration.left(&self.definitions).map(|(name, _)| name).collect();
        configuration.steps(&self.definitions)
    }

    /// Returns whether they are new.
    pub fn set_rules(&mut self, rules: &Arc<str>) -> bool {
        self.rules.replace(rules.clone()).as_ref() != Some(rules)
    }

    // Followers.

    pub fn followers_of(&self, template: &Name) -> impl Iterator<Item = &Name> {
        let records = self.definitions.iter().take(if template.is_template() { usize::MAX } else { 0 });
        records.filter(move |(_, record)| record.definition.follows.0.as_ref() == Some(template)).map(|(name, _)| name)
    }

    fn followed(&self, definition: &Definition) -> Option<&Definition> {
        Some(&self.definitions.get(definition.follows.0.as_ref()?)?.definition)
    }

    /// The policy that is in force, though the record of a follower may not have it yet.
    fn policy(&self, record: &DefinitionRecord) -> Policy {
        self.followed(&record.definition).unwrap_or(&record.definition).policy()
    }

    /// The windows that are in force, likewise.
    fn schedule(&self, record: &DefinitionRecord) -> Schedule {
        let Some(template) = self.followed(&record.definition) else { return record.definition.schedule() };
        Definition { anchor: Anchor(record.own_anchor.0.or(template.anchor.0)), ..template.clone() }.schedule()
    }

    /// The whole settings that `definition` stands for, which may have only a template's name and an anchor.
    fn completed(&self, definition: Definition) -> Definition {
        match definition.follows.0.as_ref().zip(self.followed(&definition)) {
            Some((name, template)) => template.following(name, definition.anchor),
            None => definition,
        }
    }

    /// Renews the copy in the record of `name`, if it is a follower.
    pub fn renew_follower(&mut self, name: &Name, wall_ms: u64) {
        let Some(record) = self.definitions.get(name).filter(|it| it.definition.follows.0.is_some()) else { return };
        let follows = record.definition.follows.clone();
        let keep_usage = follows.0.as_ref().and_then(|it| self.definitions.get(it)).is_some_and(|it| it.kept_usage);
        let definition = self.completed(Definition { follows, anchor: record.own_anchor, ..Definition::default() });
        if definition != *record.definition {
            let calendar = calendar_for(record, &definition, keep_usage, wall_ms);
            let record = DefinitionRecord { definition: Arc::new(definition), calendar, ..record.clone() };
            self.definitions.put(name, Some(record));
        }
    }

    // Deletions.

    pub fn last_deletion(&self) -> u64 {
        self.last_deletion
    }

    /// A player has seen the deletion `number`, and would take another with that number for one that it knows of.
    pub fn skip_to_deletion(&mut self, number: u64) {
        self.last_deletion = self.last_deletion.max(number.min(crate::MAX_COUNT));
    }

    /// The last deletion before the present lives of the trackers that `name` stands for.
    pub fn birth(&self, name: &Name) -> u64 {
        let birth = |name: &str| self.tombstones.get(name).or(self.definitions.get(name).map(|record| record.born));
        resolve_any(name, birth).unwrap_or(self.last_deletion)
    }

    /// Whether the next deletion may push an earlier one out of the record.
    pub fn may_forget_a_deletion(&self) -> bool {
        self.tombstones.is_full()
    }

    /// Returns the deletion's number.
    pub fn delete(&mut self, name: &Name) -> u64 {
        self.definitions.put(name, None);
        if name.is_template() {
            let is_name = |source: &str| {
                (source == &**name || self.definitions.contains_key(source)).then_some(source == &**name)
            };
            let own = self.tombstones.under(name).filter(|other| resolve_any(other, is_name) == Some(true));
            own.cloned().collect::<Vec<_>>().iter().for_each(|other| self.tombstones.remove(other));
        }
        self.last_deletion += 1;
        if resolve_any(name, |name| self.definitions.get(name)).is_some() {
            self.tombstones.insert(name, self.last_deletion);
        }
        self.last_deletion
    }

    // What players and the store are told.

    /// All that a player needs to know, if the last deletion that it has heard of is `heard_of`.
    pub fn listing(&self, heard_of: Option<u64>, wall_ms: u64) -> Vec<Down> {
        let names = |is_picked: &dyn Fn(&DefinitionRecord) -> bool| -> Vec<Name> {
            self.definitions.iter().filter(|(_, record)| is_picked(record)).map(|(name, _)| name.clone()).collect()
        };
        let mut listing = Vec::new();
        let mut list = |names: Vec<Name>, page: &dyn Fn(Vec<Name>) -> Down| {
            listing.extend(names.chunks(NAMES_PER_PAGE).map(|names| page(names.to_vec())))
        };
        list(names(&|_| true), &Down::Defined);
        if let Some(number) = heard_of {
            let deleted = self.tombstones.since(number).cloned();
            list(names(&|record| record.born > number).into_iter().chain(deleted).collect(), &Down::Reborn);
        }
        for policy in [Policy::AdmitIfUnavailable, Policy::Shadow] {
            list(names(&|record| self.policy(record) == policy), &|names| Down::Policies { names, policy });
        }
        list(names(&|it| self.schedule(it).window != Window::None), &|names| self.schedules_of(&names, wall_ms));
        listing.extend(self.rules.clone().map(Down::Rules));
        listing
    }

    fn schedules_of(&self, names: &[Name], wall_ms: u64) -> Down {
        let schedules = names.iter().map(|name| (name.clone(), self.schedule(&self.definitions[name]))).collect();
        Down::Schedules { schedules, wall_ms }
    }

    pub fn take_changes(&mut self, writes: &mut Writes) {
        (writes.definitions, writes.tombstones) = (self.definitions.take_changes(), self.tombstones.take_changes());
    }
}

/// The number of the calendar, once `next` has replaced the record's definition at `wall_ms`. A window with the same
/// boundaries is the same count, however they were given.
fn calendar_for(record: &DefinitionRecord, next: &Definition, keep_usage: bool, wall_ms: u64) -> u32 {
    let bounds = |definition: &Definition| definition.span_at(wall_ms).map(|span| (span.start_ms, span.end_ms));
    record.calendar.wrapping_add(u32::from(!keep_usage && bounds(&record.definition) != bounds(next)))
}
