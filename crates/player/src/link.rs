//! Keeping a link to the coordinator, and dialling again when it breaks.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream;
use tallyline_protocol::message::{Down, Envelope, Generation, Rejection, Violation};
use tallyline_wire::client::{DialError, Dialer, describe, pointer};
use tallyline_wire::link::frames;
use tallyline_wire::proto::link_client::LinkClient;
use tallyline_wire::{host, proto};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::{Code, Status, Streaming};

use crate::core::Core;
use crate::{Error, ErrorKind};

const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);

/// How long the coordinator may take over its first words. A listener that never answers looks connected.
const GREETING: Duration = Duration::from_secs(5);

/// How long a twin may be a dead process whose link the coordinator has yet to give up on.
const TWIN_GRACE: Duration = Duration::from_secs(10);

/// Why a link ended.
#[derive(Debug, thiserror::Error)]
enum Ended {
    #[error(transparent)]
    Rejected(Rejection),
    #[error("{}", describe(.0))]
    Failed(#[from] Status),
    #[error(transparent)]
    Violation(#[from] Violation),
    #[error("the coordinator stopped answering")]
    Silent,
    #[error("the coordinator ended the link")]
    Closed,
    #[error(transparent)]
    Stopped(#[from] Error),
    #[error(transparent)]
    BadPointer(DialError),
}

impl Ended {
    /// Whether it takes an operator to mend this.
    fn is_refusal(&self, since_start: Duration) -> bool {
        match self {
            Self::Rejected(Rejection::OtherCluster | Rejection::NameInUse) => true,
            Self::Rejected(Rejection::Twin) => since_start > TWIN_GRACE,
            Self::Failed(status) => matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied),
            _ => false,
        }
    }
}

/// Runs until the player leaves or stops. Returns whether the coordinator has stored its goodbye.
///
/// A refusal stops a player that has never been in step. One that has goes on within its credit and keeps dialling,
/// since the fault may be the coordinator's.
pub(crate) async fn run(core: Arc<Core>, dialers: Vec<Dialer>) -> bool {
    let (process, started) = (host::random_u64(), Instant::now());
    let (mut backoff, mut has_joined, mut last_complaint) = (FIRST_BACKOFF, false, vec![String::new(); dialers.len()]);
    let mut last_url = String::new();
    for (place, dialer) in dialers.iter().enumerate().cycle().take_while(|_| core.may_dial()) {
        // A standby's pointer has just led there, and a leader that is frozen takes long to fail.
        if std::mem::take(&mut last_url) == dialer.url() {
            continue;
        }
        let (url, ended) = link_to_leader(&core, dialer, process).await;
        last_url.clone_from(&url);
        let Ok((was_in_step, has_left)) = core.disconnect() else { break };
        if has_left || !core.may_dial() {
            return has_left;
        }
        if was_in_step {
            backoff = FIRST_BACKOFF;
            has_joined = true;
            last_complaint.fill(String::new());
        }

        let is_refusal = ended.is_refusal(started.elapsed());
        if is_refusal && !has_joined {
            let advice = if let Ended::Failed(_) = ended { "; check --link-token-file and --link-cert" } else { "" };
            let message = format!("the coordinator at {url} refuses: {ended}{advice}");
            core.stop(Error::new(ErrorKind::Rejected, message));
            break;
        } else if matches!(ended, Ended::Rejected(Rejection::Retired)) {
            tracing::warn!("this player was written off or forgotten, and joins again as a new generation");
            _ = core.apply(|state, now| state.machine.renew(now, Generation(host::random_u64())));
        } else if ended.to_string() != last_complaint[place] {
            last_complaint[place] = ended.to_string();
            if is_refusal || matches!(ended, Ended::Rejected(Rejection::Ahead)) {
                tracing::error!(
                    coordinator = url,
                    cause = last_complaint[place],
                    "the coordinator refuses this player"
                );
            } else {
                tracing::warn!(
                    coordinator = url,
                    cause = last_complaint[place],
                    "no link to the coordinator; retrying"
                );
            }
        }
        // Jitter keeps a fleet from dialling in step.
        let pause = backoff.mul_f64(0.5 + f64::from(host::random::<1>()[0]) / 512.0);
        tokio::time::sleep(pause / dialers.len() as u32).await;
        backoff = (backoff * 2).min(LONGEST_BACKOFF);
    }
    false
}

/// Keeps a link to the coordinator, or to the leader that it points to. Returns the address of the last that it tried.
async fn link_to_leader(core: &Core, dialer: &Dialer, process: u64) -> (String, Ended) {
    let Err(ended) = keep_link(core, dialer, process).await;
    let leader = if let Ended::Failed(status) = &ended { pointer(status) } else { None };
    match leader.map(|leader| dialer.follow(leader)) {
        None => (dialer.url().to_owned(), ended),
        Some(Err(error)) => (dialer.url().to_owned(), Ended::BadPointer(error)),
        Some(Ok(leader)) => {
            let Err(ended) = keep_link(core, &leader, process).await;
            (leader.url().to_owned(), ended)
        }
    }
}

async fn keep_link(core: &Core, dialer: &Dialer, process: u64) -> Result<Infallible, Ended> {
    let hello = core.apply(|state, now| state.machine.connect(now, process))?;
    core.quiet.send_replace(0);
    core.sync().await?;

    let (sender, mut receiver) = mpsc::channel(2);
    _ = sender.try_send(proto::UpFrame { hello: Some(hello.into()), messages: Vec::new() });
    let mut client = LinkClient::new(dialer.dial());
    let joined = timeout(GREETING, client.join(stream::poll_fn(move |context| receiver.poll_recv(context)))).await;
    let frames = joined.map_err(|_| Ended::Silent)??.into_inner();
    tokio::select! {
        ended = read(core, frames, dialer.url()) => ended,
        ended = write(core, sender) => ended,
    }
}

async fn read(core: &Core, mut frames: Streaming<proto::DownFrame>, url: &str) -> Result<Infallible, Ended> {
    let mut patience = GREETING;
    loop {
        let frame = timeout(patience, frames.message()).await.map_err(|_| Ended::Silent)??.ok_or(Ended::Closed)?;
        if let Some(rejection) = frame.rejected() {
            return Err(Ended::Rejected(rejection));
        }
        let messages: Vec<Envelope<Down>> =
            frame.messages.into_iter().map(TryInto::try_into).collect::<Result<_, _>>()?;
        let is_synced = messages.iter().any(|message| message.body == Down::Synced);
        let patience_ms = core.apply(|state, now| {
            messages.into_iter().try_for_each(|message| state.machine.receive(now, message))?;
            Ok::<_, Violation>(state.machine.link().patience_ms())
        })??;
        patience = patience_ms.map_or(patience, Duration::from_millis);
        if is_synced {
            let revision = core.apply(|state, _| state.machine.link().revision())?.0;
            tracing::info!(coordinator = url, revision, "in step with the coordinator");
            if let Some((tracker, trackers)) = core.apply(|state, _| state.machine.undefined_records())? {
                tracing::warn!(?tracker, trackers, "records wait here for a tracker that does not exist");
            }
        }
    }
}

async fn write(core: &Core, sender: mpsc::Sender<proto::UpFrame>) -> Result<Infallible, Ended> {
    loop {
        core.has_mail.notified().await;
        let (messages, must_sync) = core.take_outbox()?;
        if must_sync {
            core.sync().await?;
        }
        for messages in frames(messages.into_iter().map(|message| proto::Up::from(&message))) {
            if sender.send(proto::UpFrame { hello: None, messages }).await.is_err() {
                // The reader is about to learn why.
                std::future::pending::<()>().await;
            }
        }
    }
}
