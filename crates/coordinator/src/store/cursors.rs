//! How far each webhook has got in the log of alarms.

use std::collections::{BTreeMap, BTreeSet};

use tallyline_protocol::Name;

use super::row::{Batch, Table};

/// The last alarm that each webhook has accepted.
#[derive(Debug, Default)]
pub(crate) struct Cursors {
    pub(super) by_name: BTreeMap<Name, u64>,
    dirty: BTreeSet<Name>,
}

impl Cursors {
    /// Keeps a cursor for each of `webhooks` and no others. A new one starts after `last_alarm`.
    pub fn keep(&mut self, webhooks: &[Name], last_alarm: u64) {
        for (webhook, cursor) in self.by_name.extract_if(.., |name, _| !webhooks.contains(name)) {
            if cursor < last_alarm {
                tracing::warn!(?webhook, alarms = last_alarm - cursor, "a webhook is removed with alarms undelivered");
            }
            self.dirty.insert(webhook);
        }
        self.dirty.extend(webhooks.iter().filter(|&name| !self.by_name.contains_key(name)).cloned());
        webhooks.iter().for_each(|name| _ = self.by_name.entry(name.clone()).or_insert(last_alarm));
    }

    pub fn webhooks(&self) -> impl Iterator<Item = &Name> {
        self.by_name.keys()
    }

    pub fn get(&self, webhook: &Name) -> Option<u64> {
        self.by_name.get(webhook).copied()
    }

    /// Notes that the webhook is done with the alarms up to `seq`.
    pub fn advance(&mut self, webhook: &Name, seq: u64) {
        if let Some(cursor) = self.by_name.get_mut(webhook).filter(|cursor| **cursor < seq) {
            *cursor = seq;
            self.dirty.insert(webhook.clone());
        }
    }

    /// The last alarm that every webhook has, of those up to `last_alarm`.
    pub fn delivered(&self, last_alarm: u64) -> u64 {
        self.by_name.values().copied().fold(last_alarm, u64::min)
    }

    /// The last alarm that may leave a log which keeps `most`.
    pub fn droppable(&self, last_alarm: u64, most: u64) -> u64 {
        last_alarm.saturating_sub(most).min(self.delivered(last_alarm))
    }

    /// What has changed, if anything has.
    pub fn take_changes(&mut self) -> Option<Batch> {
        let mut batch: Option<Batch> = None;
        for webhook in std::mem::take(&mut self.dirty) {
            batch.get_or_insert_default().put(Table::Webhooks, &*webhook, self.by_name.get(&webhook));
        }
        batch
    }
}
