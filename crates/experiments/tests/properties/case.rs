//! Plays one case on the simulator, beside a central counter that says what should happen.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::test_runner::TestCaseResult;
use tallyline_experiments::simulator::{Passing, Setup, Simulator};
use tallyline_protocol::coordinator::AlarmKind;
use tallyline_protocol::definition::Mark;
use tallyline_protocol::ledger::Entry;
use tallyline_protocol::message::{Down, Envelope, Up};
use tallyline_protocol::player::Outcome;
use tallyline_protocol::strategies::StrategyName;
use tallyline_protocol::{MAX_COUNT, Name};
use tallyline_traces::Event;

#[derive(Clone, Debug)]
pub struct Case {
    pub strategy: StrategyName,
    pub threshold: u64,
    pub marks: Vec<Mark>,
    /// One for each player. They need have nothing to do with the events.
    pub shares: Vec<f64>,
    pub beta: Option<f64>,
    pub acquire: bool,
    /// Each a player and an amount.
    pub events: Vec<(u32, u64)>,
}

/// An alarm's event, from 1, and its kind, value, total, player and exactness.
type Ring = (u64, AlarmKind, u64, u64, Option<Name>, bool);

impl Case {
    pub fn check(&self) -> TestCaseResult {
        let players: Vec<Name> = (0..self.shares.len()).map(|index| format!("p{index}").parse().unwrap()).collect();
        let mut setup = Setup::new(players.clone(), self.shares.iter().copied(), self.strategy, self.threshold);
        (setup.definition.marks, setup.tuning.beta, setup.acquire) = (self.marks.clone(), self.beta, self.acquire);

        let (mut limits, highest_sum) = (vec![0; players.len()], Cell::new(0));
        let observer = |_: &Entry, player: u32, passing: Passing<'_>| {
            limits[player as usize] = match passing {
                Passing::Down(Envelope { body: Down::Order(order), .. }) => u128::from(order.limit),
                Passing::Up(Envelope { body: Up::Report(report), .. }) => u128::from(report.limit),
                _ => return,
            };
            highest_sum.set(highest_sum.get().max(limits.iter().sum()));
        };
        let mut simulator = Simulator::new(&setup, observer).unwrap();

        let mut targets: Vec<_> = self.marks.iter().map(|mark| (AlarmKind::Mark, mark.value(self.threshold))).collect();
        targets.sort_by_key(|&(_, value)| value);
        targets.push((AlarmKind::Threshold, self.threshold));
        let mut due: Vec<Ring> = Vec::new();
        if self.threshold == 0 {
            due.push((0, AlarmKind::Threshold, 0, 0, None, true));
        }
        let mut total: u64 = 0;
        for (number, &(player, amount)) in (1..).zip(&self.events) {
            let after = total.saturating_add(amount);
            let is_counted = !self.acquire || after <= self.threshold;
            let outcome = if is_counted { Outcome::Admitted } else { Outcome::Exhausted };
            prop_assert_eq!(simulator.play(Event { player, amount }), outcome, "on event {}", number);
            prop_assert!(highest_sum.get() <= u128::from(self.threshold), "the limits sum to {highest_sum:?}");
            if is_counted {
                for &(kind, value) in targets.iter().filter(|&&(_, value)| total < value && value <= after) {
                    due.push((number, kind, value, after.min(MAX_COUNT), Some(players[player as usize].clone()), true));
                }
                total = after;
            }
        }
        let alarms = simulator.run().alarms.iter();
        let rung = alarms.map(|(event, it)| (*event, it.kind, it.threshold, it.total, it.player.clone(), it.exact));
        prop_assert_eq!(rung.collect::<Vec<Ring>>(), due);
        Ok(())
    }
}
