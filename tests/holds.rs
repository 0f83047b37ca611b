//! Reserving, and settling afterwards.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use tallyline_player::{ErrorKind, Options, Outcome, Player, Reason, Reservation};

use crate::support::{Cluster, DEADLINE, Daemon, Reply, block_on, pick, run, wait_until};

fn reserve(player: &Daemon, amount: u64, id: &str) -> Reply {
    player.ask("reserve", json!({ "amount": amount, "id": id }))
}

fn settle(player: &Daemon, amount: u64, id: &str) -> Reply {
    player.http.post("/v1/settle", json!({ "amount": amount, "id": id }))
}

#[track_caller]
fn assert_held_out(reply: Reply) {
    assert_eq!((reply.status, &reply.json()["reason"]), (429, &json!("held")), "{reply:?}");
    assert_eq!(reply.headers["retry-after"], "1");
}

fn rows(cluster: &Cluster) -> Value {
    cluster.usage("tracker=default").iter().map(|row| pick(row, &["at_least", "at_most", "final"])).collect()
}

#[test]
fn exactly_what_fits_is_held_and_what_is_not_settled_is_free_everywhere() {
    for (strategy, spender) in [("adaptive", 0), ("adaptive", 2), ("cmy", 1)] {
        let cluster = Cluster::start(&format!("--threshold 1000 --strategy {strategy}"), 3);
        let players = &cluster.players;
        let replies = std::thread::scope(|scope| {
            let call =
                |caller: usize| scope.spawn(move || (caller, reserve(&players[caller % 3], 100, &caller.to_string())));
            (0..50).map(call).collect::<Vec<_>>().into_iter().map(|it| it.join().unwrap()).collect::<Vec<_>>()
        });
        let (holders, refused): (Vec<_>, Vec<_>) = replies.into_iter().partition(|(_, reply)| reply.status == 200);
        assert_eq!(holders.len(), 10);
        refused.into_iter().for_each(|(_, reply)| assert_held_out(reply));
        assert_eq!(cluster.read("default", &["at_least", "held", "refused"]), json!([0, 1000, 40]));
        assert!(cluster.command("status").contains("1,000 held; 40 refused"));
        assert_eq!(cluster.alarms(&["kind"]), json!([]));

        for (caller, _) in holders {
            assert_eq!(settle(&players[caller % 3], 30, &caller.to_string()).ok()["held"], true);
        }
        assert_eq!(players[spender].acquire(json!({ "amount": 700, "id": "rest" })), 200);
        assert_eq!(cluster.total("default"), [1000, 1000]);
        assert_eq!(cluster.alarms(&["total", "event_id", "exact"]), json!([[1000, "rest", true]]));
    }
}

#[test]
fn a_hold_expires_and_its_late_settle_counts_once() {
    let cluster = Cluster::start("--threshold 100", 2);
    let [first, second] = &cluster.players[..] else { unreachable!() };
    first.ask("reserve", json!({ "amount": 100, "id": "a", "ttl_ms": 300 })).ok();
    wait_until("the hold to expire", || reserve(second, 100, "b").status == 200);
    assert_eq!(settle(second, 0, "b").ok()["held"], true);
    assert_eq!(cluster.total("default"), [0, 0]);
    reserve(first, 100, "a").assert_error(409, "has ended");
    for _ in 0..2 {
        assert_eq!(settle(first, 40, "a").ok()["held"], false);
    }
    assert_eq!(cluster.total("default"), [40, 40]);
    let metrics = ["holds", "expired_holds_total", "late_settles_total"];
    assert_eq!(metrics.map(|name| first.metric(&format!("tallyline_{name}"))), [0.0, 1.0, 1.0]);
}

#[test]
fn retries_take_effect_once_and_a_settle_may_pass_the_threshold() {
    let cluster = Cluster::start("--threshold 100", 1);
    let player = &cluster.players[0];
    for _ in 0..2 {
        reserve(player, 60, "a").ok();
    }
    reserve(player, 61, "a").assert_error(409, "amount 60");
    assert_eq!(cluster.read("default", &["held"]), json!([60]));
    for _ in 0..2 {
        assert_eq!(settle(player, 250, "a").ok()["held"], true);
    }
    settle(player, 1, "a").assert_error(409, "amount 250");
    assert_eq!(cluster.total("default"), [250, 250]);
    assert_eq!(cluster.alarms(&["total", "event_id", "exact"]), json!([[250, "a", true]]));
    assert_eq!(reserve(player, 1, "b").json()["reason"], "spent");
}

#[test]
fn a_hold_stands_through_each_restart_and_its_time_goes_on() {
    let mut cluster = Cluster::start("--threshold 100", 1);
    cluster.add_player(None, "--drain 100ms");
    reserve(&cluster.players[1], 90, "a").ok();
    let faults: [fn(&mut Cluster); 3] = [
        |cluster| cluster.players[1].restart(),
        |cluster| cluster.coordinator.restart(),
        |cluster| {
            cluster.players[1].stop();
            assert_eq!(cluster.players[0].acquire(json!({ "amount": 11, "timeout_ms": 200 })), 503);
            cluster.players[1].restart();
        },
    ];
    for fault in faults {
        fault(&mut cluster);
        assert_held_out(cluster.players[0].ask("acquire", json!({ "amount": 11 })));
    }
    for _ in 0..2 {
        assert_eq!(settle(&cluster.players[1], 20, "a").ok()["held"], true);
        cluster.players[1].restart();
    }
    cluster.players[1].ask("reserve", json!({ "amount": 80, "id": "b", "ttl_ms": 1000 })).ok();
    cluster.players[1].kill();
    std::thread::sleep(Duration::from_secs(1));
    cluster.players[1].restart();
    assert_eq!(settle(&cluster.players[1], 0, "b").ok()["held"], false);
    assert_eq!(cluster.players[0].acquire(json!({ "amount": 80 })), 200);
    assert_eq!(cluster.total("default"), [100, 100]);
}

#[test]
fn a_player_that_is_stopping_takes_only_settles_until_its_holds_end() {
    let mut cluster = Cluster::start("--threshold 100", 0);
    reserve(cluster.add_player(None, "--drain 10m"), 90, "a").ok();
    let player = &mut cluster.players[0];
    player.signal(Signal::TERM);
    wait_until("the drain to begin", || !player.is_ready());
    assert_eq!(reserve(player, 1, "b").status, 503);
    assert_eq!(settle(player, 30, "a").ok()["held"], true);
    assert_eq!(player.exit_code(), Some(0));
    assert_eq!(cluster.plain_total("default"), [30, 30]);
}

#[test]
fn a_settle_goes_to_the_count_that_its_hold_was_made_in() {
    let endings: [fn(&Cluster); 3] =
        [|_| {}, |cluster| _ = cluster.command("tracker reset default"), |cluster| _ = cluster.delete("default").ok()];
    for (end, window) in endings.into_iter().zip(["2s", "none", "none"]) {
        let mut cluster = Cluster::start("", 1);
        cluster.set("default", json!({ "threshold": 100, "window": window, "history": "1d" }));
        reserve(&cluster.players[0], 60, "a").ok();
        end(&cluster);
        wait_until("an open row", || rows(&cluster) == json!([[0, 60, false]]));
        cluster.players[0].restart();
        assert_eq!(settle(&cluster.players[0], 70, "a").ok()["held"], true);
        wait_until("a final row", || rows(&cluster)[0] == json!([70, 70, true]));
    }
}

#[test]
fn a_lower_threshold_leaves_a_hold_standing_and_a_settle_with_no_count_to_go_to_is_a_metric() {
    let cluster = Cluster::start("--threshold 100", 1);
    let player = &cluster.players[0];
    ["a", "b"].into_iter().for_each(|id| _ = reserve(player, 40, id).ok());
    cluster.set("default", json!({ "threshold": 50, "history": "none" }));
    assert_held_out(reserve(player, 1, "c"));
    settle(player, 40, "a").ok();
    assert_eq!(cluster.read("default", &["at_least", "held"]), json!([40, 40]));
    cluster.command("tracker reset default");
    settle(player, 40, "b").ok();
    assert_eq!((cluster.total("default"), player.metric("tallyline_dropped_settles_total")), ([0, 0], 1.0));
}

#[test]
fn holds_are_limited_and_ended_ones_leave_the_folder_bounded() {
    let mut cluster = Cluster::start("--threshold 1e9", 0);
    let player = cluster.add_player(None, "--max-holds 500 --max-ids 1000");
    let size = || std::fs::metadata(player.data_dir.join("journal")).unwrap().len();
    let batch = |events: Vec<Value>| player.ask("batch", json!({ "events": events })).ok()["answers"].clone();
    let mut sizes = Vec::new();
    for round in 0..120 {
        let ids = (0..500).map(|number| format!("{round:0200}-{number}"));
        let answers = batch(ids.clone().map(|id| json!({ "reserve": true, "id": id })).collect());
        assert_eq!(answers[499]["admitted"], true);
        reserve(player, 1, "more").assert_error(503, "--max-holds");
        batch(ids.map(|id| json!({ "settle": true, "id": id, "amount": 0 })).collect());
        sizes.push(size());
    }
    assert!(sizes.windows(2).any(|pair| pair[1] < pair[0] / 2), "the journal only grows: {sizes:?}");
    assert_eq!(player.metric("tallyline_holds"), 0.0);
}

#[test]
fn bad_input_holds_and_counts_nothing() {
    let cluster = Cluster::start("--threshold 100", 1);
    let many: Vec<_> = (0..17).map(|number| json!({ "tracker": number.to_string() })).collect();
    let one = json!([{ "tracker": "default" }]);
    for (route, body, cause) in [
        ("reserve", json!({}), "id:"),
        ("reserve", json!({ "id": "a", "ttl_ms": 0 }), "ttl_ms"),
        ("reserve", json!({ "id": "a", "ttl_ms": 86_400_001 }), "ttl_ms"),
        ("settle", json!({ "id": "a" }), "amount"),
        ("settle", json!({ "id": "a", "all": one }), "amount"),
        ("acquire", json!({ "all": [] }), "1 to 16"),
        ("acquire", json!({ "all": null }), "all"),
        ("acquire", json!({ "all": many }), "1 to 16"),
        ("acquire", json!({ "all": one, "amount": 1 }), "leave those out"),
        ("record", json!({ "all": [one[0], one[0]] }), "twice"),
        ("record", json!({ "all": [one[0], { "tracker": "a*" }] }), "all[1].tracker"),
        ("batch", json!({ "events": [{}, { "record": true, "settle": true }] }), "events[1]"),
        ("batch", json!({ "events": [{ "ttl_ms": 5 }] }), "ttl_ms"),
    ] {
        cluster.players[0].http.post(&format!("/v1/{route}"), body).assert_error(400, cause);
    }
    cluster.players[0]
        .http
        .post("/v1/record", json!({ "all": [one[0], { "tracker": "b" }] }))
        .assert_error(404, "\"b\"");
    assert_eq!(cluster.total("default"), [0, 0]);
}

#[test]
fn holds_from_the_command_line() {
    let cluster = Cluster::start("", 1);
    cluster.set("*", json!({ "threshold": 100 }));
    let call = |line: &str| {
        let ran = run(&format!("{line} --player {}", cluster.players[0].url));
        (ran.code, ran.stdout)
    };
    assert_eq!(call("reserve --all a --all b=c=90 --amount 10 --id x"), (0, "admitted\n".into()));
    assert_eq!(call("acquire --all a --all b=c=11"), (3, "exhausted on \"b=c\" while holds stand\n".into()));
    assert_eq!(call("settle --all a --all b=c --id x").0, 2);
    assert_eq!(call("settle --all a --all b=c --amount 7 --id x"), (0, "settled\n".into()));
    for amount in ["12.5", "-5", "500.000", "5m", ""] {
        assert_eq!(call(&format!("record --all a={amount}")).0, 2, "{amount}");
    }
    assert_eq!(call("record --all a=2 --all b=c=3").0, 0);
    assert_eq!([cluster.total("a"), cluster.total("b=c")], [[9, 9], [10, 10]]);
}

#[test]
fn in_rust_a_hold_is_settled_or_dropped_or_detached() {
    let cluster = Cluster::start("", 0);
    cluster.set("*", json!({ "threshold": 100 }));
    let options = Options::new("app", &cluster.coordinator.url, cluster.path("app")).timeout(DEADLINE).max_holds(3);
    let granted = |reservation| match reservation {
        Ok(Reservation::Granted(hold)) => hold,
        other => panic!("{other:?}"),
    };
    block_on(async {
        let player = Player::open(options.clone()).await.unwrap();
        let tracker = player.tracker("a").unwrap();
        let hold = granted(tracker.reserve(100, "dropped", DEADLINE).await);
        let answer = player.acquire_all(&[("b", 1), ("a", 1)], None).await.unwrap();
        assert_eq!(
            (answer.outcome, answer.reason, answer.refused_by),
            (Outcome::Exhausted, Some(Reason::Held), Some(1))
        );
        drop(hold);
        let both = [("a", 100), ("b", 100)];
        assert!(granted(player.reserve_all(&both, "settled", DEADLINE).await).settle(10).unwrap());
        granted(tracker.reserve(90, "released", DEADLINE).await).release().unwrap();
        granted(player.reserve_all(&[("a", 90), ("b", 5)], "detached", DEADLINE).await).detach();
        let error = player.reserve_all(&[("c", 1), ("d", 1)], "more", DEADLINE).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooManyHolds);
        drop(tracker);
        player.close().await.unwrap();

        let player = Player::open(options).await.unwrap();
        // A hold that was handed over stands again once the coordinator has confirmed it.
        player.ready().await.unwrap();
        assert!(player.settle(&[("a", 20), ("b", 5)], "detached").unwrap());
        player.record_all(&[("a", 1), ("b", 2)], None).unwrap();
        player.close().await.unwrap();
    });
    assert_eq!([cluster.total("a"), cluster.total("b")], [[31, 31], [17, 17]]);
}

#[test]
fn in_rust_a_repeated_reserve_shares_its_hold_until_the_last_value_goes() {
    let cluster = Cluster::start("--threshold 100", 0);
    block_on(async {
        let options = Options::new("app", &cluster.coordinator.url, cluster.path("app")).timeout(DEADLINE);
        let player = Player::open(options).await.unwrap();
        let tracker = player.tracker("default").unwrap();
        let reserve = async |amount, id| match tracker.reserve(amount, id, 10 * DEADLINE).await.unwrap() {
            Reservation::Granted(hold) => hold,
            Reservation::Refused(answer) => panic!("{answer:?}"),
        };
        let first = reserve(100, "a").await;
        drop(reserve(100, "a").await);
        assert_eq!(tracker.acquire(1).await.unwrap(), Outcome::Exhausted);
        assert!(first.settle(30).unwrap());
        drop([reserve(70, "b").await, reserve(70, "b").await]);
        assert_eq!(
            [tracker.acquire(70).await.unwrap(), tracker.acquire(1).await.unwrap()],
            [Outcome::Admitted, Outcome::Exhausted]
        );
    });
}
