//! The loop's side of the log: which writes may run, and which replies may go out.

use std::sync::Arc;
use std::time::Duration;

use super::super::{Engine, waiting};
use super::rewrite;
use crate::clock::Micros;
use crate::config::{Config, Fsync};
use crate::keyspace::{Batch, Sealed};
use crate::persist::{AofHandle, Figures, Order, Progress};
use crate::resp::Error;

/// Writers wait while this many bytes are queued for the disk.
const MAX_BACKLOG: u64 = 32 * 1024 * 1024;
/// Under `everysec`, writers wait while an older write than this is not synced.
const MAX_UNSYNCED_AGE: Duration = Duration::from_secs(1);
/// Room that a write needs beyond its request, for headers and for what it may add to it.
const MARGIN: u64 = 16 * 1024;
/// For how long a write is refused without asking the disk again, after one as large found no room.
const DENIAL_LASTS: Duration = Duration::from_millis(200);
/// How long a reply waits for a write that the disk will not take, before it becomes an error.
const MAX_STUCK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Admission {
    Open,
    /// The write must wait for the disk.
    Behind,
}

#[derive(Default)]
pub struct Log {
    pub(super) handle: Option<AofHandle>,
    pub(super) join: Option<Box<dyn FnOnce()>>,
    pub progress: Progress,
    /// Whether batches go to the writer. It follows `appendonly` between units.
    pub is_on: bool,
    /// Set from a fresh start until its base is committed.
    pub(super) lacks_base: bool,
    /// Why that base could not be written.
    pub(super) base_failure: Option<Arc<str>>,
    /// The last batch that was sent, and the bytes of commands up to it.
    sent: (Batch, u64),
    /// The last batch that the first base holds.
    base: Batch,
    /// Batches up to this one were promised a sync, whatever `appendfsync` says now.
    pub(super) promised: Batch,
    reserves_ordered: u64,
    /// When the writer last found a write too large for the disk.
    denied_at: Micros,
    /// Since when writes that have run cannot be made safe.
    pub(in crate::engine) stuck_since: Option<Micros>,
    is_overdue: bool,
    has_new_settings: bool,
    /// Whether `WAITAOF` is waiting for a sync.
    pub wants_sync: bool,
    /// How often writers have had to wait for a late sync.
    pub delays: u64,
}

impl Log {
    pub(super) fn send(&self, order: Order) {
        if let Some(handle) = &self.handle {
            handle.send(order);
        }
    }

    #[inline]
    pub fn refusal(&self) -> Option<&str> {
        self.progress.refusal.as_deref().or(self.base_failure.as_deref()).filter(|_| self.is_on)
    }

    #[inline]
    pub fn is_refusing(&self) -> bool {
        self.refusal().is_some()
    }

    pub fn lacks_base(&self) -> bool {
        self.is_on && self.lacks_base
    }

    /// Whether the log holds all the data.
    pub fn is_complete(&self) -> bool {
        self.is_on && !self.lacks_base
    }

    pub fn has_synced(&self, batch: Batch) -> bool {
        self.is_complete() && self.progress.synced.max(self.base) >= batch
    }

    /// The last batch that replies may show. Without `always`, a reply waits until the kernel has
    /// its write, so that only a crash of the machine loses it. As in Redis, it does not wait
    /// behind a sync, unless the write is known not to follow that sync.
    fn releasable(&self, fsync: Fsync) -> Batch {
        let progress = &self.progress;
        let will_write = !progress.is_stuck && progress.fatal.is_none() && !self.lacks_base;
        let skips_sync = progress.is_syncing && fsync != Fsync::Always && !self.is_overdue;
        let batch = if progress.synced < self.promised {
            progress.synced
        } else if skips_sync && will_write {
            self.sent.0
        } else {
            progress.written
        };
        if self.is_complete() { batch.max(self.base) } else { batch }
    }

    /// Bytes that are queued for the disk.
    pub fn backlog(&self) -> u64 {
        self.sent.1 - self.progress.consumed
    }

    /// Has the writer look at the files, and report even if nothing has been written.
    pub fn ask_for_report(&mut self) {
        self.reserve(0);
    }

    pub fn has_reported(&self) -> bool {
        self.reserves_ordered == self.progress.reserves
    }

    fn reserve(&mut self, bytes: u64) {
        self.reserves_ordered += 1;
        self.send(Order::Reserve(bytes));
    }

    /// Why there is no room for this many more bytes, if that has just been found.
    #[inline]
    fn denial(&self, bytes: u64, now: Micros) -> Option<&str> {
        let (denied, cause) = self.progress.denied.as_ref()?;
        (bytes >= *denied && self.is_on && now.since(self.denied_at) < DENIAL_LASTS)
            .then_some(cause)
    }

    pub fn figures(&self) -> Figures {
        self.handle.as_ref().map(AofHandle::figures).unwrap_or_default()
    }
}

/// Whether a write of `bytes` may run now. One that there is no room for waits while room is
/// sought, and is then refused if none was found.
#[inline]
pub fn admit(engine: &mut Engine, bytes: usize) -> Admission {
    let log = &mut engine.storage.log;
    if !log.is_on || log.is_refusing() {
        return Admission::Open;
    }
    let unsealed = engine.keyspace.effects.propagation.unsealed() as u64;
    let (backlog, needed) = (log.backlog() + unsealed, bytes as u64 + MARGIN);
    if backlog > MAX_BACKLOG || log.is_overdue {
        return Admission::Behind;
    }
    if backlog + needed <= log.progress.room
        || log.denial(unsealed + needed, engine.clock.micros()).is_some()
    {
        return Admission::Open;
    }
    if log.has_reported() {
        log.reserve(unsealed + needed);
    }
    Admission::Behind
}

/// Refuses a write of `bytes` that the disk has no room for.
#[inline]
pub fn check_room(engine: &Engine, bytes: usize) -> Result<(), Error> {
    let (log, unsealed) = (&engine.storage.log, engine.keyspace.effects.propagation.unsealed());
    let needed = (unsealed + bytes) as u64 + MARGIN;
    let cause = log.refusal().or_else(|| log.denial(needed, engine.clock.micros()));
    cause.map_or(Ok(()), |cause| Err(cannot_write(cause)))
}

#[cold]
pub(super) fn cannot_write(cause: &str) -> Error {
    Error::new(format!("MISCONF Errors writing to the AOF file: {cause}"))
}

/// A write that has run may find the disk full after all. It stays in memory, and is written once
/// there is room. Until then nothing can show it, so the replies that would are errors.
pub(super) fn refuse_stuck_replies(engine: &mut Engine) {
    let (log, now) = (&mut engine.storage.log, engine.clock.micros());
    let is_stuck = log.is_refusing() && (log.progress.is_stuck || log.lacks_base);
    log.stuck_since = is_stuck.then(|| log.stuck_since.unwrap_or(now));
    if log.stuck_since.is_some_and(|since| now.since(since) >= MAX_STUCK) {
        let cause = log.refusal().unwrap_or_default();
        let cause =
            format!("{cause}. The command has run, but what it wrote or read is not on disk");
        engine.clients.refuse_held_replies(
            engine.keyspace.effects.unsynced.released(),
            &cannot_write(&cause),
        );
    }
}

pub(super) fn append(engine: &mut Engine, sealed: Sealed) {
    let log = &mut engine.storage.log;
    if log.is_on {
        log.sent = (sealed.batch, log.sent.1 + sealed.size());
        if engine.config.appendfsync == Fsync::Always {
            log.promised = sealed.batch;
        }
        log.send(Order::Append(sealed));
    }
}

/// Learns what the writer has done, and lets go whatever waited for that.
pub fn take_progress(engine: &mut Engine) {
    let log = &mut engine.storage.log;
    let Some(new) = log.handle.as_ref().map(AofHandle::progress) else { return };
    let old = std::mem::replace(&mut log.progress, new.clone());
    match (&old.refusal, &new.refusal) {
        (None, Some(cause)) => log::warn!("Refusing writes until the log can be written: {cause}"),
        (Some(_), None) => log::warn!("The log can be written again"),
        _ => {}
    }
    let is_late = |since| engine.clock.micros().since(since) > MAX_UNSYNCED_AGE;
    let is_overdue =
        engine.config.appendfsync == Fsync::Everysec && new.unsynced_since.is_some_and(is_late);
    log.delays += u64::from(is_overdue && !log.is_overdue);
    log.is_overdue = is_overdue;
    if new.denials != old.denials {
        log.denied_at = engine.clock.micros();
    }
    if new.losses != old.losses {
        rewrite::recover_from_loss(engine);
    }
    if new.commits != old.commits {
        rewrite::committed(engine);
    }
    let log = &engine.storage.log;
    let released = log.releasable(engine.config.appendfsync);
    if released > engine.keyspace.effects.unsynced.released() {
        engine.keyspace.effects.unsynced.release(released);
        engine.clients.slots.flush_held();
    }

    if (new.synced, new.commits) != (old.synced, old.commits) {
        waiting::check_conditions(engine);
    }
    let state = |p: &Progress| (p.synced, p.consumed, p.room, p.reserves, p.refusal.is_some());
    if state(&new) != state(&old) {
        waiting::retry_all(engine);
    }
}

pub(super) fn configure(engine: &mut Engine, old: &Config) {
    let (config, effects) = (&engine.config, &mut engine.keyspace.effects);
    if (config.appendfsync, config.into())
        != (old.appendfsync, crate::persist::history::Retention::from(old))
    {
        if old.appendfsync == Fsync::Always && effects.has_unsealed() {
            engine.storage.log.promised = effects.unsynced.open();
        }
        engine.storage.log.has_new_settings = true;
    }
    if config.appendonly && !engine.storage.log.is_on {
        // From here on replies wait for the new log's base, starting with this command's own.
        effects.unsynced.enabled = true;
        effects.unsynced.await_open_batch();
        if engine.depth > 1 {
            // The transaction's earlier writes have no stamps, and must not show without the rest.
            effects.unsynced.write_everything();
        }
    }
}

/// Sends the orders that must follow this turn's batch, since they sync it. The journal is sealed.
pub(super) fn send_deferred_orders(engine: &mut Engine) {
    let (log, config) = (&mut engine.storage.log, &engine.config);
    if std::mem::take(&mut log.has_new_settings) | std::mem::take(&mut log.wants_sync) {
        log.send(Order::Sync(config.appendfsync, config.into()));
    }
}

/// Turns the log on or off, if `appendonly` has changed. Only between units.
pub(super) fn follow_setting(engine: &mut Engine) {
    let is_wanted = engine.config.appendonly;
    if is_wanted == engine.storage.log.is_on
        && is_wanted == engine.keyspace.effects.unsynced.enabled
    {
        return;
    }
    if is_wanted {
        return start_afresh(engine);
    }
    // What has been promised is still written, and then released when the writer stops.
    engine.storage.log.is_on = true;
    engine.keyspace.effects.unsynced.await_open_batch();
    engine.keyspace.effects.unsynced.take_shown();
    super::seal(engine);
    engine.storage.log.send(Order::Stop);
    set_on(engine, false);
    rewrite::cancel(engine);
    log::info!("The log is off");
}

/// Starts a log from the data that is in memory. No write is acknowledged until its base is safe.
pub fn start_afresh(engine: &mut Engine) {
    if !engine.storage.log.is_on {
        // The writer may still have the log of a BGREWRITEAOF open, which lacks the latest writes.
        engine.storage.log.send(Order::Stop);
    }
    set_on(engine, true);
    engine.storage.log.lacks_base = true;
    rewrite::start(engine);
    engine.storage.log.base = Batch(engine.keyspace.effects.unsynced.open().0 - 1);
}

pub(super) fn set_on(engine: &mut Engine, is_on: bool) {
    let (log, effects) = (&mut engine.storage.log, &mut engine.keyspace.effects);
    (log.is_on, log.base_failure) = (is_on, None);
    (effects.unsynced.enabled, effects.propagation.enabled) =
        (is_on, is_on || effects.propagation.relays);
    effects.propagation.forget_selection();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_goes_ahead_of_a_sync_only_if_its_write_will_follow() {
        let syncing = Progress { written: Batch(1), is_syncing: true, ..Progress::default() };
        let stuck = Progress { is_stuck: true, ..syncing.clone() };
        let failed = Progress { fatal: Some("I/O error".into()), ..syncing.clone() };
        for (progress, expected) in [(syncing, Batch(2)), (stuck, Batch(1)), (failed, Batch(1))] {
            let log = Log { progress, is_on: true, sent: (Batch(2), 0), ..Log::default() };
            assert_eq!(log.releasable(Fsync::Everysec), expected);
            assert_eq!(log.releasable(Fsync::No), expected);
        }
    }
}
