//! Cases drawn at random.

use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::sample::select;
use tallyline_protocol::MAX_COUNT;
use tallyline_protocol::definition::Mark;
use tallyline_protocol::strategies::StrategyName;

use crate::case::Case;
use crate::runner::check;

fn cases(most_marks: usize) -> impl Strategy<Value = Case> {
    let threshold = prop_oneof![0..20_u64, 20..400_u64, 400..1_000_000_u64, 1_000_000..=MAX_COUNT];
    (1..=8_u32, threshold, select(vec![3_u64, 40, 200])).prop_flat_map(move |(players, threshold, steps)| {
        let amount = prop_oneof![30 => 1..=threshold / steps + 1, 4 => 0..3_u64, 1 => 0..=threshold.max(MAX_COUNT / 2)];
        let usual_amount = prop_oneof![100 => 1..=threshold / steps + 1, 10 => amount];
        let player = prop_oneof![Just(0), 0..players];
        let mark = prop_oneof![(1..=threshold.max(1)).prop_map(Mark::At), (1..=10_000_u64).prop_map(Mark::Share)];
        let parts = (
            select(StrategyName::ALL),
            btree_set(mark, 0..=if threshold == 0 { 0 } else { most_marks }),
            vec(select(vec![0.0, 1e-9, 1.0, 1.0, 50.0]), players as usize),
            select(vec![None, Some(0.0), Some(1.0)]),
            any::<bool>(),
            vec((player, usual_amount), 0..4 * steps as usize),
        );
        parts.prop_map(move |(strategy, marks, shares, beta, acquire, events)| Case {
            strategy,
            threshold,
            marks: marks.into_iter().collect(),
            shares,
            beta,
            acquire,
            events,
        })
    })
}

#[test]
fn the_limits_never_sum_past_the_threshold_and_the_alarm_is_on_the_crossing_event() {
    check(cases(0), |case| case.check());
}

#[test]
fn each_mark_fires_once_on_its_own_crossing_event() {
    check(cases(5), |case| case.check());
}
