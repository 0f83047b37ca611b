//! `webhook skip`.

use std::process::ExitCode;

use anyhow::Result;
use tallyline_protocol::Name;
use tallyline_protocol::number::parse_count;
use tallyline_wire::proto::SkipAlarmsRequest;

use super::examples;
use crate::output::{Output, count, facts};
use crate::remote::CoordinatorOptions;

#[derive(Debug, clap::Subcommand)]
pub enum Webhook {
    /// Go on past alarms that the receiver will not take; they stay in the log
    #[command(after_help = examples!("tallyline webhook skip billing --through 17"))]
    Skip {
        /// The webhook's name in the configuration file
        name: Name,
        /// The last alarm to skip, which the coordinator's log gives as seq
        #[arg(long, value_name = "SEQ", value_parser = parse_count)]
        through: u64,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        coordinator: CoordinatorOptions,
    },
}

impl Webhook {
    pub async fn run(self) -> Result<ExitCode> {
        let Self::Skip { name, through, output, coordinator } = self;
        let (remote, mut coordinator) = coordinator.connect().await?;
        let answer =
            remote.call(coordinator.skip_alarms(SkipAlarmsRequest { name: name.to_string(), through })).await?;
        output.print(&answer, |answer| facts([("skipped", Some(count(answer.skipped)))]))
    }
}
