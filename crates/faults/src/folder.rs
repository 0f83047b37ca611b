//! A player's data folder, and what a crash or a loss of power leaves of it.

use std::convert::Infallible;

use rand::Rng;
use rand_pcg::Pcg64Mcg;
use tallyline_protocol::message::Generation;
use tallyline_protocol::player::disk::{Counts, Disk, Entry, Identity, Slot};
use tallyline_protocol::player::{Player, Recovery, Settings, Snapshot};
use tallyline_protocol::{Name, Now};

/// Where in a flush the process dies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tear {
    BeforeAppend,
    BeforePublish,
    AfterPublish,
}

/// A value that is overwritten in place: the synced version, then each later one.
#[derive(Clone, Debug)]
struct Versions<T>(Vec<T>);

impl<T: Copy + PartialEq> Versions<T> {
    fn latest(&self) -> T {
        self.0[self.0.len() - 1]
    }

    fn write(&mut self, value: T) {
        if value != self.latest() {
            self.0.push(value);
        }
    }

    fn sync(&mut self) {
        self.0.drain(..self.0.len() - 1);
    }

    fn lose_power(&mut self, random: &mut Pcg64Mcg) {
        self.0 = vec![self.0[random.random_range(0..self.0.len())]];
    }
}

#[derive(Clone, Debug)]
struct StoredSlot {
    counts: Versions<Counts>,
    headroom: u64,
    counted: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Folder {
    journal: Vec<Entry>,
    /// The journal's length at the last sync, and after each later append.
    lengths: Versions<usize>,
    /// That length at the last sync, which a loss of power leaves as it was.
    synced: usize,
    syncs: u64,
    /// The next start follows a loss of power that may have cost writes.
    is_in_doubt: bool,
    /// The journal that a compaction is writing.
    draft: Option<(Snapshot, Vec<Entry>)>,
    slots: Vec<StoredSlot>,
    order: Versions<(Generation, u64)>,
    sync_mode: bool,
    /// Writes past this point vanish without an error, so that the shell can see what the dead process had decided.
    pub tear: Option<Tear>,
    /// The torn flush has journalled a new event that has no id, as it does for one with a grant of its own.
    pub kept_nameless: bool,
    /// What has been appended since the shell last looked.
    pub appended: Vec<Entry>,
    pub published: Vec<(Slot, Counts, u64)>,
}

impl Folder {
    pub fn new(name: Name, generation: Generation, sync_mode: bool) -> Self {
        let journal = vec![Entry::Identity(Identity { name, generation, cluster: None, id_key: [7; 16] })];
        let (lengths, order) = (Versions(vec![1]), Versions(vec![(generation, 0)]));
        Self {
            journal,
            lengths,
            synced: 1,
            syncs: 0,
            is_in_doubt: false,
            draft: None,
            slots: Vec::new(),
            order,
            sync_mode,
            tear: None,
            kept_nameless: false,
            appended: Vec::new(),
            published: Vec::new(),
        }
    }

    /// Counts `amount` in the slot's lane, if it fits.
    pub fn count_in_lane(&mut self, slot: Slot, amount: u64) -> bool {
        let Some(slot) = self.slots.get_mut(slot.0 as usize).filter(|slot| slot.headroom >= amount.max(1)) else {
            return false;
        };
        let counts = slot.counts.latest();
        slot.counts.write(Counts { total: counts.total + amount, used: counts.used + amount, ..counts });
        (slot.headroom, slot.counted) = (slot.headroom - amount, slot.counted + amount);
        true
    }

    pub fn sync(&mut self) {
        (self.synced, self.syncs) = (self.journal.len(), self.syncs + 1);
        self.lengths.sync();
        self.order.sync();
        self.slots.iter_mut().for_each(|slot| slot.counts.sync());
    }

    pub fn lose_power(&mut self, random: &mut Pcg64Mcg) {
        self.is_in_doubt = !self.sync_mode;
        self.lengths.lose_power(random);
        self.journal.truncate(self.lengths.latest());
        self.order.lose_power(random);
        self.slots.iter_mut().for_each(|slot| slot.counts.lose_power(random));
    }

    pub fn start_compaction(&mut self) {
        self.draft.get_or_insert_default();
    }

    /// Writes the next piece of a compaction, if one has started. Returns whether that has ended it.
    pub fn compact(machine: &mut Player<Self>, most: usize) -> bool {
        let Some((mut snapshot, mut entries)) = machine.disk_mut().draft.take() else { return false };
        entries.extend(machine.snapshot_piece(&mut snapshot, most));
        let is_whole = snapshot.is_whole();
        match is_whole {
            true => machine.disk_mut().replace_journal(entries),
            false => machine.disk_mut().draft = Some((snapshot, entries)),
        }
        is_whole
    }

    /// Replaces the journal durably, and leaves the slots as unsynced as they were.
    fn replace_journal(&mut self, entries: Vec<Entry>) {
        (self.synced, self.syncs) = (entries.len(), self.syncs + 1);
        (self.lengths, self.journal) = (Versions(vec![entries.len()]), entries);
    }

    pub fn recover(mut self, now: Now, settings: Settings) -> Player<Self> {
        (self.tear, self.kept_nameless, self.draft) = (None, false, None);
        let mut recovery = Recovery::new(settings);
        self.journal[..self.synced].iter().for_each(|entry| recovery.apply(entry.clone()));
        if std::mem::take(&mut self.is_in_doubt) {
            recovery.pass_last_sync();
        }
        self.journal[self.synced..].iter().for_each(|entry| recovery.apply(entry.clone()));
        for (index, slot) in (0..).zip(&mut self.slots) {
            recovery.apply_slot(Slot(index), slot.counts.latest());
            (slot.headroom, slot.counted) = (0, 0);
        }
        let (generation, seq) = self.order.latest();
        let is_own = recovery.identity().is_some_and(|identity| identity.generation == generation);
        let last_serial = self.slots.iter().map(|slot| slot.counts.latest().serial).max().unwrap_or(0);
        assert!(recovery.is_sound(), "a daemon would refuse this folder");
        recovery.finish(now, self, if is_own { seq } else { 0 }, last_serial)
    }

    fn is_new_and_nameless(&self, entry: &Entry) -> bool {
        let Entry::Event { slot, counts, event } = entry else { return false };
        let published = self.slots.get(slot.0 as usize).map(|slot| slot.counts.latest());
        let is_known = published.is_some_and(|known| known.serial == counts.serial && known.total >= event.end);
        event.id.is_none() && !is_known
    }

    fn takes_overwrites(&self) -> bool {
        matches!(self.tear, None | Some(Tear::AfterPublish))
    }
}

impl Disk for Folder {
    type Error = Infallible;

    fn close_lane(&mut self, slot: Slot) -> u64 {
        self.slots.get_mut(slot.0 as usize).map_or(0, |slot| {
            slot.headroom = 0;
            std::mem::take(&mut slot.counted)
        })
    }

    fn syncs_begun(&self) -> u64 {
        self.syncs
    }

    fn append(&mut self, entries: &[Entry]) -> Result<(), Infallible> {
        if self.tear != Some(Tear::BeforeAppend) {
            let is_new = |entry| self.is_new_and_nameless(entry) && !is_restated(entry, entries);
            self.kept_nameless = self.tear.is_some() && entries.iter().any(is_new);
            self.journal.extend_from_slice(entries);
            if let Some((snapshot, draft)) = &mut self.draft {
                draft.extend(entries.iter().filter(|entry| snapshot.needs(entry)).cloned());
            }
            self.appended.extend_from_slice(entries);
            self.lengths.write(self.journal.len());
        }
        // A slot that reached the disk ahead of the journal would lose its old count, or hold one without its id.
        if self.sync_mode {
            self.lengths.sync();
        }
        Ok(())
    }

    fn publish(&mut self, slot: Slot, counts: Counts, headroom: u64) -> Result<(), Infallible> {
        if self.takes_overwrites() {
            self.published.push((slot, counts, headroom));
            let index = slot.0 as usize;
            let empty = || StoredSlot { counts: Versions(vec![Counts::default()]), headroom: 0, counted: 0 };
            self.slots.resize_with(self.slots.len().max(index + 1), empty);
            self.slots[index].counts.write(counts);
            self.slots[index].headroom = if self.sync_mode { 0 } else { headroom };
        }
        Ok(())
    }

    fn note_order(&mut self, generation: Generation, seq: u64) {
        if self.takes_overwrites() {
            self.order.write((generation, seq));
        }
    }
}

/// Whether `entry` is an old event that is written again with its whole meter, as when records have been dated.
fn is_restated(entry: &Entry, entries: &[Entry]) -> bool {
    let Entry::Event { slot: own, counts: own_counts, .. } = entry else { return false };
    entries.iter().any(|it| matches!(it, Entry::Meter { slot, counts, .. } if (slot, counts) == (own, own_counts)))
}
