//! A store or a folder that has gone back in time looks valid. Only the other side can tell.

use tallyline_protocol::coordinator::stored::Stored;
use tallyline_protocol::coordinator::{Ending, Ticket};
use tallyline_protocol::definition::Definition;
use tallyline_protocol::message::{Generation, Rejection};
use tallyline_protocol::player::memory::Lanes;
use tallyline_protocol::player::{Outcome, Recovery, Settings};
use tallyline_protocol::strategies::StrategyName::{Cmy, Straightforward};
use tallyline_protocol::window::Window;

use crate::bench::{Bench, definition, name};

fn last_ending(bench: &Bench) -> Option<Ending> {
    bench.endings.last().map(|&(_, ending)| ending)
}

#[test]
fn a_coordinator_restored_from_an_older_store_grants_nothing_until_the_player_has_handed_its_counts_over() {
    let mut bench = Bench::new(definition(Straightforward, 100), 2);
    bench.acquire(0, 10);
    let backup = bench.store.clone();
    bench.acquire(0, 60);

    bench.restart(backup);
    bench.reconnect(0);
    assert_eq!(last_ending(&bench), Some(Ending::Rejected(Rejection::Ahead)));
    bench.restart(bench.store.clone());
    bench.reconnect(1);
    assert!(!bench.coordinator.overview().cluster_status().granting, "a restart must not clear the stop");
    assert_eq!(bench.acquire(1, 5), None);

    bench.coordinator.retire(bench.now, &name("p0")).unwrap();
    bench.flush();
    bench.settle();
    bench.restart(bench.store.clone());
    bench.reconnect(1);
    assert_eq!(bench.stations[1].answer, None);

    bench.reconnect(0);
    assert_eq!(last_ending(&bench), Some(Ending::Rejected(Rejection::Retired)));
    bench.stations[0].player.renew(bench.now, Generation(2));
    bench.reconnect(0);
    assert_eq!(bench.status().current.at_least, 75, "the player's last word restores what the store lost");
    assert_eq!(bench.acquire(1, 26), Some(Outcome::Exhausted));
    assert_eq!(bench.acquire(0, 25), Some(Outcome::Admitted));
}

#[test]
fn a_player_folder_that_went_back_in_time_is_written_off() {
    let mut bench = Bench::new(definition(Cmy, 1000), 1);
    bench.acquire(0, 10);
    let mut backup = Recovery::new(Settings::default());
    bench.stations[0].player.snapshot().for_each(|entry| backup.apply(entry));
    let last_order = bench.stations[0].player.connect(bench.now, 1).last_order;
    bench.reconnect(0);
    bench.acquire(0, 600);
    bench.acquire(0, 20);
    bench.pass(1);
    bench.settle();
    let before = bench.status().current;
    assert!(before.at_least < 630, "some of the count is known to the folder alone");

    bench.stations[0].player = backup.finish(bench.now, Lanes::default(), last_order, 0);
    bench.stations[0].process = 2;
    bench.reconnect(0);
    assert_eq!(last_ending(&bench), Some(Ending::Rejected(Rejection::Retired)));
    bench.stations[0].player.renew(bench.now, Generation(2));
    bench.reconnect(0);
    let after = bench.status().current;
    assert_eq!(after.at_least + after.written_off, before.at_most);

    let rest = 1000 - before.at_most;
    assert_eq!(bench.acquire(0, rest + 1), Some(Outcome::Exhausted));
    assert_eq!(bench.acquire(0, rest), Some(Outcome::Admitted));
    assert!(matches!(&bench.alarms[..], [alarm] if !alarm.exact), "{:?}", bench.alarms);
}

#[test]
fn a_count_whose_window_was_taken_back_is_salvaged() {
    let mut bench = Bench::new(Definition { window: Window::Day, ..definition(Cmy, 100) }, 2);
    bench.cut(1);
    bench.now.wall_ms = 300_000_000;
    bench.acquire(0, 1);
    bench.now.wall_ms = 1000;
    bench.coordinator.accept_clock(bench.now, Ticket(1));
    bench.flush();
    bench.settle();
    let backup = bench.store.clone();
    bench.acquire(0, 89);

    // The player has lost power too, so it is its earlier generation that is ahead.
    bench.restart(backup);
    bench.stations[0].player.renew(bench.now, Generation(2));
    (0..2).for_each(|player| bench.reconnect(player));
    assert!(!bench.coordinator.overview().cluster_status().granting);
    bench.coordinator.retire(bench.now, &name("p0")).unwrap();
    assert_eq!([bench.acquire(1, 11), bench.acquire(1, 10)], [Some(Outcome::Exhausted), Some(Outcome::Admitted)]);
}

#[test]
fn a_player_that_is_ahead_and_lost_for_good_is_retired_twice() {
    let mut bench = Bench::new(definition(Cmy, 100), 2);
    let backup = bench.store.clone();
    bench.acquire(0, 10);
    bench.restart(backup);
    bench.reconnect(0);
    for is_granting in [false, true] {
        bench.coordinator.retire(bench.now, &name("p0")).unwrap();
        assert_eq!(bench.coordinator.overview().cluster_status().granting, is_granting);
    }
}

#[test]
fn a_row_that_outlasts_its_forgotten_player_stops_no_start() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    bench.acquire(0, 1);
    bench.cut(0);
    bench.coordinator.delete(bench.now, Ticket(1), &name("default")).unwrap();
    bench.flush();
    assert!(bench.store.usage.values().any(|row| !row.is_final()));
    bench.restart(Stored { players: Default::default(), ..bench.store.clone() });
    assert_eq!(bench.coordinator.overview().cluster_status().players, []);
}

#[test]
fn a_salvaged_count_that_is_said_again_stays_out_of_a_count_that_has_reused_its_epoch() {
    let mut bench = Bench::new(Definition { window: Window::Every(1000), ..definition(Cmy, 100) }, 1);
    let backup = bench.store.clone();
    bench.pass(1000);
    bench.acquire(0, 60);
    bench.restart(backup);
    bench.pass(1000);
    bench.reconnect(0);
    bench.coordinator.retire(bench.now, &name("p0")).unwrap();
    bench.stations[0].player.renew(bench.now, Generation(2));

    // The link breaks before the player learns that its last word is stored.
    bench.cut(0);
    bench.stations[0].link = bench.next_link();
    let process = bench.stations[0].process;
    let hello = bench.stations[0].player.connect(bench.now, process);
    bench.greet(&hello);
    while bench.step_down(0) {}
    while bench.step_up(0) {}
    bench.reconnect(0);
    assert_eq!(bench.acquire(0, 100), Some(Outcome::Admitted));
}
