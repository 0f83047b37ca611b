//! Judging alarms: promise 3.

use tallyline_protocol::coordinator::{Alarm, AlarmKind};
use tallyline_protocol::definition::{Definition, Mark};
use tallyline_protocol::message::Counted;

use super::Checker;
use super::truth::{Count, Life, Share};
use crate::verdict::{Broken, Verdict, hold};

/// How many alarms of this kind `definition` sets at `value`.
fn alarms_at(definition: &Definition, kind: AlarmKind, value: u64) -> usize {
    match kind {
        AlarmKind::Threshold => usize::from(definition.threshold == value),
        AlarmKind::Mark => definition.marks.iter().filter(|mark| mark.value(definition.threshold) == value).count(),
        AlarmKind::Refusal => usize::from(definition.marks.contains(&Mark::Refusal)),
    }
}

/// The share's events in each form that an alarm may take them: whole, and as units where that is allowed.
fn namable(share: &Share) -> impl Iterator<Item = Counted> {
    let is_divisible = |event: &&Counted| share.is_blurred || (share.was_restored && event.id.is_none());
    let ends = share.events.iter().filter(is_divisible).flat_map(|event| event.end - event.amount + 1..=event.end);
    share.events.iter().cloned().chain(ends.map(|end| Counted { end, amount: 1, id: None }))
}

/// For each sum up to `most`, whether the shares other than `except` come to it when each is cut after some event.
fn prefix_sums(count: &Count, except: usize, most: u64) -> Vec<bool> {
    let mut sums = vec![false; most as usize + 1];
    sums[0] = true;
    for (_, share) in count.shares.iter().enumerate().filter(|&(place, _)| place != except) {
        let before = sums.clone();
        for event in namable(share).filter(|event| event.end <= most) {
            sums[event.end as usize..].iter_mut().zip(&before).for_each(|(sum, &before)| *sum |= before);
        }
    }
    sums
}

/// Whether some order that keeps each player's own has the named event cross, and come to the alarm's total.
fn names_a_crossing(count: &Count, player: usize, alarm: &Alarm) -> bool {
    count.shares.iter().enumerate().filter(|(_, share)| share.player == player).any(|(place, share)| {
        let sums = prefix_sums(count, place, alarm.total);
        let mut events = namable(share).filter(|event| event.id == alarm.event_id && event.end <= alarm.total);
        events.any(|event| alarm.total - event.amount < alarm.threshold && sums[(alarm.total - event.end) as usize])
    })
}

/// Whether the alarm has not fired before, or a change has armed it since.
fn is_armed(life: &Life, count: &Count, alarm: &Alarm) -> bool {
    // Dated records get a row with alarms of its own, if that of their window is final.
    let is_same_row = |earlier: &Alarm| earlier.epoch == alarm.epoch || !count.has_dated();
    let mut earlier = count.alarms.iter().filter(|(_, earlier)| earlier.kind == alarm.kind && is_same_row(earlier));
    if alarm.kind == AlarmKind::Threshold {
        let last = earlier.next_back();
        // Once a write-off is taken back, even a lower threshold may lie above the count.
        let may_have_fallen = count.shares.iter().any(|share| share.is_written_off);
        let arms = |value: u64, fired_at: u64| value > fired_at || (may_have_fallen && value != fired_at);
        return last
            .is_none_or(|(version, last)| life.thresholds_since(count, *version).any(|it| arms(it, last.threshold)));
    }
    let differ = |pair: &[Definition]| (pair[0].threshold, &pair[0].marks) != (pair[1].threshold, &pair[1].marks);
    let versions: Vec<_> = life.definitions(count).collect();
    let since = versions.windows(2).rposition(differ).map_or(0, |place| place + 1);
    let fired = earlier.filter(|(version, earlier)| *version >= since && earlier.threshold == alarm.threshold).count();
    versions.iter().any(|definition| alarms_at(definition, alarm.kind, alarm.threshold) > fired)
}

impl Checker {
    /// Takes an alarm as it is stored.
    pub fn check_alarm(&mut self, alarm: &Alarm) -> Verdict {
        self.last_alarm += 1;
        hold!(
            OneAlarm,
            "alarms are numbered in turn",
            alarm.seq == self.last_alarm,
            "{alarm:?} should have the number {}",
            self.last_alarm
        );
        let index = self.count_in(self.tracker_named(&alarm.tracker), alarm.epoch.unwrap_or_default(), alarm.window);
        // A count that has only dated records sees no order, so after a reset nothing tells which life it had.
        let is_reset = alarm.epoch < Some(self.trackers[self.tracker_named(&alarm.tracker)].reset_in);
        if index.is_none() && is_reset && alarm.event_id.is_none() && !alarm.exact {
            return Ok(());
        }
        hold!(OneAlarm, "an alarm has a tracker", index.is_some(), "{alarm:?} is for a deleted tracker");
        let count = &mut self.counts[index.unwrap_or_default()];
        let life = &self.lives[count.life];

        let is_set = life.definitions(count).any(|definition| alarms_at(&definition, alarm.kind, alarm.threshold) > 0);
        hold!(OneAlarm, "an alarm was set", is_set, "{alarm:?} was never set");
        hold!(OneAlarm, "an alarm fires once", is_armed(life, count, alarm), "{alarm:?} has fired before");
        let player = self.players.iter().position(|witness| Some(&witness.name) == alarm.player.as_ref());
        if alarm.kind == AlarmKind::Refusal {
            let is_real = player.is_some_and(|player| count.refusals.contains(&(player, alarm.event_id.clone())));
            hold!(OneAlarm, "an alarm names a refusal", is_real, "{alarm:?} names no acquire that was refused");
            count.alarms.push((life.latest(), alarm.clone()));
            return Ok(());
        }
        let (total, most) = (count.total(), count.total_with_doubt());
        hold!(
            OneAlarm,
            "an alarm is not early",
            (alarm.threshold..=most).contains(&alarm.total),
            "{alarm:?} is early: the count is {most}"
        );
        if alarm.exact {
            hold!(
                Honest,
                "an exact alarm has no doubt",
                alarm.total <= total,
                "{alarm:?} rests on doubt: the count is {total}"
            );
        }

        let is_reset = !self.trackers.iter().any(|tracker| tracker.life == Some(count.life));
        let is_changed = life.versions.len() > 1 || is_reset;
        // A pin can stand while the threshold is crossed only if some record has no credit.
        let has_pins = count.shares.iter().any(|share| share.most_pinned > 0);
        let may_be_blurred = has_pins && (alarm.kind == AlarmKind::Mark || count.covered() < total);
        let must_be_exact = !self.may_doubt && !may_be_blurred && !is_changed && count.window.is_none();
        if must_be_exact {
            hold!(OneAlarm, "an alarm is exact if it can be", alarm.exact, "{alarm:?} is inexact for no reason");
        }
        match player {
            Some(player) if alarm.exact => {
                hold!(
                    OneAlarm,
                    "an alarm names the crossing",
                    names_a_crossing(count, player, alarm),
                    "{alarm:?} names no crossing of {count:?}"
                );
            }
            Some(player) => {
                let mut events = count.shares.iter().filter(|share| share.player == player).flat_map(namable);
                let is_real = events.any(|event| alarm.event_id.is_none() || event.id == alarm.event_id);
                hold!(
                    OneAlarm,
                    "an inexact alarm names an event",
                    is_real,
                    "{alarm:?} names an event that was never counted"
                );
            }
            None => {
                let has_no_event = count.shares.iter().any(|it| it.is_written_off || it.is_dated);
                let has_cause = is_changed || alarm.threshold == 0 || has_no_event;
                hold!(
                    OneAlarm,
                    "a nameless alarm has a cause",
                    has_cause,
                    "{alarm:?} names no player, with no change or write-off behind it"
                );
            }
        }
        count.alarms.push((life.latest(), alarm.clone()));
        Ok(())
    }

    /// Every player has refused the tracker's least amount, so each of its alarms must have fired. Returns whether the
    /// count is the plainest kind: exactly N, all of it covered, and one exact alarm at the threshold.
    pub fn check_used_up(&self, tracker: usize) -> Result<bool, Broken> {
        let Some(count) = self.trackers[tracker].last_count.map(|count| &self.counts[count]) else { return Ok(false) };
        let life = &self.lives[count.life];
        let definition = life.definitions(count).last().expect("a life starts with a definition");
        let threshold = definition.threshold;
        let fired = |kind| count.alarms.iter().map(|(_, alarm)| alarm).filter(move |alarm| alarm.kind == kind);
        let (most, last) = (count.total_with_doubt(), fired(AlarmKind::Threshold).next_back());
        // A count that starts at a threshold of 0 is spent from the start, with no alarm.
        let is_due = life.thresholds_since(count, 0).all(|value| value > 0);
        if is_due {
            hold!(
                OneAlarm,
                "a spent count has its alarm",
                last.is_some(),
                "{most} of {threshold} is counted, and the alarm has not fired"
            );
        }
        // Room under the latest definition shows that the change armed the alarm again, unless it came from a write-off.
        let was_armed = count.admitted_under == Some(life.latest()) && !count.shares.iter().any(|it| it.is_written_off);
        let is_current = last.is_some_and(|alarm| alarm.threshold == threshold);
        if was_armed {
            hold!(
                OneAlarm,
                "a change arms the alarm again",
                is_current,
                "{threshold} is reached, and the last alarm is {last:?}"
            );
        }
        let marks = fired(AlarmKind::Mark).count();
        // A percentage of 0 is no mark, since no event crosses it.
        let due = definition.marks.iter().filter(|mark| mark.value(threshold) > 0).count();
        if life.latest() == 0 {
            hold!(OneAlarm, "every mark fires", marks == due, "only {marks} fired, of {definition:?}");
        }
        let is_due = definition.marks.contains(&Mark::Refusal) && life.latest() == 0;
        if is_due {
            hold!(
                OneAlarm,
                "the first refusal fires",
                fired(AlarmKind::Refusal).count() == 1,
                "no alarm has fired for the first refusal"
            );
        }
        let is_one_and_exact = fired(AlarmKind::Threshold).map(|alarm| alarm.exact).eq([true]);
        Ok(is_one_and_exact && count.covered() == threshold && most == threshold)
    }
}
