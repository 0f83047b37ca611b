//! A leader, a standby and players, with default settings.

use std::thread::JoinHandle;
use std::time::Instant;

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Cluster, Daemon, wait_until};

pub const THRESHOLD: u64 = 20_000;

pub struct Pair {
    /// Its coordinator is the leader.
    pub cluster: Cluster,
    pub standby: Daemon,
}

/// A database that nothing else uses, on the shared server.
pub fn unused_store() -> String {
    crate::store_for(TempDir::new().unwrap().path()).unwrap()
}

impl Pair {
    pub fn start(store: &str) -> Self {
        Self::start_apart([store, store], "")
    }

    /// With a URL for each coordinator. Credit is small, so that there is always a commit under way.
    pub fn start_apart([first, second]: [&str; 2], flags: &str) -> Self {
        let mut cluster = Cluster::start(&format!("--store {first} {flags}"), 0);
        wait_until("a leader", || cluster.coordinator.leads());
        cluster.set("default", json!({ "threshold": THRESHOLD, "max_credit": 50 }));
        let standby = Daemon::start(&cluster.path("standby"), &format!("coordinator --store {second} {flags}"));
        let urls = format!("{},{}", standby.url, cluster.coordinator.url);
        (0..2).for_each(|_| _ = cluster.add_player_of(&urls, ""));
        Self { cluster, standby }
    }

    pub fn urls(&self) -> String {
        format!("{},{}", self.standby.url, self.cluster.coordinator.url)
    }

    /// Starts clients, and returns once they are under way.
    pub fn load(&self) -> JoinHandle<u64> {
        let clients = self.cluster.spend(0..2, 1, 2000);
        wait_until("some traffic", || self.cluster.plain_total("default")[0] > 500);
        clients
    }

    /// Waits for the standby to take over, and for it to grant. The two then change places.
    pub fn await_takeover(&mut self) {
        let started = Instant::now();
        wait_until("a takeover", || self.standby.leads());
        std::mem::swap(&mut self.standby, &mut self.cluster.coordinator);
        let before = self.cluster.plain_total("default")[1];
        wait_until("a grant", || self.cluster.plain_total("default")[1] > before || before == THRESHOLD);
        println!("the standby grants after {:.2?}", started.elapsed());
    }

    /// Waits until either leads, and makes that one the cluster's.
    pub fn await_any_leader(&mut self) {
        wait_until("a leader", || {
            std::mem::swap(&mut self.standby, &mut self.cluster.coordinator);
            self.cluster.coordinator.leads()
        });
    }

    pub fn await_pointer(&self) {
        let leader = &self.cluster.coordinator.url;
        wait_until("a pointer", || self.standby.http.get("/v1/cluster").ok()["leader"] == **leader);
        assert!(!self.standby.leads());
    }

    #[track_caller]
    pub fn assert_exact(&mut self, clients: JoinHandle<u64>) {
        assert_eq!(clients.join().unwrap(), THRESHOLD);
        self.await_any_leader();
        wait_until("every count", || self.cluster.total("default") == [THRESHOLD; 2]);
        assert_eq!(self.cluster.alarms(&["seq", "total"]), json!([[1, THRESHOLD]]));
    }
}
