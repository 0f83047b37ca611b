//! How a transcript writes each thing. `a -> …` is a message from the player `a`, and `a <- …` is one to it.
//!
//! A figure that says nothing new is left out, and so are pings and lists of windows.

use tallyline_protocol::Name;
use tallyline_protocol::coordinator::{Alarm, ClusterStatus, Ending, Status, Tally, Usage};
use tallyline_protocol::message::{Down, Hello, Order, OrderKind, Policy, Report, ReportKind, Up};
use tallyline_protocol::player::{Answer, Outcome, Standing};
use tallyline_protocol::window::format_time;

fn lower(value: impl std::fmt::Debug) -> String {
    format!("{value:?}").to_lowercase()
}

fn joined<const N: usize>(parts: [Option<String>; N]) -> String {
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn names(names: &[Name]) -> String {
    names.iter().map(|name| &**name).collect::<Vec<_>>().join(" ")
}

pub fn hello(hello: &Hello) -> String {
    format!("hello, generation {}", hello.generation.0)
}

pub fn up(message: &Up) -> Option<String> {
    match message {
        Up::Pong => None,
        Up::Peek(tracker) => Some(format!("peek {tracker}")),
        Up::Dated(it) => Some(format!("dated {}: {} at {}", it.tracker, it.amount, format_time(it.at_ms))),
        Up::Holds(holds) => {
            let holds =
                holds.iter().map(|it| format!("{} of {}#{} for {} ms", it.amount, it.tracker, it.epoch.0, it.left_ms));
            Some(format!("holds {}", holds.collect::<Vec<_>>().join(", ")))
        }
        Up::Report(it) => Some(report(it)),
        other => Some(lower(other)),
    }
}

fn report(report: &Report) -> String {
    let Report { ref tracker, kind, epoch, used, total, limit, want, ref event, .. } = *report;
    let kind = match kind {
        ReportKind::Close { generation, .. } => format!("close (generation {})", generation.0),
        kind => lower(kind),
    };
    joined([
        Some(format!("{kind} {tracker}#{}: total {total}", epoch.0)),
        (used < total).then(|| format!("covered {used}")),
        (limit > used).then(|| format!("limit {limit}")),
        (report.pinned.all > 0).then(|| format!("pinned {}", report.pinned.all)),
        report.pinned.is_brief.then(|| "briefly".to_owned()),
        (report.refused > 0).then(|| format!("refused {}", report.refused)),
        (want > 0).then(|| format!("wants {want}")),
        report.is_impatient.then(|| "nobody waits".to_owned()),
        event.as_ref().and_then(|event| Some(format!("event {} ends at {}", event.id.as_ref()?, event.end))),
    ])
}

pub fn down(message: &Down) -> Option<String> {
    Some(match message {
        Down::Ping { .. } | Down::Schedules { .. } => return None,
        Down::Welcome { .. } => "welcome".to_owned(),
        Down::Defined(list) => format!("defined {}", names(list)),
        Down::Deleted { name, .. } => format!("deleted {name}"),
        Down::Swept(list) => format!("swept {}", names(list)),
        Down::Reborn(list) => format!("reborn {}", names(list)),
        Down::Listed { heard: Some(heard), .. } => format!("listed, resuming after message {heard}"),
        Down::Listed { freed_to_ms: Some(0), .. } => "listed, and the holds stand".to_owned(),
        Down::Listed { freed_to_ms: Some(ms), .. } => format!("listed, and holds are freed to {}", format_time(*ms)),
        Down::Listed { .. } => "listed".to_owned(),
        Down::Full(name) => format!("no room for {name}"),
        Down::Policies { names: list, policy: Policy::AdmitIfUnavailable } => format!("admit for {}", names(list)),
        Down::Policies { names: list, policy } => format!("{} for {}", lower(policy), names(list)),
        Down::Rules(rules) => format!("rules {rules}"),
        Down::Ended { tracker, epoch } => format!("ended {tracker}#{}", epoch.0),
        Down::Peeked(tracker, figures) => format!("peeked {tracker}: cap {}", figures.map_or(0, |it| it.cap)),
        Down::Order(it) => order(it),
        other => lower(other),
    })
}

fn order(order: &Order) -> String {
    let (kind, detail) = match order.kind {
        OrderKind::Collect { keep } => ("collect".to_owned(), (keep > 0).then(|| format!("keep {keep}"))),
        OrderKind::Locate { position } => ("locate".to_owned(), Some(format!("position {position}"))),
        OrderKind::Refuse { reach } => ("refuse".to_owned(), reach.map(|reach| format!("within reach {reach}"))),
        OrderKind::Held { ceiling, .. } => ("held".to_owned(), Some(format!("ceiling {ceiling}"))),
        kind => (lower(kind), None),
    };
    joined([
        Some(format!("{kind} {}#{}: limit {}, cap {}", order.tracker, order.epoch.0, order.limit, order.cap)),
        detail,
        order.is_out_of_reach.then(|| "for a while".to_owned()),
        order.spent.then(|| "spent".to_owned()),
        order.expiry.map(|expiry| format!("until {}", format_time(expiry.end_ms))),
    ])
}

pub fn ending(ending: Ending) -> String {
    match ending {
        Ending::Rejected(rejection) => format!("refused as {}", lower(rejection)),
        other => lower(other),
    }
}

pub fn answer(what: &str, answer: Answer) -> String {
    let outcome = match answer.outcome {
        Outcome::Settled { held: true } => "settled".to_owned(),
        Outcome::Settled { held: false } => "settled late".to_owned(),
        Outcome::Held => "kept out by holds".to_owned(),
        outcome => lower(outcome),
    };
    joined([
        Some(format!("{what} is {outcome}")),
        (what.contains(',') && !answer.outcome.is_admitted()).then(|| format!("on part {}", answer.part + 1)),
        answer.would_refuse.then(|| "and would be refused".to_owned()),
    ])
}

pub fn standing(player: &str, standing: Option<Standing>) -> String {
    standing.map_or("no such tracker".to_owned(), |it| format!("{player}: {} of {} is left", it.remaining, it.limit))
}

pub fn usage(row: &Usage) -> String {
    let total = total(&Tally { at_least: row.at_least(), at_most: row.at_most(), ..Tally::default() });
    let total = if row.is_unbounded() { format!("total {} or more", row.at_least()) } else { total };
    let (tracker, end) = (&row.tracker, format_time(row.ended_ms));
    format!("{tracker}#{} until {end}: {total}{}", row.epoch.0, if row.is_final() { ", final" } else { "" })
}

pub fn alarm(alarm: &Alarm) -> String {
    joined([
        Some(format!("ALARM {} {} of {}: total {}", lower(alarm.kind), alarm.threshold, alarm.tracker, alarm.total)),
        alarm.player.as_ref().map(|player| format!("at {player}")),
        alarm.event_id.as_ref().map(|id| format!("event {id}")),
        Some(if alarm.exact { "exact" } else { "inexact" }.to_owned()),
    ])
}

fn total(tally: &Tally) -> String {
    let range = if tally.at_most > tally.at_least { format!(" to {}", tally.at_most) } else { String::new() };
    joined([
        Some(format!("total {}{range}", tally.at_least)),
        (tally.held > 0).then(|| format!("{} held", tally.held)),
        (tally.refused > 0).then(|| format!("{} refused", tally.refused)),
        (tally.topped_up > 0).then(|| format!("{} topped up", tally.topped_up)),
        (tally.written_off > 0).then(|| format!("{} written off", tally.written_off)),
    ])
}

pub fn done(status: Option<&Status>, unreached: &[Name]) -> String {
    joined([
        Some("done".to_owned()),
        status.filter(|status| !status.name.is_template()).map(|status| total(&status.current)),
        (!unreached.is_empty()).then(|| format!("unreached {}", names(unreached))),
    ])
}

pub fn status(status: &Status) -> Vec<String> {
    let messages = status.ledger.messages;
    vec![joined([
        Some(total(&status.current)),
        status.current.span.map(|span| format!("until {}", format_time(span.end_ms))),
        status.previous.as_ref().map(|past| format!("last window's {}", total(past))),
        Some(format!("{} paper and {} wire messages", messages.paper, messages.wire)),
    ])]
}

pub fn cluster(cluster: &ClusterStatus) -> Vec<String> {
    let players = cluster.players.iter().map(|player| {
        joined([
            Some(format!("{} is {}", player.name, lower(player.presence))),
            player.ahead.then(|| "ahead".to_owned()),
            Some(format!("credit {}", player.credit)),
        ])
    });
    let warnings =
        cluster.warnings.iter().map(|warning| format!("warning: {}", warning.to_string().split(": ").next().unwrap()));
    players.chain((!cluster.granting).then(|| "nothing is granted".to_owned())).chain(warnings).collect()
}
