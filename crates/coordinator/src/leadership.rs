//! Taking the store, leading for as long as it is held, and waiting as a standby in between.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tallyline_protocol::coordinator::Settings;
use tokio::sync::watch;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use crate::engine::{Engine, Handle, Input};
use crate::metrics::Metrics;
use crate::role::{Role, Standby};
use crate::store::postgres::{Candidate, Election, POLL};
use crate::store::{Store, StoreError, sqlite};
use crate::{DaemonError, Reloader};

/// The store that a coordinator would lead.
#[derive(Clone, Debug)]
pub(crate) enum Backend {
    Folder(PathBuf),
    Database { candidate: Arc<Mutex<Candidate>>, lease: Duration },
}

/// One stretch of leading.
#[derive(Debug)]
pub(crate) struct Term {
    engine: Handle,
    task: JoinHandle<Result<(), StoreError>>,
}

#[derive(Debug)]
pub(crate) struct Leadership {
    pub backend: Backend,
    /// Where the others are to point while this coordinator leads.
    pub address: String,
    pub settings: Settings,
    pub max_alarms: u64,
    pub metrics: Arc<Metrics>,
    pub reloader: Reloader,
    pub role: watch::Sender<Role>,
    /// The most commits that the database has been seen to have.
    pub commits_seen: u64,
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    spawn_blocking(work).await.expect("a store does not panic")
}

impl Leadership {
    /// Tries once to lead. A first try fails on what a later one waits out: the operator is there to see it.
    pub async fn stand(&mut self, is_first: bool) -> Result<Option<Term>, DaemonError> {
        match self.try_to_lead(is_first).await {
            Err(DaemonError::Store(error)) if error.may_pass() && !(is_first && error.is_refusal()) => {
                self.stand_by(Standby { trouble: Some(error.to_string()), ..Standby::default() });
                Ok(None)
            }
            result => result,
        }
    }

    fn stand_by(&self, standby: Standby) {
        if !matches!(&*self.role.borrow(), Role::Standby(before) if *before == standby) {
            match (&standby.trouble, &standby.leader) {
                (Some(trouble), _) => tracing::warn!("this coordinator is a standby, and {trouble}"),
                (None, leader) => tracing::info!(leader, "this coordinator is a standby"),
            }
            self.role.send_replace(Role::Standby(standby));
        }
    }

    fn note_commits(&mut self, commits: u64) {
        let seen = std::mem::replace(&mut self.commits_seen, commits);
        if commits < seen {
            tracing::error!(
                commits,
                seen,
                "the database has gone back in time: granting stops if a player is ahead of it"
            );
        }
    }

    async fn take_store(&mut self) -> Result<Option<Store>, StoreError> {
        let (candidate, lease, address) = match self.backend.clone() {
            Backend::Folder(path) => return blocking(move || sqlite::open_folder(&path)).await.map(Some),
            Backend::Database { candidate, lease } => (candidate, lease, self.address.clone()),
        };
        match blocking(move || candidate.lock().expect("a store does not panic").stand(&address, lease)).await? {
            Election::Won(store) => {
                self.note_commits(store.commits());
                Ok(Some(store))
            }
            Election::Lost { leader, cluster, commits } => {
                self.note_commits(commits);
                // The lease may be that of an earlier process at this very address.
                let leader = Some(leader).filter(|leader| !leader.is_empty() && *leader != self.address);
                self.stand_by(Standby { leader, cluster: cluster.map(|it| it.id.to_string()), trouble: None });
                Ok(None)
            }
        }
    }

    async fn try_to_lead(&mut self, is_first: bool) -> Result<Option<Term>, DaemonError> {
        let Some(mut store) = self.take_store().await? else { return Ok(None) };
        self.role.send_replace(Role::Loading);
        let settings = Settings { awaits_greetings: store.lease.is_some(), ..self.settings.clone() };
        let (store, loaded) = blocking(move || store.load(settings).map(|loaded| (store, loaded))).await?;
        let is_shared = store.lease.is_some();
        self.metrics.begin_term(loaded.0.cluster());
        let (engine, task) = Engine::start(store, loaded, self.max_alarms, self.metrics.clone());
        match self.reloader.lead(engine.clone(), !is_first).await {
            Ok(()) => {}
            Err(error @ DaemonError::Usage(_)) if !is_first => self.reloader.reject(&error),
            Err(error) => {
                _ = engine.send(Input::Stop).await;
                return Err(task.await.expect("the engine does not panic").map_or_else(Into::into, |()| error));
            }
        }
        if is_shared {
            tracing::info!(address = self.address, "this coordinator leads");
        }
        self.role.send_replace(Role::Leader(engine.clone(), self.address.clone()));
        Ok(Some(Term { engine, task }))
    }

    /// Goes on from the first try until `stop`, or until the store fails for good.
    pub async fn run(mut self, mut term: Option<Term>, stop: CancellationToken) -> Result<(), DaemonError> {
        loop {
            if let Some(term) = term.take() {
                let commits = term.engine.commits.clone();
                let ended = term.serve(Duration::from_millis(self.settings.tick_ms()), &stop).await;
                self.commits_seen = *commits.borrow();
                self.reloader.step_down().await;
                match ended {
                    Err(error) if error.may_pass() => {
                        self.stand_by(Standby { trouble: Some(error.to_string()), ..Standby::default() })
                    }
                    ended => return Ok(ended?),
                }
            }
            let next = async {
                tokio::time::sleep(POLL).await;
                self.stand(false).await
            };
            let Some(next) = stop.run_until_cancelled(next).await else { return Ok(()) };
            term = next?;
        }
    }
}

impl Term {
    async fn serve(mut self, tick: Duration, stop: &CancellationToken) -> Result<(), StoreError> {
        let ticking = async {
            let mut ticks = tokio::time::interval(tick);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            while stop.run_until_cancelled(ticks.tick()).await.is_some() {
                _ = self.engine.send(Input::Tick).await;
            }
            _ = self.engine.send(Input::Stop).await;
            std::future::pending().await
        };
        tokio::select! {
            ended = &mut self.task => ended.expect("the engine does not panic"),
            never = ticking => never,
        }
    }
}
