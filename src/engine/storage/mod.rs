//! Keeps the data on disk: loads it, hands each turn's writes to the log, and saves snapshots.

pub(super) mod log;
pub(super) mod report;
pub(super) mod rewrite;
pub(super) mod snapshots;
mod startup;

use std::sync::Arc;

pub(super) use self::log::{Admission, admit, check_room};
pub use self::startup::open;
use super::shutdown::Stage;
use super::{Engine, replication};
use crate::clock::Timestamp;
use crate::config::Config;
use crate::persist::{Claim, ClaimError, Disk, Layout, Locks, Order, bookmark};
use crate::rdb::{FrozenDatabase, Snapshot};
use crate::resp::Error;

const SAVE_FAILED: Error = Error::fixed(
    "MISCONF The last snapshot could not be saved, so commands that may modify the data set are \
     disabled (stop-writes-on-bgsave-error option). The server's log has the cause.",
);

pub(super) struct Storage {
    pub disk: Arc<dyn Disk>,
    locks: Locks,
    pub log: log::Log,
    pub rewrites: rewrite::Rewrites,
    pub snapshots: snapshots::Snapshots,
    pub loading: startup::Loading,
}

impl Storage {
    pub fn new(disk: Arc<dyn Disk>, now: Timestamp) -> Self {
        Self {
            locks: Locks::new(disk.clone()),
            disk,
            log: Default::default(),
            rewrites: Default::default(),
            snapshots: snapshots::Snapshots::new(now),
            loading: Default::default(),
        }
    }
}

/// Keeps other servers from writing the log.
pub(super) fn claim_aof(engine: &Engine) -> Result<(), ClaimError> {
    engine.storage.locks.claim(Claim::Aof, &layout(engine))
}

/// A view of all data as it is now. Only between units, with the journal sealed.
pub(super) fn freeze(engine: &Engine) -> Snapshot {
    let databases =
        (0..).zip(engine.keyspace.databases()).filter(|(_, database)| !database.is_empty());
    let databases = databases.map(|(number, database)| FrozenDatabase::of(number, database));
    let mut aux_fields = vec![
        ("amberkv-ver", env!("CARGO_PKG_VERSION").to_owned()),
        ("ctime", engine.clock.now().seconds().to_string()),
        (crate::persist::snapshot::FROZEN_AT, engine.clock.micros().0.to_string()),
    ];
    aux_fields.extend(replication::aux_fields(engine));
    Snapshot { databases: databases.collect(), libraries: engine.scripts.libraries(), aux_fields }
}

fn layout(engine: &Engine) -> Layout {
    Layout::from(&engine.config)
}

/// Why writes are refused, if they are.
#[inline]
pub(super) fn check_writable(engine: &Engine) -> Result<(), Error> {
    if let Some(cause) = engine.storage.log.refusal() {
        return Err(log::cannot_write(cause));
    }
    let must_save = || engine.config.stop_writes_on_bgsave_error && !engine.config.save.is_empty();
    if engine.storage.snapshots.last_failed && must_save() { Err(SAVE_FAILED) } else { Ok(()) }
}

pub(super) fn configure(engine: &mut Engine, old: &Config) {
    log::configure(engine, old);
}

/// Hands the writes so far to the log. Only between units.
pub(super) fn seal(engine: &mut Engine) {
    debug_assert!(engine.depth <= 1, "a batch must not end inside a transaction or a script");
    if let Some(sealed) = engine.keyspace.effects.seal() {
        replication::take_batch(engine, &sealed);
        log::append(engine, sealed);
    }
}

pub(super) fn end_turn(engine: &mut Engine) {
    log::follow_setting(engine);
    rewrite::start_if_scheduled(engine);
    snapshots::start_if_scheduled(engine);
    seal(engine);
    log::send_deferred_orders(engine);
    log::take_progress(engine);
    log::refuse_stuck_replies(engine);
}

pub(super) fn tick(engine: &mut Engine) {
    rewrite::tick(engine);
    snapshots::tick(engine);
}

/// Why the server must stop at once, if it must.
pub fn fatal_error(engine: &Engine) -> Option<Arc<str>> {
    engine.storage.log.progress.fatal.clone()
}

/// Closes the log, waiting for the disk, and releases the replies that waited for it.
pub fn close(engine: &mut Engine) {
    let is_whole = !matches!(engine.shutdown, Stage::Stopped { is_mid_unit: true });
    if is_whole {
        seal(engine);
    }
    engine.storage.log.send(Order::Close);
    if let Some(join) = engine.storage.log.join.take() {
        join();
    }
    log::take_progress(engine);
    let aux_fields = replication::aux_fields(engine);
    // A log that BGREWRITEAOF left open while `appendonly` is off lacks the latest writes.
    let is_current = is_whole && engine.storage.log.is_on;
    if let Some(end) =
        engine.storage.log.progress.closed_at.filter(|_| is_current && !aux_fields.is_empty())
        && let Err(error) =
            bookmark::write(&*engine.storage.disk, &layout(engine), end, &aux_fields)
    {
        ::log::warn!("Replication will need a full sync after the restart: {error}");
    }
    engine.storage.locks.release();
}
