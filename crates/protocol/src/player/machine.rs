//! The player itself, which routes each input to its parts.

use super::admission::{Admission, Event};
use super::answer::{Answer, Outcome, Standing};
use super::catalog::{Catalog, Listing};
use super::disk::{Disk, Entry, Slot};
use super::event::{Operation, Parts, Ticket, Wait};
use super::goodbye::Goodbye;
use super::groups::{Goal, Group};
use super::holds::HoldFigures;
use super::link::{Link, Stage};
use super::meter::Meter;
use super::ready::{Effects, Ready};
use super::snapshot::Snapshot;
use super::trackers::Trackers;
use crate::compat::Ability;
use crate::message::{
    Down, Envelope, Epoch, Figures, Generation, Hello, Order, OrderKind, Report, ReportKind, Up, Violation,
};
use crate::{Name, Now};

/// Counts events against the credit that it holds.
#[derive(Debug)]
pub struct Player<D> {
    link: Link,
    trackers: Trackers<D>,
    admission: Admission,
    listing: Listing,
    goodbye: Option<Goodbye>,
    effects: Effects,
}

impl<D: Disk> Player<D> {
    pub(super) fn new(link: Link, trackers: Trackers<D>, admission: Admission) -> Self {
        Self { link, trackers, admission, listing: Default::default(), goodbye: None, effects: Effects::default() }
    }

    /// How things are with the coordinator.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Whether the player is in step with its coordinator.
    pub fn is_synced(&self) -> bool {
        self.link.is_synced()
    }

    /// What the coordinator has listed.
    pub fn catalog(&self) -> &Catalog {
        self.trackers.catalog()
    }

    /// The disk.
    pub fn disk(&self) -> &D {
        self.trackers.meters().disk()
    }

    /// The disk.
    pub fn disk_mut(&mut self) -> &mut D {
        self.trackers.meters_mut().disk_mut()
    }

    /// How many trackers have a meter here, and how many acquires wait.
    pub fn load(&self) -> (usize, usize) {
        (self.trackers.meters().len(), self.admission.waiting())
    }

    /// What has become of the holds.
    pub fn hold_figures(&self) -> HoldFigures {
        self.admission.hold_figures(&self.trackers)
    }

    /// One of the trackers that were recorded on before the first list and are not in it, and how many there are.
    pub fn undefined_records(&self) -> Option<(Name, usize)> {
        let slots = self.trackers.meters().select(Meter::is_on_trust);
        slots.first().map(|&slot| (self.trackers[slot].tracker().clone(), slots.len()))
    }

    /// Whether the coordinator may take the player to hold credit, or may lack some of its counts.
    pub fn has_dealings(&self) -> bool {
        self.link.membership().last_order > 0 || self.trackers.has_counts()
    }

    /// The credit that the coordinator takes the player to hold, used or not, over all trackers.
    pub fn credit_held(&self) -> u64 {
        let held = self.trackers.meters().iter().map(|(_, it)| it.credit().limit().saturating_sub(it.reported()));
        held.fold(0, u64::saturating_add)
    }

    /// What has been counted with no credit and never reported, over all trackers.
    pub fn unreported(&self) -> u64 {
        self.trackers.unreported()
    }

    /// The shortest journal that brings this player back, given its slots. Call it just after a flush.
    pub fn snapshot(&self) -> impl Iterator<Item = Entry> {
        let mut snapshot = Snapshot::default();
        let next = move || (!snapshot.is_whole()).then(|| self.snapshot_piece(&mut snapshot, usize::MAX));
        std::iter::from_fn(next).flatten()
    }

    /// The next entries of such a journal: about `most`, which must not be 0. Call it just after a flush.
    pub fn snapshot_piece(&self, snapshot: &mut Snapshot, most: usize) -> Vec<Entry> {
        snapshot.next_piece(&self.link, &self.trackers, self.admission.ids(), most)
    }

    /// What the inputs since the last call have left to store, and then to answer and send.
    pub fn ready(&mut self) -> Ready<'_, D> {
        self.effects.answers = self.admission.finish(&mut self.trackers, &mut self.link);
        self.effects.messages = self.link.take_messages();
        self.trackers.ready(&self.link, std::mem::take(&mut self.effects))
    }

    /// Makes the writes of [`Player::ready`], for a caller that has no link or never loses power, and so needs no outbox.
    pub fn flush(&mut self) -> Result<Effects, D::Error> {
        self.ready().store()
    }

    /// When [`Player::tick`] is next due, by the steady clock.
    pub fn next_tick_us(&self) -> Option<u64> {
        let holds = self.trackers.holds().by_expiry().first().map(|&(at_us, ..)| at_us);
        let timers = [self.trackers.meters().next_timer_us(), holds, self.admission.groups().next_timer_us()];
        timers.into_iter().flatten().min()
    }

    /// Ends the credit of windows that are over, and the pins whose time is up, and gives idle credit back.
    pub fn tick(&mut self, now: Now) {
        self.advance(now);
        self.admission.tick(&mut self.trackers, &mut self.link);
        self.trackers.tick(&mut self.link);
    }

    /// Takes the time for an input whose outcome depends on which holds are active.
    fn advance(&mut self, now: Now) {
        self.link.set_now(now);
        self.admission.expire_holds(&mut self.trackers, &mut self.link);
    }

    /// The slot of a tracker that has a meter.
    pub fn find(&self, tracker: &str) -> Option<Slot> {
        self.trackers.meters().find(tracker)
    }

    /// The slot of a tracker, which must not be a template. It stays valid until the next `receive`, or while it has a handle.
    ///
    /// A player that has never heard from its coordinator takes any name, so that `record` need not wait.
    pub fn open(&mut self, now: Now, tracker: &Name) -> Result<Slot, Outcome> {
        self.link.set_now(now);
        self.trackers.open(tracker)
    }

    /// Keeps the slot for its tracker until a matching [`Player::drop_handle`].
    pub fn add_handle(&mut self, slot: Slot) {
        self.trackers.meters_mut().add_handle(slot);
    }

    /// Undoes one [`Player::add_handle`].
    pub fn drop_handle(&mut self, slot: Slot) {
        self.trackers.meters_mut().drop_handle(slot);
    }

    /// Counts `amount` if it fits. `None` means that the acquire waits, which it does only with `wait`.
    pub fn acquire(
        &mut self,
        now: Now,
        slot: Slot,
        amount: u64,
        id: Option<Name>,
        wait: Option<Wait>,
    ) -> Option<Answer> {
        self.advance(now);
        self.admission.acquire(&mut self.trackers, &mut self.link, Event { slot, amount, id }, wait)
    }

    /// Counts `amount`, whether or not it fits.
    pub fn record(&mut self, now: Now, slot: Slot, amount: u64, id: Option<Name>) -> Answer {
        self.link.set_now(now);
        self.admission.record(&mut self.trackers, &mut self.link, Event { slot, amount, id })
    }

    /// Withdraws a waiting acquire, and returns its answer. `None` means that it already has one.
    pub fn cancel(&mut self, now: Now, slot: Slot, ticket: Ticket) -> Option<Answer> {
        self.link.set_now(now);
        self.admission.cancel(&mut self.trackers, &mut self.link, slot, ticket)
    }

    /// Counts every part if each one fits. `None` means that the acquire waits, which it does only with `wait`.
    pub fn acquire_all(&mut self, now: Now, parts: &Parts, id: Option<Name>, wait: Option<Wait>) -> Option<Answer> {
        self.submit(now, parts, Goal::Count(Operation::Acquire, id), wait)
    }

    /// Counts every part, whether or not it fits.
    pub fn record_all(&mut self, now: Now, parts: &Parts, id: Option<Name>) -> Answer {
        self.submit(now, parts, Goal::Count(Operation::Record, id), None).expect("it was not given leave to wait")
    }

    /// Like [`Player::acquire_all`], but holds the amounts until [`Player::settle`], or for `ttl_ms`.
    pub fn reserve(&mut self, now: Now, parts: &Parts, id: Name, ttl_ms: u64, wait: Option<Wait>) -> Option<Answer> {
        self.submit(now, parts, Goal::Hold { id, ttl_ms }, wait)
    }

    /// Like [`Player::cancel`], for one of the above.
    pub fn cancel_all(&mut self, now: Now, ticket: Ticket) -> Option<Answer> {
        self.cancel(now, self.admission.groups().slot_of(ticket)?, ticket)
    }

    fn submit(&mut self, now: Now, parts: &Parts, goal: Goal, wait: Option<Wait>) -> Option<Answer> {
        self.advance(now);
        let group = Group::open(&mut self.trackers, parts, goal);
        group.map_or_else(Some, |group| self.admission.attempt(&mut self.trackers, &mut self.link, group, wait, None))
    }

    /// Counts each part in the place of the hold under `id`, or as a record where there is none.
    pub fn settle(&mut self, now: Now, parts: &Parts, id: &Name) -> Answer {
        self.advance(now);
        self.admission.settle(&mut self.trackers, &mut self.link, parts, id)
    }

    /// What an answer would say of the tracker now, if it has a meter.
    pub fn glance(&mut self, now: Now, tracker: &str) -> Option<Answer> {
        self.link.set_now(now);
        self.trackers.find(&mut self.link, tracker).map(|slot| self.trackers[slot].answer(now, Outcome::Admitted))
    }

    /// The standing by the last order. With `is_fresh`, only while the coordinator keeps that up to date.
    pub fn standing(&mut self, now: Now, tracker: &str, is_fresh: bool) -> Option<Standing> {
        let standing = self.glance(now, tracker)?.standing()?;
        (!is_fresh || self.trackers[self.find(tracker)?].spare() > 0 || standing.remaining == 0).then_some(standing)
    }

    /// Asks the coordinator for a standing, which comes in [`Effects::peeks`]. Returns whether it could.
    pub fn peek(&mut self, now: Now, tracker: &Name) -> bool {
        self.link.revision().has(Ability::Peeks) && self.ask(now, Up::Peek(tracker.clone())).is_some()
    }

    /// Asks the coordinator to say when nothing is in flight. Returns the number that [`Effects::quiet`] must reach, or
    /// `None` if the player is not in step.
    pub fn barrier(&mut self, now: Now) -> Option<u64> {
        self.ask(now, Up::Barrier)
    }

    fn ask(&mut self, now: Now, question: Up) -> Option<u64> {
        self.link.set_now(now);
        self.is_synced().then(|| self.link.send(question))
    }

    /// Starts a new link, and returns the greeting to open it with. Sync the disk before sending it.
    pub fn connect(&mut self, now: Now, process: u64) -> Hello {
        self.end_link(now, false);
        self.link.greet(process)
    }

    /// The link is gone. The player goes on within its credit.
    pub fn disconnect(&mut self, now: Now) {
        self.end_link(now, true);
    }

    fn end_link(&mut self, now: Now, has_failed: bool) {
        let Self { link, trackers, admission, .. } = self;
        link.set_now(now);
        trackers.note_link_ending(link);
        if link.end(has_failed) {
            for slot in trackers.meters().select(|meter| !meter.waiters().is_empty()) {
                trackers.update(link, slot);
                admission.serve(trackers, link, slot);
            }
        }
    }

    /// Becomes a new generation, after [`crate::message::Rejection::Retired`] or a loss of power.
    ///
    /// The old generation's counts go to the coordinator as its last word.
    pub fn renew(&mut self, now: Now, generation: Generation) {
        self.disconnect(now);
        self.admission.confirm_holds(&mut self.trackers, &mut self.link, u64::MAX);
        self.trackers.close_all(&mut self.link);
        self.link.renew(self.trackers.journal(), generation);
    }

    /// Gives back all credit but that of its holds, and takes no more. Returns whether there is a link to say so on,
    /// which the coordinator ends once it has stored that. If not, the next link is for that alone.
    pub fn leave(&mut self, now: Now) -> bool {
        let Self { link, trackers, admission, goodbye, .. } = self;
        link.set_now(now);
        link.note_leaving();
        let is_linked = link.is_linked();
        goodbye.insert(Goodbye::new(trackers, link)).send_if_due(trackers, link);
        for slot in trackers.meters().select(|meter| !is_linked || !meter.waiters().is_empty()) {
            trackers.meters_mut().seal(slot);
            admission.dismiss_all(trackers, link, slot, Outcome::Unavailable);
            trackers[slot].report_if_due(link);
        }
        is_linked
    }

    /// Handles a message. After a violation, drop the link.
    pub fn receive(&mut self, now: Now, message: Envelope<Down>) -> Result<(), Violation> {
        self.advance(now);
        let is_new = self.link.accept(&message)?;
        self.trackers.note_ack(&self.link);
        if !is_new {
            return Ok(());
        }
        let Self { link, trackers, admission, listing: Listing { list, reborn, swept }, effects, .. } = self;
        match (link.stage(), message.body) {
            (Stage::Greeting, Down::Welcome { cluster, patience_ms, max_trackers, revision }) => {
                trackers.join(max_trackers, link.join(cluster, patience_ms, revision)?);
                self.listing = Default::default();
            }
            (Stage::Greeting, _) => return Err(Violation("a message comes before the welcome")),
            (Stage::Listing, Down::Defined(names)) => {
                list.apply(Entry::Defined(names));
                // A long list on a slow link must not look like silence.
                link.send(Up::Pong);
            }
            (Stage::Listing, Down::Reborn(names)) => {
                reborn.extend(names);
                link.send(Up::Pong);
            }
            (Stage::Listing, Down::Swept(names)) => swept.extend(names),
            (_, Down::Policies { names, policy }) => self.change_catalog(Entry::Policies(names, policy)),
            (_, Down::Rules(rules)) => self.change_catalog(Entry::Rules(rules)),
            (_, Down::Schedules { schedules, wall_ms }) => {
                link.note_time(trackers.journal(), wall_ms);
                self.change_catalog(Entry::Schedules(schedules));
            }
            (Stage::Listing, Down::Listed { last_deletion, heard, freed_to_ms }) => {
                if freed_to_ms.is_some() {
                    link.note_order();
                }
                admission.confirm_holds(trackers, link, freed_to_ms.unwrap_or(0));
                link.note_deletion(trackers.journal(), last_deletion);
                self.resynchronise(heard);
            }
            (Stage::Resyncing, Down::Synced) => {
                link.note_synced(trackers.journal());
                trackers.note_synced(link);
            }
            (Stage::Resyncing | Stage::Synced, Down::Defined(names)) => trackers.define(link, names),
            (Stage::Resyncing | Stage::Synced, Down::Deleted { name, number }) => {
                link.note_deletion(trackers.journal(), number);
                effects.dropped.extend(trackers.delete(link, admission.ids_mut(), name));
            }
            (Stage::Resyncing | Stage::Synced, Down::Ping { wall_ms }) => {
                link.send(Up::Pong);
                link.note_time(trackers.journal(), wall_ms);
                trackers.meters_mut().end_windows(link, wall_ms);
                trackers.forget_past(link, wall_ms);
            }
            (Stage::Synced, Down::Order(order)) => self.obey(&order)?,
            (Stage::Synced, Down::Ended { tracker, epoch }) => {
                if link.revision().has(Ability::EndsAsOrders) {
                    link.note_order();
                }
                trackers.send_last_word(link, tracker, epoch);
            }
            (Stage::Synced, Down::Full(tracker)) => {
                if let Some(slot) = trackers.find(link, &tracker) {
                    admission.dismiss_all(trackers, link, slot, Outcome::TooManyTrackers);
                    trackers.meters_mut().turn_away(slot);
                }
            }
            (Stage::Synced, Down::Peeked(tracker, figures)) => {
                let meter = trackers.find(link, &tracker).map(|slot| &trackers[slot]);
                let standing = figures.map(|Figures { epoch, threshold, cap, end_ms }| {
                    let own = meter.map_or(0, |it| if it.epoch() == epoch { it.counts().total } else { it.unbound() });
                    Standing { limit: threshold, remaining: cap.saturating_sub(own), window_end_ms: end_ms }
                });
                effects.peeks.push((tracker, standing));
            }
            (Stage::Synced, Down::Quiet) => effects.quiet = Some(message.ack),
            _ => return Err(Violation("a message is out of turn")),
        }
        self.goodbye.iter_mut().for_each(|goodbye| goodbye.send_if_due(&mut self.trackers, &mut self.link));
        Ok(())
    }

    /// A first list is gathered apart, and takes effect when it is whole.
    fn change_catalog(&mut self, entry: Entry) {
        if self.link.is_linked() { self.trackers.change_catalog(entry) } else { self.listing.list.apply(entry) }
    }

    fn resynchronise(&mut self, heard: Option<u64>) {
        let Self { link, trackers, admission, listing, goodbye, effects } = self;
        link.note_listed();
        let swept = std::mem::take(&mut listing.swept);
        effects.dropped.extend(trackers.relist(link, admission.ids_mut(), std::mem::take(listing)));
        if let Some(goodbye) = goodbye {
            *goodbye = Goodbye::new(trackers, link);
            goodbye.send_if_due(trackers, link);
        }
        if link.is_linked() {
            trackers.resynchronise(link, heard.map(|heard| (heard, &swept)));
            link.send(Up::Resynced);
        }
    }

    fn obey(&mut self, order: &Order) -> Result<(), Violation> {
        let Self { link, trackers, admission, .. } = self;
        link.note_order();
        if order.epoch == Epoch::NONE || order.tracker.is_template() {
            return Err(Violation("an order names no count"));
        }
        let slot = trackers.find(link, &order.tracker);
        // A player that learnt of the count from a read could put records there, and the count's row would wait for it.
        if slot.is_none() && order.kind == OrderKind::Read && order.limit == 0 {
            link.send(Up::Report(Report::of_total(order.tracker.clone(), ReportKind::Counter, Epoch::NONE, 0)));
            return Ok(());
        }
        let slot = slot.unwrap_or_else(|| trackers.add_meter(&order.tracker));
        if (order.epoch, order.limit) < (trackers[slot].epoch(), trackers[slot].credit().floor()) {
            return Err(Violation("an order goes back on an earlier one"));
        }
        let before = trackers.accept(link, slot, order);
        // The credit may be for an acquire that has passed a blocked one, so the old reach holds while waiters are served.
        let reach = trackers[slot].conditions().reach;
        trackers[slot].set_reach(reach.min(before.reach));
        admission.serve(trackers, link, slot);
        let meter = &mut trackers[slot];
        meter.set_reach(reach);
        if before.threshold.is_some() && before.threshold != order.threshold {
            // The credit was given under another threshold, and may not be counted after the change has been answered.
            meter.credit_mut().drop_brief_pins();
        }
        match order.kind {
            OrderKind::Single => meter.report(link, ReportKind::Confirm, None),
            OrderKind::Collect { keep } => {
                meter.credit_mut().collect(keep);
                meter.report(link, ReportKind::Counter, None);
            }
            OrderKind::Read => meter.report(link, ReportKind::Counter, None),
            OrderKind::Locate { position } => meter.report(link, ReportKind::Confirm, Some(position)),
            // The holds that a sealed meter is told of belong to a window that has ended.
            OrderKind::Held { ceiling, asked_in } if !meter.is_sealed() => {
                admission.dismiss_held_out(trackers, link, slot, ceiling, asked_in);
                admission.serve(trackers, link, slot);
            }
            OrderKind::Slack | OrderKind::Grant | OrderKind::Refuse { .. } | OrderKind::Held { .. } => {}
        }
        trackers[slot].report_if_due(link);
        trackers.meters_mut().watch_idleness(link.now(), slot);
        Ok(())
    }
}
