//! The loop's side of the AOF: whether it is on, which writes may run, and which replies may go out.
//!
//! While it is on, no batch is released before the AOF holds it as `appendfsync` promises, and
//! none at all before the AOF has a base. The disk can fail it in four ways: a *denial* is of one
//! write that is too large, a *refusal* is of all writes, the writer is *stuck* on a write that has
//! already run, and after a *loss* the files cannot be trusted, so new ones are made.

mod report;
mod rewrites;
#[cfg(test)]
mod tests;
mod writer;

use std::sync::Arc;
use std::time::Duration;

pub use self::report::{report, sync_times};
use self::rewrites::Rewrites;
use self::writer::Writer;
use crate::clock::{Clock, Micros};
use crate::config::{Config, Fsync};
use crate::keyspace::{Batch, Effects, Sealed};
use crate::persist::Settings;
use crate::persist::{AofHandle, Claim, ClaimError, Layout, Locks, Meter, Order, Progress};
use crate::rdb::Snapshot;
use crate::resp::Error;
use crate::workers::{Join, Workers};

/// How long a reply waits for a write that the disk will not take, before it becomes an error.
const MAX_STUCK: Duration = Duration::from_secs(1);
/// How often the writer may give up its files, with no new base, before writes are refused.
const MAX_LOSSES: u32 = 3;

#[derive(Clone, Debug, PartialEq)]
enum State {
    Off,
    /// `appendonly` has just been set. Replies already wait, and it starts when the turn ends.
    Requested,
    /// Batches go to the writer, but are of no use until the base is committed.
    Starting,
    /// The base could not be written. Writes are refused until a later try succeeds.
    Refusing(Arc<str>),
    Complete,
    /// It takes this turn's batch as its last.
    Stopping,
}

pub struct Aof {
    state: State,
    clock: Clock,
    writer: Writer,
    join: Option<Join>,
    rewrites: Rewrites,
    /// The last batch that the first base holds.
    base: Batch,
    /// How often the files have been lost since they last got a base.
    losses: u32,
    /// Since when writes that have run cannot be made safe.
    stuck_since: Option<Micros>,
    must_sync: bool,
    version: u64,
}

#[cold]
fn cannot_write(cause: &str) -> Error {
    Error::new(format!("MISCONF Errors writing to the AOF file: {cause}"))
}

impl Aof {
    pub fn new(clock: Clock, locks: Locks, workers: &Workers) -> Self {
        Self {
            state: State::Off,
            clock,
            writer: Writer::default(),
            join: None,
            rewrites: Rewrites::new(locks, workers),
            base: Batch(0),
            losses: 0,
            stuck_since: None,
            must_sync: false,
            version: 0,
        }
    }

    /// Takes the writer, once the data is loaded. If that came from the AOF, it `is_on` at once.
    pub fn attach(&mut self, handle: AofHandle, join: Join, is_on: bool, effects: &mut Effects) {
        self.writer.handle = Some(handle);
        self.join = Some(join);
        if is_on {
            self.enter(State::Complete, effects);
        }
    }

    /// The keyspace stamps and propagates writes as the state needs.
    fn enter(&mut self, state: State, effects: &mut Effects) {
        let was_on = self.is_on();
        self.state = state;
        self.version += 1;
        effects.unsynced.enabled = self.state != State::Off;
        if self.is_on() != was_on {
            effects.propagation.feed_aof(self.is_on());
        }
    }

    /// Whether batches go to the writer.
    pub fn is_on(&self) -> bool {
        !matches!(self.state, State::Off | State::Requested)
    }

    pub fn lacks_base(&self) -> bool {
        matches!(self.state, State::Starting | State::Refusing(_))
    }

    /// Whether the AOF holds all the data.
    pub fn is_complete(&self) -> bool {
        self.state == State::Complete
    }

    /// Whether a batch that is handed over now will be safe before long.
    pub fn takes_writes(&self) -> bool {
        !self.lacks_base() && self.refusal().is_none()
    }

    /// Why nothing can be written for now.
    #[inline(always)]
    pub fn refusal(&self) -> Option<&str> {
        match &self.state {
            State::Off | State::Requested => None,
            State::Refusing(cause) => self.writer.progress.refusal.as_deref().or(Some(cause)),
            _ => self.writer.progress.refusal.as_deref(),
        }
    }

    /// Why the server must stop at once, if it must.
    pub fn fatal_error(&self) -> Option<Arc<str>> {
        self.writer.progress.fatal.clone()
    }

    /// The last batch that would survive a power cut, if the AOF is complete.
    pub fn synced(&self) -> Option<Batch> {
        self.is_complete().then(|| self.writer.progress.synced.max(self.base))
    }

    /// Bytes that are queued for the disk.
    pub fn buffered(&self) -> usize {
        self.writer.buffered() as usize
    }

    /// Of those, the bytes that take memory of their own.
    pub fn buffered_copies(&self) -> usize {
        self.writer.buffered_copies() as usize
    }

    pub fn is_idle(&self) -> bool {
        self.buffered() == 0 && !self.writer.progress.is_syncing
    }

    /// Changes whenever a write that had to wait might get another answer.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Whether a write of `bytes` must wait for the disk. If room is short, asks for more.
    #[inline(always)]
    pub fn must_wait(&mut self, effects: &Effects, bytes: usize) -> bool {
        self.is_on()
            && self.refusal().is_none()
            && self.writer.must_wait(effects.propagation.unsealed(), bytes, self.clock.micros())
    }

    /// Refuses every write while nothing can be written.
    #[inline(always)]
    pub fn check_writable(&self) -> Result<(), Error> {
        let Some(cause) = self.refusal() else { return Ok(()) };
        Err(cannot_write(cause))
    }

    /// Also refuses a write of `bytes` that the disk has no room for.
    #[inline(always)]
    pub fn check_room(&self, effects: &Effects, bytes: usize) -> Result<(), Error> {
        self.check_writable()?;
        let bytes = effects.propagation.unsealed() + bytes;
        let denial = self.is_on().then(|| self.writer.denial(bytes, self.clock.micros()));
        if let Some(Some(cause)) = denial { Err(cannot_write(cause)) } else { Ok(()) }
    }

    /// Keeps other servers from writing these files.
    pub fn claim(&self, config: &Config) -> Result<(), ClaimError> {
        self.rewrites.locks.claim(Claim::Aof, &Layout::from(config))
    }

    pub fn locks(&self) -> &Locks {
        &self.rewrites.locks
    }

    /// Takes a `CONFIG SET`, which may be part of a transaction that has written already.
    pub fn configure(&mut self, old: &Config, new: &Config, in_exec: bool, effects: &mut Effects) {
        if Settings::from(old) != Settings::from(new) {
            if old.appendfsync == Fsync::Always && effects.has_unsealed() {
                self.writer.promised = effects.unsynced.open();
            }
            self.must_sync = true;
        }
        if old.dir != new.dir {
            self.relocate(new, effects);
        }
        if new.appendonly && !self.is_on() {
            // From here on replies wait for the base, starting with this command's own.
            self.enter(State::Requested, effects);
            effects.unsynced.await_open_batch();
            if in_exec {
                // The transaction's earlier writes have no stamps, and must not show without the rest.
                effects.unsynced.write_everything();
            }
        }
    }

    /// Has a new AOF made in another directory. The command's own reply waits for its base.
    fn relocate(&mut self, config: &Config, effects: &mut Effects) {
        self.writer.send(Order::Move(config.into()));
        self.losses = 0;
        self.stuck_since = None;
        if self.lacks_base() {
            self.enter(State::Starting, effects);
        }
        if self.is_on() {
            effects.unsynced.await_open_batch();
        }
    }

    /// Starts or stops as `appendonly` says. Between units, before the turn's batch is sealed.
    pub fn apply_appendonly(&mut self, appendonly: bool, effects: &mut Effects) {
        if appendonly && !self.is_on() {
            // The writer may still have the files of a BGREWRITEAOF open, which lack the latest writes.
            self.writer.send(Order::Stop);
            self.start_afresh(effects);
        } else if !appendonly && self.state != State::Off {
            // A last batch, even an empty one, is what releases the replies that still wait.
            self.enter(State::Stopping, effects);
            effects.unsynced.await_open_batch();
            effects.unsynced.take_shown(); // The next command's reply need not wait for it.
        }
    }

    /// Gives up the files for a new base. That rewrite must start before the next write.
    pub fn start_afresh(&mut self, effects: &mut Effects) {
        self.enter(State::Starting, effects);
        self.rewrites.restart();
    }

    pub fn append(&mut self, sealed: Sealed, fsync: Fsync) {
        if self.is_on() {
            self.writer.append(sealed, fsync);
        }
    }

    /// Has everything so far synced when the turn ends, whatever `appendfsync` says.
    pub fn ask_for_sync(&mut self) {
        self.must_sync = true;
    }

    /// Sends the orders that must follow the turn's batch.
    pub fn end_turn(&mut self, config: &Config, effects: &mut Effects) {
        if self.state == State::Stopping {
            self.writer.send(Order::Stop);
            self.enter(State::Off, effects);
            self.rewrites.running = None;
            log::info!("The AOF is off");
        }
        if std::mem::take(&mut self.must_sync) {
            self.writer.send(Order::Sync(config.into()));
        }
    }

    /// Learns what the threads have done, and releases the batches that are now safe. Says whether
    /// more has been synced, or a rewrite committed.
    pub fn take_progress(&mut self, fsync: Fsync, effects: &mut Effects) -> bool {
        if let Some(cause) = self.rewrites.take_written(&self.writer) {
            self.end_rewrite(Some(cause), effects);
        }
        let Some(old) = self.writer.refresh(fsync, self.clock.micros()) else { return false };
        let new = &self.writer.progress;
        let for_admission =
            |it: &Progress| (it.synced, it.consumed, it.room, it.reserves, it.refusal.is_some());
        self.version += u64::from(for_admission(new) != for_admission(&old));
        let has_synced = (new.synced, new.commits) != (old.synced, old.commits);
        if new.losses != old.losses {
            self.recover_from_loss(effects);
        }
        let Progress { commits, rewrite_failure, .. } = &self.writer.progress;
        if self.rewrites.running.as_ref().is_some_and(|running| running.commit == Some(*commits)) {
            self.end_rewrite(rewrite_failure.clone(), effects);
        }
        let base = if self.is_complete() { self.base } else { Batch(0) };
        effects.unsynced.store(self.writer.releasable(fsync, self.lacks_base()).max(base));
        has_synced
    }

    /// A write that has run may find the disk full after all. It stays in memory, and is written
    /// once there is room. After `MAX_STUCK`, the replies that wait for it get this error.
    pub fn error_for_stuck_replies(&mut self) -> Option<Error> {
        let now = self.clock.micros();
        let is_stuck =
            self.refusal().is_some() && (self.writer.progress.is_stuck || self.lacks_base());
        self.stuck_since = is_stuck.then(|| self.stuck_since.unwrap_or(now));
        let cause =
            self.stuck_since.filter(|since| now.since(*since) >= MAX_STUCK).and(self.refusal())?;
        const UNSAFE: &str = "The command has run, but what it wrote or read is not on disk";
        Some(cannot_write(&format!("{cause}. {UNSAFE}")))
    }

    pub fn reset_stats(&mut self) {
        self.rewrites.reset_stats();
        self.writer.delays = 0;
    }

    /// How far the running rewrite is.
    pub fn rewriting(&self) -> Option<&Meter> {
        self.rewrites.running.as_ref().map(|running| &running.meter)
    }

    pub fn schedule_rewrite(&mut self) {
        self.rewrites.is_scheduled = true;
    }

    pub fn is_rewrite_due(&self) -> bool {
        self.rewrites.is_scheduled && self.rewriting().is_none() && self.state != State::Stopping
    }

    /// `view` holds every batch that has been sealed, and no other write.
    pub fn start_rewrite(&mut self, view: Snapshot, config: &Config, effects: &Effects) {
        self.writer.send(Order::Rewrite { fresh: !self.is_complete() });
        self.rewrites.start(view, config, self.clock.micros());
        if self.lacks_base() {
            self.base = Batch(effects.unsynced.open().0 - 1);
        }
    }

    fn end_rewrite(&mut self, failure: Option<Arc<str>>, effects: &mut Effects) {
        // Writes are refused while there is no base, so then there is no backing off.
        self.rewrites.end(failure.is_some(), self.lacks_base(), self.clock.now());
        if let Some(cause) = &failure {
            log::warn!("The AOF could not be rewritten: {cause}");
        } else {
            log::info!("The AOF has a new base of {} bytes", self.writer.progress.base_size);
            self.losses = 0;
        }
        if self.lacks_base() {
            self.enter(failure.map_or(State::Complete, State::Refusing), effects);
        } else if !self.is_on() {
            self.writer.send(Order::Stop);
        }
    }

    /// The writer has given the files up. The data is all in memory, so new ones can be made of it.
    fn recover_from_loss(&mut self, effects: &mut Effects) {
        let cause = self.writer.progress.loss.clone().unwrap_or_default();
        self.losses += 1;
        if self.is_complete() {
            self.enter(State::Starting, effects);
        }
        if self.is_on() && self.losses < MAX_LOSSES {
            log::warn!("Writing a new AOF, for which writes wait: {cause}");
            self.rewrites.restart();
        } else if self.is_on() || self.rewriting().is_some() {
            self.end_rewrite(Some(cause), effects);
        }
    }

    /// Ten times a second: schedules a rewrite if there is no base, or the AOF has grown enough.
    pub fn tick(&mut self, config: &Config, is_shutting_down: bool) {
        let (size, base) = (self.writer.progress.size, self.writer.progress.base_size.max(1));
        let growth = size.saturating_sub(base).saturating_mul(100) / base;
        let has_grown = size > config.auto_aof_rewrite_min_size
            && (1..=growth).contains(&config.auto_aof_rewrite_percentage);
        if self.lacks_base() || self.is_on() && has_grown && !is_shutting_down {
            self.rewrites.schedule_automatic(self.clock.now());
        }
    }

    /// Has the writer check that its files are still there, for `is_safe_to_close`.
    pub fn check_files(&mut self) {
        self.writer.reserve(0);
    }

    /// Whether closing now would keep all that was acknowledged. Absent while that is not known.
    pub fn is_safe_to_close(&self) -> Option<bool> {
        let is_settled = self.writer.has_answered_reserves() && !self.lacks_base();
        (is_settled || !self.is_on() || self.refusal().is_some()).then(|| !self.lacks_base())
    }

    /// Waits for the writer to finish.
    pub fn close(&mut self, fsync: Fsync, effects: &mut Effects) {
        self.writer.send(Order::Close);
        self.join.take().into_iter().for_each(|join| join());
        self.take_progress(fsync, effects);
    }

    /// For a simulation that shows what would happen without `error_for_stuck_replies`.
    #[cfg(test)]
    pub fn forget_being_stuck(&mut self) {
        self.stuck_since = None;
    }
}
