use super::memory::{Lanes, new_player};
use super::meters::WALKS;
use super::{Player, Settings};
use crate::compat::Revision;
use crate::message::{ClusterId, Down, Envelope, Epoch, Expiry, Generation, Order, OrderKind};
use crate::{Name, Now};

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn grant(tracker: &str, epoch: u64, expiry: Option<Expiry>) -> Down {
    Down::Order(Order {
        tracker: name(tracker),
        kind: OrderKind::Grant,
        epoch: Epoch(epoch),
        limit: 10,
        cap: 10,
        spent: false,
        adaptive: true,
        threshold: Some(10),
        is_kept: false,
        is_out_of_reach: false,
        awaits_refusal: false,
        expiry,
    })
}

#[test]
fn a_short_window_ends_and_is_forgotten_with_no_walk_over_the_meters() {
    let (mut player, mut seq) = (new_player(name("a"), Generation(1), Settings::default(), Lanes::default()), 0);
    let mut receive = |player: &mut Player<_>, second: u64, body| {
        seq += 1;
        let now = Now { steady_us: second * 1_000_000, wall_ms: second * 1000 };
        player.receive(now, Envelope { seq, ack: 0, clock_us: 0, body }).unwrap();
        let Ok(_) = player.flush();
    };
    player.connect(Now::default(), 1);
    let welcome =
        Down::Welcome { cluster: ClusterId(1), patience_ms: 1000, max_trackers: 9, revision: Revision::CURRENT };
    let listed = Down::Listed { last_deletion: None, heard: None, freed_to_ms: None };
    for body in [welcome, Down::Defined(vec![name("*")]), listed, Down::Synced, grant("lasting", 1, None)] {
        receive(&mut player, 0, body);
    }
    WALKS.set(0);
    for second in [10, 20, 30] {
        // The steady timer is late, so it is the coordinator's clock that ends the window.
        let expiry = Expiry { at_us: u64::MAX, end_ms: (second + 1) * 1000, forget_ms: (second + 2) * 1000 };
        receive(&mut player, second, grant("short", second, Some(expiry)));
        receive(&mut player, second + 1, Down::Ping { wall_ms: expiry.end_ms });
        assert_eq!(player.glance(Now::default(), "short").map(|answer| answer.limit), Some(None));
        receive(&mut player, second + 2, Down::Ping { wall_ms: expiry.forget_ms });
        assert_eq!((player.find("short"), player.load()), (None, (1, 0)));
    }
    assert_eq!(WALKS.get(), 0);
}
