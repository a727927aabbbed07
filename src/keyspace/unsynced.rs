//! Tells which replies show a write that is not yet safe: stored here and, under
//! `min-replicas-to-acknowledge`, confirmed by replicas.
//!
//! Each write stamps its key with the batch that will carry it to the AOF. Each look-up raises
//! `shown` to its key's stamp, and a reply waits until that batch is released. Keys are known by
//! their hashes, so a collision can only make a reply wait when it need not.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::DbIndex;
use crate::pages::KeyHash;

/// Released stamps are swept out whenever the map has doubled, but not below this size.
const MIN_SWEEP: usize = 2048;

/// The number of a turn's writes. Batch 0 is the data that the server started with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Batch(pub u64);

#[derive(Default)]
pub struct Unsynced {
    /// Off while there is no AOF.
    pub enabled: bool,
    sealed: Batch,
    stored: Batch,
    /// The first batch that replicas have yet to confirm.
    unconfirmed: Option<Batch>,
    released: Batch,
    latest: Batch,
    /// The last batch that a reply waits for, whether or not it holds a write.
    awaited: Batch,
    /// The batch of the last write to a whole database.
    sweeping: Batch,
    shown: Batch,
    stamps: HashMap<u64, Batch, FixedState>,
    len_after_sweep: usize,
}

fn identity(db: DbIndex, hash: KeyHash) -> u64 {
    hash.bits() ^ u64::from(db.0)
}

impl Unsynced {
    /// The batch that is being filled.
    pub fn open(&self) -> Batch {
        Batch(self.sealed.0 + 1)
    }

    /// The batch of the last write.
    pub fn latest(&self) -> Batch {
        self.latest
    }

    /// The last batch that may go to replicas.
    pub fn stored(&self) -> Batch {
        self.stored
    }

    /// The last batch that replies may show.
    pub fn released(&self) -> Batch {
        self.released
    }

    #[inline]
    pub(super) fn read(&mut self, db: DbIndex, hash: KeyHash) {
        if self.latest > self.released.max(self.shown) {
            let stamp = self.stamps.get(&identity(db, hash)).copied().unwrap_or_default();
            self.shown = self.shown.max(stamp).max(self.sweeping);
        }
    }

    /// The reply may show any write at all, as `DBSIZE` does.
    pub fn read_everything(&mut self) {
        self.shown = self.shown.max(self.latest);
    }

    /// The reply may show stored state that belongs to no one key, such as functions.
    pub fn read_globals(&mut self) {
        self.shown = self.shown.max(self.sweeping);
    }

    #[inline]
    pub(super) fn write(&mut self, db: DbIndex, hash: KeyHash) {
        if self.enabled {
            self.stamps.insert(identity(db, hash), self.open());
            self.latest = self.await_open_batch();
        }
    }

    /// Makes every reply that shows data wait for the batch that is being filled.
    pub fn write_everything(&mut self) {
        if self.enabled {
            self.latest = self.await_open_batch();
            self.sweeping = self.latest;
        }
    }

    /// Makes the reply wait for the batch that is being filled, even if that stays empty.
    #[inline]
    pub fn await_open_batch(&mut self) -> Batch {
        if self.enabled {
            self.awaited = self.open();
            self.shown = self.awaited;
        }
        self.awaited
    }

    /// The last batch that anything since the previous call has shown.
    pub fn take_shown(&mut self) -> Batch {
        std::mem::take(&mut self.shown)
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.awaited > self.sealed
    }

    pub(super) fn seal(&mut self) -> Batch {
        self.sealed = self.open();
        self.sealed
    }

    /// The AOF has this batch and all before it, as `appendfsync` promises.
    pub fn store(&mut self, batch: Batch) {
        self.stored = self.stored.max(batch);
        self.release();
    }

    /// No reply may show this batch or a later one, stored or not, until the next call.
    pub fn withhold(&mut self, unconfirmed: Option<Batch>) {
        self.unconfirmed = unconfirmed;
        self.release();
    }

    fn release(&mut self) {
        let batch = self.unconfirmed.map_or(self.stored, |it| self.stored.min(Batch(it.0 - 1)));
        self.released = self.released.max(batch);
        if self.stamps.len() >= MIN_SWEEP.max(2 * self.len_after_sweep) {
            self.stamps.retain(|_, stamp| *stamp > batch);
            self.len_after_sweep = self.stamps.len();
            self.stamps.shrink_to(4 * MIN_SWEEP.max(self.len_after_sweep));
        }
    }
}
