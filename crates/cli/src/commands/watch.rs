//! `watch`.

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use tallyline_protocol::number::parse_count;
use tallyline_wire::proto::WatchAlarmsRequest;
use tonic::{Code, Status};

use crate::output::{self, Output};
use crate::remote::{CoordinatorOptions, Denied};
use crate::runtime::stop_signal;

const RETRY: Duration = Duration::from_millis(250);

#[derive(Debug, clap::Args)]
#[command(mut_arg("json", |flag| flag.help("Print one JSON object for each alarm")))]
pub struct Watch {
    /// Start after the alarm with this number
    #[arg(long, value_name = "SEQ", default_value = "0", value_parser = parse_count)]
    after: u64,
    /// Stop after this many alarms
    #[arg(long, value_name = "N", value_parser = parse_count)]
    count: Option<u64>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

/// Whether the coordinator itself refuses. A proxy's error page can read as almost any other status.
fn is_final(status: &Status) -> bool {
    matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied | Code::InvalidArgument | Code::DataLoss)
}

impl Watch {
    pub async fn run(self) -> Result<ExitCode> {
        stop_signal()?.run_until_cancelled(self.follow()).await.unwrap_or(Ok(())).map(|()| ExitCode::SUCCESS)
    }

    /// The first call must succeed. After that the watch outlasts restarts and failovers, and misses nothing.
    async fn follow(mut self) -> Result<()> {
        let (mut remote, mut coordinator) = self.coordinator.connect().await?;
        let mut alarms = remote.call(coordinator.watch_alarms(WatchAlarmsRequest { after: self.after })).await?;
        while self.count != Some(0) {
            match alarms.message().await {
                Ok(Some(alarm)) => {
                    if alarm.seq - 1 > self.after {
                        _ = writeln!(
                            std::io::stderr(),
                            "alarms {} to {} have left the log",
                            self.after + 1,
                            alarm.seq - 1
                        );
                    }
                    self.output.print(&alarm, output::alarm)?;
                    (self.after, self.count) = (alarm.seq, self.count.map(|count| count - 1));
                }
                Err(status) if is_final(&status) => {
                    return Err(remote.explain(&status));
                }
                Ok(None) | Err(_) => {
                    _ = writeln!(std::io::stderr(), "lost the coordinator; waiting for it");
                    alarms = loop {
                        tokio::time::sleep(RETRY).await;
                        (remote, coordinator) = match self.coordinator.connect().await {
                            Ok(found) => found,
                            Err(error) if error.is::<Denied>() => return Err(error),
                            Err(_) => continue,
                        };
                        match coordinator.watch_alarms(WatchAlarmsRequest { after: self.after }).await {
                            Ok(alarms) => break alarms.into_inner(),
                            Err(status) if is_final(&status) => return Err(remote.explain(&status)),
                            Err(_) => {}
                        }
                    };
                }
            }
        }
        Ok(())
    }
}
