//! One generation of one player: its stored record, its link, and the numbers of the messages between us.
//!
//! A new link can go on where the last one ended, even at another coordinator. The store never takes a player to hold
//! less than it does, so keeping credit over a new link is always safe. What a break can lose is reports and orders. The
//! store notes how far it has the player's reports, and the player repeats the rest. Where it has lost an order, it is
//! asked what it holds. Only a sweep takes away what a player would otherwise keep, so it is told which trackers have
//! had one since, and gives their credit up.

use super::link::Link;
use crate::compat::Ability;
use crate::coordinator::clock::Clock;
use crate::coordinator::handover::Handover;
use crate::coordinator::ready::{Ending, LinkId};
use crate::coordinator::stored::{PlayerRecord, Resume};
use crate::message::{Down, Envelope, Hello, Sequence, StandingHold, Up, Violation};
use crate::presence::Presence;
use crate::window::Span;
use crate::{Name, Now};

#[derive(Debug)]
pub(crate) struct Member {
    record: PlayerRecord,
    /// The record must be stored again.
    is_dirty: bool,
    presence: Presence,
    /// When a lapsed member becomes unreachable.
    lapse_ends_us: u64,
    /// For how long the coordinator has served since it was last in step.
    absent_us: u64,
    /// The coordinator's uptime at its last goodbye, or 0 if that came before this run.
    goodbye_us: u64,
    /// Our numbers run on from link to link, so that stored ones can be compared with the player's.
    sequence: Sequence,
    /// The process that was last welcomed.
    process: Option<u64>,
    /// The number of the last sweep before its greeting.
    greeted_at_sweep: u64,
    /// The last order that no resumed link would make up for.
    required_order: u64,
    /// The last message that told every player of a change.
    last_broadcast: u64,
    link: Option<Link>,
}

impl Member {
    pub(super) fn new(record: PlayerRecord, lapse_ends_us: u64) -> Self {
        let presence = match record {
            PlayerRecord { retired: true, .. } => Presence::Retired,
            PlayerRecord { left: true, .. } => Presence::Left,
            _ => Presence::Lapsed,
        };
        let (sequence, absent_us) =
            (Sequence { sent: record.last_order, ..Sequence::default() }, record.absent_ms * 1000);
        let (is_dirty, process, required_order, last_broadcast, link) = Default::default();
        Self {
            record,
            is_dirty,
            presence,
            lapse_ends_us,
            absent_us,
            goodbye_us: 0,
            greeted_at_sweep: 0,
            sequence,
            process,
            required_order,
            last_broadcast,
            link,
        }
    }

    pub fn record(&self) -> &PlayerRecord {
        &self.record
    }

    /// The record, which will be stored again.
    pub(super) fn edit(&mut self) -> &mut PlayerRecord {
        self.is_dirty = true;
        &mut self.record
    }

    pub(super) fn take_is_dirty(&mut self) -> bool {
        std::mem::take(&mut self.is_dirty)
    }

    pub fn name(&self) -> &Name {
        &self.record.name
    }

    pub fn has(&self, ability: Ability) -> bool {
        self.record.revision.has(ability)
    }

    pub fn presence(&self) -> Presence {
        self.presence
    }

    pub fn is_live(&self) -> bool {
        self.presence == Presence::Live
    }

    pub fn link(&self) -> Option<&Link> {
        self.link.as_ref()
    }

    pub fn is_resumed(&self) -> bool {
        self.link().and_then(Link::resumed_after).is_some()
    }

    pub(super) fn is_process(&self, process: u64) -> bool {
        self.process == Some(process)
    }

    /// Whether it is, or has been, ahead of the store. Its epochs then mean nothing here, however late it repeats them.
    pub fn has_foreign_epochs(&self) -> bool {
        self.record.ahead || self.record.salvage.accepted
    }

    /// Whether its goodbye has given every count. That stays so when a new folder takes its name.
    pub fn has_said_all(&self) -> bool {
        self.record.left && !self.has_foreign_epochs()
    }

    // Its link.

    /// Where the link that `hello` opens could go on from.
    pub(super) fn resume_point(&self, hello: &Hello) -> Option<Resume> {
        self.record.resume.filter(|resume| resume.process == hello.process && Some(resume.heard) <= hello.sent_before)
    }

    pub(super) fn open_link(&mut self, id: LinkId, now: Now, hello: &Hello, resume: Option<Resume>, last_sweep: u64) {
        // This is stored even if it is no news, so that a leader that has been replaced never sends its stale list.
        (self.edit().resume, self.record.revision) = (resume, hello.revision);
        self.sequence = Sequence { received: 0, acked: self.sequence.sent, ..self.sequence };
        (self.process, self.link) = (Some(hello.process), Some(Link::new(id, now, hello, resume.is_some())));
        self.greeted_at_sweep = last_sweep;
    }

    /// Returns whether its link has resumed, and has missed a sweep since the greeting. The next then starts afresh.
    pub(super) fn is_overtaken(&mut self, last_sweep: u64) -> bool {
        (self.is_resumed() && self.greeted_at_sweep != last_sweep).then(|| self.edit().resume = None).is_some()
    }

    /// Returns the link that has ended, and the presence that follows from that.
    pub(super) fn end_link(&mut self, ending: Ending, lapse_ends_us: u64) -> Option<(LinkId, Presence)> {
        let link = self.link.take()?;
        let presence = match (ending, self.presence) {
            (Ending::Goodbye, _) => Presence::Left,
            (Ending::Silent, Presence::Live | Presence::Lapsed) => Presence::Unreachable,
            (_, Presence::Live) => {
                self.lapse_ends_us = lapse_ends_us;
                Presence::Lapsed
            }
            (_, presence) => presence,
        };
        Some((link.id(), presence))
    }

    /// Numbers a message, unless there is no link or the player would not understand it.
    pub(super) fn wrap(&mut self, now: Now, body: Down) -> Option<(LinkId, Envelope<Down>)> {
        let (id, body) = (self.link()?.id(), body.for_revision(self.record.revision)?);
        let message = self.sequence.wrap(now.steady_us, body);
        match message.body {
            Down::Order(_) | Down::Deleted { number: Some(_), .. } => self.take_last_as_order(),
            Down::Listed { freed_to_ms: Some(_), .. } => self.take_last_as_order(),
            Down::Ended { .. } if self.has(Ability::EndsAsOrders) => self.take_last_as_order(),
            Down::Ping { .. } => self.link.as_mut()?.note_ping(now, message.seq),
            _ => {}
        }
        Some((id, message))
    }

    /// A player that has seen the last message shows any store to be stale that does not know of it.
    pub(super) fn take_last_as_order(&mut self) {
        self.edit().last_order = self.sequence.sent;
    }

    /// The player must handle the order that it has just been sent, before a link can resume from after it. One that
    /// resumes from before it makes up for a sweep, and for nothing else.
    pub fn require_last_order(&mut self, is_of_sweep: bool) {
        self.required_order = self.sequence.sent;
        self.edit().resume.take_if(|_| !is_of_sweep);
    }

    pub(super) fn note_broadcast(&mut self) {
        // This is stored even if it is no news, so that a leader that has been replaced tells nobody of its change.
        (self.last_broadcast, self.is_dirty) = (self.sequence.sent, true);
    }

    pub fn last_broadcast(&self) -> u64 {
        self.last_broadcast
    }

    /// When credit for `span` expires on the player's clock.
    pub fn time_order(&mut self, tracker: &Name, span: Span, now: Now, left_ms: u64) -> u64 {
        self.link.as_mut().expect("orders go to live players").time_order(tracker, span.length_ms(), now, left_ms)
    }

    /// Returns whether the message is new, and not a repeat.
    pub(super) fn accept(&mut self, now: Now, message: &Envelope<Up>) -> Result<bool, Violation> {
        let acked = self.sequence.acked;
        if !self.sequence.accept(message)? {
            return Ok(false);
        }
        // A long resynchronisation or goodbye is progress too, though it acknowledges nothing new.
        let is_progress = message.ack > acked || !self.is_live() || message.body.comes_in_bulk();
        self.link.as_mut().expect("it came by its link").note_message(now, message, is_progress);
        // An acknowledgement says nothing of an order that was lost with an earlier link.
        if (acked + 1..=message.ack).contains(&self.record.last_order) {
            self.edit().acknowledged_order = self.record.last_order;
        }
        Ok(true)
    }

    pub(super) fn has_handled(&self, seq: u64) -> bool {
        self.link.is_none() || self.sequence.acked >= seq
    }

    pub(super) fn take_wish_for_quiet(&mut self) -> bool {
        self.link.as_mut().is_some_and(Link::take_wish_for_quiet)
    }

    /// Moves the resume point to `message`, if the next commit `is_whole`: it has the effects of all that came before.
    pub(super) fn move_resume_point(&mut self, message: &Envelope<Up>, is_whole: bool, sweep: u64) {
        let is_news = matches!(message.body, Up::Report(_)) || self.record.resume.is_none_or(|it| it.sweep != sweep);
        let is_in_step = self.is_live() && self.sequence.acked >= self.required_order;
        let heard = self.link.as_mut().and_then(|link| link.take_news(message.seq, is_news, is_whole && is_in_step));
        if let Some((heard, process)) = heard.zip(self.process) {
            self.edit().resume = Some(Resume { process, heard, sweep });
        }
    }

    // Its absence.

    /// Returns whether that is news. A player that has left may come back only to say goodbye again, with new counts.
    pub fn set_presence(&mut self, presence: Presence) -> bool {
        if std::mem::replace(&mut self.presence, presence) == presence && presence != Presence::Left {
            return false;
        }
        if matches!(presence, Presence::Live | Presence::Left) {
            (self.absent_us, self.record.absent_ms) = (0, 0);
        }
        let record = self.edit();
        record.retired = presence == Presence::Retired;
        record.handover.iter_mut().filter(|_| record.retired).for_each(|handover| _ = handover.stop());
        record.away = presence == Presence::Unreachable;
        record.resume.take_if(|_| presence.is_gone());
        record.left = presence == Presence::Left || (record.left && record.retired);
        true
    }

    /// Gives it more time after a stall of the coordinator's own, in which nobody could be pinged or heard.
    pub(super) fn excuse(&mut self, now: Now, stall_us: u64, patience_us: u64) {
        self.lapse_ends_us = (self.lapse_ends_us + stall_us).min(now.steady_us + patience_us);
        self.link.iter_mut().for_each(|link| link.excuse(now, stall_us));
    }

    pub fn has_lapse_ended(&self, now: Now) -> bool {
        self.presence == Presence::Lapsed && now.steady_us >= self.lapse_ends_us
    }

    /// Adds to its absence, up to `most_us`, and returns the sum. It is stored once for each `step_us`.
    pub fn add_absence(&mut self, served_us: u64, most_us: u64, step_us: u64) -> u64 {
        self.absent_us = most_us.min(self.absent_us + served_us);
        if self.absent_us >= self.record.absent_ms * 1000 + step_us {
            self.edit().absent_ms = self.absent_us / 1000;
        }
        self.absent_us
    }

    // The holds that it has when it stops.

    pub fn note_pins(&mut self, has_pins: bool) {
        self.edit().has_holds = has_pins && self.presence == Presence::Left;
    }

    /// Takes over the holds that its goodbye has listed.
    pub(super) fn take_over_holds(&mut self, clock: &Clock) {
        let holds = self.link.as_mut().map(Link::take_holds).unwrap_or_default();
        self.edit().handover = Handover::new(holds, clock.wall_ms()).map(Box::new);
        self.goodbye_us = clock.uptime_us();
    }

    /// Whether it has stopped, and some of its holds have yet to be freed.
    pub fn has_pending_handover(&self) -> bool {
        self.record.handover.as_ref().is_some_and(|handover| handover.is_pending())
    }

    pub fn take_expired_hold(&mut self, clock: &Clock) -> Option<StandingHold> {
        let served_ms = (clock.uptime_us() - self.goodbye_us) / 1000;
        self.record.handover.as_mut()?.take_expired(clock.wall_ms(), served_ms).inspect(|_| self.is_dirty = true)
    }
}
