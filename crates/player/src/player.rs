use std::sync::Arc;
use std::time::{Duration, Instant};

use tallyline_protocol::Name;
use tallyline_wire::client::Dialer;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::core::event::{Event, event_id, parts};
use crate::core::{Core, Departure, Health};
use crate::{Answer, Error, ErrorKind, Options, Reservation, Tracker, folder, hold, link};

/// How long a closing player waits for a sign that the coordinator is storing its last counts.
const GOODBYE: Duration = Duration::from_secs(2);

/// How often it looks for one, or for the end of its holds.
const GOODBYE_CHECK: Duration = Duration::from_millis(100);

/// One member of a cluster. Open one for each process, and take a [`Tracker`] from it for each count.
///
/// Dropping it stops it at once, and its credit is out of the others' reach until it is opened again.
/// [`Player::close`] gives the credit back.
#[derive(Debug)]
pub struct Player {
    pub(crate) core: Arc<Core>,
    drain: Duration,
    /// `None` once it has ended.
    link: Option<JoinHandle<bool>>,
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
        let dialers = Dialer::several(&options.coordinator, &options.credentials).map_err(Error::invalid)?;
        let drain = options.drain;
        let core = spawn_blocking(move || {
            let (machine, lock) = folder::open(&options.data_dir, &name, options.settings, options.fsync)?;
            Ok::<_, Error>(Arc::new(Core::new(machine, lock, &options)))
        });
        let core = core.await.expect("opening does not panic")?;
        let link = Some(tokio::spawn(link::run(core.clone(), dialers)));
        let (timers, syncs) = (tokio::spawn(expire_credit(core.clone())), tokio::spawn(core.clone().sync_when_asked()));
        Ok(Self { core, drain, link, timers, syncs })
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

    /// Counts an amount on each of 1 to 16 trackers if every one fits, and otherwise on none.
    pub async fn acquire_all(&self, amounts: &[(&str, u64)], id: Option<&str>) -> Result<Answer, Error> {
        let (parts, id) = (parts(amounts)?, id.map(event_id).transpose()?);
        Answer::among(self.core.count(Event::AcquireAll { parts: parts.clone(), id }, self.core.timeout).await?, &parts)
    }

    /// Like [`Tracker::record`], on 1 to 16 trackers at once.
    pub fn record_all(&self, amounts: &[(&str, u64)], id: Option<&str>) -> Result<(), Error> {
        let (parts, id) = (parts(amounts)?, id.map(event_id).transpose()?);
        Answer::among(self.core.count_now(Event::RecordAll { parts: parts.clone(), id })?, &parts).map(drop)
    }

    /// Like [`Tracker::reserve`], on all of 1 to 16 trackers or on none.
    pub async fn reserve_all(&self, amounts: &[(&str, u64)], id: &str, ttl: Duration) -> Result<Reservation, Error> {
        Reservation::make(&self.core, parts(amounts)?, id, ttl).await
    }

    /// Like [`Hold::settle`](crate::Hold::settle), by the hold's id. A retry counts nothing.
    pub fn settle(&self, amounts: &[(&str, u64)], id: &str) -> Result<bool, Error> {
        hold::settle(&self.core, parts(amounts)?, event_id(id)?)
    }

    /// Takes nothing more but settles, until the last hold has ended or the drain has run out.
    pub(crate) async fn await_holds(&mut self) {
        let started = Instant::now();
        while self.core.take_only_settles() > 0 && started.elapsed() < self.drain {
            tokio::time::sleep(GOODBYE_CHECK.min(self.drain)).await;
        }
        self.drain = self.drain.saturating_sub(started.elapsed());
    }

    /// Gives all credit back, reports the last counts, and syncs the folder. Waiting acquires become unavailable.
    ///
    /// If the coordinator cannot be reached within [`Options::drain`], the counts stay in the folder. The next start
    /// reports them, and gives the credit back. Holds that are not settled in that time stay in the folder too.
    pub async fn close(mut self) -> Result<(), Error> {
        self.await_holds().await;
        if let Some(Departure { credit, is_linked }) = self.core.leave(self.drain)? {
            let credit = if self.await_goodbye(is_linked).await { None } else { Some(credit) };
            let unreported = self.core.apply(|state, _| state.machine.unreported())?;
            if credit.is_some() || unreported > 0 {
                tracing::error!(
                    credit,
                    unreported,
                    "the coordinator has not heard all, and the next start will tell it"
                );
            }
        }
        let core = self.core.clone();
        spawn_blocking(move || core.stop_cleanly()).await.expect("stopping does not panic")?;
        // The tasks hold the folder's lock, so the caller can open it again only once they are gone.
        self.timers.abort();
        _ = (&mut self.timers).await;
        if let Some(link) = self.link.take() {
            link.abort();
            _ = link.await;
        }
        _ = (&mut self.syncs).await;
        Ok(())
    }

    /// Waits until the coordinator has stored the goodbye, and returns whether it has. That is for the drain, and
    /// beyond it for as long as a link makes progress.
    async fn await_goodbye(&mut self, is_linked: bool) -> bool {
        let (mut reports, mut progress_ends) = (0, Instant::now() + GOODBYE * is_linked.into());
        while let Some(link) = &mut self.link {
            let left = self.core.unacknowledged();
            if left > 0 && left != std::mem::replace(&mut reports, left) {
                progress_ends = Instant::now() + GOODBYE;
            }
            if !self.core.may_dial() && Instant::now() >= progress_ends && !link.is_finished() {
                return self.core.apply(|state, _| state.machine.link().has_left()).unwrap_or(false);
            }
            if let Ok(has_left) = tokio::time::timeout(GOODBYE_CHECK, link).await {
                self.link = None;
                return has_left.unwrap_or(false);
            }
        }
        false
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        self.timers.abort();
        self.link.iter().for_each(JoinHandle::abort);
        // With no timers running, handles must not go on using credit.
        _ = self.core.leave(Duration::ZERO);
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
