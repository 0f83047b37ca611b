//! The player as a library.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use rustix::process::{Signal, getpid, kill_process};
use serde_json::json;
use tallyline_player::{ErrorKind, Options, Outcome, Player};

use crate::support::{Cluster, DEADLINE, block_on, wait_until};

fn options(cluster: &Cluster) -> Options {
    Options::new("app", &cluster.coordinator.url, cluster.path("app")).timeout(Duration::from_secs(50))
}

async fn open(cluster: &Cluster) -> Player {
    let player = Player::open(options(cluster)).await.unwrap();
    player.ready().await.unwrap();
    player
}

#[test]
fn threads_that_never_wait_and_a_daemon_share_exactly_n() {
    for (strategy, threshold) in [("adaptive", 2_000_000), ("cmy", 200_000)] {
        let cluster = Cluster::start(&format!("--strategy {strategy} --threshold {threshold}"), 1);
        let admitted = block_on(async {
            let player = open(&cluster).await;
            let threads = [1, 1, 7].map(|amount| {
                let tracker = player.tracker("default").unwrap();
                tokio::task::spawn_blocking(move || {
                    let outcomes = std::iter::repeat_with(|| tracker.try_acquire(amount).unwrap());
                    let outcomes = outcomes.take_while(|&outcome| outcome != Outcome::Exhausted);
                    let pause = |outcome: &Outcome| {
                        std::thread::sleep(Duration::from_millis((*outcome == Outcome::Unavailable).into()))
                    };
                    outcomes.inspect(pause).filter(|&outcome| outcome == Outcome::Admitted).count() as u64 * amount
                })
            });
            let daemon = cluster.spend(0..1, 1, 2000);
            let admitted: u64 = futures_util::future::try_join_all(threads).await.unwrap().iter().sum();
            player.close().await.unwrap();
            admitted + daemon.join().unwrap()
        });
        assert_eq!(admitted, threshold, "{strategy}");
        assert_eq!(cluster.alarms(&["total", "exact"]), json!([[threshold, true]]));
    }
}

#[test]
fn what_a_handle_counted_outlives_the_player() {
    let cluster = Cluster::start("--threshold 1000", 0);
    block_on(async {
        let player = open(&cluster).await;
        let tracker = player.tracker("default").unwrap();
        assert_eq!(tracker.acquire_with_id(10, "a").await.unwrap(), Outcome::Admitted);
        assert_eq!(tracker.acquire(5).await.unwrap(), Outcome::Admitted);
        tracker.record(1).unwrap();
        tracker.record_with_id(2, "b").unwrap();
        drop(player);
        assert_eq!(tracker.try_acquire(1).unwrap_err().kind(), ErrorKind::Closed);
    });
    wait_until("the coordinator to notice", || cluster.member("app")["state"] == "unreachable");
    block_on(async {
        let player = open(&cluster).await;
        let tracker = player.tracker("default").unwrap();
        assert_eq!(tracker.acquire_with_id(10, "a").await.unwrap(), Outcome::Admitted);
        assert_eq!(tracker.record_with_id(3, "b").unwrap_err().kind(), ErrorKind::Conflict);
        assert_eq!(tracker.acquire(983).await.unwrap(), Outcome::Exhausted);
        assert_eq!(tracker.acquire(u64::MAX).await.unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(player.tracker("other").unwrap_err().kind(), ErrorKind::UnknownTracker);
        drop(tracker);
        player.close().await.unwrap();
        open(&cluster).await.close().await.unwrap();
    });
    assert_eq!(cluster.total("default"), [18; 2]);
}

/// This test also runs as the application that it kills, with the coordinator and the folder in its environment.
#[test]
fn what_a_lane_counted_survives_kill_9() {
    if let (Ok(url), Ok(folder)) = (std::env::var("VICTIM_URL"), std::env::var("VICTIM_FOLDER")) {
        return block_on(async {
            let player = Player::open(Options::new("p1", url, folder).timeout(DEADLINE)).await.unwrap();
            let tracker = player.tracker("default").unwrap();
            for amount in [1, 7].repeat(500) {
                assert_eq!(tracker.acquire(amount).await.unwrap(), Outcome::Admitted);
            }
            kill_process(getpid(), Signal::KILL).unwrap();
        });
    }
    let mut cluster = Cluster::start("--threshold 1e12", 0);
    let victim = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "embedded::what_a_lane_counted_survives_kill_9"])
        .env("VICTIM_URL", &cluster.coordinator.url)
        .env("VICTIM_FOLDER", cluster.path("p1"))
        .output()
        .unwrap();
    assert_eq!(victim.status.signal(), Some(Signal::KILL.as_raw()), "{victim:?}");
    assert!(cluster.plain_total("default")[0] < 4000);
    cluster.add_player(None, "");
    assert_eq!(cluster.total("default"), [4000; 2]);
}

#[test]
fn a_caller_that_is_not_polled_holds_up_no_sync_and_a_clean_stop_confirms_it() {
    let cluster = Cluster::start("--threshold 1000", 0);
    block_on(async {
        let player = Player::open(options(&cluster).fsync(true)).await.unwrap();
        let tracker = player.tracker("default").unwrap();
        assert_eq!(tracker.acquire(1).await.unwrap(), Outcome::Admitted);
        let mut stalled = [(); 2].map(|()| Box::pin(tracker.acquire(1)));
        assert_eq!(stalled[0].as_mut().now_or_never().map(Result::unwrap), None);
        assert_eq!(tracker.acquire(1).await.unwrap(), Outcome::Admitted);

        assert_eq!(stalled[1].as_mut().now_or_never().map(Result::unwrap), None);
        player.close().await.unwrap();
        assert_eq!(futures_util::future::try_join_all(stalled).await.unwrap(), [Outcome::Admitted; 2]);
    });
    assert_eq!(cluster.total("default"), [4; 2]);
}

#[test]
fn a_handle_follows_its_tracker_through_a_deletion_and_a_window() {
    let cluster = Cluster::start("--threshold 1000", 0);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let player = runtime.block_on(open(&cluster));
    let tracker = player.tracker("default").unwrap();
    let acquire = |amount| runtime.block_on(tracker.acquire(amount)).map_err(|error| error.kind());
    assert_eq!(acquire(1), Ok(Outcome::Admitted));

    cluster.coordinator.http.send("DELETE", "/v1/trackers/default", "").ok();
    assert_eq!(acquire(1), Err(ErrorKind::UnknownTracker));
    cluster.set("default", json!({ "threshold": 100, "window": "1s" }));
    assert_eq!(acquire(1), Ok(Outcome::Admitted));
    assert!(tracker.window_left() <= Some(Duration::from_secs(1)));

    // The lane reads no clock, so it is the timer that must close it.
    let window = cluster.tracker("default")["window_number"].clone();
    wait_until("the next window", || cluster.tracker("default")["window_number"] != window);
    wait_until("the credit to expire", || tracker.try_acquire(1).unwrap() == Outcome::Unavailable);
    assert_eq!(acquire(101), Ok(Outcome::Exhausted));
}

#[test]
fn a_loop_of_retries_leaves_its_thread_to_the_link() {
    let cluster = Cluster::start("--threshold 10", 0);
    let started = Instant::now();
    block_on(async {
        let player = Player::open(options(&cluster).timeout(Duration::ZERO)).await.unwrap();
        let tracker = player.tracker("default").unwrap();
        while tracker.acquire(1).await.unwrap() == Outcome::Unavailable {
            assert!(started.elapsed() < DEADLINE, "the link never ran");
        }
    });
}
