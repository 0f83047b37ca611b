//! What a store holds: tables that map a key to a record in JSON, which a database's own shell can read.
//!
//! Each row carries a CRC-32, because a database checks the shape of its pages and not what they say.

use std::str::FromStr;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tallyline_protocol::coordinator::Usage;
use tallyline_protocol::coordinator::stored::Writes;
use tallyline_protocol::{Name, quoted};
use tallyline_wire::proto;

use super::Problem;

/// The key of the cluster's record in [`Table::Meta`].
pub(super) const CLUSTER: &str = "cluster";

/// How many rows of the history one commit drops for their age.
pub(super) const EXPIRIES_PER_COMMIT: u64 = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    Meta,
    Players,
    Definitions,
    Trackers,
    Tombstones,
    Forgotten,
    Receipts,
    Webhooks,
    Alarms,
    Usage,
}

impl Table {
    /// In the order of the variants.
    pub(super) const ALL: [(Self, &str); 10] = [
        (Self::Meta, "meta"),
        (Self::Players, "players"),
        (Self::Definitions, "definitions"),
        (Self::Trackers, "trackers"),
        (Self::Tombstones, "tombstones"),
        (Self::Forgotten, "forgotten"),
        (Self::Receipts, "receipts"),
        (Self::Webhooks, "webhooks"),
        (Self::Alarms, "alarms"),
        (Self::Usage, "usage"),
    ];

    pub(super) fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub(super) fn named(name: &str) -> Result<Self, Problem> {
        let found = Self::ALL.into_iter().find(|&(_, own)| own == name).map(|(table, _)| table);
        found.ok_or_else(|| Problem::Damaged(format!("a record is of the unknown kind {}", quoted(name))))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Row {
    pub(super) table: Table,
    pub(super) key: String,
    pub(super) value: String,
    pub(super) crc: u32,
}

fn checksum(key: &str, value: &str) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [key, "\0", value].iter().for_each(|part| hasher.update(part.as_bytes()));
    hasher.finalize()
}

impl Row {
    pub(super) fn new(table: Table, key: impl ToString, record: &impl Serialize) -> Self {
        let (key, value) = (key.to_string(), serde_json::to_string(record).expect("records have only string keys"));
        Self { table, crc: checksum(&key, &value), key, value }
    }

    pub fn bytes(&self) -> usize {
        self.key.len() + self.value.len()
    }

    fn damaged(&self, problem: &str) -> Problem {
        Problem::Damaged(format!("the record {} {problem}", quoted(&self.key)))
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        if checksum(&self.key, &self.value) == self.crc { Ok(()) } else { Err(self.damaged("fails its checksum")) }
    }

    pub(super) fn decode<K: FromStr, R: DeserializeOwned>(&self) -> Result<(K, R), Problem> {
        self.check()?;
        self.key.parse().ok().zip(serde_json::from_str(&self.value).ok()).ok_or_else(|| self.damaged("cannot be read"))
    }
}

impl From<Row> for proto::StoredRow {
    fn from(Row { table, key, value, crc }: Row) -> Self {
        Self { table: table.name().to_owned(), key, value, crc }
    }
}

/// What the history is searched by, since it is never all in memory.
#[derive(Clone, Debug)]
pub(super) struct UsageColumns {
    pub tracker: Name,
    pub ended_ms: u64,
    pub expires_ms: u64,
    pub is_final: bool,
}

impl From<&Usage> for UsageColumns {
    fn from(row: &Usage) -> Self {
        let Usage { ended_ms, expires_ms, .. } = *row;
        Self { tracker: row.tracker.clone(), ended_ms, expires_ms, is_final: row.is_final() }
    }
}

/// The changes of one commit. It names no row twice.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    /// All but those of the history.
    pub(super) rows: Vec<Row>,
    pub(super) usage: Vec<(Row, UsageColumns)>,
    pub(super) deleted: Vec<(Table, String)>,
    /// The alarms up to this number leave the log.
    pub(super) alarms_to: Option<u64>,
    /// This tracker's history is erased.
    pub(super) erased: Option<Name>,
    pub(super) expired_by: Option<u64>,
}

impl Batch {
    /// Adds `writes`. If they have new alarms, those up to `alarms_to` leave the log.
    pub fn with(self, writes: &Writes, alarms_to: u64) -> Self {
        let mut batch = Self { alarms_to: writes.alarms.first().map(|_| alarms_to), ..self };
        batch.put(Table::Meta, CLUSTER, Some(writes.cluster));
        writes.players.iter().for_each(|(id, record)| batch.put(Table::Players, id.0, record.as_ref()));
        writes.forgotten.iter().for_each(|(fingerprint, order)| batch.put(Table::Forgotten, fingerprint, Some(order)));
        writes.definitions.iter().for_each(|(name, record)| batch.put(Table::Definitions, &**name, record.as_ref()));
        writes.trackers.iter().for_each(|(name, record)| batch.put(Table::Trackers, &**name, record.as_ref()));
        writes.tombstones.iter().for_each(|(name, number)| batch.put(Table::Tombstones, &**name, *number));
        writes.receipts.iter().for_each(|(key, receipt)| batch.put(Table::Receipts, key, *receipt));
        for alarm in writes.alarms.iter().filter(|alarm| alarm.seq > alarms_to) {
            batch.put(Table::Alarms, alarm.seq, Some(alarm));
        }
        for row in &writes.usage {
            // A read or a refusal is enough to give a player a part in a count, and nobody bills for that.
            if row.is_final() && row.at_least() == 0 {
                batch.deleted.push((Table::Usage, row.epoch.0.to_string()));
            } else {
                batch.usage.push((Row::new(Table::Usage, row.epoch.0, row), row.into()));
            }
        }
        batch
    }

    pub fn erasing(tracker: Name) -> Self {
        Self { erased: Some(tracker), ..Self::default() }
    }

    /// Writes a record, or with `None` deletes it.
    pub(super) fn put(&mut self, table: Table, key: impl ToString, record: Option<impl Serialize>) {
        match record {
            Some(record) => self.rows.push(Row::new(table, key, &record)),
            None => self.deleted.push((table, key.to_string())),
        }
    }

    /// Takes a row of another store.
    pub(super) fn adopt(&mut self, row: Row) -> Result<(), Problem> {
        match row.table {
            Table::Usage => {
                let (_, usage): (u64, Usage) = row.decode()?;
                self.usage.push((row, (&usage).into()));
            }
            _ => row.check().map(|()| self.rows.push(row))?,
        }
        Ok(())
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len() + self.usage.len() + self.deleted.len()
    }
}
