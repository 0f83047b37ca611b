//! Processes that have as many files open as they may.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::process::{Resource, Rlimit, Signal, prlimit, setrlimit};
use serde_json::json;
use tallyline_player::{Options, Player};

use crate::support::{Cluster, DEADLINE, Daemon, block_on, wait_until};

/// Low, since this process holds the other end of each connection.
const FILES: u64 = 200;
const LIMIT: Rlimit = Rlimit { current: Some(FILES), maximum: Some(FILES) };

/// Lowers the daemon's limit, and opens more connections than that.
fn crowd(daemon: &mut Daemon) -> Vec<TcpStream> {
    prlimit(Some(daemon.pid()), Resource::Nofile, LIMIT).unwrap();
    let connect = |_| {
        let mut stream = TcpStream::connect(daemon.address()).unwrap();
        _ = stream.write_all(b"GET /v1/none HTTP/1.1\r\nhost: localhost\r\n\r\n");
        stream
    };
    let streams = (0..FILES).map(connect).collect();
    wait_until("a warning", || daemon.log().contains("open files"));
    streams
}

/// A compaction puts a new file in the journal's place.
fn journal(folder: &Path) -> fs::Metadata {
    fs::metadata(folder.join("journal")).unwrap()
}

#[test]
fn callers_cannot_take_the_files_that_a_player_compacts_with() {
    let mut cluster = Cluster::start("--threshold 1", 1);
    let player = &mut cluster.players[0];
    let (streams, first, mut count) = (crowd(player), journal(&player.data_dir).ino(), 0);
    wait_until("a compaction", || {
        let events =
            Vec::from_iter((count..count + 1000).map(|id| json!({ "record": true, "id": format!("{id:0250}") })));
        player.http.post("/v1/batch", json!({ "events": events })).ok();
        count += 1000;
        journal(&player.data_dir).ino() != first
    });
    assert!(player.log().contains("closing new connections"), "{}", player.log());
    drop(streams);
    assert_eq!(cluster.total("default"), [count; 2]);
}

#[test]
fn callers_cannot_take_the_files_that_a_coordinator_reloads_with() {
    let mut cluster =
        Cluster::start(concat!("--config ", env!("CARGO_MANIFEST_DIR"), "/../../deploy/tallyline.toml"), 0);
    let coordinator = &mut cluster.coordinator;
    let _streams = crowd(coordinator);
    coordinator.signal(Signal::HUP);
    wait_until("the reload", || coordinator.log().contains("reloaded"));
    assert!(coordinator.log().contains("reloaded the configuration"), "{}", coordinator.log());
}

#[test]
fn an_embedded_player_compacts_once_its_application_has_files_again() {
    if let (Ok(url), Ok(folder)) = (std::env::var("CROWDED_URL"), std::env::var("CROWDED_FOLDER")) {
        return block_on(async {
            let player = Player::open(Options::new("app", url, &folder).drain(DEADLINE)).await.unwrap();
            player.ready().await.unwrap();
            let (tracker, first) = (player.tracker("default").unwrap(), journal(folder.as_ref()).ino());
            setrlimit(Resource::Nofile, LIMIT).unwrap();
            let files = Vec::from_iter((0..FILES).map_while(|_| File::open(&folder).ok()));
            for id in 0..40_000 {
                tracker.record_with_id(1, &format!("{id:0250}")).unwrap();
            }
            assert!(journal(folder.as_ref()).len() > 9 << 20);
            drop(files);
            // Each event takes a compaction one step further, and a retry counts nothing.
            wait_until("a compaction", || {
                tracker.record_with_id(1, "last").unwrap();
                journal(folder.as_ref()).ino() != first
            });
            player.close().await.unwrap();
        });
    }
    let cluster = Cluster::start("--threshold 1", 0);
    let application = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "open_files::an_embedded_player_compacts_once_its_application_has_files_again"])
        .env("CROWDED_URL", &cluster.coordinator.url)
        .env("CROWDED_FOLDER", cluster.path("app"))
        .output()
        .unwrap();
    assert!(application.status.success(), "{application:?}");
    assert_eq!(cluster.total("default"), [40_001; 2]);
}
