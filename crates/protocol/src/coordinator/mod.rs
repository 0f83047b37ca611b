//! The coordinator's state machine, which routes each input among the parts that own the state.
//!
//! Feed it with [`Coordinator::connect`], [`Coordinator::receive`], [`Coordinator::disconnect`], [`Coordinator::tick`],
//! [`Coordinator::wake`] and the operators' calls, in any number. Then commit what [`Coordinator::ready`] returns.

mod absences;
mod alarm;
mod calls;
mod catalog;
mod clock;
mod fleet;
mod handover;
mod history;
mod overview;
mod ready;
mod receipts;
mod requests;
mod rollouts;
mod settings;
mod status;
pub mod stored;
mod table;
mod tracker;
mod trackers;
mod usage;
mod warning;

use std::sync::Arc;

pub use alarm::{Alarm, AlarmKind};
pub use overview::{Census, Overview};
pub use ready::{Effect, Ending, LinkId, Ready, Ticket};
pub use requests::{AdjustError, Adjustment, DeleteError, RetireError};
pub use settings::Settings;
pub use status::{ClusterStatus, Holder, PlayerStatus, Status, Tally};
pub use usage::Usage;
pub use warning::Warning;

use self::absences::{Absences, Overdue};
use self::calls::{Call, Calls};
use self::catalog::{Catalog, Configuration, Defined};
use self::clock::Clock;
use self::fleet::Fleet;
use self::history::{History, new_row};
use self::receipts::{Claim, Receipts};
use self::rollouts::Rollouts;
use self::stored::{ClusterRecord, Inconsistent, Stored, TrackerRecord, Writes};
use self::table::Table;
use self::tracker::{Counts, Input, Reaction, Tracker};
use self::trackers::Trackers;
use crate::book::Book;
use crate::compat::Ability;
use crate::definition::{Change, Definition, DefinitionError, Mark};
use crate::message::{Dated, Down, Envelope, Epoch, Hello, Policy, Rejection, Report, ReportKind, Up, Violation};
pub use crate::presence::{MemberId, Presence};
use crate::{MAX_COUNT, Name, Now};

/// A tick stores as many postponed trackers as this many commits do.
const COMMITS_PER_TICK: usize = 64;

/// Holds the thresholds, and hands out credit against them.
#[derive(Debug)]
pub struct Coordinator {
    settings: Arc<Settings>,
    clock: Clock,
    catalog: Catalog,
    fleet: Fleet,
    absences: Absences,
    trackers: Trackers,
    history: History,
    receipts: Receipts,
    calls: Calls,
    rollouts: Rollouts,
}

impl Coordinator {
    /// Starts from what was stored. Every player is taken to hold its credit until it says otherwise.
    pub fn restore(now: Now, settings: Settings, stored: Stored) -> Result<Self, Inconsistent> {
        let Stored { cluster, players, definitions, trackers: records, tombstones, forgotten, receipts, usage } =
            stored;
        if let Some(name) = definitions.keys().find(|name| !name.is_template() && !records.contains_key(*name)) {
            return Err(Inconsistent(format!("the count of tracker {name:?} is missing")));
        }
        let (clock, settings) = (Clock::restore(now, settings.tick_ms(), &cluster), Arc::new(settings));
        let catalog = Catalog::restore(definitions, tombstones, cluster.last_deletion, clock.wall_ms())?;
        let fleet = Fleet::restore(settings.clone(), now, &cluster, players, forgotten);
        let history = History::restore(&cluster, usage, fleet.roster());
        let (receipts, (absences, trackers, calls, rollouts)) =
            (Receipts::new(Table::restore(receipts)), Default::default());
        let mut this = Self { settings, clock, catalog, fleet, absences, trackers, history, receipts, calls, rollouts };
        records.into_iter().try_for_each(|(name, record)| this.load(&name, &record))?;
        Ok(this)
    }

    fn load(&mut self, name: &Name, record: &TrackerRecord) -> Result<(), Inconsistent> {
        let Self { settings, clock, catalog, fleet, trackers, history, .. } = self;
        // It may have been deleted before its record could be.
        if record.born < catalog.last_deletion() && record.born < catalog.birth(name) {
            trackers.remove(name, clock, fleet, history);
            return Ok(());
        }
        let mut accounts = record.previous.iter().chain([&record.current]).flat_map(|book| &book.accounts);
        let (Some(declared), true) = (catalog.resolve(name), accounts.all(|it| fleet.roster().contains(it.player)))
        else {
            return Err(Inconsistent(format!("the definition or a player of tracker {name:?} is missing")));
        };
        let counts = Counts::restore(name, declared, record, settings, fleet.roster());
        let is_behind = counts.is_behind(declared, clock);
        trackers.insert(Tracker::restore(counts, record), clock);
        if is_behind {
            trackers.visit(name, Input::Behind(declared), clock, fleet, history);
        }
        Ok(())
    }

    /// What must be stored, and what may then be done.
    pub fn ready(&mut self) -> Ready {
        for (name, ticket) in self.rollouts.take(self.settings.changes_per_commit) {
            self.bring_up_to_date(&name, ticket);
        }
        self.trackers.store_removals(self.settings.changes_per_commit);
        self.trackers.take_polled().into_iter().for_each(|polled| self.calls.note(polled));
        let (cluster, strategy) = (self.cluster(), self.settings.strategy);
        self.calls.finish(&self.clock, &mut self.fleet, |name, fleet| {
            Overview::new(cluster, strategy, &self.clock, &self.catalog, fleet, &self.trackers).status(name)
        });
        self.fleet.finish_barriers(&self.clock);

        let mut writes =
            Writes { cluster: self.cluster(), receipts: self.receipts.take_changes(), ..Writes::default() };
        self.catalog.take_changes(&mut writes);
        self.fleet.take_changes(&mut writes);
        self.history.take_changes(&mut writes);
        // A ping has players drop their counts of a past window, and a restart must not reopen that window.
        let is_time_news = self.clock.take_is_dirty() || self.trackers.is_review_due(self.clock.wall_ms());
        let must_store = is_time_news || self.trackers.is_dirty() || writes.has_records();
        if must_store {
            self.trackers.store_postponed(self.settings.postponed_per_commit);
            writes.trackers = self.trackers.take_changes();
        }
        Ready::new(must_store.then_some(writes), self.fleet.take_effects())
    }

    /// Has the next [`Coordinator::ready`] store everything. Call it before stopping.
    pub fn store_everything(&mut self) {
        self.trackers.store_everything();
    }

    /// What belongs to the cluster as a whole.
    pub fn cluster(&self) -> ClusterRecord {
        let record = self.clock.record(self.history.record(self.fleet.record()));
        ClusterRecord { last_deletion: self.catalog.last_deletion(), ..record }
    }

    /// All that operators can read.
    pub fn overview(&self) -> Overview<'_> {
        Overview::new(self.cluster(), self.settings.strategy, &self.clock, &self.catalog, &self.fleet, &self.trackers)
    }

    /// The tracker or template of that name.
    pub fn status(&self, name: &str) -> Option<Status> {
        self.overview().status(name)
    }

    // Trackers.

    fn visit(&mut self, name: &Name, input: Input<'_>) -> Option<Reaction> {
        self.trackers.visit(name, input, &self.clock, &mut self.fleet, &mut self.history)
    }

    fn visit_all(&mut self, input: Input<'_>) {
        self.trackers.visit_all(input, &self.clock, &mut self.fleet, &mut self.history);
    }

    /// Makes the tracker, unless it exists or nothing defines it.
    fn make_tracker(&mut self, name: &Name) {
        let Self { settings, clock, catalog, trackers, history, .. } = self;
        if let (false, Some(declared)) = (trackers.contains(name), catalog.resolve(name)) {
            let counts = Counts::new(name, declared, catalog.last_deletion(), settings, clock, history);
            trackers.insert(Tracker::new(counts), clock);
        }
    }

    fn has_no_room_for(&self, name: &Name) -> bool {
        self.trackers.len() >= self.settings.max_trackers && !self.trackers.contains(name)
    }

    /// Gives a tracker the definition that it should have. A change reaches a template's trackers a few at a time.
    fn bring_up_to_date(&mut self, name: &Name, ticket: Option<Ticket>) {
        let Self { clock, catalog, fleet, trackers, history, .. } = self;
        catalog.renew_follower(name, clock.wall_ms());
        let input = catalog.resolve(name).map(|declared| Input::Defined(declared, ticket));
        if input.and_then(|input| trackers.visit(name, input, clock, fleet, history)).is_none() {
            ticket.into_iter().for_each(|ticket| trackers.note_gone(ticket));
        }
    }

    /// The trackers that take their definition from `name`.
    fn governed_by(&self, name: &Name) -> Vec<Name> {
        self.trackers.matching(name).filter(|it| *it == name || self.catalog.governs(name, it)).cloned().collect()
    }

    fn remove_trackers(&mut self, names: &[Name]) {
        names.iter().for_each(|name| self.trackers.remove(name, &self.clock, &mut self.fleet, &mut self.history));
    }

    // Time.

    /// Lets time pass, with no other effect. Call it before reading a status.
    pub fn set_time(&mut self, now: Now) {
        self.clock.set(now);
    }

    /// Checks the links, and tidies up. Call it every [`Settings::tick_ms`].
    pub fn tick(&mut self, now: Now) {
        let (served_us, stall_us) = self.clock.tick(now);
        for id in self.fleet.begin_tick(now, stall_us) {
            match self.fleet.is_silent(id, now) {
                true => self.end_link(id, Ending::Silent),
                false => self.fleet.ping(id, &self.clock),
            }
            if self.fleet[id].has_lapse_ended(now) {
                self.set_presence(id, Presence::Unreachable);
            }
        }
        if self.clock.uptime_us() >= self.settings.patience_us() {
            self.stop_awaiting(|_| true);
        }
        self.free_expired_holds();
        self.note_absences(served_us);
        self.wake(now);
        self.trackers.store_postponed(COMMITS_PER_TICK * self.settings.postponed_per_commit);
        if self.trackers.is_review_due(self.clock.wall_ms()) {
            self.clock.must_be_stored();
            let (ended, stale) = self.trackers.review(|name| self.catalog.declared().contains_key(name), &self.clock);
            self.rollouts.begin(None, ended);
            self.remove_trackers(&stale);
        }
        if self.clock.begin_hour() {
            self.history.remove(|row| row.expires_ms <= self.clock.wall_ms());
            self.receipts.expire(self.clock.wall_ms());
        }
    }

    /// When [`Coordinator::wake`] and [`Coordinator::ready`] are next due, by the steady clock.
    pub fn next_wake_us(&self) -> Option<u64> {
        let due_us = if self.rollouts.is_empty() { self.trackers.next_wake_us()? } else { 0 };
        Some(self.clock.now().steady_us + due_us.saturating_sub(self.clock.uptime_us()))
    }

    /// Acts on the deadlines that have passed.
    pub fn wake(&mut self, now: Now) {
        self.clock.set(now);
        while let Some(name) = self.trackers.next_due(self.clock.uptime_us()) {
            for (id, violation) in self.visit(&name, Input::Wake).expect("a tracker takes its timer with it").violations
            {
                self.end_link(id, Ending::Violation(violation));
            }
        }
    }

    fn free_expired_holds(&mut self) {
        for id in self.fleet.roster().select(|member| member.has_pending_handover()) {
            while let Some(hold) = self.fleet.update(id, |member| member.take_expired_hold(&self.clock)) {
                self.visit(&hold.tracker, Input::HoldExpired(id, &hold));
                self.history.free(id, &hold);
            }
            if !self.fleet[id].has_pending_handover() {
                self.set_presence(id, Presence::Left);
            }
        }
    }

    fn note_absences(&mut self, served_us: u64) {
        let Overdue { to_retire, mut to_forget } =
            self.absences.add(served_us, self.clock.uptime_us(), &self.settings, &mut self.fleet);
        for id in to_retire {
            self.set_presence(id, Presence::Retired);
            self.fleet.emit(Effect::Retired(self.fleet[id].name().clone()));
        }
        if !to_forget.is_empty() {
            self.trackers.keep_known(&mut to_forget, self.clock.wall_ms(), self.fleet.roster());
            let needed = self.history.members().chain(self.fleet.roster().with_salvage().iter().copied());
            needed.for_each(|id| _ = to_forget.remove(&id));
        }
        if !to_forget.is_empty() {
            self.trackers.fold(&to_forget);
            to_forget.into_iter().for_each(|id| self.fleet.forget(id));
        }
        self.absences.note_purge(self.fleet.roster());
    }

    // Links.

    /// A player has opened `link`. It is answered with `Welcome`, or the link is ended with the reason.
    pub fn connect(&mut self, now: Now, link: LinkId, hello: &Hello) {
        self.clock.set(now);
        let admitted = self.admit(hello);
        self.stop_awaiting(|name| *name == hello.name);
        match admitted {
            Ok(id) => {
                let listing = self.catalog.listing(hello.last_deletion, self.clock.wall_ms());
                let heard =
                    self.fleet.welcome(id, link, hello, |number| self.trackers.swept_since(number), &self.clock);
                self.fleet.list(id, hello, listing, self.catalog.last_deletion(), heard, &self.clock);
            }
            Err(cause) => {
                self.fleet.emit(Effect::End { link, player: hello.name.clone(), ending: Ending::Rejected(cause) })
            }
        }
    }

    fn admit(&mut self, hello: &Hello) -> Result<MemberId, Rejection> {
        if let Some(replaced) = self.fleet.check_greeting(hello)? {
            self.end_link(replaced, Ending::Replaced);
        }
        if self.fleet.note_if_ahead(hello) {
            self.catalog.skip_to_deletion(hello.last_deletion.unwrap_or(0));
        }
        let mut changes = Vec::new();
        let admitted = self.fleet.admit(hello, &mut changes);
        changes.into_iter().for_each(|(id, presence)| self.set_presence(id, presence));
        admitted
    }

    /// Waits no longer for the greetings of the players that `is_done` picks, and grants once none is awaited.
    fn stop_awaiting(&mut self, is_done: impl Fn(&Name) -> bool) {
        self.fleet.stop_awaiting(is_done);
        if !self.fleet.awaits_greetings() {
            self.trackers.take_stalled().iter().for_each(|name| _ = self.visit(name, Input::Resume));
        }
    }

    /// The transport has lost `link`, or found bytes on it that are no message.
    pub fn disconnect(&mut self, now: Now, link: LinkId) {
        self.clock.set(now);
        self.fleet.roster().at(link).inspect(|&id| self.end_link(id, Ending::Broken));
    }

    fn end_link(&mut self, id: MemberId, ending: Ending) {
        self.fleet.end_link(id, ending, self.clock.now()).inspect(|&presence| self.set_presence(id, presence));
    }

    fn set_presence(&mut self, id: MemberId, presence: Presence) {
        if self.fleet.update(id, |member| member.set_presence(presence)) {
            self.history.follow(id, &self.clock, &mut self.fleet);
            let has_pins = self.trackers.follow(id, &self.clock, &mut self.fleet, &mut self.history);
            self.fleet.update(id, |member| member.note_pins(has_pins));
        }
    }

    /// A message of `bytes` bytes has arrived on `link`. One that breaks the protocol ends that link.
    pub fn receive(&mut self, now: Now, link: LinkId, message: Envelope<Up>, bytes: usize) {
        self.clock.set(now);
        let Some(id) = self.fleet.roster().at(link) else { return };
        if let Err(violation) = self.handle(id, message, bytes) {
            self.end_link(id, Ending::Violation(violation));
        }
    }

    fn handle(&mut self, id: MemberId, message: Envelope<Up>, bytes: usize) -> Result<(), Violation> {
        let is_whole = !self.trackers.has_postponed() && self.rollouts.is_empty();
        if !self.fleet.accept(id, &message, is_whole, &self.clock)? {
            return Ok(());
        }
        match message.body {
            Up::Report(report) => self.take_report(id, (message.seq, message.ack), &report, bytes)?,
            Up::Dated(dated) => self.take_dated(id, &dated, bytes),
            Up::Resynced if !self.fleet.confirm_in_step(id, &self.clock) => self.end_link(id, Ending::Overtaken),
            Up::Resynced => {
                self.set_presence(id, Presence::Live);
                // It has now said all that its folder knows of earlier generations.
                self.fleet
                    .ahead_of_store(self.fleet[id].name())
                    .into_iter()
                    .for_each(|it| self.finish_salvage(it, true));
                if self.fleet.start_if_ready() {
                    self.visit_all(Input::Start);
                }
            }
            Up::Goodbye => {
                self.fleet.take_goodbye(id, &self.clock);
                self.end_link(id, Ending::Goodbye);
            }
            Up::Peek(name) => {
                self.fleet.send(id, Down::Peeked(name.clone(), self.overview().figures(&name, id)), &self.clock)
            }
            Up::Holds(_) | Up::Pong | Up::Barrier => {}
        }
        Ok(())
    }

    fn take_report(
        &mut self,
        member: MemberId,
        (seq, ack): (u64, u64),
        report: &Report,
        bytes: usize,
    ) -> Result<(), Violation> {
        if !self.history.has_begun(report.epoch) && !matches!(report.kind, ReportKind::Close { .. }) {
            return Err(Violation("a report names a count that never began"));
        }
        let (name, is_salvaged) = (&report.tracker, self.fleet.salvage(member, report, self.clock.wall_ms()));
        // With no definition, the tracker was deleted and the player is about to hear of it.
        if (report.awaits_order() || is_salvaged)
            && !self.trackers.contains(name)
            && self.catalog.resolve(name).is_some()
        {
            if !self.has_no_room_for(name) {
                self.make_tracker(name);
            } else if !is_salvaged {
                self.fleet.send(member, Down::Full(name.clone()), &self.clock);
            }
        }
        let reaction = self.visit(name, Input::Report { member, seq, ack, report, bytes }).unwrap_or_default();
        reaction.violations.first().map_or(Ok(()), |&(_, violation)| Err(violation))?;
        // This comes second, since the report may be what makes the tracker end its count and start the row.
        if self.history.take_report(member, report, &self.clock, self.fleet.roster()) {
            // Were the row stored and the book not, both could come to fire one alarm.
            self.trackers.store(name);
        }
        Ok(())
    }

    /// Takes records that come with a date, since their player had no order to bind them to a count.
    fn take_dated(&mut self, member: MemberId, dated: &Dated, bytes: usize) {
        let (name, wall_ms) = (&dated.tracker, self.clock.wall_ms());
        if !self.receipts.add_dated(self.fleet[member].name(), dated, wall_ms)
            || self.catalog.birth(name) > dated.last_deletion
        {
            return;
        }
        self.bring_up_to_date(name, None);
        let Some(definition) = self.catalog.resolve(name).map(|record| record.definition.of(name)) else { return };
        let ended = definition.span_at(dated.at_ms).filter(|span| span.end_ms <= wall_ms);
        if ended.is_none_or(|span| span.forget_ms() > wall_ms) {
            self.make_tracker(name);
        }
        let has_no_book =
            self.visit(name, Input::Dated { member, dated, ended, bytes }).is_none_or(|it| it.lacks_window);
        let (clock, roster) = (&self.clock, self.fleet.roster());
        if has_no_book && !self.history.take_dated(member, dated, clock, roster) && ended.is_some() {
            let mut book = Book::new(Epoch::NONE, ended, definition.thresholds());
            if let Some(amount) = ended.and_then(|span| self.receipts.top_ups(name, self.catalog.birth(name), span)) {
                book.targets_mut().change(definition.thresholds(), amount);
                book.targets_mut().arm();
            }
            let row = new_row(name, &book, &definition, book.targets().unfired().collect(), clock);
            self.history.add_late_row(row, clock, roster);
            self.history.take_dated(member, dated, clock, roster);
        }
    }

    fn finish_salvage(&mut self, id: MemberId, has_reported: bool) {
        if self.fleet.finish_salvage(id, has_reported) {
            self.visit_all(Input::Resume);
        }
    }

    // Operators' calls.

    /// Creates or changes a tracker or a template.
    pub fn set(&mut self, now: Now, ticket: Ticket, name: &Name, change: Change) -> Result<(), DefinitionError> {
        self.clock.set(now);
        self.catalog.renew_follower(name, self.clock.wall_ms());
        let (definition, configured) = self.catalog.apply(name, change)?;
        self.check(&[(name.clone(), definition.clone())])?;
        self.define(name, definition, configured, Some(ticket));
        Ok(())
    }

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
        self.clock.set(now);
        self.check(definitions)?;
        let configuration = Configuration::new(definitions, is_of_rule);
        for (name, declared) in self.catalog.begin_configuring(&configuration) {
            if let Some(next) = configuration.next_definition(&name, declared, self.catalog.declared()) {
                self.define(&name, next, Some(Box::new(declared.definition.clone())), None);
            }
        }
        Ok(())
    }

    /// Gives each player a gateway's rules, now and whenever it joins. Declare their templates first.
    pub fn set_rules(&mut self, rules: Arc<str>) {
        if self.catalog.set_rules(&rules) {
            self.fleet.broadcast(&Down::Rules(rules), &self.clock);
        }
    }

    fn check(&self, all: &[(Name, Definition)]) -> Result<(), DefinitionError> {
        self.catalog.check(all, &self.settings, self.trackers.len(), |name| self.trackers.contains(name))
    }

    fn define(&mut self, name: &Name, next: Definition, configured: Option<Box<Definition>>, ticket: Option<Ticket>) {
        let Defined { news, followers, is_new, has_new_windows } =
            self.catalog.define(name, next, configured, self.clock.wall_ms());
        news.iter().for_each(|message| self.fleet.broadcast(message, &self.clock));
        let (definition, mut governed) = (self.catalog.declared()[name].definition.clone(), self.governed_by(name));
        let is_new_count = has_new_windows && !(is_new && governed.is_empty());
        if !name.is_template() && governed.is_empty() {
            self.make_tracker(name);
            self.visit(name, Input::Declared);
        }
        // Setting what is already set asks the players too, so that a retry waits for them as the first call did.
        let differs = |name: &Name| self.trackers.get(name).is_some_and(|it| *it.counts().definition() != definition);
        governed.retain(|name| ticket.is_some() || differs(name));
        governed.extend(followers);
        let is_at_once = ticket.is_some() && !name.is_template();
        if !governed.is_empty() && !is_at_once {
            // After a crash they would take the change as they are loaded, with no sweep.
            self.fleet.note_general_sweep();
        }
        if let Some(ticket) = ticket {
            let needs_holds = definition.policy() != Policy::Enforce || definition.marks.contains(&Mark::Refusal);
            let call = Call::change(Some(name), governed.len(), &self.fleet).with_new_count(is_new_count);
            let call = call.listing(&self.fleet, |it| needs_holds && !it.has(Ability::Holds) && !it.record().retired);
            self.calls.open(ticket, call);
        }
        match is_at_once {
            true => governed.iter().for_each(|name| self.bring_up_to_date(name, ticket)),
            false => self.rollouts.begin(ticket, governed),
        }
    }

    /// Deletes a tracker, or a template and the trackers made from it.
    pub fn delete(&mut self, now: Now, ticket: Ticket, name: &Name) -> Result<(), DeleteError> {
        self.clock.set(now);
        if let Some(follower) = self.catalog.followers_of(name).next() {
            return Err(DeleteError::Followed { template: name.clone(), follower: follower.clone() });
        }
        let governed = self.governed_by(name);
        if !self.catalog.declared().contains_key(name) && governed.is_empty() {
            return Err(DeleteError::Unknown(name.clone()));
        }
        self.remove_trackers(&governed);
        self.history.note_deletion(|tracker| tracker == name || self.catalog.governs(name, tracker));
        if self.catalog.may_forget_a_deletion() {
            // A player that never hears of that deletion must not keep the tracker's credit.
            self.fleet.note_general_sweep();
        }
        let number = Some(self.catalog.delete(name));
        self.fleet.broadcast(&Down::Deleted { name: name.clone(), number }, &self.clock);
        // A stopped player holds no credit, but one that cannot learn of the deletion keeps the ids.
        let call = Call::change(Some(name), 0, &self.fleet);
        let call =
            call.listing(&self.fleet, |it| it.presence() == Presence::Left && !it.has(Ability::NumberedDeletions));
        self.calls.open(ticket, call);
        Ok(())
    }

    /// Resets or tops up a tracker, unless that has been done under `id`.
    pub fn adjust(
        &mut self,
        now: Now,
        ticket: Ticket,
        name: &Name,
        adjustment: Adjustment,
        id: Option<&Name>,
    ) -> Result<(), AdjustError> {
        self.clock.set(now);
        let claim = id.map(|id| Claim::new(name, self.catalog.birth(name), adjustment, id));
        let is_repeat = claim.as_ref().map_or(Ok(false), |claim| self.receipts.is_repeat(claim))?;
        if name.is_template() {
            return Err(AdjustError::Template(name.clone()));
        } else if self.catalog.resolve(name).is_some() && self.has_no_room_for(name) {
            return Err(AdjustError::Definition(DefinitionError::TooManyTrackers(self.settings.max_trackers)));
        }
        self.make_tracker(name);
        self.bring_up_to_date(name, None);
        let book = self.trackers.get(name).ok_or_else(|| AdjustError::Unknown(name.clone()))?.counts().book();
        if !is_repeat {
            if matches!(adjustment, Adjustment::TopUp(amount) if amount > MAX_COUNT - book.threshold()) {
                return Err(AdjustError::TooLarge);
            }
            claim.into_iter().for_each(|claim| self.receipts.add(claim, book.span(), self.clock.wall_ms()));
        }
        self.calls.open(ticket, Call::change(Some(name), 1, &self.fleet));
        self.visit(name, Input::Adjust((!is_repeat).then_some(adjustment), ticket));
        let counts = self.trackers.get(name).expect("it has just been visited").counts();
        self.receipts.keep_top_ups(name, self.catalog.birth(name), counts.book(), counts.definition());
        Ok(())
    }

    /// Asks every player for its count of the tracker. Returns whether there is such a tracker or template.
    pub fn read_exactly(&mut self, now: Now, ticket: Ticket, name: &Name) -> bool {
        self.clock.set(now);
        let is_tracker = self.visit(name, Input::Read(ticket)).is_some();
        let is_known = is_tracker || self.catalog.declared().contains_key(name);
        if is_known {
            self.calls.open(ticket, Call::read(name, is_tracker.into()));
        }
        is_known
    }

    /// Writes a lost player off: whatever credit it holds counts as spent. Returns how much that is.
    pub fn retire(&mut self, now: Now, name: &Name) -> Result<u64, RetireError> {
        self.clock.set(now);
        let ahead = self.fleet.ahead_of_store(name);
        let is_ahead = !ahead.is_empty();
        let members = if is_ahead { ahead } else { self.fleet.roster().current(name) };
        if members.is_empty() {
            return Err(RetireError::Unknown);
        } else if members.iter().any(|&id| self.fleet[id].link().is_some()) {
            return Err(RetireError::Connected);
        }
        let players = self.overview().cluster_status().players.into_iter();
        let lost = players.filter(|it| it.name == *name && !matches!(it.presence, Presence::Retired | Presence::Live));
        let credit = lost.map(|player| player.credit).fold(0, u64::saturating_add);
        for id in members {
            if is_ahead {
                self.fleet.accept_store(id);
            }
            self.set_presence(id, Presence::Retired);
            if is_ahead {
                self.finish_salvage(id, false);
            }
        }
        Ok(credit)
    }

    /// An operator says that the clock is right, and the cluster's time follows it, forward or back.
    ///
    /// Going back opens no count, and reopens none: each tracker's current one goes on until the next true boundary.
    pub fn accept_clock(&mut self, now: Now, ticket: Ticket) {
        self.clock.set(now);
        let names = self.trackers.accept_clock(&mut self.clock, &mut self.fleet, &mut self.history);
        if !names.is_empty() {
            self.fleet.note_general_sweep();
        }
        self.calls.open(ticket, Call::change(None, names.len(), &self.fleet));
        self.rollouts.begin(Some(ticket), names);
    }

    /// Drops the rows of `tracker` that are not final, so that none is stored again after the store has erased it.
    pub fn erase_usage(&mut self, tracker: &Name) {
        self.history.remove(|row| row.tracker == *tracker);
    }
}
