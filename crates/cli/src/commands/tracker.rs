//! `tracker`, `retire` and `accept-clock`: the commands that change a cluster.

use std::process::ExitCode;

use anyhow::Result;
use tallyline_protocol::definition::{Change, Mark};
use tallyline_protocol::number::{Count, parse_count};
use tallyline_protocol::{Name, with_word_settings};
use tallyline_wire::proto::{
    AcceptClockRequest, DeleteTrackerRequest, GetClusterRequest, ResetTrackerRequest, RetirePlayerRequest,
    SetTrackerRequest, TopUpTrackerRequest,
};

use super::{examples, status};
use crate::output::{Output, count, facts};
use crate::remote::CoordinatorOptions;

#[derive(Debug, clap::Subcommand)]
pub enum Tracker {
    /// Create or change one; the usage and whatever is left out stay as they are
    #[command(after_help = examples!(
        "tallyline tracker set 'api:*' --threshold 1e6 --window month --timezone Europe/Paris --marks 80%,95%",
        "tallyline tracker set api:alice --threshold 5_000_000"
    ))]
    Set(Set),
    /// Start a tracker's count from 0 in the same window; the old count joins the history
    #[command(after_help = examples!("tallyline tracker reset api:alice --id ticket-88"))]
    Reset(Reset),
    /// Add to a tracker's threshold until its window ends
    #[command(after_help = examples!("tallyline tracker top-up api:alice --amount 50_000 --id payment-31"))]
    TopUp(TopUp),
    /// Delete one with its count; a template takes the trackers made from it along
    #[command(after_help = examples!("tallyline tracker delete api:alice"))]
    Delete(Delete),
}

macro_rules! flags {
    ($(#[doc = $help:literal] $name:ident: $word:ty => $kept:ty, $placeholder:literal;)+) => {
        #[derive(Debug, clap::Args)]
        struct Words {
            $(#[arg(long, value_name = $placeholder, help = $help.trim_ascii())] $name: Option<$word>,)+
        }

        impl From<Words> for Change {
            fn from(words: Words) -> Self {
                Self { $($name: words.$name,)+ ..Self::default() }
            }
        }
    };
}

with_word_settings!(flags);

#[derive(Debug, clap::Args)]
pub struct Set {
    /// The tracker, or a template such as 'api:*'
    name: Name,
    /// N; needed to create a tracker
    #[arg(long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    threshold: Option<u64>,
    #[command(flatten)]
    words: Words,
    /// Earlier alarms, at totals or percentages; refusal is one for the first acquire that is exhausted
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    marks: Vec<Mark>,
    /// Remove all marks
    #[arg(long, conflicts_with = "marks")]
    no_marks: bool,
    /// A bound on each player's unreported credit, in place of the automatic one
    #[arg(long, value_name = "N", value_parser = parse_count)]
    max_credit: Option<u64>,
    /// Go back to the automatic bound
    #[arg(long, conflicts_with = "max_credit")]
    no_max_credit: bool,
    /// If the change moves the window's boundaries, go on with the count until the next new one
    #[arg(long)]
    keep_usage: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

#[derive(Debug, clap::Args)]
pub struct Reset {
    /// The tracker
    name: Name,
    /// A retry with the same id does not reset again
    #[arg(long, value_name = "ID")]
    id: Option<Name>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

#[derive(Debug, clap::Args)]
pub struct TopUp {
    /// The tracker
    name: Name,
    /// What to add
    #[arg(long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    amount: u64,
    /// A retry with the same id adds nothing
    #[arg(long, value_name = "ID")]
    id: Name,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

#[derive(Debug, clap::Args)]
pub struct Delete {
    /// The tracker or template
    name: Name,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

impl Tracker {
    pub async fn run(self) -> Result<ExitCode> {
        match self {
            Self::Set(command) => command.run().await,
            Self::Reset(command) => command.run().await,
            Self::TopUp(command) => command.run().await,
            Self::Delete(command) => command.run().await,
        }
    }
}

impl Set {
    async fn run(self) -> Result<ExitCode> {
        let (remote, mut coordinator) = self.coordinator.connect().await?;
        let change = Change {
            threshold: self.threshold.map(Count),
            marks: (self.no_marks || !self.marks.is_empty()).then_some(self.marks),
            max_credit: (self.no_max_credit || self.max_credit.is_some()).then_some(self.max_credit.map(Count)),
            keep_usage: Some(self.keep_usage),
            ..self.words.into()
        };
        let request = SetTrackerRequest::new(&self.name, change);
        self.output.print(&remote.call(coordinator.set_tracker(request)).await?, status::summary)
    }
}

impl Reset {
    async fn run(self) -> Result<ExitCode> {
        let (remote, mut coordinator) = self.coordinator.connect().await?;
        let request = ResetTrackerRequest { name: self.name.to_string(), id: self.id.as_ref().map(Name::to_string) };
        self.output.print(&remote.call(coordinator.reset_tracker(request)).await?, status::summary)
    }
}

impl TopUp {
    async fn run(self) -> Result<ExitCode> {
        let (remote, mut coordinator) = self.coordinator.connect().await?;
        let request = TopUpTrackerRequest { name: self.name.to_string(), amount: self.amount, id: self.id.to_string() };
        self.output.print(&remote.call(coordinator.top_up_tracker(request)).await?, status::summary)
    }
}

impl Delete {
    async fn run(self) -> Result<ExitCode> {
        let (remote, mut coordinator) = self.coordinator.connect().await?;
        let deleted =
            remote.call(coordinator.delete_tracker(DeleteTrackerRequest { name: self.name.to_string() })).await?;
        self.output.print(&deleted, |deleted| {
            facts([("deleted", Some(self.name.to_string())), ("unreached", status::listed(&deleted.unreached))])
        })
    }
}

#[derive(Debug, clap::Args)]
pub struct Retire {
    /// The player, which must not be connected
    player: Name,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

impl Retire {
    pub async fn run(self) -> Result<ExitCode> {
        let (remote, mut coordinator) = self.coordinator.connect().await?;
        let retired =
            remote.call(coordinator.retire_player(RetirePlayerRequest { name: self.player.to_string() })).await?;
        // After a restore, granting may stay stopped.
        let cluster = remote.call(coordinator.get_cluster(GetClusterRequest {})).await.unwrap_or_default();
        self.output.print(&retired, |retired| {
            let (credit, warnings) = (count(retired.written_off), status::warnings(&cluster.warnings));
            format!("retired {:?}, and wrote off {credit} of credit\n\n{warnings}", self.player)
        })
    }
}

#[derive(Debug, clap::Args)]
pub struct AcceptClock {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    coordinator: CoordinatorOptions,
}

impl AcceptClock {
    pub async fn run(self) -> Result<ExitCode> {
        let (remote, mut coordinator) = self.coordinator.connect().await?;
        self.output.print(&remote.call(coordinator.accept_clock(AcceptClockRequest {})).await?, |accepted| {
            let unreached = facts([("unreached", status::listed(&accepted.unreached))]);
            format!("windows now follow the coordinator's clock\n{unreached}")
        })
    }
}
