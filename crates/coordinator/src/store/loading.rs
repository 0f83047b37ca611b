//! Bringing a coordinator back from its store's rows.

use std::sync::mpsc::{self, TrySendError};

use tallyline_protocol::Name;
use tallyline_protocol::coordinator::stored::{Stored, TrackerRecord};
use tallyline_protocol::coordinator::{Coordinator, MemberId, Settings};
use tallyline_protocol::message::{ClusterId, Epoch};
use tallyline_wire::host;

use super::row::{Batch, CLUSTER, Row, Table};
use super::{Cursors, Problem, Query, Store, StoreError};

const ROWS_PER_CHUNK: usize = 512;

type Trackers = Vec<(Name, TrackerRecord)>;

fn decode(rows: Vec<Row>, trackers: &mut Trackers) -> Result<(), Problem> {
    rows.iter().try_for_each(|row| row.decode().map(|tracker| trackers.push(tracker)))
}

impl Store {
    /// The coordinator that the store holds. One that has never had a commit gets a new cluster.
    pub fn load(&mut self, settings: Settings) -> Result<(Coordinator, Cursors), StoreError> {
        let mut batch = Batch::default();
        if self.commits() == 0 {
            batch.put(Table::Meta, CLUSTER, Some(Stored::new(ClusterId(host::random_u64())).cluster));
            self.commit(&batch)?;
        }
        let read = self.read_state();
        // What was read may be torn, and look damaged, if another coordinator has taken over meanwhile.
        if self.lease.is_some() {
            self.commit(&Batch::default())?;
        }
        let restored = read.and_then(|(stored, cursors)| {
            let machine = Coordinator::restore(host::now(), settings, stored);
            Ok((machine.map_err(|problem| Problem::Damaged(problem.to_string()))?, cursors))
        });
        restored.map_err(|problem| self.view.error(problem))
    }

    fn read_state(&self) -> Result<(Stored, Cursors), Problem> {
        let (mut stored, mut cursors, mut cluster) = (Stored::new(ClusterId(0)), Cursors::default(), None);
        let (mut chunk, mut trackers) = (Vec::new(), Trackers::new());
        // A start waits for the trackers' JSON more than for anything else, so a second thread takes what it can.
        let (sender, chunks) = mpsc::sync_channel(2);
        let helper = std::thread::spawn(move || {
            let mut trackers = Trackers::new();
            chunks.into_iter().try_for_each(|rows| decode(rows, &mut trackers)).map(|()| trackers)
        });
        self.view.reader.read(&Query::State, &mut |row| {
            match row.table {
                Table::Meta if row.key == CLUSTER => cluster = Some(row.decode::<String, _>()?.1),
                Table::Meta | Table::Alarms => {}
                Table::Players => stored.players.extend([row.decode().map(|(id, it)| (MemberId(id), it))?]),
                Table::Definitions => stored.definitions.extend([row.decode()?]),
                Table::Tombstones => stored.tombstones.extend([row.decode::<Name, u64>()?]),
                Table::Forgotten => stored.forgotten.extend([row.decode::<u64, u64>()?]),
                Table::Receipts => stored.receipts.extend([row.decode()?]),
                Table::Webhooks => cursors.by_name.extend([row.decode::<Name, u64>()?]),
                Table::Usage => stored.usage.extend([row.decode().map(|(epoch, it)| (Epoch(epoch), it))?]),
                Table::Trackers => chunk.push(row),
            }
            match (chunk.len() == ROWS_PER_CHUNK).then(|| sender.try_send(std::mem::take(&mut chunk))) {
                Some(Err(TrySendError::Full(rows) | TrySendError::Disconnected(rows))) => decode(rows, &mut trackers),
                _ => Ok(()),
            }
        })?;
        drop(sender);
        decode(chunk, &mut trackers)?;
        trackers.append(&mut helper.join().expect("decoding does not panic")?);
        stored.trackers = trackers.into_iter().collect();
        stored.cluster =
            cluster.ok_or_else(|| Problem::Damaged("it has no cluster, as after a copy that failed".into()))?;
        Ok((stored, cursors))
    }
}
