//! Races that are too narrow to leave to the seeds.

use tallyline_protocol::coordinator::stored::Stored;
use tallyline_protocol::coordinator::{Adjustment, Ending, Presence, Ticket};
use tallyline_protocol::definition::{Change, Definition, Mark, Mode};
use tallyline_protocol::message::{Generation, Rejection};
use tallyline_protocol::number::Count;
use tallyline_protocol::player::{self, Outcome, Parts, Wait};
use tallyline_protocol::strategies::StrategyName::{self, Adaptive, Cmy, Straightforward, UniformSlack};
use tallyline_protocol::window::Window;

use crate::bench::{Bench, definition, name};

fn each_second(threshold: u64) -> Definition {
    Definition { window: Window::Every(1000), ..definition(Cmy, threshold) }
}

#[test]
fn an_order_lost_with_its_link_does_not_make_the_folder_look_stale() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    bench.begin_acquire(0, 1, false);
    bench.step_up(0);
    // With nothing left to ask for, no later order hides the lost one.
    bench.stations[0].player.leave(bench.now);
    bench.reconnect(0);
    bench.reconnect(0);
    assert!(bench.endings.iter().map(|(_, ending)| *ending).eq([Ending::Goodbye; 2]), "{:?}", bench.endings);
}

#[test]
fn a_greeting_that_is_overtaken_retires_nobody() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    let late = bench.stations[0].player.connect(bench.now, 1);
    bench.reconnect(0);
    bench.acquire(0, 60);
    bench.greet(&late);
    assert!(matches!(bench.endings[..], [(_, Ending::Rejected(Rejection::Twin))]), "{:?}", bench.endings);
    assert_eq!(bench.acquire(0, 40), Some(Outcome::Admitted));
}

#[test]
fn closing_the_last_window_is_not_taken_for_the_answer_to_a_collection() {
    let mut bench = Bench::new(each_second(100), 1);
    bench.acquire(0, 1);
    bench.pass(1000);
    bench.settle();
    bench.coordinator.read_exactly(bench.now, Ticket(1), &name("default"));
    bench.flush();
    bench.step_down(0);
    bench.step_up(0);
    bench.pass(1);
    bench.settle();
    assert_eq!(bench.endings, []);
}

#[test]
fn acquires_that_never_wait_pass_a_mark_and_use_the_whole_budget() {
    for &strategy in StrategyName::ALL.iter().filter(|strategy| !strategy.needs_shares()) {
        let mut bench = Bench::new(Definition { marks: vec![Mark::At(50)], ..definition(strategy, 140) }, 3);
        let mut admitted = 0;
        for _ in 0..60 {
            bench.begin_acquire(0, 7, false);
            admitted += u64::from(bench.stations[0].answer == Some(Outcome::Admitted));
            bench.settle();
        }
        assert_eq!((admitted, bench.stations[0].answer), (20, Some(Outcome::Exhausted)), "{strategy}");
        let alarms: Vec<_> = bench.alarms.iter().map(|alarm| (alarm.total, alarm.exact)).collect();
        assert_eq!(alarms, [(56, true), (140, true)], "{strategy}");
    }
}

#[test]
fn an_event_that_reaches_a_mark_while_a_grant_past_it_is_asked_for_is_named() {
    let mut bench = Bench::new(Definition { marks: vec![Mark::At(20)], ..definition(UniformSlack, 100) }, 1);
    bench.acquire(0, 1);
    bench.begin_acquire(0, 25, true);
    bench.step_up(0);
    bench.record(0, 19, "crossing");
    bench.record(0, 1, "next");
    bench.settle();
    let alarm = &bench.alarms[0];
    assert_eq!((alarm.total, alarm.event_id.clone(), alarm.exact), (20, Some(name("crossing")), true));
}

#[test]
fn a_late_alarm_never_pairs_one_player_with_the_event_of_another() {
    let mut bench = Bench::new(Definition { strategy: Some(Straightforward), ..each_second(5) }, 3);
    bench.acquire(2, 1);
    bench.begin_acquire(2, 1, true);
    bench.step_up(2);
    for (player, amount, id) in [(0, 2, "at p0"), (1, 5, "at p1")] {
        bench.record(player, amount, id);
        bench.step_up(player);
    }
    // The window ends while the alarm waits for the confirmation of p2.
    bench.step_down(0);
    bench.begin_acquire(0, 1, true);
    bench.step_up(0);
    bench.pass(1000);
    bench.settle();
    let named: Vec<_> = bench.alarms.iter().map(|alarm| (alarm.player.as_deref(), alarm.event_id.as_deref())).collect();
    assert_eq!(named, [(Some("p1"), Some("at p1"))]);
}

#[test]
fn an_exact_read_names_a_player_that_came_back_too_late_for_it() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    bench.acquire(0, 1);
    bench.cut(0);
    let hello = bench.stations[0].player.connect(bench.now, 1);
    bench.stations[0].link = bench.next_link();
    bench.greet(&hello);
    while bench.step_down(0) {}

    bench.coordinator.read_exactly(bench.now, Ticket(1), &name("default"));
    let station = &mut bench.stations[0];
    station.up.drain(..).for_each(|message| bench.coordinator.receive(bench.now, station.link, message, 0));
    bench.flush();
    assert_eq!(bench.unreached, [name("p0")]);
}

/// A player that has admitted 10 of 100 in the first window, reported none of it, and since dropped that count.
fn forgotten_window() -> Bench {
    let mut bench = Bench::new(each_second(100), 1);
    bench.acquire(0, 10);
    for ms in [1, 1000, 1000, 1000] {
        bench.pass(ms);
        bench.settle();
    }
    assert_eq!(bench.stations[0].player.find("default"), None);
    bench
}

#[test]
fn silence_about_a_forgotten_window_leaves_its_total_in_doubt() {
    let mut bench = forgotten_window();
    bench.reconnect(0);
    assert!(bench.status().previous.unwrap().at_most >= 10);
}

#[test]
fn a_restart_with_the_clock_stepped_back_does_not_reopen_a_forgotten_window() {
    let mut bench = forgotten_window();
    bench.now.wall_ms = 0;
    bench.restart(bench.store.clone());
    assert!(bench.status().current.span.unwrap().number > 0);
}

#[test]
fn an_event_that_crosses_during_a_change_of_nothing_but_the_strategy_is_named() {
    let mut bench = Bench::new(definition(UniformSlack, 100), 1);
    bench.acquire(0, 1);
    let change = Change { strategy: Some(Cmy), ..Change::default() };
    bench.coordinator.set(bench.now, Ticket(1), &name("default"), change).unwrap();
    bench.flush();
    bench.record(0, 99, "last");
    bench.settle();
    assert_eq!(bench.alarms.iter().map(|alarm| alarm.event_id.clone()).collect::<Vec<_>>(), [Some(name("last"))]);
}

#[test]
fn overlapping_calls_are_answered_and_starve_no_acquire() {
    for (strategy, is_read) in [(Cmy, true), (Cmy, false), (Straightforward, true), (Adaptive, true)] {
        let mut bench = Bench::new(definition(strategy, 100), 2);
        bench.acquire(0, 1);
        bench.begin_acquire(1, 60, true);
        // A new call comes in during each round trip.
        for ticket in (0..10).map(Ticket) {
            match is_read {
                true => assert!(bench.coordinator.read_exactly(bench.now, ticket, &name("default"))),
                false => bench.coordinator.set(bench.now, ticket, &name("default"), Change::default()).unwrap(),
            }
            bench.flush();
            while (0..2).any(|player| bench.step_up(player)) {}
            while (0..2).any(|player| bench.step_down(player)) {}
        }
        assert_eq!(bench.stations[1].answer, Some(Outcome::Admitted), "{strategy}");
        assert!(bench.calls_answered >= 8, "{strategy}: {}", bench.calls_answered);
    }
}

#[test]
fn what_a_retired_player_last_reported_survives_a_kill() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    bench.acquire(0, 10);
    bench.reconnect(0);
    bench.cut(0);
    assert_eq!(bench.coordinator.retire(bench.now, &name("p0")), Ok(0));
    bench.flush();
    bench.restart(bench.store.clone());
    let tally = bench.status().current;
    assert_eq!((tally.at_least, tally.written_off), (10, 0));
}

#[test]
fn a_stall_of_the_coordinator_is_not_blamed_on_a_player_and_silence_still_is() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    bench.pass(60_000);
    bench.settle();
    assert_eq!(bench.endings, []);
    (0..6).for_each(|_| bench.pass(500));
    assert!(matches!(bench.endings[..], [(_, Ending::Silent)]), "{:?}", bench.endings);
}

#[test]
fn a_player_joins_though_the_list_of_names_takes_longer_than_the_patience() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    let definitions: Vec<_> = (0..10_000).map(|index| (name(&format!("{index}:*")), definition(Cmy, 1))).collect();
    bench.cut(0);
    bench.coordinator.configure(bench.now, &definitions).unwrap();
    let hello = bench.stations[0].player.connect(bench.now, 1);
    bench.stations[0].link = bench.next_link();
    bench.greet(&hello);
    for _ in 0..10 {
        bench.pass(500);
        bench.step_down(0);
        bench.step_up(0);
    }
    assert_eq!((bench.acquire(0, 1), &bench.endings[..]), (Some(Outcome::Admitted), &[][..]));
}

#[test]
fn a_player_lost_in_a_stall_is_waited_for_no_longer_than_any_other() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    bench.acquire(0, 1);
    bench.now.steady_us += 600_000_000;
    bench.cut(0);
    (0..7).for_each(|_| bench.pass(500));
    assert_eq!(bench.status().holders[0].presence, Presence::Unreachable);
}

#[test]
fn a_crossing_is_sought_again_when_a_count_replaces_a_write_off() {
    let mut bench = Bench::new(definition(Cmy, 81), 2);
    bench.acquire(1, 1);
    bench.cut(1);
    bench.record(1, 30, "unreported");
    (1..=10).for_each(|number| bench.record(0, 13, &format!("e{number}")));
    bench.settle();

    // The greeting writes 19 off, so p0 is asked for its event at 61. The true count comes before its answer.
    bench.stations[1].player.renew(bench.now, Generation(2));
    let hello = bench.stations[1].player.connect(bench.now, 2);
    bench.stations[1].link = bench.next_link();
    bench.greet(&hello);
    while bench.step_down(1) || bench.step_up(1) {}
    bench.settle();
    let alarms: Vec<_> = bench.alarms.iter().map(|it| (it.total, it.event_id.as_deref(), it.exact)).collect();
    assert_eq!(alarms, [(31 + 4 * 13, Some("e4"), true)]);
}

#[test]
fn late_reports_fire_their_alarm_though_an_unused_window_has_passed() {
    let mut bench = Bench::new(Definition { strategy: Some(Adaptive), ..each_second(10) }, 1);
    bench.acquire(0, 1);
    bench.record(0, 8, "short");
    bench.record(0, 1, "last");
    for _ in 0..2 {
        bench.now.wall_ms += 1000;
        assert!(bench.step_up(0));
    }
    let alarms: Vec<_> = bench.alarms.iter().map(|it| (it.window, it.event_id.as_deref())).collect();
    assert_eq!(alarms, [(Some(0), Some("last"))]);
}

#[test]
fn a_call_is_answered_though_each_answer_takes_longer_than_a_window() {
    for is_read in [true, false] {
        let mut bench = Bench::new(Definition { window: Window::Every(100), ..definition(Adaptive, 100) }, 1);
        bench.acquire(0, 1);
        let change = Change { threshold: Some(Count(200)), ..Change::default() };
        match is_read {
            true => assert!(bench.coordinator.read_exactly(bench.now, Ticket(1), &name("default"))),
            false => bench.coordinator.set(bench.now, Ticket(1), &name("default"), change).unwrap(),
        }
        bench.flush();
        while bench.step_down(0) {}
        bench.pass(150);
        while bench.step_up(0) {}
        assert_eq!((bench.calls_answered, &bench.unreached[..]), (1, &[][..]));
    }
}

#[test]
fn a_name_that_keeps_its_window_while_its_template_changes_keeps_its_count() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    let [daily, hourly] = [Window::Day, Window::Hour].map(|window| Definition { window, ..definition(Cmy, 10) });
    bench.coordinator.delete(bench.now, Ticket(1), &name("default")).unwrap();
    bench.coordinator.configure(bench.now, &[(name("d*"), daily.clone())]).unwrap();
    bench.flush();
    bench.settle();
    assert_eq!(bench.acquire(0, 10), Some(Outcome::Admitted));
    bench.coordinator.configure(bench.now, &[(name("d*"), hourly), (name("default"), daily)]).unwrap();
    bench.flush();
    bench.settle();
    assert_eq!(bench.acquire(0, 1), Some(Outcome::Exhausted));
}

#[test]
fn credit_outlasts_its_way_though_the_clock_has_stepped_back_just_before_a_window_ends() {
    let mut bench = Bench::new(each_second(100), 1);
    bench.pass(100_999);
    bench.settle();
    bench.now.wall_ms = 0;
    bench.begin_acquire(0, 1, true);
    bench.step_up(0);
    bench.now.steady_us += 5000;
    bench.step_down(0);
    assert_eq!(bench.stations[0].answer, Some(Outcome::Admitted));
}

#[test]
fn a_deleted_tracker_stays_deleted_though_its_record_was_yet_to_be_removed() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    let template = [(name("d*"), definition(Cmy, 10))];
    bench.coordinator.delete(bench.now, Ticket(1), &name("default")).unwrap();
    bench.coordinator.configure(bench.now, &template).unwrap();
    bench.reconnect(0);
    assert_eq!(bench.acquire(0, 10), Some(Outcome::Admitted));
    let records = bench.store.trackers.clone();
    bench.coordinator.delete(bench.now, Ticket(2), &name("d*")).unwrap();
    bench.coordinator.configure(bench.now, &template).unwrap();
    bench.flush();
    bench.restart(Stored { trackers: records, ..bench.store.clone() });
    bench.reconnect(0);
    assert_eq!(bench.acquire(0, 10), Some(Outcome::Admitted));
}

#[test]
fn a_second_collection_does_not_hand_back_what_the_first_took() {
    let mut bench = Bench::new(definition(Cmy, 100), 1);
    bench.acquire(0, 1);
    for (ticket, threshold) in [(1, 20), (2, 10)] {
        bench.coordinator.set(bench.now, Ticket(ticket), &name("default"), definition(Cmy, threshold).into()).unwrap();
        bench.flush();
        bench.now.steady_us += 200_000;
        bench.coordinator.wake(bench.now);
        bench.flush();
    }
    bench.step_down(0);
    bench.begin_acquire(0, 1, true);
    assert!(bench.step_down(0));
    assert_eq!(bench.stations[0].answer, None, "the acquire must wait for credit under the new threshold");
}

#[test]
fn the_end_of_credit_is_reported_though_it_comes_while_a_link_resumes() {
    let mut bench = Bench::new(definition(Adaptive, 100), 1);
    assert_eq!(bench.acquire(0, 1), Some(Outcome::Admitted));
    let limit = bench.status().current.at_most;
    bench.cut(0);
    bench.stations[0].link = bench.next_link();
    let station = &mut bench.stations[0];
    let hello = station.player.connect(bench.now, station.process);
    bench.greet(&hello);
    while bench.step_down(0) {}
    bench.begin_acquire(0, limit - 1, false);
    assert_eq!(bench.stations[0].answer, Some(Outcome::Admitted));
    bench.settle();
    assert_eq!(bench.status().current.at_least, limit);
}

#[test]
fn a_reserve_that_waits_is_not_answered_by_a_hold_whose_time_is_up() {
    let mut bench = Bench::new(Definition { max_credit: Some(0), ..definition(Adaptive, 100) }, 1);
    for (ticket, amount) in [(1, 1), (2, 5), (3, 1)] {
        let (parts, id) = (Parts::one(name("default"), amount), name(&format!("hold of {amount}")));
        let wait = Wait { ticket: player::Ticket(ticket), deadline_us: u64::MAX };
        assert_eq!(bench.stations[0].player.reserve(bench.now, &parts, id, 300, Some(wait)), None);
    }
    bench.flush();
    while bench.stations[0].answer.is_none() {
        assert!(bench.step_up(0) || bench.step_down(0));
    }
    bench.now.steady_us += 300_000;
    let retry = bench.stations[0].player.cancel_all(bench.now, player::Ticket(3));
    assert_eq!(retry.map(|answer| answer.outcome), Some(Outcome::Ended));
}

#[test]
fn a_reset_arms_the_alarm_of_a_threshold_that_is_all_top_ups() {
    let mut bench = Bench::new(definition(Adaptive, 0), 1);
    for (ticket, adjustment) in [(1, Adjustment::TopUp(10)), (2, Adjustment::Reset)] {
        bench.settle();
        bench.coordinator.adjust(bench.now, Ticket(ticket), &name("default"), adjustment, None).unwrap();
        bench.flush();
    }
    bench.alarms.clear();
    while bench.step_down(0) {}
    bench.record(0, 15, "late");
    bench.settle();
    assert_eq!(Vec::from_iter(bench.alarms.iter().map(|alarm| (alarm.threshold, alarm.total))), [(10, 15)]);
}

#[test]
fn a_change_waits_for_the_policy_that_an_earlier_one_has_sent() {
    let mut bench = Bench::new(definition(Adaptive, 100), 1);
    for (ticket, mode) in [(1, Mode::Shadow), (2, Mode::Enforce), (3, Mode::Enforce)] {
        let change = Definition { mode, ..definition(Adaptive, 100) }.into();
        bench.coordinator.set(bench.now, Ticket(ticket), &name("t:*"), change).unwrap();
        bench.flush();
    }
    assert_eq!(bench.calls_answered, 0);
    bench.settle();
    assert_eq!(bench.calls_answered, 3);
}

#[test]
fn credit_past_the_bound_comes_back_though_an_order_crosses_the_end_of_a_hold() {
    let mut bench = Bench::new(Definition { max_credit: Some(3), ..definition(Cmy, 100) }, 1);
    let (hold, wait) =
        (|amount| Parts::one(name("default"), amount), Wait { ticket: player::Ticket(1), deadline_us: u64::MAX });
    bench.stations[0].player.reserve(bench.now, &hold(20), name("hold"), 60_000, Some(wait));
    bench.flush();
    let pass_a_while = |bench: &mut Bench| (0..8).for_each(|_| (bench.settle(), bench.pass(500), bench.settle()).0);
    pass_a_while(&mut bench);
    bench.acquire(0, 3);
    bench.begin_acquire(0, 1, false);
    while bench.step_up(0) {}
    bench.stations[0].player.settle(bench.now, &hold(0), &name("hold"));
    bench.flush();
    pass_a_while(&mut bench);
    assert!(bench.status().current.at_most <= 6, "{:?}", bench.status().current);
}

#[test]
fn a_tracker_has_one_place_among_the_deadlines_however_often_it_falls_idle() {
    let monthly = Definition { window: "month".parse().unwrap(), ..definition(StrategyName::Adaptive, 1000) };
    let mut bench = Bench::new(monthly, 1);
    let mut use_and_pause = || {
        assert_eq!(bench.acquire(0, 1), Some(Outcome::Admitted));
        bench.stations[0].process += 1;
        bench.reconnect(0);
        for _ in 0..250 {
            bench.pass(500);
            bench.settle();
        }
        let state = format!("{:?}", bench.coordinator);
        let (reviews, _) = state.split_once("reviews: ").unwrap().1.split_once("stalled: ").unwrap();
        reviews.matches("default").count()
    };
    assert_eq!([use_and_pause(), use_and_pause(), use_and_pause()], [1; 3]);
}

#[test]
fn a_tracker_rests_once_it_is_idle_and_its_credit_is_back_and_shows_the_same_rounds() {
    let mut bench = Bench::new(definition(StrategyName::Adaptive, 1000), 2);
    let is_at_rest = |bench: &Bench| bench.coordinator.overview().is_at_rest("default");
    assert!(is_at_rest(&bench));
    assert_eq!([bench.acquire(0, 5), bench.acquire(1, 7)], [Some(Outcome::Admitted); 2]);
    assert!(!is_at_rest(&bench));
    for player in 0..2 {
        // Another process cannot resume, and gives its credit back.
        bench.stations[player].process += 1;
        bench.reconnect(player);
    }
    let before = bench.status();
    assert!(!is_at_rest(&bench) && !before.ledger.by_round.is_empty());
    for _ in 0..250 {
        bench.pass(500);
        bench.settle();
    }
    assert!(is_at_rest(&bench));
    assert_eq!(bench.status(), before);

    assert_eq!(bench.acquire(0, 988), Some(Outcome::Admitted));
    bench.settle();
    assert_eq!((bench.alarms.len(), bench.acquire(1, 1)), (1, Some(Outcome::Exhausted)));
}
