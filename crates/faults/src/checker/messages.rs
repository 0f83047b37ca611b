//! Following the messages: which count a player's events belong to, and whether its reports tell the truth.

use tallyline_protocol::Now;
use tallyline_protocol::message::{Dated, Down, Generation, Order, OrderKind, Policy, Report, ReportKind};

use super::Checker;
use super::truth::Meter;
use crate::verdict::{Broken, Verdict, hold};

/// The wall clock is read in whole milliseconds.
const CLOCK_GRAIN_US: u64 = 1000;

/// What an order was made under.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin {
    pub(super) tracker: usize,
    pub(super) count: usize,
    pub(super) version: usize,
}

/// A message that a player has handled.
#[derive(Debug)]
pub(crate) struct Heard {
    pub body: Down,
    pub origin: Option<Origin>,
}

impl Checker {
    /// Takes an order as it leaves. `now` pairs the player's steady clock with the coordinator's wall clock.
    pub fn check_order(
        &mut self,
        player: usize,
        generation: Generation,
        order: &Order,
        now: Now,
    ) -> Result<Origin, Broken> {
        let tracker = self.tracker_named(&order.tracker);
        let windows = &self.trackers[tracker].plan.windows;
        let window = order.expiry.map(|expiry| windows.number_at(expiry.end_ms - 1));
        // The commit that has a reset may also have orders from just before it.
        let count = match order.epoch < self.trackers[tracker].reset_in {
            true => Some(self.count_of_life(tracker, self.trackers[tracker].reset_life, window)),
            false => self.count_of(tracker, window),
        };
        hold!(NeverOver, "an order has a tracker", count.is_some(), "{order:?} is for a deleted tracker");
        let index = count.unwrap_or_default();
        hold!(
            NeverOver,
            "an epoch is one count",
            *self.epochs.entry(order.epoch).or_insert(index) == index,
            "{order:?} reuses an epoch"
        );
        if let Some(expiry) = order.expiry {
            let is_on_time = expiry.end_ms == self.counts[index].end_ms;
            hold!(NeverOver, "a window ends by the calendar", is_on_time, "{order:?} ends at no boundary");
            let end_us = now.steady_us + expiry.end_ms.saturating_sub(now.wall_ms) * 1000;
            hold!(
                NeverOver,
                "credit ends with its window",
                expiry.at_us <= end_us + CLOCK_GRAIN_US,
                "{order:?} outlasts its window, at {end_us}"
            );
        }

        let life = &self.lives[self.counts[index].life];
        let share = self.counts[index].share(player, generation);
        if let Some(bound) = life.versions[life.latest()].max_credit.filter(|_| order.limit > share.limit) {
            let most = share.total() + share.most_pinned + bound.max(self.trackers[tracker].largest_amount);
            hold!(
                Honest,
                "an order keeps to max_credit",
                order.limit <= most,
                "{order:?} passes max_credit, which allows {most}"
            );
        }
        share.limit = order.limit;
        let witness = &self.players[player];
        if share.is_written_off || witness.is_written_off || witness.generation != generation {
            share.write_off();
        }
        // The commit that has a top-up may have orders from just before it too.
        let thresholds: Vec<_> = life.thresholds_since(&self.counts[index], life.latest().saturating_sub(1)).collect();
        let is_older = matches!(thresholds[..], [before, now] if before < now && order.threshold == Some(before));
        Ok(Origin { tracker, count: index, version: life.latest() - usize::from(is_older) })
    }

    pub(super) fn hear(&mut self, player: usize, heard: &Heard) {
        if let Down::Listed { freed_to_ms, .. } = heard.body {
            self.confirm_holds(player, freed_to_ms.unwrap_or(0));
        }
        let witness = &mut self.players[player];
        let meters = witness.meters.iter_mut().zip(&self.trackers).map(|(meter, tracker)| (meter, &tracker.plan));
        match (&heard.body, heard.origin) {
            (Down::Order(order), Some(origin)) => self.hear_order(player, order, origin),
            (Down::Ping { wall_ms }, _) => {
                let has_ended = |count: usize| self.counts[count].end_ms <= *wall_ms;
                meters.filter(|(meter, _)| meter.count.is_some_and(has_ended)).for_each(|(meter, _)| meter.close());
            }
            (Down::Ended { epoch, .. }, _) => {
                let count = self.epochs.get(epoch).copied();
                meters
                    .filter(|(meter, _)| count.is_some() && meter.count == count)
                    .for_each(|(meter, _)| meter.close());
            }
            (Down::Welcome { .. }, _) => {
                witness.listing = Some(Vec::new());
                witness.reborn.clear();
                witness.shadows.clear();
            }
            (Down::Policies { names, policy }, _) if witness.listing.is_some() => {
                witness.shadows.extend(names.iter().filter(|_| *policy == Policy::Shadow).cloned());
            }
            (Down::Policies { names, policy }, _) => {
                let named = meters.filter(|(_, plan)| names.contains(&plan.source));
                named.for_each(|(meter, _)| meter.is_shadow = *policy == Policy::Shadow);
            }
            (Down::Reborn(names), _) => witness.reborn.extend_from_slice(names),
            (Down::Defined(names), _) => match &mut witness.listing {
                Some(listing) => listing.extend_from_slice(names),
                None => meters.for_each(|(meter, plan)| meter.is_undefined &= !names.contains(&plan.source)),
            },
            (Down::Listed { heard, .. }, _) => {
                let names = witness.listing.take().unwrap_or_default();
                for (meter, plan) in meters {
                    let is_missing = !names.contains(&plan.source);
                    let is_reborn = [&plan.name, &plan.source].into_iter().any(|name| witness.reborn.contains(name));
                    if (is_missing || is_reborn) && !meter.is_undefined && witness.has_list {
                        meter.erase();
                    } else if is_reborn && witness.has_list && meter.unbound.is_empty() {
                        // A deleted tracker's hold may have been settled since. Records taken on trust keep their ids.
                        meter.ids.clear();
                    }
                    meter.is_undefined = is_missing;
                    meter.is_shadow = witness.shadows.contains(&plan.source);
                }
                witness.has_list = true;
                witness.meters.iter_mut().filter(|_| heard.is_none()).for_each(Meter::close);
            }
            (Down::Deleted { name, .. }, _) => {
                for (meter, plan) in meters.filter(|(_, plan)| [&plan.name, &plan.source].contains(&name)) {
                    meter.erase();
                    meter.is_undefined = plan.source == *name;
                    meter.is_shadow &= !meter.is_undefined;
                }
            }
            _ => {}
        }
    }

    fn hear_order(&mut self, player: usize, order: &Order, origin: Origin) {
        let witness = &mut self.players[player];
        let meter = &mut witness.meters[origin.tracker];
        if meter.count.replace(origin.count) != Some(origin.count)
            || !matches!(order.kind, OrderKind::Collect { .. } | OrderKind::Read)
        {
            meter.version = origin.version;
        }
        meter.open_until_us = order.expiry.map_or(u64::MAX, |expiry| expiry.at_us);
        let share = self.counts[origin.count].share(player, witness.generation);
        // A player that knows the alarm has fired keeps no names, though a change may arm it again.
        share.is_blurred |= self.short_queues || order.spent;
        share.was_restored |= std::mem::take(&mut meter.was_restored);
        meter.is_half_bound = false;
        for (amount, id) in meter.unbound.drain(..) {
            share.push(self.step, amount, id);
            meter.newly_bound += amount;
        }
    }

    /// A link that resumes has had the player seal this meter, before it answered anything in the same step.
    pub fn note_sealed(&mut self, player: usize, report: &Report) {
        let tracker = self.tracker_named(&report.tracker);
        self.players[player].meters[tracker].close();
    }

    /// Dated records are leaving, so no loss of power may bring them back as unbound ones.
    pub fn note_dated_sent(&mut self, player: usize, dated: &Dated) {
        let tracker = self.tracker_named(&dated.tracker);
        let meter = &mut self.players[player].meters[tracker];
        let unbound: u64 = meter.unbound.iter().map(|(amount, _)| amount).sum();
        meter.unreported = meter.newly_bound + meter.erased + unbound;
    }

    /// Takes a report as it leaves. Its total must be that of the events which were acknowledged.
    pub fn check_report(&mut self, player: usize, report: &Report) -> Verdict {
        let tracker = self.tracker_named(&report.tracker);
        let witness = &mut self.players[player];
        let meter = &mut witness.meters[tracker];
        if report.kind == ReportKind::Resync {
            meter.close();
        }
        meter.unreported -= std::mem::take(&mut meter.newly_bound).min(meter.unreported);
        let Some(&count) = self.epochs.get(&report.epoch) else {
            hold!(
                CountedOnce,
                "a report of no count is empty",
                report.total == 0,
                "p{player} sends {report:?} for no count"
            );
            return Ok(());
        };
        let generation =
            if let ReportKind::Close { generation, .. } = report.kind { generation } else { witness.generation };
        let share = self.counts[count].share(player, generation);
        // A player that has moved on says only that it has nothing to add.
        let is_empty = matches!(report.kind, ReportKind::Close { forget_ms: None, .. }) && report.total == 0;
        // The end of a pin may let an acquire in later in the same step.
        let (step, before) = share.before_step;
        let least = if self.has_pins && step == self.step { before } else { share.total() };
        let is_true = report.total <= share.total() && (share.may_be_lost || report.total >= least);
        share.most_pinned = share.most_pinned.max(report.pinned.all);
        if !is_empty {
            hold!(
                CountedOnce,
                "a report is true",
                is_true,
                "p{player} has counted {}, and sends {report:?}",
                share.total()
            );
        }
        if !matches!(report.kind, ReportKind::Close { .. }) {
            share.covered = share.covered.max(report.used);
        }
        Ok(())
    }
}
