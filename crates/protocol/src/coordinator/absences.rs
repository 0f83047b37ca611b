//! Players that stay away: a lost one is retired, and any is forgotten once no count needs to know it.

use std::collections::BTreeSet;

use super::fleet::{Fleet, Roster};
use super::settings::Settings;
use crate::MAX_COUNT;
use crate::presence::MemberId;

/// An absence is stored, and the trackers are walked for what can be forgotten, this often in `--retire-after`.
const STEPS: u64 = 16;

/// What the time away calls for.
#[derive(Debug, Default)]
pub(super) struct Overdue {
    pub to_retire: Vec<MemberId>,
    /// These are forgotten, as far as no count needs them.
    pub to_forget: BTreeSet<MemberId>,
}

#[derive(Debug, Default)]
pub(super) struct Absences {
    next_purge_us: u64,
    /// How many stopped players the last purge had to keep.
    stopped_kept: usize,
    /// The stopped players, while they are being purged for being too many.
    crowd: Vec<MemberId>,
}

impl Absences {
    /// Adds `served_us` to each absence.
    pub fn add(&mut self, served_us: u64, uptime_us: u64, settings: &Settings, fleet: &mut Fleet) -> Overdue {
        let (mut overdue, mut stopped) = (Overdue::default(), Vec::new());
        // While a store is being salvaged, an operator decides who is lost.
        if !fleet.roster().ahead().is_empty() {
            return overdue;
        }
        let most_us = settings.retire_after_ms.map_or(MAX_COUNT, |most_ms| most_ms * 1000);
        for id in fleet.roster().select(|member| member.link().is_none()) {
            let absent_us =
                fleet.update(id, |it| it.add_absence(served_us, most_us, most_us.div_ceil(STEPS).max(1000)));
            let member = &fleet[id];
            stopped.extend((member.has_said_all() && absent_us > served_us).then_some(id));
            match member.presence().is_gone() && !member.record().has_holds {
                _ if absent_us < most_us || member.has_pending_handover() => {}
                true => _ = overdue.to_forget.insert(id),
                false => overdue.to_retire.push(id),
            }
        }
        self.stopped_kept = self.stopped_kept.min(stopped.len());
        if stopped.len() >= self.stopped_kept + settings.stopped_per_purge {
            overdue.to_forget.extend(&stopped);
            self.crowd = stopped;
        } else if overdue.to_forget.is_empty() || uptime_us < self.next_purge_us {
            return Overdue { to_forget: BTreeSet::new(), ..overdue };
        }
        self.next_purge_us = uptime_us + most_us / STEPS;
        overdue
    }

    /// Those that could be forgotten have been.
    pub fn note_purge(&mut self, roster: &Roster) {
        if !self.crowd.is_empty() {
            self.stopped_kept = self.crowd.drain(..).filter(|&id| roster.contains(id)).count();
        }
    }
}
