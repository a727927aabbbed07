//! The AOF's own thread. It takes orders in sequence, and writes and syncs whatever has queued up
//! in one go, while the loop fills the next batches.
//!
//! It reports a batch only after finding the AOF's files still in place, where a restart would
//! read them. If they are not, it gives the AOF up, and the loop starts a new one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::aof_orders::{AofHandle, Order, Orders, Progress, Settings, Volume};
use super::base::Base;
use super::directory::{AofDirectory, Failure};
use super::tail::{MIN_ROOM, Tail};
use super::{ClaimError, Disk, DiskError, Ending, Layout, Locks, Manifest, record};
use crate::clock::Micros;
use crate::config::{Config, Fsync};
use crate::keyspace::{Batch, Sealed};
use crate::resp::Bulk;

/// Under `everysec`, the age at which writes are synced. That leaves the sync itself half a
/// second before writers are made to wait.
const SYNC_AGE: Duration = Duration::from_millis(500);
/// How soon an idle AOF is sealed, and a failed write is tried again.
const IDLE: Duration = Duration::from_millis(100);
const PRUNE_EVERY: Duration = Duration::from_secs(10);
const CLAIM_EVERY: Duration = Duration::from_secs(1);
/// A disk that has no room for a write up to this size counts as full. A larger write is refused
/// by itself.
const ORDINARY_WRITE: u64 = 4 * 1024 * 1024;

pub struct AofWriter {
    orders: Orders,
    queue: VecDeque<Order>,
    wake: Arc<dyn Fn() + Send + Sync>,
    progress: Progress,
    directory: AofDirectory,
    /// Absent while the AOF is off, or has been given up.
    tail: Option<Tail>,
    fsync: Fsync,
    has_timestamps: bool,
    /// The last batch that has been taken from the queue, and the bytes of commands up to it.
    taken: Batch,
    taken_bytes: Volume,
    /// The batches that were written and synced when the files were last found in place.
    verified_written: Batch,
    verified_synced: Batch,
    /// The room without which writes are refused.
    least_room: u64,
    size_before_tail: u64,
    last_claim: Micros,
    last_write: Micros,
    last_prune: Micros,
    is_closed: bool,
}

impl AofWriter {
    /// A writer with no open AOF. `wake` is called whenever it has made progress.
    pub fn new(
        config: &Config,
        disk: Arc<dyn Disk>,
        locks: Locks,
        random: fastrand::Rng,
        wake: Arc<dyn Fn() + Send + Sync>,
    ) -> (Self, AofHandle) {
        let (orders, handle) = Orders::new();
        let writer = Self {
            orders,
            queue: VecDeque::new(),
            wake,
            progress: Progress::default(),
            directory: AofDirectory::new(disk, locks, config, random),
            tail: None,
            fsync: config.appendfsync,
            has_timestamps: config.aof_timestamp_enabled,
            taken: Batch::default(),
            taken_bytes: Volume::default(),
            verified_written: Batch::default(),
            verified_synced: Batch::default(),
            least_room: MIN_ROOM,
            size_before_tail: 0,
            last_claim: Micros(0),
            last_write: Micros(0),
            last_prune: Micros(0),
            is_closed: false,
        };
        (writer, handle)
    }

    /// Goes on with the AOF that recovery has read.
    pub fn resume(&mut self, manifest: Manifest, ending: Option<Ending>) -> Result<(), DiskError> {
        let tail = self.tail.insert(self.directory.resume(manifest, ending)?);
        tail.is_listed = true;
        self.measure();
        self.reserve(MIN_ROOM);
        self.publish();
        Ok(())
    }

    /// Prepares for a first AOF, and shows that the directory can be written.
    pub fn prepare(&mut self) -> Result<(), DiskError> {
        self.directory.discard_unfinished(false)?;
        self.directory.mark_starting()
    }

    pub fn run(mut self) {
        while !self.is_closed {
            self.orders.wait(IDLE, self.fsync == Fsync::Always);
            self.step(Micros::now());
        }
    }

    /// Carries out the orders that have arrived, as far as the disk allows.
    pub fn step(&mut self, now: Micros) {
        if self.is_closed {
            return;
        }
        self.orders.move_to(&mut self.queue);
        let was_asked = !self.queue.is_empty() || self.progress.refusal.is_some();
        let before = (self.progress.synced, self.progress.losses);
        self.keep_claim(now);
        if let Err(error) = self.work(now) {
            self.progress.fatal = Some(error.to_string().into());
            self.is_closed = true;
        }
        self.verify();
        self.publish();
        if was_asked || self.is_closed || (self.progress.synced, self.progress.losses) != before {
            (self.wake)();
        }
    }

    fn listed_tail(&self) -> Option<&Tail> {
        self.tail.as_ref().filter(|tail| tail.is_listed)
    }

    /// Takes the lock again if its file has been removed.
    fn keep_claim(&mut self, now: Micros) {
        if self.tail.is_some() && now.since(self.last_claim) >= CLAIM_EVERY {
            self.last_claim = now;
            if let Err(taken @ ClaimError::Taken { .. }) = self.directory.claim() {
                self.lose(&taken.to_string());
            }
        }
    }

    /// Gives the AOF up unless a restart would read all that has been written to it.
    fn verify(&mut self) {
        let is_intact = self.tail.as_mut().is_none_or(Tail::is_intact);
        let changed = match &self.tail {
            Some(tail) if !is_intact => Some(tail.path()),
            Some(tail) if tail.is_listed => self.directory.find_changed(),
            _ => None,
        };
        if let Some(path) = changed {
            let cause = format!("{path:?} was removed, replaced or changed");
            if !is_intact || !self.directory.are_only_touched() {
                self.directory.distrust();
            }
            self.lose(&cause);
        }
        self.verified_written = self.progress.written;
        self.verified_synced = self.progress.synced;
    }

    /// Nothing more is reported until a fresh AOF is committed, whose base holds every batch.
    fn lose(&mut self, cause: &str) {
        if let Some(mut tail) = self.tail.take() {
            // Until then a restart may read this file, but nothing depends on it any more.
            _ = tail.sync();
        }
        self.stop();
        self.progress.written = self.verified_written;
        self.progress.synced = self.verified_synced;
        self.progress.losses += 1;
        self.progress.loss = Some(cause.into());
        self.progress.rewrite_failure = self.progress.loss.clone();
    }

    fn relocate(&mut self, layout: Layout) {
        self.lose(&format!("the data directory is now {:?}", layout.directory));
        self.directory.relocate(layout);
    }

    /// An error is final.
    fn work(&mut self, now: Micros) -> Result<(), DiskError> {
        let mut needed = MIN_ROOM;
        loop {
            // Batches that met a full disk go first, and alone, so that they are the same bytes.
            if self.write(now) {
                self.take_appends();
                self.write(now);
            }
            if self.tail.as_ref().is_some_and(|tail| tail.unwritten() > 0) {
                return self.give_up_if_told();
            }
            match self.queue.pop_front() {
                None | Some(Order::Append(_)) => break,
                Some(Order::Reserve(bytes)) => {
                    needed = needed.max(bytes);
                    self.progress.reserves += 1;
                }
                Some(Order::Sync(settings)) => {
                    self.sync()?;
                    self.configure(settings);
                }
                Some(Order::Rewrite { fresh }) => self.begin_rewrite(fresh, now)?,
                Some(Order::Commit(base)) => self.commit(&base, now)?,
                Some(Order::Move(layout)) => self.relocate(layout),
                Some(Order::Stop) => self.finish(now).map(|_| self.stop())?,
                Some(Order::Close) => {
                    self.finish(now)?.unwrap_or_else(|error| log::warn!("{error}"));
                    self.is_closed = true;
                    return Ok(());
                }
            }
        }
        let age = self.progress.unsynced_since.map(|since| now.since(since).max(since.since(now)));
        let is_behind = age.is_some() || self.progress.synced < self.progress.written;
        match self.fsync {
            Fsync::Always if is_behind => self.sync()?,
            Fsync::Everysec if age.is_some_and(|age| age >= SYNC_AGE) => self.sync()?,
            _ => self.tidy(now),
        }
        self.reserve(needed);
        Ok(())
    }

    fn configure(&mut self, Settings { fsync, retention, has_timestamps }: Settings) {
        self.fsync = fsync;
        self.has_timestamps = has_timestamps;
        self.directory.retention = retention;
    }

    fn count_as_taken(&mut self, sealed: &Sealed) {
        self.taken = sealed.batch;
        self.taken_bytes.add(sealed);
    }

    /// Encodes the batches at the front of the queue.
    fn take_appends(&mut self) {
        while matches!(self.queue.front(), Some(Order::Append(_)))
            && let Some(Order::Append(sealed)) = self.queue.pop_front()
        {
            let aux_line = sealed.aux_fields.as_deref().map(record::aux_line);
            let mut records = sealed.records().peekable();
            while let Some((time, commands)) = records.next() {
                // With no tail, a fresh start has failed. The next one's base will hold these.
                if let Some(tail) = &mut self.tail {
                    if self.has_timestamps {
                        tail.push_timestamp(time);
                    }
                    let line = aux_line.as_ref().filter(|_| records.peek().is_none());
                    let line = line.map(|line| Bulk::Copied(line.as_bytes()));
                    tail.push(time, line.into_iter().chain(commands));
                }
                self.progress.unsynced_since.get_or_insert(time);
            }
            self.count_as_taken(&sealed);
        }
    }

    /// Says whether everything that has been encoded is written.
    fn write(&mut self, now: Micros) -> bool {
        if let Some(tail) = self.tail.as_mut().filter(|tail| tail.unwritten() > 0) {
            let written = tail.write(self.fsync == Fsync::Always);
            self.progress.is_stuck = written.is_err();
            if let Err(error) = written {
                self.progress.refusal = Some(error.to_string().into());
                return false;
            }
            self.last_write = now;
        }
        self.progress.consumed = self.taken_bytes;
        if self.listed_tail().is_some() {
            self.progress.written = self.taken;
            if self.progress.unsynced_since.is_none() {
                self.progress.synced = self.taken;
            }
        }
        true
    }

    /// While writes fail, the only orders that can be followed are those that end the AOF.
    fn give_up_if_told(&mut self) -> Result<(), DiskError> {
        self.sync()?;
        let is_end = |order: &Order| matches!(order, Order::Stop | Order::Close | Order::Move(_));
        let Some(end) = self.queue.iter().position(is_end) else { return Ok(()) };
        self.tail = None;
        for order in self.queue.drain(..=end).collect::<Vec<_>>() {
            match order {
                Order::Append(sealed) => self.count_as_taken(&sealed),
                Order::Reserve(_) => self.progress.reserves += 1,
                Order::Sync(settings) => self.configure(settings),
                Order::Rewrite { .. } => {}
                Order::Commit(base) => self.abandon(&base, "the AOF was stopped"),
                Order::Move(layout) => self.relocate(layout),
                Order::Stop => self.stop(),
                Order::Close => self.is_closed = true,
            }
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<(), DiskError> {
        if self.tail.as_ref().is_some_and(|tail| tail.unsynced() > 0) {
            if self.fsync == Fsync::Always {
                self.orders.publish_syncing();
            } else {
                // What has been written is acknowledged without waiting for this sync.
                self.verify();
                self.progress.is_syncing = self.tail.is_some();
                self.publish();
                (self.wake)();
            }
        }
        if let Some(tail) = self.tail.as_mut().filter(|tail| tail.unsynced() > 0) {
            let (started, bytes) = (Instant::now(), tail.unsynced());
            tail.sync()?;
            self.orders.note_sync(started, bytes);
        }
        self.progress.is_syncing = false;
        if self.listed_tail().is_some() {
            self.progress.synced = self.progress.written;
        }
        if self.tail.as_ref().is_none_or(|tail| tail.unwritten() == 0) {
            self.progress.unsynced_since = None;
        }
        Ok(())
    }

    /// Once an ordinary write has found no room, all are refused until it would.
    fn reserve(&mut self, needed: u64) {
        let Some(tail) = &mut self.tail else { return };
        if needed <= ORDINARY_WRITE {
            self.least_room = self.least_room.max(needed);
        } else if let Err(error) = tail.reserve(needed) {
            self.progress.denials += 1;
            self.progress.denied = Some((needed, error.to_string().into()));
        }
        let reserved = tail.reserve(self.least_room).inspect(|()| self.least_room = MIN_ROOM);
        self.progress.refusal = reserved.err().map(|error| error.to_string().into());
    }

    /// What is done when there is nothing to sync.
    fn tidy(&mut self, now: Micros) {
        if now.since(self.last_write) >= IDLE {
            self.seal(now);
        }
        let is_due = self.directory.retention.is_on() && now.since(self.last_prune) >= PRUNE_EVERY;
        if is_due && self.listed_tail().is_some() {
            self.last_prune = now;
            self.directory.remove_unlisted(now);
        }
    }

    fn seal(&mut self, now: Micros) {
        if let Some(tail) = self.tail.as_mut().filter(|tail| tail.needs_seal()) {
            tail.push(now, std::iter::empty());
            self.write(now);
        }
    }

    /// Leaves the tail synced, and sealed if there is room for that. The inner error says that
    /// something may be left after its end.
    fn finish(&mut self, now: Micros) -> Result<Result<(), DiskError>, DiskError> {
        self.sync()?;
        self.seal(now);
        let Some(tail) = &mut self.tail else { return Ok(Ok(())) };
        let trimmed = tail.trim();
        tail.sync().map(|()| trimmed)
    }

    fn stop(&mut self) {
        self.tail = None;
        self.least_room = MIN_ROOM;
        self.progress.written = self.taken;
        self.progress.synced = self.taken;
        self.progress.consumed = self.taken_bytes;
        self.progress.unsynced_since = None;
        self.progress.refusal = None;
        self.progress.is_stuck = false;
    }

    fn begin_rewrite(&mut self, fresh: bool, now: Micros) -> Result<(), DiskError> {
        let trimmed = self.finish(now)?;
        self.verify();
        let begun = match &mut self.tail {
            Some(tail) if tail.is_listed && !fresh => {
                tail.awaits_base_as = None;
                let trimmed = trimmed.map_err(Failure::Passing);
                match trimmed.and_then(|()| self.directory.extend(None, tail.len())) {
                    Err(Failure::Unsure(error)) => {
                        self.lose(&error.to_string());
                        return Ok(());
                    }
                    Err(Failure::Passing(error)) => Err(error.to_string()),
                    Ok(begun) => Ok(begun),
                }
            }
            _ => {
                if let Some(unlisted) = self.tail.take().filter(|tail| !tail.is_listed) {
                    self.directory.remove(unlisted.path());
                }
                self.directory.start_afresh().map_err(|error| error.to_string())
            }
        };
        match begun {
            Ok((mut tail, part)) => {
                // A listed tail is still here only if the manifest was extended.
                tail.is_listed = self.listed_tail().is_some();
                tail.awaits_base_as = Some(part);
                self.tail = Some(tail);
                self.progress.is_stuck = false;
            }
            Err(cause) => {
                self.progress.rewrite_failure = Some(cause.into());
                if self.tail.is_none() {
                    self.progress.refusal = self.progress.rewrite_failure.clone();
                }
            }
        }
        self.measure();
        Ok(())
    }

    fn commit(&mut self, base: &Base, now: Micros) -> Result<(), DiskError> {
        // The old files go, so what stands in for them must be at least as safe as they were.
        self.sync()?;
        self.verify();
        let Some(increment) = self.tail.as_mut().and_then(|tail| tail.awaits_base_as.take()) else {
            let cause = self.progress.rewrite_failure.clone().unwrap_or("it was superseded".into());
            self.abandon(base, &cause);
            return Ok(());
        };
        match self.directory.commit(base, increment) {
            Ok(()) => self.adopt_base(now),
            Err(Failure::Passing(error)) => self.abandon(base, &error.to_string()),
            Err(Failure::Unsure(error)) => {
                self.lose(&error.to_string());
                self.progress.commits += 1;
            }
        }
        Ok(())
    }

    /// The manifest now lists the new base and the tail, so every batch that was taken is safe.
    fn adopt_base(&mut self, now: Micros) {
        if let Some(tail) = self.tail.as_mut().filter(|tail| !tail.is_listed) {
            tail.is_listed = true;
            self.directory.retire_single_aof();
        }
        self.progress.written = self.taken;
        self.progress.synced = self.taken;
        self.directory.remove_unlisted(now);
        self.progress.commits += 1;
        self.progress.rewrite_failure = None;
        self.measure();
    }

    fn abandon(&mut self, base: &Base, cause: &str) {
        self.directory.remove(&base.path);
        self.progress.commits += 1;
        self.progress.rewrite_failure = Some(cause.into());
    }

    fn measure(&mut self) {
        let (base, before_tail) = self.directory.sizes();
        self.progress.base_size = base;
        self.size_before_tail = before_tail;
    }

    fn publish(&mut self) {
        self.progress.room = self.tail.as_ref().map_or(0, Tail::room);
        self.progress.size = self.size_before_tail + self.tail.as_ref().map_or(0, Tail::len);
        self.orders.publish(&self.progress);
    }
}
