//! A throwaway cluster on loopback.

use std::ffi::OsString;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tallyline_protocol::Name;
use tallyline_protocol::definition::Change;
use tallyline_protocol::number::Count;
use tallyline_protocol::strategies::{StrategyName, Tuning};
use tallyline_wire::client::{Connection, Credentials, Dialer};
use tallyline_wire::proto::coordinator_client::CoordinatorClient;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{BarrierRequest, GetClusterRequest, SetTrackerRequest};
use tempfile::TempDir;

use super::{LiveError, Process};
use tallyline_experiments::simulator::Setup;

pub(super) const MAX_PLAYERS: usize = 1000;

const START_TIMEOUT: Duration = Duration::from_secs(120);

/// Hundreds of processes on a few cores can starve one for seconds, and that is no fault.
const PATIENCE_MS: u64 = 60_000;

/// A coordinator and players, on ports that the system picks. Dropping it ends the processes and deletes their data.
#[derive(Debug)]
pub struct Cluster {
    pub(super) coordinator: CoordinatorClient<Connection>,
    pub(super) players: Vec<PlayerClient<Connection>>,
    /// The coordinator is first, and so is killed first: it sees no player leave, and its ledger ends with the run.
    _processes: Vec<Process>,
    _folder: TempDir,
}

fn flag(name: &str, value: impl AsRef<std::ffi::OsStr>) -> OsString {
    let mut flag = OsString::from(format!("--{name}="));
    flag.push(value);
    flag
}

fn tuning_flags(strategy: StrategyName, tuning: &Tuning) -> impl Iterator<Item = OsString> {
    let shares = tuning.shares.iter().map(|(name, share)| format!("{name}={share}")).collect::<Vec<_>>();
    [flag("delta", tuning.delta.to_string()), flag("backup-ratio", tuning.backup_ratio.to_string())]
        .into_iter()
        .chain(tuning.beta.map(|beta| flag("beta", beta.to_string())))
        .chain(strategy.needs_shares().then(|| flag("shares", shares.join(","))))
}

fn dial(process: &mut Process) -> Result<Connection, LiveError> {
    Ok(Dialer::new(process.url()?, &Credentials::default()).map_err(|_| LiveError::NotStarted)?.dial())
}

impl Cluster {
    /// Starts the cluster that `setup` describes from the binary `program`, and waits until it is quiet.
    pub async fn start(
        program: &Path,
        setup: &Setup,
        ledger: Option<&Path>,
        ask_ahead: bool,
    ) -> Result<Self, LiveError> {
        if setup.players.len() > MAX_PLAYERS {
            return Err(LiveError::TooManyPlayers(setup.players.len()));
        }
        let folder = tempfile::Builder::new().prefix("tallyline-").tempdir()?;
        let spawn = |role: &str, index: usize, flags: Vec<OsString>| {
            let data_dir = flag("data-dir", folder.path().join(format!("{role}-{index}")));
            let common = [role.into(), data_dir, flag("listen", "127.0.0.1:0"), flag("log", "error")];
            Process::spawn(program, &[&common[..], &flags].concat(), Stdio::inherit())
        };

        let strategy = setup.definition.strategy.unwrap_or_default();
        let mut flags = vec![
            flag("strategy", strategy.as_str()),
            flag("threshold", setup.definition.threshold.to_string()),
            flag("players", setup.players.len().to_string()),
            flag("patience-ms", PATIENCE_MS.to_string()),
        ];
        flags.extend(tuning_flags(strategy, &setup.tuning).chain(ledger.map(|path| flag("ledger", path))));
        flags.extend((!setup.limits_doubt).then(|| "--no-auto-bound".into()));
        let mut processes = vec![spawn("coordinator", 0, flags)?];
        let url = processes[0].url()?.to_owned();
        let mut coordinator = CoordinatorClient::new(dial(&mut processes[0])?);
        if setup.definition.max_credit.is_some() {
            let change = Change { max_credit: Some(setup.definition.max_credit.map(Count)), ..Change::default() };
            coordinator.set_tracker(SetTrackerRequest::new(&Name::default_tracker(), change)).await?;
        }
        for (index, name) in setup.players.iter().enumerate() {
            let mut flags = vec![flag("id", &**name), flag("coordinator", &url)];
            flags.extend((!ask_ahead).then(|| "--no-ask-ahead".into()));
            flags.extend((!setup.limits_doubt).then(|| flag("idle-credit", "never")));
            processes.push(spawn("player", index, flags)?);
            tokio::task::yield_now().await;
        }

        let players = processes[1..].iter_mut().map(|process| dial(process).map(PlayerClient::new));
        let players = players.collect::<Result<_, _>>()?;
        let mut cluster = Self { coordinator, players, _processes: processes, _folder: folder };
        let joined = tokio::time::timeout(START_TIMEOUT, cluster.all_joined()).await;
        joined.map_err(|_| LiveError::Unexpected("the players did not all join within two minutes"))??;
        Ok(cluster)
    }

    async fn all_joined(&mut self) -> Result<(), LiveError> {
        let pause = || tokio::time::sleep(Duration::from_millis(10));
        while !self.coordinator.get_cluster(GetClusterRequest {}).await?.get_ref().granting {
            pause().await;
        }
        for player in &mut self.players {
            while player.barrier(BarrierRequest {}).await.is_err() {
                pause().await;
            }
        }
        Ok(())
    }
}
