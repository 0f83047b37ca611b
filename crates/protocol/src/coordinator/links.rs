//! The life of a link: greeting, resynchronisation, reports, pings, and its end.

use std::collections::BTreeSet;
use std::collections::btree_map::Entry;

use super::context::Context;
use super::handover::Handover;
use super::reports::Place;
use super::roster::{Link, LinkId, MemberId, Presence};
use super::stored::PlayerRecord;
use super::tracker::{Phase, Tracker, Urgency};
use super::{Coordinator, Effect, Ending};
use crate::compat::{Ability, Revision};
use crate::message::{
    Down, Envelope, Generation, Hello, Policy, Rejection, Report, ReportKind, Sequence, Up, Violation,
};
use crate::name::resolve;
use crate::window::Window;
use crate::{MAX_COUNT, Now};

/// Keeps a page of the longest names far below the transport's limit on a message.
pub(super) const NAMES_PER_PAGE: usize = 1024;

/// A player that stops waits for as long as it sees its reports acknowledged, so a ping follows this many.
const REPORTS_PER_PING: u64 = 1024;

impl Coordinator {
    /// A player has opened `link`. It is answered with `Welcome`, or the link is ended with the reason.
    pub fn connect(&mut self, now: Now, link: LinkId, hello: &Hello) {
        self.context.set_time(now);
        self.context.cluster.connection_messages += 1;
        let admitted = self.admit(hello);
        self.stop_awaiting(|record| record.name == hello.name);
        let id = match admitted {
            Ok(id) => id,
            Err(rejection) => {
                let (player, ending) = (hello.name.clone(), Ending::Rejected(rejection));
                return self.context.effects.push(Effect::End { link, player, ending });
            }
        };
        self.context.roster.by_link.insert(link, id);
        let heard = self.context.resume(id, hello);
        let member = &mut self.context.roster[id];
        member.sequence = Sequence { received: 0, acked: member.sequence.sent, ..member.sequence };
        member.process = Some(hello.process);
        member.link = Some(Link {
            id: link,
            progress_us: now.steady_us,
            clock_offset_us: 0,
            last_ping: 0,
            last_pong: 0,
            wants_quiet: false,
            sent_before: hello.sent_before,
            resumed_after: heard.map(|_| hello.last_order),
            has_news: false,
            holds: Vec::new(),
            round_trip: Default::default(),
            shortest_window: None,
        });

        let settings = &self.context.settings;
        let (patience_ms, max_trackers) = (settings.patience_ms, settings.max_trackers as u64);
        let (cluster, revision) = (self.context.cluster.id, Revision::CURRENT);
        self.context.send(id, Down::Welcome { cluster, patience_ms, max_trackers, revision });
        // This is stored even if it is no news, so that a leader that has been replaced never sends its stale list.
        self.context.roster.edit(id).revision = hello.revision;
        self.send_list(id, hello, heard);
    }

    /// Waits no longer for the greetings of the members that `is_done` picks, and grants once none is awaited.
    pub(super) fn stop_awaiting(&mut self, is_done: impl Fn(&PlayerRecord) -> bool) {
        let Context { awaited, roster, stalled, .. } = &mut self.context;
        awaited.retain(|&id| roster.contains(id) && !is_done(&roster[id].record));
        for name in if awaited.is_empty() { std::mem::take(stalled) } else { BTreeSet::new() } {
            _ = self.trackers.get_mut(&name).map(|it| it.act(Urgency::Never, &mut self.context, Tracker::resume));
        }
    }

    fn send_list(&mut self, id: MemberId, hello: &Hello, heard: Option<u64>) {
        let names: Vec<_> = self.definitions.keys().cloned().collect();
        let reborn = hello.last_deletion.map(|number| self.reborn_since(number)).unwrap_or_default();
        let defined = names.chunks(NAMES_PER_PAGE).map(|page| Down::Defined(page.to_vec()));
        for page in defined.chain(reborn.chunks(NAMES_PER_PAGE).map(|page| Down::Reborn(page.to_vec()))) {
            self.context.send(id, page);
        }
        for policy in [Policy::AdmitIfUnavailable, Policy::Shadow] {
            let names = self.definitions.iter().filter(|(_, record)| self.policy(record) == policy);
            let names: Vec<_> = names.map(|(name, _)| name.clone()).collect();
            for page in names.chunks(NAMES_PER_PAGE).filter(|_| hello.revision.has(Ability::Policies)) {
                self.context.send(id, Down::Policies { names: page.to_vec(), policy });
            }
        }
        let has_windows = |record| self.schedule(record).window != Window::None;
        let names = self.definitions.iter().filter(|(_, record)| has_windows(record));
        let names: Vec<_> = names.map(|(name, _)| name.clone()).collect();
        for page in names.chunks(NAMES_PER_PAGE).filter(|_| hello.revision.has(Ability::Dates)) {
            self.context.send(id, self.schedules_of(page));
        }
        if let Some(rules) = self.rules.clone().filter(|_| hello.revision.has(Ability::Rules)) {
            self.context.send(id, Down::Rules(rules));
        }
        let last_deletion =
            hello.revision.has(Ability::NumberedDeletions).then_some(self.context.cluster.last_deletion);
        let freed_to_ms = self.context.roster.edit(id).handover.as_mut().map(|handover| handover.stop());
        self.context.send(id, Down::Listed { last_deletion, heard, freed_to_ms });
        if hello.last_deletion.is_some() && last_deletion > hello.last_deletion {
            self.context.roster.edit(id).last_order = self.context.roster[id].sequence.sent;
        }
    }

    fn admit(&mut self, hello: &Hello) -> Result<MemberId, Rejection> {
        if hello.cluster.is_some_and(|cluster| cluster != self.context.cluster.id) {
            return Err(Rejection::OtherCluster);
        }
        let known = self.context.roster.find(&hello.name, hello.generation);
        for id in self.context.roster.current(&hello.name) {
            let member = &self.context.roster[id];
            let is_same_process = known == Some(id) && member.process == Some(hello.process);
            match &member.link {
                // A process forgets no order, so this greeting was overtaken by a later one.
                _ if is_same_process && hello.last_order < member.record.acknowledged_order => {
                    return Err(Rejection::Twin);
                }
                Some(_) if known != Some(id) => return Err(Rejection::NameInUse),
                Some(_) if !is_same_process => return Err(Rejection::Twin),
                Some(_) => self.end_link(id, Ending::Replaced),
                None => {}
            }
        }
        self.note_if_ahead(hello);
        let roster = &self.context.roster;
        let id = match roster.find(&hello.name, hello.generation) {
            Some(id) => id,
            // Its counts are folded in with others, so it must start afresh.
            None if roster.last_order_if_forgotten(&hello.name, hello.generation).is_some() => {
                return Err(Rejection::Retired);
            }
            None => self.enrol(hello, hello.generation),
        };
        let record = &self.context.roster[id].record;
        let is_superseded = || !self.context.roster.current(&hello.name).is_empty();
        if record.ahead && !record.salvage.accepted {
            return Err(Rejection::Ahead);
        }
        if record.retired && (record.salvage.accepted || is_superseded()) {
            return Err(Rejection::Retired);
        }
        if hello.last_order < record.acknowledged_order {
            // Its folder has gone back in time, so nobody knows what became of its credit.
            self.set_presence(id, Presence::Retired);
            return Err(Rejection::Retired);
        }
        if record.retired {
            // Its folder is current, so its counts are about to replace its write-off.
            self.set_presence(id, Presence::Unreachable);
        }
        for other in self.context.roster.current(&hello.name).into_iter().filter(|&other| other != id) {
            // Retiring it would write off holds that are about to be freed.
            if !self.context.roster[other].has_pending_handover() {
                self.set_presence(other, Presence::Retired);
            }
        }
        Ok(id)
    }

    pub(super) fn enrol(&mut self, hello: &Hello, generation: Generation) -> MemberId {
        let record = PlayerRecord {
            name: hello.name.clone(),
            generation,
            last_order: 0,
            acknowledged_order: 0,
            left: true,
            retired: false,
            ahead: false,
            revision: hello.revision,
            absent_ms: 0,
            away: false,
            has_holds: false,
            handover: None,
            salvage: Default::default(),
            resume: None,
        };
        let id = self.context.roster.unused_id();
        self.context.roster.add(id, record, 0);
        self.context.roster.dirty.insert(id);
        id
    }

    /// A message of `bytes` bytes has arrived on `link`. One that breaks the protocol ends that link.
    pub fn receive(&mut self, now: Now, link: LinkId, message: Envelope<Up>, bytes: usize) {
        self.context.set_time(now);
        let Some(&id) = self.context.roster.by_link.get(&link) else { return };
        if let Err(violation) = self.handle(id, message, bytes) {
            self.end_link(id, Ending::Violation(violation));
        }
    }

    fn handle(&mut self, id: MemberId, message: Envelope<Up>, bytes: usize) -> Result<(), Violation> {
        let now_us = self.context.now.steady_us;
        let member = &mut self.context.roster[id];
        let acked = member.sequence.acked;
        if !member.sequence.accept(&message)? {
            return Ok(());
        }
        let link = member.link.as_mut().expect("found by its link");
        link.clock_offset_us = i128::from(message.clock_us) - i128::from(now_us);
        // A long resynchronisation or goodbye is progress too, though it acknowledges nothing new.
        let is_in_bulk = match &message.body {
            Up::Report(report) => matches!(report.kind, ReportKind::Resync | ReportKind::Close { .. }),
            body => matches!(body, Up::Dated(_) | Up::Holds(_)),
        };
        if message.ack > acked || member.presence != Presence::Live || is_in_bulk {
            link.progress_us = now_us;
        }
        link.round_trip.note_ack(self.context.now, message.ack);
        if message.body == Up::Pong {
            link.last_pong = message.ack;
        }
        link.wants_quiet |= message.body == Up::Barrier;
        let is_resumed = link.resumed_after.is_some();
        let is_live = member.presence == Presence::Live;
        let last_order = member.record.last_order;
        // An acknowledgement says nothing of an order that was lost with an earlier link.
        if (acked + 1..=message.ack).contains(&last_order) {
            self.context.roster.edit(id).acknowledged_order = last_order;
        }

        if is_in_bulk && is_live && message.seq.is_multiple_of(REPORTS_PER_PING) {
            self.context.ping(id);
        }

        self.note_heard(id, message.seq, matches!(message.body, Up::Report(_)));
        match message.body {
            Up::Report(report) => {
                return self.handle_report(id, Place { seq: message.seq, ack: message.ack }, &report, bytes);
            }
            Up::Dated(dated) if dated.tracker.is_template() => return Err(Violation("a report names a template")),
            Up::Dated(dated) => {
                self.take_dated(id, &dated, bytes);
                return Ok(());
            }
            Up::Holds(holds) => self.context.roster[id].link.as_mut().expect("found by its link").holds.extend(holds),
            Up::Resynced if is_live => return Err(Violation("a player resynchronised twice")),
            // A sweep has passed it by since its greeting.
            Up::Resynced if is_resumed && self.context.resume_point(id).is_none() => {
                self.end_link(id, Ending::Overtaken)
            }
            Up::Resynced => {
                self.context.send(id, Down::Synced);
                self.context.roster.edit(id).handover = None;
                self.set_presence(id, Presence::Live);
                self.note_last_words(&self.context.roster[id].record.name.clone());
                self.start_if_ready();
            }
            Up::Goodbye => {
                let holds = self.context.roster[id].link.as_mut().map(|link| std::mem::take(&mut link.holds));
                let handover = Handover::new(holds.unwrap_or_default(), self.context.cluster.wall_ms);
                self.context.roster.edit(id).handover = handover.map(Box::new);
                // The acknowledgement tells this end of the link from any other.
                self.context.ping(id);
                self.end_link(id, Ending::Goodbye);
            }
            Up::Peek(_) if !is_live => return Err(Violation("a player peeked before it had resynchronised")),
            Up::Peek(tracker) => {
                let figures = self.figures(&tracker, id);
                self.context.send(id, Down::Peeked(tracker, figures));
            }
            Up::Pong => {}
            Up::Barrier => self.barriers += 1,
        }
        self.context.cluster.connection_messages += 1;
        Ok(())
    }

    fn handle_report(&mut self, id: MemberId, place: Place, report: &Report, bytes: usize) -> Result<(), Violation> {
        self.check_report(id, report)?;
        self.report_to_tracker(id, place, report, bytes)?;
        // This comes second, since the report may be what makes the tracker end its count and start the row.
        if let Some(owner) = self.context.roster.known_owner(id, report)
            && self.context.note_report(owner, owner == id, report)
            && self.trackers.contains_key(&report.tracker)
        {
            // Were the row stored and the book not, both could come to fire one alarm.
            self.context.dirty_trackers.insert(report.tracker.clone());
        }
        Ok(())
    }

    fn report_to_tracker(
        &mut self,
        id: MemberId,
        place: Place,
        report: &Report,
        bytes: usize,
    ) -> Result<(), Violation> {
        let name = &report.tracker;
        let is_salvaged = self.salvage_if_ahead(id, report);
        let is_full = self.trackers.len() >= self.context.settings.max_trackers;
        let tracker = match self.trackers.entry(name.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                // With no definition, the tracker was deleted and the player is about to hear of it.
                let template = resolve(name, |name| self.definitions.get(name));
                let Some(template) = template.filter(|_| report.awaits_order() || is_salvaged) else { return Ok(()) };
                if is_full {
                    if !is_salvaged {
                        self.context.send(id, Down::Full(name.clone()));
                    }
                    return Ok(());
                }
                entry.insert(Box::new(Tracker::new(name.clone(), template, &mut self.context)))
            }
        };
        // From a live player it is part of a goodbye, and will not be said again. On a resumed link it may not be either.
        let member = &self.context.roster[id];
        let (is_resync, is_resumed) =
            (report.kind == ReportKind::Resync && member.presence != Presence::Live, member.is_resumed());
        let urgency = if is_resync && !is_resumed { Urgency::Later } else { Urgency::Now };
        tracker.act(urgency, &mut self.context, |tracker, context| {
            let entry = tracker.enter(id, report.kind.into(), report.limit.saturating_sub(report.total), context);
            context.effects.push(Effect::Received { entry, bytes });
            tracker.receive(id, place, report, context)?;
            if is_resync && is_resumed {
                tracker.take_credit_back(id, context);
            }
            Ok(())
        })
    }

    fn check_report(&self, id: MemberId, report: &Report) -> Result<(), Violation> {
        let is_close = matches!(report.kind, ReportKind::Close { .. });
        let is_live = self.context.roster[id].presence == Presence::Live;
        let event_fits = report.event.as_ref().is_none_or(|event| event.end <= report.total);
        let pins_fit = report.pinned.collected <= report.pinned.all && report.pinned.all <= MAX_COUNT;
        Err(Violation(if report.tracker.is_template() {
            "a report names a template"
        } else if report.used > report.total.min(report.limit) || report.want > MAX_COUNT || !event_fits || !pins_fit {
            "a report's figures contradict each other"
        } else if report.epoch > self.context.cluster.last_epoch && !is_close {
            "a report names a count that never began"
        } else if !is_live && !is_close && report.kind != ReportKind::Resync {
            "a player asked for credit before it had resynchronised"
        } else {
            return Ok(());
        }))
    }

    /// Starts the first rounds, once enough players have joined.
    fn start_if_ready(&mut self) {
        let wanted = self.context.settings.players;
        if self.context.may_start() || self.context.roster.live().count() < wanted {
            return;
        }
        self.context.cluster.started = true;
        for name in self.trackers.keys().cloned().collect::<Vec<_>>() {
            self.touch(&name, |tracker, context| {
                if tracker.phase == Phase::Idle && tracker.traits(context).keeps_paper_rounds {
                    tracker.phase = Phase::Due;
                }
                tracker.resume(context);
            });
        }
    }

    /// The transport has lost `link`, or found bytes on it that are no message.
    pub fn disconnect(&mut self, now: Now, link: LinkId) {
        self.context.set_time(now);
        if let Some(&id) = self.context.roster.by_link.get(&link) {
            self.end_link(id, Ending::Broken);
        }
    }

    pub(super) fn end_link(&mut self, id: MemberId, ending: Ending) {
        let lapse_ends_us = self.context.now.steady_us + self.context.settings.patience_ms * 1000;
        let member = &mut self.context.roster[id];
        let Some(link) = member.link.take() else { return };
        let presence = match (ending, member.presence) {
            (Ending::Goodbye, _) => Presence::Left,
            (Ending::Silent, Presence::Live | Presence::Lapsed) => Presence::Unreachable,
            (_, Presence::Live) => {
                member.lapse_ends_us = lapse_ends_us;
                Presence::Lapsed
            }
            (_, presence) => presence,
        };
        self.context.effects.push(Effect::End { link: link.id, player: member.record.name.clone(), ending });
        self.context.roster.by_link.remove(&link.id);
        self.set_presence(id, presence);
    }

    pub(super) fn set_presence(&mut self, id: MemberId, presence: Presence) {
        let roster = &mut self.context.roster;
        // A player that has left may come back only to say goodbye again, with new counts.
        if std::mem::replace(&mut roster[id].presence, presence) == presence && presence != Presence::Left {
            return;
        }
        if matches!(presence, Presence::Live | Presence::Left) {
            roster[id].absent_us = 0;
            roster[id].record.absent_ms = 0;
        }
        let is_away = matches!(presence, Presence::Lapsed | Presence::Unreachable);
        _ = if is_away { roster.away.insert(id) } else { roster.away.remove(&id) };
        let record = roster.edit(id);
        record.retired = presence == Presence::Retired;
        record.handover.iter_mut().filter(|_| record.retired).for_each(|handover| _ = handover.stop());
        record.away = presence == Presence::Unreachable;
        record.resume.take_if(|_| matches!(presence, Presence::Left | Presence::Retired));
        record.left = presence == Presence::Left || (record.left && record.retired);
        self.context.close_counts_of(id);
        let is_gone = matches!(presence, Presence::Left | Presence::Retired);
        let mut has_holds = false;
        for tracker in self.trackers.values_mut().filter(|tracker| tracker.involves(id)) {
            // The book must stop counting on the player before the window can move on and carry its request over.
            let has_lowered = tracker.follow(id, &mut self.context);
            let urgency = match (is_gone, has_lowered) {
                // A player that is gone will not report again, so its last counts cannot wait.
                (true, _) if has_lowered || tracker.is_postponed => Urgency::Now,
                (_, true) => Urgency::Later,
                (_, false) => Urgency::Never,
            };
            has_holds |= tracker.book.find(id).is_some_and(|seat| tracker.book.accounts()[seat].pinned > 0);
            tracker.act(urgency, &mut self.context, |tracker, context| {
                tracker.make_up_for_lost_order(id, context);
                tracker.book.find(id).into_iter().for_each(|seat| tracker.announce_new_end(seat, context));
            });
        }
        self.context.roster[id].record.has_holds = has_holds && presence == Presence::Left;
    }

    /// Sends each linked player a message that suits its revision.
    pub(super) fn broadcast(&mut self, message: impl Fn(Revision) -> Option<Down>) {
        for id in self.context.roster.linked() {
            let revision = self.context.roster.edit(id).revision;
            message(revision).into_iter().for_each(|message| self.context.send(id, message));
            self.context.roster[id].last_broadcast = self.context.roster[id].sequence.sent;
        }
    }

    /// Pings every link, and ends those that have stopped answering.
    pub(super) fn check_links(&mut self) {
        let (now_us, patience_us) = (self.context.now.steady_us, self.context.settings.patience_ms * 1000);
        let links = self.context.roster.iter().filter_map(|(_, member)| member.link.as_ref());
        self.context.roster.quickest_us = links.map(|link| link.round_trip.estimate_us()).min().unwrap_or(0);
        for id in self.context.roster.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            let member = &self.context.roster[id];
            match &member.link {
                Some(link) if now_us - link.progress_us >= patience_us => self.end_link(id, Ending::Silent),
                Some(_) => self.context.ping(id),
                None => {}
            }
            let member = &self.context.roster[id];
            if member.presence == Presence::Lapsed && now_us >= member.lapse_ends_us {
                self.set_presence(id, Presence::Unreachable);
            }
        }
    }

    /// Answers barriers, once every order has been handled and whatever it caused has come back.
    pub(super) fn finish_barriers(&mut self) {
        if self.barriers == 0 {
            return;
        }
        let members = self.context.roster.linked();
        let mut quiet = true;
        for &id in &members {
            quiet &= self.context.has_handled_or_ping(id, self.context.roster[id].record.last_order);
        }
        for id in members.into_iter().filter(|_| quiet) {
            if self.context.roster[id].link.as_mut().is_some_and(|link| std::mem::take(&mut link.wants_quiet)) {
                self.context.send(id, Down::Quiet);
            }
        }
        if quiet {
            self.barriers = 0;
        }
    }
}
