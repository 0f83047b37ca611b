//! The async runtime, and the signals that stop a command.

use std::time::Duration;

use anyhow::{Result, anyhow};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Runs `work` on `threads` threads, or on one for each core.
pub fn block_on<T>(threads: Option<usize>, work: impl Future<Output = Result<T>>) -> Result<T> {
    // The usual soft limit of 1,024 files is too low for a fleet's connections, or a large replay's.
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });

    // A limit on the size of files should be an error to report, as a full disk is, and not a signal that kills.
    let work = async {
        let _handled = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
        work.await
    };

    let mut builder = if threads == Some(1) { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    if let Some(threads) = threads {
        builder.worker_threads(threads);
    }
    let runtime = builder.enable_all().build()?;
    let output = runtime.block_on(work);
    // A webhook that hangs, or a read of standard input, must not hold up the exit.
    runtime.shutdown_timeout(Duration::from_millis(100));
    output
}

/// Runs a command that talks to a daemon.
pub fn client<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    block_on(Some(1), work)
}

/// A token that SIGINT and SIGTERM cancel.
pub fn stop_signal() -> Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move { signals.recv().await.map(|()| stop.cancel()) });
    }
    Ok(stop)
}

/// Runs `work`, and drops it on SIGINT or SIGTERM, so that what it holds is cleaned up.
pub fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    client(async { stop_signal()?.run_until_cancelled(work).await.unwrap_or_else(|| Err(anyhow!("interrupted"))) })
}
