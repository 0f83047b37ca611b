//! A coordinator, and players of either kind, with their default settings.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tallyline_live::{Process, Proxy};
use tallyline_player::{Options, Player};
use tallyline_wire::client::{Connection, Credentials, Dialer};
use tallyline_wire::proto::coordinator_client::CoordinatorClient;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{BarrierRequest, GetTrackerRequest, SetTrackerRequest, Tracker};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

/// Each way.
pub const DISTANCE: Duration = Duration::from_millis(5);

/// The runtime of a load generator, which has one core's worth of time, as `redis-benchmark` has.
pub fn one_thread() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

/// On the disk of the build, since the system's temporary folder may be in memory.
pub fn scratch() -> Result<TempDir> {
    Ok(TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?)
}

pub fn get(url: &str) -> Result<String> {
    Ok(ureq::Agent::config_builder().proxy(None).build().new_agent().get(url).call()?.body_mut().read_to_string()?)
}

pub struct Daemon {
    process: Process,
    pub url: String,
    arguments: Vec<String>,
}

impl Daemon {
    fn start(arguments: Vec<String>, listen: &str) -> Result<Self> {
        let all = [&arguments[..], &["--log=error".into(), format!("--listen={listen}")]].concat();
        let mut process = Process::spawn(env!("CARGO_BIN_EXE_tallyline").as_ref(), &all, Stdio::inherit())?;
        Ok(Self { url: process.url()?.to_owned(), process, arguments })
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(self.process.child()), signal)?)
    }

    /// `kill -9`, and a new start.
    pub fn restart(&mut self) -> Result<()> {
        self.process.child().kill()?;
        self.process.child().wait()?;
        *self = Self::start(self.arguments.clone(), self.address())?;
        Ok(())
    }

    pub fn address(&self) -> &str {
        self.url.trim_start_matches("http://")
    }

    pub fn dial(&self) -> Connection {
        Dialer::new(&self.url, &Credentials::default()).expect("the daemon gave the address").dial()
    }

    pub fn wait(&mut self) -> Result<()> {
        Ok(self.process.child().wait().map(drop)?)
    }

    /// The messages about trackers that a coordinator has sent and received since it started.
    pub fn messages(&self) -> Result<u64> {
        let text = get(&format!("{}/metrics", self.url))?;
        let series = text.lines().filter(|line| line.starts_with("tallyline_messages_total"));
        Ok(series.filter_map(|line| line.rsplit_once(' ')?.1.parse::<u64>().ok()).sum())
    }

    /// A line of `/proc/PID/status`, such as `VmRSS`, in bytes.
    pub fn memory(&mut self, field: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.child().id()))?;
        let kilobytes = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
        Ok(kilobytes.context("no such field")?.parse::<f64>()? * 1024.0)
    }

    /// Waits until this player is in step, and nothing is in flight.
    pub async fn settle(&self) -> Result<()> {
        let started = Instant::now();
        while PlayerClient::new(self.dial()).barrier(BarrierRequest {}).await.is_err() {
            ensure!(started.elapsed() < Duration::from_secs(120), "a player did not get in step");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }
}

pub struct Rig {
    pub coordinator: Daemon,
    pub standby: Option<Daemon>,
    proxy: Option<Proxy>,
    folder: TempDir,
}

impl Rig {
    pub fn near() -> Result<Self> {
        Self::with(&[])
    }

    /// With flags for the coordinator.
    pub fn with(flags: &[&str]) -> Result<Self> {
        let folder = scratch()?;
        let mut arguments = vec!["coordinator".into(), format!("--data-dir={}", folder.path().join("c").display())];
        arguments.extend(flags.iter().map(|&flag| flag.into()));
        Ok(Self { coordinator: Daemon::start(arguments, "127.0.0.1:0")?, standby: None, proxy: None, folder })
    }

    /// A leader and a standby on the database at `url`.
    pub fn pair(url: &str) -> Result<Self> {
        let rig = Self::with(&["--store", url])?;
        Ok(Self { standby: Some(Daemon::start(rig.coordinator.arguments.clone(), "127.0.0.1:0")?), ..rig })
    }

    /// With the coordinator at [`DISTANCE`] from its players.
    pub fn far() -> Result<Self> {
        let rig = Self::near()?;
        Ok(Self { proxy: Some(Proxy::start(rig.coordinator.address(), DISTANCE)?), ..rig })
    }

    fn link(&self) -> String {
        let urls: Vec<_> = [&self.coordinator].into_iter().chain(&self.standby).map(|it| it.url.as_str()).collect();
        self.proxy.as_ref().map_or(urls.join(","), |proxy| format!("http://{}", proxy.address()))
    }

    pub fn data_dir(&self, player: &str) -> std::path::PathBuf {
        self.folder.path().join(player)
    }

    pub async fn embed(&self, name: &str) -> Result<Player> {
        let options = Options::new(name, self.link(), self.data_dir(name));
        let player = Player::open(options.timeout(Duration::from_secs(60))).await?;
        player.ready().await?;
        Ok(player)
    }

    pub async fn daemon(&self, name: &str, flags: &[&str]) -> Result<Daemon> {
        let data_dir = format!("--data-dir={}", self.data_dir(name).display());
        let own = ["player".into(), format!("--id={name}"), format!("--coordinator={}", self.link()), data_dir];
        let daemon =
            Daemon::start(own.into_iter().chain(flags.iter().map(|&flag| flag.into())).collect(), "127.0.0.1:0")?;
        daemon.settle().await?;
        Ok(daemon)
    }

    pub fn admin(&self) -> CoordinatorClient<Connection> {
        CoordinatorClient::new(self.coordinator.dial())
    }

    pub async fn set(&self, name: &str, threshold: u64) -> Result<()> {
        let request = SetTrackerRequest { name: name.into(), threshold: Some(threshold), ..Default::default() };
        self.admin().set_tracker(request).await?;
        Ok(())
    }

    pub async fn read(&self, name: &str, exact: bool) -> Result<Tracker> {
        Ok(self.admin().get_tracker(GetTrackerRequest { name: name.into(), exact }).await?.into_inner())
    }

    pub async fn check_total(&self, name: &str, expected: u64) -> Result<()> {
        let Tracker { at_least, at_most, .. } = self.read(name, true).await?;
        ensure!([at_least, at_most] == [expected; 2], "{name} counted {at_least} to {at_most}, and not {expected}");
        Ok(())
    }
}
