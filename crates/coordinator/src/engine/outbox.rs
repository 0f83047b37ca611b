//! Carrying out the state machine's effects, once what they rest on is stored.

use std::collections::HashMap;
use std::sync::Arc;

use prost::Message;
use tallyline_protocol::Name;
use tallyline_protocol::coordinator::{Alarm, Effect, Ending, LinkId, Ticket};
use tallyline_protocol::message::{Down, Rejection};
use tallyline_wire::proto;
use tokio::sync::{mpsc, oneshot, watch};

use super::{Done, Outgoing};
use crate::ledger::Recorder;
use crate::metrics::Metrics;

const REFUSALS_KEPT: usize = 256;

#[derive(Debug)]
pub(super) struct Link {
    pub player: Name,
    pub sender: mpsc::Sender<Outgoing>,
}

#[derive(Debug)]
pub(super) struct Outbox {
    metrics: Arc<Metrics>,
    ledger: Recorder,
    pub links: HashMap<LinkId, Link>,
    /// Why each player was last refused. It dials every second, and the log need say so only once.
    refusals: HashMap<Name, Rejection>,
    pub tickets: HashMap<Ticket, oneshot::Sender<Done>>,
    last_ticket: u64,
    last_alarm: watch::Sender<u64>,
}

impl Outbox {
    pub fn new(metrics: Arc<Metrics>, last_alarm: watch::Sender<u64>) -> Self {
        let (ledger, links, refusals, tickets, last_ticket) = Default::default();
        Self { metrics, ledger, links, refusals, tickets, last_ticket, last_alarm }
    }

    pub fn next_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        Ticket(self.last_ticket)
    }

    /// Returns the links that had no room for their messages.
    pub fn carry_out(&mut self, effects: Vec<Effect>) -> Vec<LinkId> {
        let mut batches: HashMap<LinkId, Vec<proto::Down>> = HashMap::new();
        let mut endings = Vec::new();
        for effect in effects {
            match effect {
                Effect::Received { entry, bytes } => {
                    self.metrics.count_message(entry.kind);
                    self.ledger.record(&entry, || bytes);
                }
                Effect::Send { link, message, entry } => {
                    let encoded = proto::Down::from(&message);
                    if let Some(entry) = entry {
                        self.metrics.count_message(entry.kind);
                        self.ledger.record(&entry, || encoded.encoded_len());
                    } else if let (Down::Synced, Some(link)) = (message.body, self.links.get(&link)) {
                        self.refusals.remove(&link.player);
                        tracing::info!(player = ?link.player, "a player has joined");
                    }
                    batches.entry(link).or_default().push(encoded);
                }
                Effect::End { link, player, ending } => endings.push((link, player, ending)),
                Effect::Retired(player) => tracing::warn!(?player, "retired a player that stayed away"),
                Effect::Alarm(alarm) => self.announce(&alarm),
                Effect::Done { ticket, status, unreached } => {
                    _ = self.tickets.remove(&ticket).map(|caller| caller.send(Done { status, unreached }));
                }
            }
        }

        let mut overflowing = Vec::new();
        for (id, batch) in batches {
            if self.links.get(&id).is_some_and(|link| link.sender.try_send(Outgoing::Messages(batch)).is_err()) {
                overflowing.push(id);
            }
        }
        endings.into_iter().for_each(|(link, player, ending)| self.end(link, player, ending));
        overflowing
    }

    fn announce(&self, alarm: &Alarm) {
        let proto::Alarm { seq, kind, tracker, threshold, total, player, exact, .. } = alarm.into();
        self.metrics.alarms.with_label_values(&[&kind]).inc();
        tracing::info!(seq, kind, tracker, threshold, total, player, exact, "alarm");
        self.last_alarm.send_replace(seq);
    }

    fn end(&mut self, link: LinkId, player: Name, ending: Ending) {
        _ = self.links.remove(&link).map(|link| link.sender.try_send(Outgoing::End(ending)));
        match ending {
            Ending::Goodbye | Ending::Replaced | Ending::Overtaken => tracing::info!(?player, "{ending}"),
            Ending::Rejected(Rejection::Retired) => {
                tracing::warn!(?player, "{ending}, and any credit that it held counts as spent")
            }
            Ending::Rejected(rejection) => {
                if self.refusals.len() >= REFUSALS_KEPT {
                    self.refusals.clear();
                }
                if self.refusals.insert(player.clone(), rejection) != Some(rejection) {
                    tracing::error!(?player, "refused a player: {rejection}");
                }
            }
            Ending::Violation(_) | Ending::Silent | Ending::Broken => {
                tracing::warn!(?player, "lost a player: {ending}")
            }
        }
    }
}
