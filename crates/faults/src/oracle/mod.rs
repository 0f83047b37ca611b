//! Holds the promises from outside.
//!
//! The oracle sees calls and their answers, alarms, totals, the history, and what the players log as dropped. It learns
//! of faults from the plan alone. It sees no message, and no state of any machine. So it often knows only bounds: an
//! event whose caller got no answer may or may not be counted, and a player that was out of reach may or may not know
//! of a change.

mod answers;
mod doubt;
mod faults;
mod history;
mod holds;
mod progress;
mod totals;

use std::collections::BTreeMap;

use tallyline_protocol::Name;
use tallyline_protocol::coordinator::{Adjustment, Status, Tally, Ticket, Usage};
use tallyline_protocol::definition::Definition;
use tallyline_protocol::message::Epoch;
use tallyline_protocol::window::Window;

use self::answers::Call;
use self::faults::Faults;
pub(super) use self::faults::Victim;
use self::history::{Count, History, NEVER, Version};
use super::plan::Plan;
use super::verdict::Verdict;
use super::windows::TopUps;

/// The time, as an outsider can read it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Moment {
    pub us: u64,
    /// The coordinator's wall clock.
    pub wall_ms: u64,
    /// The longest that a request and its answer now take, with no fault in their way.
    pub round_trip_us: u64,
}

/// What is known of one player.
#[derive(Debug, Default)]
struct Player {
    /// It runs, is ready, and nothing stands between it and a running coordinator.
    is_healthy: bool,
    /// When that last changed.
    since_us: u64,
    /// It has been ready since it last lost anything, so it has a list of trackers.
    has_list: bool,
    has_lost_writes: bool,
    /// When its latest link made it ready.
    ready_us: Option<u64>,
}

/// An operator's call that has no answer yet.
#[derive(Debug)]
enum Errand {
    /// Each tracker that it changes, with its new version.
    Set(Vec<(usize, usize)>),
    Delete(Vec<(usize, usize)>),
    /// It reaches only the players of the count.
    Adjust(usize, usize),
    Read {
        tracker: usize,
        version: usize,
        events: usize,
        connected: Vec<Name>,
    },
}

#[derive(Debug)]
pub(super) struct Oracle {
    pub faults: Faults,
    now: Moment,
    names: Vec<Name>,
    players: Vec<Player>,
    trackers: Vec<History>,
    /// By number and tracker: a call on several trackers is here once for each.
    calls: BTreeMap<(u64, usize), Call>,
    /// Each with the time at which it began.
    errands: BTreeMap<Ticket, (u64, Errand)>,
    /// The history, as `/v1/usage` shows it, each row with the count that it is for.
    rows: BTreeMap<Epoch, (Count, Usage)>,
    keeps_history: bool,
    has_renewals: bool,
    /// When the coordinator's clock last stepped, and the most that it has read.
    stepped_us: Option<u64>,
    highest_ms: u64,
}

impl Oracle {
    pub fn new(plan: &Plan) -> Self {
        Self {
            now: Moment::default(),
            names: plan.players.clone(),
            players: plan.players.iter().map(|_| Player::default()).collect(),
            trackers: plan.trackers.iter().map(|tracker| History::new(tracker.clone(), plan.players.len())).collect(),
            calls: BTreeMap::new(),
            errands: BTreeMap::new(),
            rows: BTreeMap::new(),
            keeps_history: plan.history,
            has_renewals: false,
            stepped_us: None,
            highest_ms: 0,
            faults: Faults::new(plan),
        }
    }

    pub fn set_time(&mut self, now: Moment) {
        self.now = now;
        self.highest_ms = self.highest_ms.max(now.wall_ms);
    }

    pub fn definition(&self, tracker: usize) -> Option<&Definition> {
        self.trackers[tracker].definition()
    }

    /// Whether every call of a client or of the operator has its answer.
    pub fn is_idle(&self) -> bool {
        self.calls.is_empty() && self.errands.is_empty()
    }

    // Faults.

    pub fn note_clock_step(&mut self) {
        self.stepped_us = Some(self.now.us);
    }

    /// The coordinator has died, and its callers get no answer.
    pub fn drop_errands(&mut self) {
        self.errands.clear();
    }

    /// The player is told to stop, so its holds may be handed over, and stand only once they are confirmed.
    pub fn note_stop(&mut self, player: usize) {
        self.trackers.iter_mut().for_each(|history| history.lose_holds(player));
    }

    /// The player may have lost counts, ids and its list of trackers.
    pub fn lose_writes(&mut self, player: usize) {
        self.players[player].has_list = false;
        self.players[player].has_lost_writes = true;
        for history in &mut self.trackers {
            history.parts[player].known = 0;
            history.lose_holds(player);
            for event in history.events.iter_mut().filter(|event| event.player == player) {
                event.may_be_lost = true;
                // A record may outlive the list that it was taken under.
                event.is_on_trust |= event.is_unchecked;
            }
        }
    }

    /// The player is not ready, and dials. Once it is ready, it knows all that has happened so far.
    pub fn note_dial(&mut self, player: usize) {
        self.players[player].ready_us = None;
        for history in &mut self.trackers {
            history.parts[player].dialled_at = history.latest();
        }
    }

    pub fn note_ready(&mut self, player: usize) {
        self.players[player].has_list = true;
        self.players[player].ready_us.get_or_insert(self.now.us);
        for part in self.trackers.iter_mut().map(|history| &mut history.parts[player]) {
            part.known = part.known.max(part.dialled_at);
        }
    }

    // The operator.

    fn add_versions(&mut self, name: &Name, next: impl Fn(&History) -> Version) -> Vec<(usize, usize)> {
        let mut changed = Vec::new();
        for tracker in 0..self.trackers.len() {
            let history = &mut self.trackers[tracker];
            if [&history.plan.name, &history.plan.source].contains(&name) {
                history.versions.push(next(history));
                changed.push((tracker, history.latest()));
                self.note_change(tracker);
            }
        }
        changed
    }

    pub fn define(&mut self, ticket: Ticket, source: &Name, definition: &Definition) {
        let next =
            |history: &History| Version { definition: Some(definition.clone()), ..history.versions[history.latest()] };
        let changed = self.add_versions(source, next);
        self.errands.insert(ticket, (self.now.us, Errand::Set(changed)));
    }

    pub fn delete(&mut self, ticket: Ticket, name: &Name) {
        // A template that stays makes the tracker again.
        let changed = self.add_versions(name, |history| {
            let definition = history.definition().filter(|_| history.plan.source != *name).cloned();

            Version { life: history.life() + 1, born: history.life() + 1, definition }
        });
        for &(tracker, _) in &changed {
            let holders = self.trackers[tracker].holds_since(self.now.us).map(|hold| hold.player).collect();
            self.trackers[tracker].held_at_deletion = holders;
            self.trackers[tracker].dropped = 0;
            self.trackers[tracker].top_ups = TopUps::default();
            self.trackers[tracker].is_just_deleted = true;
        }
        self.errands.insert(ticket, (self.now.us, Errand::Delete(changed)));
    }

    /// `tally` is the count afterwards.
    pub fn adjust(&mut self, ticket: Ticket, tracker: usize, adjustment: Adjustment, tally: &Tally) {
        let history = &mut self.trackers[tracker];
        let mut version = history.versions[history.latest()].clone();
        if let Adjustment::TopUp(amount) = adjustment {
            history.top_ups.add(history.versions.len(), tally.span.map_or(NEVER, |span| span.end_ms), amount);
        } else {
            // A record that belongs to no count yet goes into the new one.
            let records = history.events.iter_mut().filter(|it| it.is_unchecked && *it.lives.end() == version.life);
            records.for_each(|event| event.lives = *event.lives.start()..=version.life + 1);
            version.life += 1;
            history.reset_in = tally.epoch;
            history.is_just_deleted = true;
        }
        history.versions.push(version);
        self.errands.insert(ticket, (self.now.us, Errand::Adjust(tracker, history.latest())));
        self.note_change(tracker);
    }

    /// `connected` has the players that the coordinator shows as connected.
    pub fn begin_read(&mut self, ticket: Ticket, tracker: usize, connected: Vec<Name>) {
        let (version, events) = (self.trackers[tracker].latest(), self.trackers[tracker].events.len());
        self.errands.insert(ticket, (self.now.us, Errand::Read { tracker, version, events, connected }));
        self.add_work(tracker, 1);
    }

    /// Takes the answer to an operator's call. `reached` has the connected players that it does not list as unreached.
    pub fn check_done(&mut self, ticket: Ticket, status: Option<&Status>, reached: Vec<Name>) -> Verdict {
        let players: Vec<_> = (0..self.names.len())
            .filter(|&player| self.players[player].has_list && reached.contains(&self.names[player]))
            .collect();
        let (begun_us, errand) = self.errands.remove(&ticket).expect("each call is answered once");
        for (player, name) in self.names.iter().enumerate() {
            let was_connected = !matches!(&errand, Errand::Read { connected, .. } if !connected.contains(name));
            self.faults.check_reached(player, begun_us, was_connected && reached.contains(name))?;
        }
        let (changed, ends_a_life) = match errand {
            Errand::Set(changed) => (changed, false),
            Errand::Delete(changed) => (changed, true),
            Errand::Adjust(tracker, version) => {
                let history = &mut self.trackers[tracker];
                let is_latest = version == history.latest();
                let has_windows =
                    history.versions.iter().flat_map(|it| &it.definition).any(|it| it.window != Window::None);
                // A player of an earlier window is not told, and its records may yet go there.
                for &player in players.iter().filter(|_| is_latest && !has_windows) {
                    let known = &mut history.parts[player].known;
                    *known = if *known + 1 == version { version } else { *known };
                }
                return Ok(());
            }
            Errand::Read { tracker, version, events, connected } => {
                // The coordinator may have shown an earlier process of the same name.
                let is_steady = |name| {
                    self.names
                        .iter()
                        .zip(&self.players)
                        .any(|(own, it)| own == name && it.ready_us.is_some_and(|at_us| at_us <= begun_us))
                };
                let reached: Vec<_> =
                    reached.iter().filter(|&name| connected.contains(name) && is_steady(name)).cloned().collect();
                let status = status.filter(|_| version == self.trackers[tracker].latest());
                return status.map_or(Ok(()), |status| self.check_read(tracker, status, events, &reached));
            }
        };
        for (tracker, version) in changed {
            let history = &mut self.trackers[tracker];
            for &player in &players {
                // A change says nothing of an earlier deletion, and a later one answers it at once.
                if ends_a_life || history.is_one_life(history.parts[player].known) {
                    history.parts[player].known = history.parts[player].known.max(version);
                }
            }
        }
        Ok(())
    }
}
