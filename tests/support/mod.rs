//! Clusters to test on, and ways to wait for them.

mod certificates;
mod daemon;
mod fixtures;
mod http;
mod webhook;

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

pub use certificates::issue;
pub use daemon::Daemon;
pub use fixtures::{assert_format_2_goes_on, copy, fixture};
pub use http::{Http, Reply};
use serde_json::{Value, json};
use tallyline_live::{Proxy, Traffic};
use tempfile::TempDir;
pub use webhook::receive;

pub const BINARY: &str = env!("CARGO_BIN_EXE_tallyline");

/// Generous, since it is reached only by a test that fails.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Waits until `probe` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < DEADLINE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Some fields of an object, as a list.
pub fn pick(object: &Value, fields: &[&str]) -> Value {
    fields.iter().map(|&field| object[field].clone()).collect()
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(3 * DEADLINE, work).await.expect("it ends in time") })
}

/// The binary with `line` as its arguments, split at spaces.
pub fn command(line: &str) -> Command {
    let mut command = Command::new(BINARY);
    command
        .args(line.split_whitespace())
        .env_clear()
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// How a command ended.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code().unwrap_or(-1), stdout, stderr }
    }
}

impl Ran {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("no JSON in {self:?}"))
    }

    /// It ended with `code`, and said one line that holds `cause`.
    #[track_caller]
    pub fn assert_failed(&self, code: i32, cause: &str) {
        assert!(self.code == code && self.stderr.lines().count() == 1 && self.stderr.contains(cause), "{self:?}");
    }
}

pub fn run(line: &str) -> Ran {
    command(line).output().unwrap().into()
}

/// Runs a daemon that should stop by itself. If it does not, it is stopped and the test fails.
pub fn run_daemon(line: &str) -> Ran {
    let mut child = command(&format!("{line} --log off --stop-with-stdin")).stdin(Stdio::piped()).spawn().unwrap();
    wait_for("the daemon to stop", || child.try_wait().unwrap());
    child.wait_with_output().unwrap().into()
}

/// Where a coordinator with this folder keeps its cluster, as `store copy` names it.
pub fn store_of(data_dir: &Path) -> String {
    crate::store_for(data_dir).unwrap_or_else(|| data_dir.display().to_string())
}

/// A coordinator and players `p1`, `p2` and so on.
pub struct Cluster {
    pub coordinator: Daemon,
    pub players: Vec<Daemon>,
    /// One for each player that has a proxy on its link.
    pub links: Vec<Proxy>,
    folder: TempDir,
}

impl Cluster {
    pub fn start(flags: &str, players: usize) -> Self {
        Self::start_in(TempDir::new().unwrap(), flags, players, None)
    }

    /// With a proxy on each link.
    pub fn start_apart(flags: &str, players: usize, delay: Duration) -> Self {
        Self::start_in(TempDir::new().unwrap(), flags, players, Some(delay))
    }

    pub fn start_in(folder: TempDir, flags: &str, players: usize, delay: Option<Duration>) -> Self {
        let coordinator = Daemon::start(&folder.path().join("coordinator"), &format!("coordinator {flags}"));
        let mut cluster = Self { coordinator, players: Vec::new(), links: Vec::new(), folder };
        for _ in 0..players {
            cluster.add_player(delay, "");
        }
        cluster
    }

    /// With every daemon run from another program.
    pub fn start_from(binary: &Path, flags: &str, players: usize) -> Self {
        let folder = TempDir::new().unwrap();
        let start = |name: &str, line: String| Daemon::start_from(binary, &folder.path().join(name), &line);
        let coordinator = start("coordinator", format!("coordinator {flags}"));
        let player = |name: String| start(&name, format!("player --id {name} --coordinator {}", coordinator.url));
        let players: Vec<_> = (1..=players).map(|number| player(format!("p{number}"))).collect();
        players.iter().for_each(Daemon::wait_until_ready);
        Self { coordinator, players, links: Vec::new(), folder }
    }

    pub fn add_player(&mut self, delay: Option<Duration>, flags: &str) -> &Daemon {
        let proxy = delay.map(|delay| Proxy::start(self.coordinator.address(), delay).unwrap());
        let url = proxy.as_ref().map_or(self.coordinator.url.clone(), |proxy| format!("http://{}", proxy.address()));
        self.links.extend(proxy);
        self.add_player_of(&url, flags)
    }

    pub fn add_player_of(&mut self, url: &str, flags: &str) -> &Daemon {
        let name = format!("p{}", self.players.len() + 1);
        let player = Daemon::start(&self.path(&name), &format!("player --id {name} --coordinator {url} {flags}"));
        player.wait_until_ready();
        self.players.push(player);
        self.players.last().unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    #[track_caller]
    pub fn set(&self, name: &str, change: Value) -> Value {
        self.coordinator.http.send("PUT", &format!("/v1/trackers/{name}"), &change.to_string()).ok()
    }

    /// A tracker, whose name may have a query after it.
    #[track_caller]
    pub fn tracker(&self, name: &str) -> Value {
        self.coordinator.http.get(&format!("/v1/trackers/{name}")).ok()
    }

    /// `at_least` and `at_most`, after asking the players.
    #[track_caller]
    pub fn total(&self, name: &str) -> [u64; 2] {
        self.plain_total(&format!("{name}?exact=true"))
    }

    /// `at_least` and `at_most`, without asking the players.
    #[track_caller]
    pub fn plain_total(&self, name: &str) -> [u64; 2] {
        let tracker = self.tracker(name);
        ["at_least", "at_most"].map(|field| tracker[field].as_u64().unwrap())
    }

    /// Some fields of a tracker, after asking the players.
    #[track_caller]
    pub fn read(&self, name: &str, fields: &[&str]) -> Value {
        pick(&self.tracker(&format!("{name}?exact=true")), fields)
    }

    pub fn delete(&self, name: &str) -> Reply {
        self.coordinator.http.send("DELETE", &format!("/v1/trackers/{name}"), "")
    }

    /// One page of the history.
    #[track_caller]
    pub fn usage(&self, query: &str) -> Vec<Value> {
        self.coordinator.http.get(&format!("/v1/usage?{query}")).ok()["usage"].as_array().unwrap().clone()
    }

    /// Runs a command against the coordinator, and returns its output.
    #[track_caller]
    pub fn command(&self, line: &str) -> String {
        let ran = run(&format!("{line} --coordinator {}", self.coordinator.url));
        assert_eq!(ran.code, 0, "{ran:?}");
        ran.stdout
    }

    /// Replaces the coordinator with one that starts from the backup `name`.
    pub fn restore(&mut self, name: &str) {
        self.coordinator.kill();
        let (backup, data_dir) = (self.path(name), self.path("restored"));
        let ran = run(&format!("store copy --from {} --to {}", backup.display(), store_of(&data_dir)));
        assert_eq!(ran.code, 0, "{ran:?}");
        self.coordinator = Daemon::start(&data_dir, &format!("coordinator --listen={}", self.coordinator.address()));
    }

    /// The cluster's entry for one player.
    pub fn member(&self, name: &str) -> Value {
        let cluster = self.coordinator.http.get("/v1/cluster").ok();
        cluster["players"].as_array().unwrap().iter().find(|player| player["name"] == name).unwrap().clone()
    }

    /// Waits until no message is in flight at the players that are in step.
    pub fn settle(&self) {
        for player in self.players.iter().filter(|player| player.is_running() && player.is_ready()) {
            player.http.post("/v1/barrier", json!({})).ok();
        }
    }

    /// The alarms, once nothing is in flight, each cut down to `fields`.
    pub fn alarms(&self, fields: &[&str]) -> Value {
        self.settle();
        let alarms = self.coordinator.http.get("/v1/alarms").ok();
        alarms["alarms"].as_array().unwrap().iter().map(|alarm| pick(alarm, fields)).collect()
    }

    /// Starts clients that spend `default` at each of `players`, retrying by id. Joining it gives what they got.
    pub fn spend(
        &self,
        players: std::ops::Range<usize>,
        clients_each: usize,
        rate: u32,
    ) -> std::thread::JoinHandle<u64> {
        let dialers: Vec<_> =
            self.players[players].iter().flat_map(|player| vec![player.dialer(); clients_each]).collect();
        std::thread::spawn(move || {
            block_on(async {
                let traffic =
                    Traffic { tracker: "default".into(), rate, deadline: (Instant::now() + 2 * DEADLINE).into() };
                let clients = dialers.iter().map(|dialer| traffic.run(dialer.dial()));
                futures_util::future::try_join_all(clients).await.unwrap().iter().sum()
            })
        })
    }
}
