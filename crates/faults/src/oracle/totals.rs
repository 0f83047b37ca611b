//! Judging totals and alarms: promises 3, 4 and 5.

use tallyline_protocol::Name;
use tallyline_protocol::coordinator::{Alarm, AlarmKind, Presence, Status, Tally};
use tallyline_protocol::definition::{Definition, Mark};
use tallyline_protocol::message::Epoch;
use tallyline_protocol::player::Operation;

use super::Oracle;
use super::history::{Count, Event, History};
use crate::verdict::{Verdict, hold};

impl History {
    fn count_of(&self, tally: &Tally) -> Count {
        self.count(tally.span.map(|span| span.end_ms))
    }
}

/// How many alarms like this one `definition` sets.
fn alarms_like(alarm: &Alarm, definition: &Definition) -> usize {
    match alarm.kind {
        AlarmKind::Threshold => usize::from(definition.threshold == alarm.threshold),
        AlarmKind::Refusal => usize::from(definition.marks.contains(&Mark::Refusal)),
        AlarmKind::Mark => {
            definition.marks.iter().filter(|it| it.value(definition.threshold) == alarm.threshold).count()
        }
    }
}

impl Oracle {
    pub(super) fn tracker_named(&self, name: &Name) -> usize {
        self.trackers.iter().position(|history| history.plan.name == *name).expect("only planned trackers are used")
    }

    /// A player has logged that it drops `amount`, which it may do only to a tracker that the operator has deleted.
    pub fn check_dropped(&mut self, tracker: &Name, amount: u64) -> Verdict {
        let tracker = self.tracker_named(tracker);
        let history = &mut self.trackers[tracker];
        let was_missing = history.versions[history.latest()].born > 0 || history.definition().is_none();
        if !self.faults.is_restored() {
            hold!(CountedOnce, "only a deletion drops records", was_missing, "{amount} is dropped");
        }
        history.dropped += amount;
        Ok(())
    }

    /// A player has died with log lines unwritten, which may have been about any of its records.
    pub fn lose_log(&mut self) {
        self.trackers.iter_mut().for_each(|history| history.dropped = u64::from(u32::MAX));
    }

    pub fn check_write_offs(&mut self, status: &Status) -> Verdict {
        for (player, name) in self.names.iter().enumerate() {
            let is_lost = status.holders.iter().any(|it| it.player == *name && it.presence == Presence::Retired);
            self.faults.check_kept(player, is_lost)?;
        }
        let tracker = self.tracker_named(&status.name);
        let shown = status.previous.iter().chain([&status.current]).map(|tally| tally.written_off);
        self.trackers[tracker].written_off = shown.fold(self.trackers[tracker].written_off, u64::max);
        self.faults.check_write_off(self.trackers[tracker].written_off)
    }

    /// Takes a total that was read without asking the players.
    pub fn check_status(&mut self, status: &Status) -> Verdict {
        let tracker = self.tracker_named(&status.name);
        let history = &self.trackers[tracker];
        for tally in status.previous.iter().chain([&status.current]).filter(|it| !history.is_before_reset(it.epoch)) {
            let count = history.count_of(tally);
            let (least, most) = (history.acquired(count), history.most(count));
            hold!(
                CountedOnce,
                "a total has only what was sent",
                tally.at_least <= most,
                "more is shown than callers sent: {tally:?}, of {most}"
            );
            if least > 0 && !self.faults.is_restored() {
                hold!(
                    Honest,
                    "a total covers what was admitted",
                    least <= tally.at_most,
                    "less is shown than was admitted: {tally:?}, of {least}"
                );
            }
        }
        if let Some(span) = status.current.span.filter(|_| !self.faults.is_restored()) {
            let windows = &history.plan.windows;
            let numbers = windows.number_at(self.now.wall_ms)..=windows.number_at(self.highest_ms);
            let is_current = numbers.contains(&span.number) && span.end_ms == windows.end_of(span.number);
            hold!(Honest, "a total is of the current window", is_current, "{span:?} is shown, of {numbers:?}");
        }
        self.check_excess(tracker, status)
    }

    /// Takes an exact read, which began after `events` events and reached `reached`.
    pub(super) fn check_read(&self, tracker: usize, status: &Status, events: usize, reached: &[Name]) -> Verdict {
        let (history, tally) = (&self.trackers[tracker], &status.current);
        let count = history.count_of(tally);
        let is_heard = |event: &&Event| !event.may_be_lost && reached.contains(&self.names[event.player]);
        let least: u64 = history.certain(count, events).filter(is_heard).map(|event| event.amount).sum();
        if least > 0 {
            hold!(
                CountedOnce,
                "a read has what callers were told",
                tally.at_least >= least,
                "an exact read misses events: {tally:?}, of {least}"
            );
        }
        hold!(
            CountedOnce,
            "a read has only what was sent",
            tally.at_least <= history.most(count),
            "an exact read has too much: {tally:?}"
        );
        let admitted: u64 = history.certain(count, events).filter(|it| !it.is_unchecked).map(|it| it.amount).sum();
        if admitted > tally.at_least && !self.faults.is_restored() {
            hold!(Honest, "a read covers the unreached", admitted <= tally.at_most, "{tally:?} is read, of {admitted}");
        }
        let doubt = tally.at_most - tally.at_least - tally.written_off;
        if reached.len() == self.names.len() {
            hold!(Honest, "a read of all is one number", doubt == 0, "an exact read gives a range: {tally:?}");
        }

        // A player that did not know of the deletion has had to drop or carry over what it recorded since.
        let is_recent = |event: &&Event| event.is_answered && event.is_first && *event.lives.end() == count.life;
        let records = history.events[..events].iter().filter(|it| it.is_unchecked && it.operation != Operation::Settle);
        // Where a hold stands, the deleted count leaves the meter for its row before the deletion is heard of.
        let may_be_billed = |event: &&Event| {
            self.keeps_history && *event.lives.start() < count.life && history.held_at_deletion.contains(&event.player)
        };
        let records = records.filter(is_recent).filter(is_heard).filter(|event| !may_be_billed(event));
        let recorded: u64 = records.map(|event| event.amount).sum();
        let is_traceable = !history.has_had_windows() && history.reset_in == Epoch::NONE;
        if is_traceable && recorded > history.dropped {
            hold!(
                CountedOnce,
                "no record is lost in silence",
                tally.at_least + history.dropped >= recorded,
                "records are lost in silence: {tally:?}, of {recorded}"
            );
        }
        Ok(())
    }

    /// Nothing is in flight, and records have gone past the threshold. The plain total must have most of the excess.
    pub fn check_excess_is_shown(&self, status: &Status) -> Verdict {
        let (history, tally) = (&self.trackers[self.tracker_named(&status.name)], &status.current);
        let events = history.certain(history.count_of(tally), history.events.len());
        let least: u64 = events.filter(|event| !event.may_be_lost).map(|event| event.amount).sum();
        let threshold = status.definition.threshold + tally.topped_up;
        let excess = least.saturating_sub(threshold.saturating_sub(history.written_off));
        // What was written off in an earlier count brings this one no nearer to its threshold.
        if least > threshold.saturating_sub(tally.written_off) {
            hold!(
                Honest,
                "a total follows the excess",
                tally.at_least + excess / 2 >= least,
                "the total does not follow: {tally:?}, of {least}"
            );
        }
        Ok(())
    }

    pub fn check_alarm(&mut self, alarm: &Alarm) -> Verdict {
        let tracker = self.tracker_named(&alarm.tracker);
        let history = &mut self.trackers[tracker];
        if history.is_before_reset(alarm.epoch.unwrap_or_default()) {
            return Ok(());
        }
        let is_refusal = alarm.kind == AlarmKind::Refusal;
        let count = history.count(alarm.window.map(|number| history.plan.windows.end_of(number)));
        let most = history.most(count) + if alarm.exact { 0 } else { history.written_off };
        if !is_refusal {
            hold!(
                OneAlarm,
                "an alarm follows the calls",
                (alarm.threshold..=most).contains(&alarm.total),
                "an alarm is early: {alarm:?}, of {most}"
            );
        }

        let is_named = |event: &Event| {
            alarm.player.as_ref() == Some(&self.names[event.player])
                && (alarm.event_id.is_none() || alarm.event_id == event.id)
        };

        if !is_refusal && alarm.player.is_some() {
            hold!(
                OneAlarm,
                "an alarm names a call",
                history.possible(count).any(is_named),
                "an alarm names an event that no caller sent: {alarm:?}"
            );
        }

        // Each change may arm an alarm again.
        let armed: usize = history.topped_up_since(0, count.end_ms).map(|it| alarms_like(alarm, &it)).sum();
        let is_same = |(of, it): &&(Count, Alarm)| (*of, it.kind, it.threshold) == (count, alarm.kind, alarm.threshold);
        let has_one_row = !self.faults.has_struck() && self.stepped_us.is_none();
        let is_same_row = |(_, it): &&(Count, Alarm)| it.epoch == alarm.epoch || has_one_row;
        let fired = history.alarms.iter().filter(is_same).filter(is_same_row).count();
        if !self.faults.is_restored() {
            hold!(OneAlarm, "an alarm is seen once", fired < armed, "an alarm fires twice: {alarm:?}");
        }
        history.alarms.push((count, alarm.clone()));
        Ok(())
    }

    /// Nothing is in flight. If acquires have certainly filled the count that is shown, its alarm must have fired.
    pub fn check_alarm_has_fired(&self, status: &Status) -> Verdict {
        let history = &self.trackers[self.tracker_named(&status.name)];
        let count = history.count_of(&status.current);
        let is_due =
            history.topped_up_since(0, count.end_ms).all(|it| (1..=history.acquired(count)).contains(&it.threshold));
        let has_fired = history.alarms.iter().any(|(of, alarm)| *of == count && alarm.kind == AlarmKind::Threshold);
        if is_due {
            hold!(OneAlarm, "a full count has its alarm", has_fired, "an alarm has not fired: {:?}", status.current);
        }
        Ok(())
    }
}
