//! Whatever a peer sends, nothing panics, and at most its own link ends.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use tallyline_protocol::compat::Revision;
use tallyline_protocol::coordinator::Ending;
use tallyline_protocol::definition::{Definition, Mark};
use tallyline_protocol::message::{
    ClusterId, Counted, Dated, Down, Envelope, Epoch, Expiry, Figures, Generation, Order, OrderKind, Pinned, Policy,
    Refusal, Report, ReportKind, Schedule, StandingHold, Up,
};
use tallyline_protocol::player::{Outcome, Ticket, Wait};
use tallyline_protocol::strategies::StrategyName;
use tallyline_protocol::window::Window;
use tallyline_protocol::{MAX_COUNT, Name};

use crate::bench::{Bench, definition, name};
use crate::runner::check;

fn number() -> impl Strategy<Value = u64> {
    prop_oneof![4 => 0..4_u64, 3 => 0..120_u64, 1 => select(vec![MAX_COUNT, MAX_COUNT + 1, u64::MAX - 1, u64::MAX])]
}

fn tracker() -> impl Strategy<Value = Name> {
    select(vec!["default", "default", "default", "default", "default", "other", "*"]).prop_map(name)
}

/// Mostly in turn, since a link that ends on its first message tests little. `None` stands for the right number.
fn place() -> impl Strategy<Value = (Option<u64>, Option<u64>, u64)> {
    (option::weighted(0.03, number()), option::weighted(0.05, number()), number())
}

fn up() -> impl Strategy<Value = Up> {
    use ReportKind::{Ask, Close, Confirm, Counter, Notice, Notify, Resync, Return};
    let close = |generation| Close { generation: Generation(generation), forget_ms: None };
    let kind = select(vec![Notify, Ask, Counter, Confirm, Resync, Return, Notice, close(1), close(2)]);
    let pins = option::weighted(0.3, (number(), number(), any::<bool>()));
    let figures = (number(), number(), number(), number(), number(), pins);
    let report = (tracker(), kind, 0..3_u64, figures, option::of((number(), number())), prop::bool::weighted(0.9));
    let report =
        report.prop_map(|(tracker, kind, epoch, (used, total, limit, want, demand, pins), event, is_plausible)| {
            let (used, limit) = if is_plausible { (used.min(total).min(limit % 3), limit % 3) } else { (used, limit) };
            let end_of = |end: u64| if is_plausible { end.min(total) } else { end };
            let event = event.map(|(end, amount)| Counted { end: end_of(end), amount, id: None });
            Up::Report(Report {
                tracker,
                kind,
                epoch: Epoch(epoch),
                used,
                total,
                limit,
                want,
                is_impatient: demand < want,
                demand,
                lead: limit,
                traffic: want,
                event,
                pinned: pins.map_or(Pinned::default(), |(all, collected, is_brief)| Pinned {
                    all,
                    collected: if is_plausible { collected.min(all) } else { collected },
                    is_brief,
                }),
                refused: demand,
                refusal: pins.map(|_| Refusal { id: None }),
            })
        });
    let dated = (tracker(), number(), number(), number()).prop_map(|(tracker, number, at_ms, amount)| {
        Up::Dated(Dated { tracker, generation: Generation(1), number, at_ms, amount, last_deletion: number })
    });
    let hold = (tracker(), 0..3_u64, number(), number()).prop_map(|(tracker, epoch, amount, left_ms)| {
        Up::Holds(vec![StandingHold { tracker, epoch: Epoch(epoch), amount, left_ms, expires_ms: amount }])
    });
    prop_oneof![
        12 => report,
        1 => dated,
        1 => hold,
        1 => tracker().prop_map(Up::Peek),
        1 => select(vec![Up::Resynced, Up::Goodbye, Up::Pong, Up::Barrier]),
    ]
}

fn down() -> impl Strategy<Value = Down> {
    let kind = prop_oneof![
        select(vec![OrderKind::Slack, OrderKind::Grant, OrderKind::Single, OrderKind::Read]),
        number().prop_map(|keep| OrderKind::Collect { keep }),
        number().prop_map(|position| OrderKind::Locate { position }),
        option::of(number()).prop_map(|reach| OrderKind::Refuse { reach }),
        (number(), number()).prop_map(|(ceiling, asked_in)| OrderKind::Held { ceiling, asked_in }),
    ];
    let expiry =
        (number(), number(), number()).prop_map(|(at_us, end_ms, forget_ms)| Expiry { at_us, end_ms, forget_ms });
    let order = (tracker(), kind, number(), number(), number(), any::<(bool, bool)>(), option::of(expiry));
    let order = order.prop_map(|(tracker, kind, epoch, limit, cap, (spent, adaptive), expiry)| {
        Down::Order(Order {
            tracker,
            kind,
            epoch: Epoch(epoch),
            limit,
            cap,
            spent,
            adaptive,
            expiry,
            threshold: Some(cap),
            is_kept: spent,
            is_out_of_reach: adaptive,
            awaits_refusal: spent,
        })
    });
    let welcome = (1..3_u64, number(), number()).prop_map(|(id, patience_ms, max_trackers)| Down::Welcome {
        cluster: ClusterId(id),
        patience_ms,
        max_trackers,
        revision: Revision::CURRENT,
    });
    let figures = (number(), number(), number());
    let figures =
        figures.prop_map(|(epoch, threshold, cap)| Figures { epoch: Epoch(epoch), threshold, cap, end_ms: None });
    let policies = vec![Policy::Enforce, Policy::AdmitIfUnavailable, Policy::Shadow];
    prop_oneof![
        16 => order,
        1 => welcome,
        1 => vec(tracker(), 0..3).prop_map(Down::Defined),
        1 => (tracker(), option::of(number())).prop_map(|(name, number)| Down::Deleted { name, number }),
        1 => vec(tracker(), 0..3).prop_map(Down::Reborn),
        1 => vec(tracker(), 0..3).prop_map(Down::Swept),
        1 => (vec(tracker(), 0..3), select(policies)).prop_map(|(names, policy)| Down::Policies { names, policy }),
        1 => (tracker(), number()).prop_map(|(tracker, epoch)| Down::Ended { tracker, epoch: Epoch(epoch) }),
        1 => (tracker(), option::of(figures)).prop_map(|(tracker, figures)| Down::Peeked(tracker, figures)),
        1 => tracker().prop_map(Down::Full),
        1 => (tracker(), option::of(number()), number()).prop_map(|(name, anchor_ms, wall_ms)| {
            let schedule = Schedule { window: "month".parse().unwrap(), anchor_ms, ..Schedule::default() };
            Down::Schedules { schedules: vec![(name, schedule)], wall_ms }
        }),
        2 => number().prop_map(|wall_ms| Down::Ping { wall_ms }),
        1 => select(vec![Down::Listed { last_deletion: None, heard: None, freed_to_ms: None }, Down::Synced, Down::Quiet]),
    ]
}

/// Opens a link that the test then speaks on, and returns the last number that each end has used.
fn take_over(bench: &mut Bench) -> (u64, u64) {
    bench.reconnect(0);
    bench.pass(1);
    let down = bench.stations[0].down.back().unwrap().seq;
    bench.step_down(0);
    let up = bench.stations[0].up.back().unwrap().seq;
    bench.step_up(0);
    (up, down)
}

#[test]
fn nothing_that_a_player_sends_harms_the_coordinator_or_another_link() {
    let strategies: Vec<_> = StrategyName::ALL.iter().copied().filter(|strategy| !strategy.needs_shares()).collect();
    let steps = vec((up(), place(), option::weighted(0.3, 0..30_u64), prop::bool::weighted(0.1)), 1..40);
    check((select(strategies), steps), |(strategy, steps)| {
        let (marks, window) = (vec![Mark::At(30)], Window::Every(200));
        let mut bench = Bench::new(Definition { marks, window, ..definition(strategy, 100) }, 2);
        let (mut sent, mut heard) = take_over(&mut bench);
        for (body, (seq, ack, clock_us), honest_amount, ticks) in steps {
            sent += u64::from(seq.is_none());
            let message = Envelope { seq: seq.unwrap_or(sent), ack: ack.unwrap_or(heard), clock_us, body };
            bench.coordinator.receive(bench.now, bench.stations[0].link, message, 0);
            bench.flush();
            honest_amount.into_iter().for_each(|amount| bench.begin_acquire(1, amount, true));
            if ticks {
                bench.pass(90);
            }
            while bench.step_up(1) || bench.step_down(1) {}
            heard = bench.stations[0].down.drain(..).next_back().map_or(heard, |message| message.seq);

            prop_assert!(bench.endings.iter().all(|&(link, _)| link == bench.stations[0].link), "{:?}", bench.endings);
            if let Some((_, ending)) = bench.endings.pop() {
                prop_assert!(matches!(ending, Ending::Violation(_) | Ending::Goodbye | Ending::Silent), "{ending}");
                // Each message may have been a lie, so only a new generation is sure to be welcome.
                let generation = Generation(bench.stations[0].link.0 + 1);
                bench.stations[0].player.renew(bench.now, generation);
                (sent, heard) = take_over(&mut bench);
            }
        }
        Ok(())
    });
}

#[test]
fn nothing_that_a_coordinator_sends_harms_a_player() {
    let event = (any::<bool>(), number().prop_map(|amount| amount.min(MAX_COUNT)), option::of(0..4));
    check(vec((down(), place(), option::of(event)), 1..40), |steps| {
        let mut bench = Bench::new(definition(StrategyName::Cmy, 100), 1);
        let (mut heard, mut sent) = take_over(&mut bench);
        let (mut now, player) = (bench.now, &mut bench.stations[0].player);
        for (ticket, (body, (seq, ack, clock_us), event)) in (0..).zip(steps) {
            now.steady_us += 1;
            if let (Some((is_record, amount, id)), Ok(slot)) = (event, player.open(now, &Name::default_tracker())) {
                let (id, wait) =
                    (id.map(|id| name(&format!("e{id}"))), Wait { ticket: Ticket(ticket), deadline_us: u64::MAX });
                if is_record {
                    prop_assert_ne!(player.record(now, slot, amount, id).outcome, Outcome::Unavailable);
                } else if id.is_some() || !player.disk_mut().count(slot, amount) {
                    player.acquire(now, slot, amount, id, Some(wait));
                }
            }
            sent += u64::from(seq.is_none());
            let message = Envelope { seq: seq.unwrap_or(sent), ack: ack.unwrap_or(heard), clock_us, body };
            if player.receive(now, message).is_err() {
                player.connect(now, 1);
                let welcome = Down::Welcome {
                    cluster: ClusterId(1),
                    patience_ms: 3000,
                    max_trackers: 10,
                    revision: Revision::FIRST,
                };
                for (seq, body) in (1..).zip([
                    welcome,
                    Down::Defined(vec![name("*")]),
                    Down::Listed { last_deletion: None, heard: None, freed_to_ms: None },
                    Down::Synced,
                ]) {
                    prop_assert_eq!(player.receive(now, Envelope { seq, ack: 0, clock_us, body }), Ok(()));
                }
                (heard, sent) = (0, 4);
            }
            player.tick(now);
            let Ok(effects) = player.flush();
            heard = effects.messages.last().map_or(heard, |message| message.seq);
        }
        Ok(())
    });
}
