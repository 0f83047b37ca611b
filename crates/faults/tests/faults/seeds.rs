//! The simulation, on enough seeds that each fault and each outcome occurs.

use tallyline_faults as faults;
use tallyline_protocol::strategies::StrategyName;

const SEEDS: u64 = 3000;

const FAULTS: &[&str] = &[
    "acquire cancelled",
    "calendar windows",
    "calendar windows with an anchor",
    "caller hung up",
    "clock stepped back",
    "clock stepped forward",
    "connection lost",
    "coordinator frozen",
    "coordinator killed",
    "coordinator killed between commit and send",
    "exact read",
    "fixed windows with an anchor",
    "folder lost",
    "journal compacted",
    "leader replaced",
    "message duplicated",
    "mixed revisions",
    "partition",
    "player frozen",
    "player killed",
    "player killed within a flush",
    "player retired",
    "player retired for its absence",
    "player slowed",
    "player stopped",
    "player upgraded",
    "power lost",
    "power lost in sync mode",
    "reset or top-up retried",
    "threshold lowered",
    "threshold raised",
    "tracker deleted",
    "tracker remade",
    "tracker reset",
    "tracker topped up",
    "trial: a player in trouble",
    "trial: a quiet tracker",
    "trial: a restored backup",
    "trial: a tracker that follows a template",
    "trial: acquires that never wait",
    "trial: admitting in an outage",
    "trial: an abandoned grant",
    "trial: groups in opposite orders",
    "trial: records past the threshold",
    "window topped up",
    "windows changed",
];

const OUTCOMES: &[&str] = &[
    "admitted",
    "admitted on several trackers",
    "admitted with no credit",
    "alarm that names its event",
    "commit fenced",
    "conflict",
    "count dropped with its tracker",
    "counted in a lane",
    "exactly N admitted, with one exact alarm",
    "exhausted",
    "final row of history",
    "forgotten player came back",
    "goodbye stored",
    "idle credit returned",
    "inexact alarm",
    "kept out by holds",
    "link resumed",
    "no such tracker",
    "recorded",
    "reserve of a hold that has ended",
    "reserved",
    "retired player came back",
    "retry recognised",
    "run over several windows",
    "settled",
    "settled late",
    "silent player dropped",
    "too many holds",
    "unavailable",
    "would be refused",
];

#[test]
fn every_promise_holds_under_every_fault() {
    let summary = faults::run_all(0..SEEDS)
        .unwrap_or_else(|failure| panic!("{failure}\nreplay: cargo run -p tallyline-faults -- {}", failure.seed));
    assert_eq!(summary.count("seeds"), SEEDS);
    assert_eq!(summary.quiet_checks(), [""; 0], "these checks were never able to fail");
    let strategies = StrategyName::ALL.iter().map(|strategy| strategy.as_str());
    for what in FAULTS.iter().chain(OUTCOMES).copied().chain(strategies) {
        assert!(summary.count(what) >= 50, "too little of {what:?} occurred:\n{summary}");
    }
}

#[test]
fn a_check_that_is_never_reached_counts_as_quiet() {
    // A seed has one trial, and each of these checks belongs to a different one.
    let quiet = faults::run(0).unwrap().quiet_checks();
    assert!(quiet.contains(&"an outage admits") || quiet.contains(&"groups do not deadlock"), "{quiet:?}");
    assert!(!quiet.contains(&"the budget runs out"), "{quiet:?}");
}

#[test]
fn without_the_fence_two_leaders_admit_too_much() {
    let mut failures = (0..10 * SEEDS).filter_map(|seed| faults::run_without_fence(seed).err());
    let overshoot =
        failures.find(|failure| failure.promise == faults::Promise::NeverOver).expect("some seed overshoots");
    assert!(faults::run(overshoot.seed).is_ok(), "{overshoot}");
}

#[test]
fn a_seed_replays_step_for_step() {
    for seed in 0..10 {
        let steps = || {
            let mut steps = Vec::new();
            let result = faults::replay(seed, &mut |step| steps.push(step.to_string()));
            assert_eq!(result, faults::run(seed));
            steps
        };
        assert!(steps() == steps(), "seed {seed} takes two courses");
    }
}
