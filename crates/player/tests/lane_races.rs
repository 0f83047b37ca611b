//! Every interleaving of counting and a collection, on the lane's own source and loom's atomics.

use loom::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use loom::sync::{Arc, atomic};
use loom::thread;

#[path = "../src/folder/lane.rs"]
mod lane;

/// Threads that each try one amount, and return what they got.
fn takers<const N: usize>(word: &Arc<AtomicI64>, amounts: [u64; N]) -> [thread::JoinHandle<u64>; N] {
    amounts.map(|amount| {
        let word = word.clone();
        thread::spawn(move || if lane::take(&word, amount) { amount } else { 0 })
    })
}

fn opened(headroom: u64) -> Arc<AtomicI64> {
    let word = Arc::new(AtomicI64::new(lane::CLOSED));
    lane::open(&word, headroom);
    word
}

/// Closes a lane that was opened with `headroom`, and returns what a report would say was counted.
fn collect(word: &AtomicI64, headroom: u64) -> u64 {
    let mut counted = None;
    lane::close(word, |left| counted = Some(headroom - left));
    counted.expect("the lane was open")
}

#[test]
fn a_collection_reports_exactly_what_was_admitted() {
    for (headroom, amounts) in [(1, [1, 1]), (2, [1, 2]), (3, [2, 2]), (9, [1, 3]), (9, [2, 3])] {
        loom::model(move || {
            let word = opened(headroom);
            let takers = takers(&word, amounts);
            let reported = collect(&word, headroom);
            assert_eq!(takers.map(|taker| taker.join().unwrap()).iter().sum::<u64>(), reported);
        });
    }
}

#[test]
fn a_take_that_races_a_new_grant_is_in_one_report_or_the_other() {
    loom::model(|| {
        let word = opened(1);
        let takers = takers(&word, [1, 2]);
        let first = collect(&word, 1);
        lane::open(&word, 2);
        let admitted: u64 = takers.map(|taker| taker.join().unwrap()).iter().sum();
        assert_eq!(admitted, first + collect(&word, 2));
    });
}

#[test]
fn a_crash_during_a_collection_loses_nothing_that_was_admitted() {
    loom::model(|| {
        let (word, stored) = (opened(3), Arc::new(AtomicU64::new(0)));
        let [taker] = takers(&word, [2]);
        let collector = thread::spawn({
            let (word, stored) = (word.clone(), stored.clone());
            move || lane::close(&word, |left| stored.store(3 - left, Ordering::Release))
        });
        let admitted = taker.join().unwrap();
        // What recovery would read if the process died now.
        let left = lane::left(word.load(Ordering::Acquire));
        assert_eq!(left.map_or_else(|| stored.load(Ordering::Acquire), |left| 3 - left), admitted);
        collector.join().unwrap();
    });
}
