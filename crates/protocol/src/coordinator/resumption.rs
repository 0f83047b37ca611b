//! Letting a link go on where the last one ended, even at another coordinator.
//!
//! The store never takes a player to hold less than it does, so keeping credit over a new link is always safe. What a
//! break can lose is reports and orders. The store notes how far it has the player's reports, and the player repeats the
//! rest. Where it has lost an order, it is asked what it holds. Only a sweep takes away what a player would otherwise
//! keep, so one that may have missed any starts afresh.

use super::Coordinator;
use super::context::Context;
use super::roster::{MemberId, Presence};
use super::stored::Resume;
use super::tracker::Tracker;
use crate::message::{Hello, OrderKind};

impl Context {
    /// No link resumes from before now. The next commit must store this.
    pub fn note_sweep(&mut self) {
        self.cluster.last_sweep += 1;
    }

    /// The member must handle the order that it has just been sent, before a link can resume from after it.
    pub fn require_last_order(&mut self, id: MemberId) {
        let member = &mut self.roster[id];
        member.required_order = member.sequence.sent;
        member.record.resume = None;
    }

    pub fn resume_point(&self, id: MemberId) -> Option<Resume> {
        self.roster[id].record.resume.filter(|resume| resume.sweep == self.cluster.last_sweep)
    }

    /// How many of the greeting process's messages the store has, if its link can resume.
    pub fn resume(&mut self, id: MemberId, hello: &Hello) -> Option<u64> {
        let is_own = |resume: &Resume| resume.process == hello.process && Some(resume.heard) <= hello.sent_before;
        let resume = self.resume_point(id).filter(is_own);
        self.roster.edit(id).resume = resume;
        resume.map(|resume| resume.heard)
    }
}

impl Tracker {
    /// A member whose link has resumed may hold less than the book says, and would never give the difference back.
    pub(super) fn make_up_for_lost_order(&mut self, member: MemberId, context: &mut Context) {
        let seen = context.roster[member].link.as_ref().and_then(|link| link.resumed_after);
        let Some((seat, seen)) = self.book.find(member).zip(seen) else { return };
        let account = self.book.accounts()[seat];
        if account.is_live() && account.last_order > seen && account.spare() > 0 && !self.sweep.is_due {
            self.order(seat, OrderKind::Read, context);
        }
    }
}

impl Coordinator {
    /// The member's message `seq` is being handled. Moves its resume point there, if all before it is in the next commit.
    pub(super) fn note_heard(&mut self, id: MemberId, seq: u64, is_report: bool) {
        let is_whole = self.context.postponed.is_empty() && self.rollouts.is_empty();
        let (is_void, sweep) = (self.context.resume_point(id).is_none(), self.context.cluster.last_sweep);
        let member = &mut self.context.roster[id];
        let Some((link, process)) = member.link.as_mut().zip(member.process) else { return };
        link.has_news |= is_report || is_void;
        let is_in_step = member.presence == Presence::Live && member.sequence.acked >= member.required_order;
        if let Some(sent_before) = link.sent_before.filter(|_| link.has_news && is_whole && is_in_step) {
            link.has_news = false;
            self.context.roster.edit(id).resume =
                Some(Resume { process, heard: sent_before.saturating_add(seq), sweep });
        }
    }
}
