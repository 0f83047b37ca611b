use std::sync::Arc;
use std::time::Duration;

use tallyline_protocol::Name;
use tallyline_wire::client::Dialer;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::core::{Core, Health};
use crate::{Error, ErrorKind, Options, Tracker, folder, link};

/// How long a closing player waits for a sign that the coordinator is storing its last counts.
const GOODBYE: Duration = Duration::from_secs(2);

/// One member of a cluster. Open one for each process, and take a [`Tracker`] from it for each count.
///
/// Dropping it stops it at once, and its credit is out of the others' reach until it is opened again.
/// [`Player::close`] gives the credit back.
#[derive(Debug)]
pub struct Player {
    pub(crate) core: Arc<Core>,
    link: JoinHandle<()>,
    timers: JoinHandle<()>,
    /// It ends by itself when the player stops.
    syncs: JoinHandle<()>,
}

impl Player {
    /// Opens the data folder and starts dialling the coordinator, which need not be up yet.
    ///
    /// The player's background tasks run on the current Tokio runtime. The folder stays locked until the player and
    /// all of its trackers are dropped.
    pub async fn open(options: Options) -> Result<Self, Error> {
        let name = Name::new(&options.name).map_err(|error| Error::invalid(format!("the player's name {error}")))?;
        let dialer = Dialer::new(&options.coordinator, &options.credentials).map_err(Error::invalid)?;
        let core = spawn_blocking(move || {
            let (machine, lock) = folder::open(&options.data_dir, &name, options.settings, options.fsync)?;
            Ok::<_, Error>(Arc::new(Core::new(machine, lock, &options)))
        });
        let core = core.await.expect("opening does not panic")?;
        let link = tokio::spawn(link::run(core.clone(), dialer));
        let (timers, syncs) = (tokio::spawn(expire_credit(core.clone())), tokio::spawn(core.clone().sync_when_asked()));
        Ok(Self { core, link, timers, syncs })
    }

    /// Waits until the player is in step with its coordinator, for as long as that takes.
    ///
    /// Fails if the coordinator turns the player away, as it does for a wrong token or a name that is in use.
    pub async fn ready(&self) -> Result<(), Error> {
        let mut health = self.core.health();
        match &*health.wait_for(|health| !matches!(health, Health::Offline)).await.expect("the core is alive") {
            Health::Stopped(error) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    /// A handle on the tracker `name`, which may come from a template. Keep it: taking one costs a lock.
    pub fn tracker(&self, name: &str) -> Result<Tracker, Error> {
        Tracker::new(self.core.clone(), name)
    }

    /// Gives all credit back, reports the last counts, and syncs the folder. Waiting acquires become unavailable.
    ///
    /// If the coordinator cannot be reached, the counts stay in the folder and are reported on the next start.
    pub async fn close(mut self) -> Result<(), Error> {
        if self.core.leave()? {
            self.await_goodbye().await;
        }
        let core = self.core.clone();
        spawn_blocking(move || core.stop_cleanly()).await.expect("stopping does not panic")?;
        // The tasks hold the folder's lock, so the caller can open it again only once they are gone.
        for task in [&mut self.timers, &mut self.link].into_iter().filter(|task| !task.is_finished()) {
            task.abort();
            _ = task.await;
        }
        _ = (&mut self.syncs).await;
        Ok(())
    }

    /// Waits until the coordinator ends the link, for as long as it makes progress.
    async fn await_goodbye(&mut self) {
        let mut reports = self.core.unacknowledged();
        while tokio::time::timeout(GOODBYE, &mut self.link).await.is_err() {
            let left = self.core.unacknowledged();
            if left >= std::mem::replace(&mut reports, left) {
                return tracing::warn!(reports, "the coordinator is silent, so the next start gives the credit back");
            }
        }
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        self.timers.abort();
        self.link.abort();
        // With no timers running, handles must not go on using credit.
        _ = self.core.leave();
        self.core.stop(Error::new(ErrorKind::Closed, "the player is closed"));
    }
}

async fn expire_credit(core: Arc<Core>) {
    while let Ok(due) = core.tick() {
        let changed = core.timer_changed.notified();
        match due {
            Some(due) => _ = tokio::time::timeout_at(due.into(), changed).await,
            None => changed.await,
        }
    }
}
