//! `acquire`, `reserve` and `settle`, and the flags that every event has.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use serde_json::json;
use tallyline_protocol::Name;
use tallyline_protocol::number::parse_count;
use tallyline_protocol::window::format_time;
use tallyline_wire::proto::player_client::PlayerClient;
use tallyline_wire::proto::{AcquireRequest, Answer, Outcome, Part, RecordRequest, ReserveRequest, SettleRequest};

use crate::output::Output;
use crate::remote::PlayerOptions;

/// How much longer than its own timeout an acquire may take to be answered.
pub const GRACE: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
pub struct Amounts {
    /// The tracker
    #[arg(long, value_name = "NAME", default_value = "default")]
    tracker: Name,
    /// What to count [default: 1]
    #[arg(long, value_name = "N", value_parser = parse_count, allow_negative_numbers = true)]
    amount: Option<u64>,
    /// One of up to 16 trackers that all take the event or none does, with its own amount or else --amount
    #[arg(long, value_name = "NAME[=N]", value_parser = part, conflicts_with = "tracker")]
    all: Vec<Part>,
}

/// A name may hold `=` itself, so only what follows the last one can be an amount. A bad amount must not pass for
/// part of the name, which a template would give a fresh budget.
fn part(text: &str) -> Result<Part> {
    let is_meant_as_amount = |rest: &str| {
        let digits = rest.trim_end_matches(char::is_alphabetic);
        rest.is_empty() || (!digits.is_empty() && digits.chars().all(|it| it.is_numeric() || "+-.,_ eE".contains(it)))
    };
    let (name, amount) = match text.rsplit_once('=').map(|(name, rest)| (name, rest, parse_count(rest))) {
        Some((name, _, Ok(amount))) => (name, Some(amount)),
        Some((_, rest, Err(error))) if is_meant_as_amount(rest) => {
            bail!("{error}; if that is part of the name, add =1")
        }
        _ => (text, None),
    };
    Ok(Part { tracker: Name::new(name)?.to_string(), amount })
}

impl Amounts {
    pub fn request(&self, id: Option<&Name>) -> RecordRequest {
        let id = id.map(Name::to_string);
        if self.all.is_empty() {
            return RecordRequest { tracker: Some(self.tracker.to_string()), amount: self.amount, id, all: Vec::new() };
        }
        let all = self.all.iter().map(|part| Part { amount: part.amount.or(self.amount), ..part.clone() });
        RecordRequest { tracker: None, amount: None, id, all: all.collect() }
    }

    pub fn names(&self) -> String {
        let names: Vec<_> = self.all.iter().map(|part| format!("{:?}", part.tracker)).collect();
        if names.is_empty() { format!("{:?}", self.tracker) } else { names.join(" or ") }
    }
}

#[derive(Debug, clap::Args)]
struct Admission {
    /// How long to wait for credit [default: 5000, or 0 once the player has been without its coordinator for 5 s]
    #[arg(long, value_name = "MS", value_parser = parse_count)]
    timeout_ms: Option<u64>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    player: PlayerOptions,
}

impl Admission {
    fn limit(&self) -> Duration {
        Duration::from_millis(self.timeout_ms.unwrap_or(5000)) + GRACE
    }

    fn print(&self, answer: &Answer) -> ExitCode {
        let (outcome, status) = match answer.outcome() {
            Outcome::Admitted => ("admitted", 0),
            Outcome::Exhausted => ("exhausted", 3),
            _ => ("unavailable", 4),
        };
        let window_end = answer.window_end_ms.map(format_time);
        let mut result = json!(answer);
        result["admitted"] = json!(status == 0);
        result["outcome"] = json!(outcome);
        result["window_end"] = json!(window_end);
        let place = answer.refused_by.as_ref().map(|tracker| format!(" on {tracker:?}")).unwrap_or_default();
        let detail = match window_end {
            _ if answer.reason() == "held" => " while holds stand".to_owned(),
            _ if answer.too_large() => format!(", since the amount is above the limit of {}", answer.limit()),
            Some(end) if status == 3 => format!(" until {end}"),
            _ if answer.degraded() => " with no credit".to_owned(),
            _ if answer.would_refuse() => " in shadow mode, past the threshold".to_owned(),
            _ => String::new(),
        };
        // The status is the answer, and must get out even if nobody reads the text.
        _ = self.output.print(&result, |_| format!("{outcome}{place}{detail}"));
        ExitCode::from(status)
    }
}

#[derive(Debug, clap::Args)]
pub struct Acquire {
    #[command(flatten)]
    amounts: Amounts,
    /// A retry with the same id at the same player is counted once
    #[arg(long, value_name = "ID")]
    id: Option<Name>,
    #[command(flatten)]
    admission: Admission,
}

impl Acquire {
    pub async fn run(self) -> Result<ExitCode> {
        let remote = self.admission.player.remote()?;
        let RecordRequest { tracker, amount, id, all } = self.amounts.request(self.id.as_ref());
        let request = AcquireRequest { tracker, amount, id, all, timeout_ms: self.admission.timeout_ms };
        let mut player = PlayerClient::new(remote.dial());
        Ok(self.admission.print(remote.call_within(self.admission.limit(), player.acquire(request)).await?.get_ref()))
    }
}

#[derive(Debug, clap::Args)]
#[command(mut_arg("amount", |flag| flag.help("What to set aside [default: 1]")))]
pub struct Reserve {
    #[command(flatten)]
    amounts: Amounts,
    /// Names the hold at this player
    #[arg(long, value_name = "ID")]
    id: Name,
    /// How long the hold stands, up to a day [default: 300000]
    #[arg(long, value_name = "MS", value_parser = parse_count)]
    ttl_ms: Option<u64>,
    #[command(flatten)]
    admission: Admission,
}

impl Reserve {
    pub async fn run(self) -> Result<ExitCode> {
        let remote = self.admission.player.remote()?;
        let RecordRequest { tracker, amount, all, .. } = self.amounts.request(None);
        let (id, ttl_ms, timeout_ms) = (self.id.to_string(), self.ttl_ms, self.admission.timeout_ms);
        let request = ReserveRequest { tracker, amount, id, all, ttl_ms, timeout_ms };
        let mut player = PlayerClient::new(remote.dial());
        Ok(self.admission.print(remote.call_within(self.admission.limit(), player.reserve(request)).await?.get_ref()))
    }
}

#[derive(Debug, clap::Args)]
#[command(mut_arg("amount", |flag| flag.help("What to count; 0 releases the hold")))]
pub struct Settle {
    #[command(flatten)]
    amounts: Amounts,
    /// The id of the reserve, which was made at the same player
    #[arg(long, value_name = "ID")]
    id: Name,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    player: PlayerOptions,
}

impl Settle {
    pub async fn run(self) -> Result<ExitCode> {
        let remote = self.player.remote()?;
        let RecordRequest { tracker, amount, all, .. } = self.amounts.request(None);
        let request = SettleRequest { tracker, amount, id: self.id.to_string(), all };
        let answer = remote.call(PlayerClient::new(remote.dial()).settle(request)).await?;
        let mut result = json!(answer);
        result["settled"] = json!(true);
        let text = if answer.held() { "settled" } else { "settled as a record, since no hold stood" };
        self.output.print(&result, |_| text.to_owned())
    }
}
