//! Keeps the data on disk: loads it, hands each turn's writes to the log, and saves snapshots.

pub(super) mod report;
mod startup;

use std::sync::Arc;

pub use self::startup::open;
use super::{Engine, replication, shutdown, waiting};
use crate::clock::Clock;
use crate::persist::{Layout, Locks, bookmark};
use crate::rdb::{FrozenDatabase, Snapshot};
use crate::resp::Error;
use crate::services::aof::Aof;
use crate::services::snapshots::{Snapshots, Waiter};
use crate::workers::Workers;

pub const SAVE_FAILED: Error = Error::fixed("ERR The snapshot could not be saved. Check logs.");

pub struct Storage {
    locks: Locks,
    pub log: Aof,
    pub snapshots: Snapshots,
    pub(super) loading: startup::Loading,
}

impl Storage {
    pub fn new(locks: Locks, clock: &Clock, workers: &Workers) -> Self {
        let log = Aof::new(clock.clone(), locks.clone(), workers);
        Self {
            snapshots: Snapshots::new(clock.clone(), locks.clone(), workers),
            log,
            locks,
            loading: Default::default(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Admission {
    Open,
    Behind,
}

pub fn admit(engine: &mut Engine, bytes: usize) -> Admission {
    if engine.storage.log.must_wait(&engine.keyspace.effects, bytes) {
        Admission::Behind
    } else {
        Admission::Open
    }
}

pub fn check_room(engine: &Engine, bytes: usize) -> Result<(), Error> {
    engine.storage.log.check_room(&engine.keyspace.effects, bytes)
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
    engine.storage.log.check_writable().and(engine.storage.snapshots.check_writable(&engine.config))
}

/// Hands the writes so far to the log. Only between units.
pub(super) fn seal(engine: &mut Engine) {
    debug_assert!(engine.depth <= 1, "a batch must not end inside a transaction or a script");
    if let Some(sealed) = engine.keyspace.effects.seal() {
        replication::take_batch(engine, &sealed);
        engine.storage.log.append(sealed, engine.config.appendfsync);
    }
}

pub(super) fn rewrite(engine: &mut Engine) {
    seal(engine);
    engine.keyspace.effects.propagation.forget_selection();
    let view = freeze(engine);
    engine.storage.log.start_rewrite(view, &engine.config, &engine.keyspace.effects);
}

pub(super) fn save_if_due(engine: &mut Engine) {
    if engine.storage.snapshots.is_due() {
        seal(engine);
        let (since, view) = (engine.clock.read(), freeze(engine));
        engine.storage.snapshots.start(
            view,
            since,
            engine.keyspace.effects.counts.changes,
            &engine.config,
        );
    }
}

pub(super) fn take_progress(engine: &mut Engine) {
    let (released, revision) =
        (engine.keyspace.effects.unsynced.released(), engine.storage.log.revision());
    if engine.storage.log.take_progress(engine.config.appendfsync, &mut engine.keyspace.effects) {
        waiting::check_conditions(engine);
    }
    if engine.keyspace.effects.unsynced.released() > released {
        engine.clients.slots.flush_held();
    }
    if engine.storage.log.revision() != revision {
        waiting::retry_all(engine);
    }
    let Some((waiters, is_saved)) = engine.storage.snapshots.take_finished() else { return };
    for waiter in waiters {
        match waiter {
            Waiter::Save(id) if is_saved => waiting::resume_with_ok(engine, id),
            Waiter::Save(id) => _ = waiting::resume(engine, id, |_, _| Err(SAVE_FAILED)),
            Waiter::Flush(id) => engine.clients.slots.flush_soon(id),
            Waiter::Shutdown if engine.storage.snapshots.is_busy() => {}
            Waiter::Shutdown => {
                let askers = engine.shutdown.saved(is_saved || engine.storage.log.is_complete());
                shutdown::tell(engine, askers);
            }
        }
    }
}

pub(super) fn end_turn(engine: &mut Engine) {
    engine.storage.log.follow_setting(engine.config.appendonly, &mut engine.keyspace.effects);
    if engine.storage.log.is_rewrite_due() {
        rewrite(engine);
    }
    save_if_due(engine);
    seal(engine);
    engine.storage.log.end_turn(&engine.config, &mut engine.keyspace.effects);
    take_progress(engine);
    if let Some(error) = engine.storage.log.error_for_stuck_replies() {
        engine.clients.refuse_held_replies(engine.keyspace.effects.unsynced.released(), &error);
    }
}

pub(super) fn tick(engine: &mut Engine) {
    engine.storage.log.tick(&engine.config, engine.shutdown.has_begun());
    if !engine.shutdown.has_begun() {
        engine
            .storage
            .snapshots
            .follow_rules(&engine.config, engine.keyspace.effects.counts.changes);
    }
}

/// Why the server must stop at once, if it must.
pub fn fatal_error(engine: &Engine) -> Option<Arc<str>> {
    engine.storage.log.fatal_error()
}

/// Closes the AOF, waiting for the disk, and releases the replies that waited for it.
pub fn close(engine: &mut Engine) {
    let is_whole = engine.shutdown.stage() != shutdown::Stage::CutShort;
    if is_whole {
        seal(engine);
    }
    let end = engine.storage.log.close(engine.config.appendfsync, &mut engine.keyspace.effects);
    engine.clients.slots.flush_held();
    let aux_fields = replication::aux_fields(engine);
    if let Some(end) = end.filter(|_| is_whole && !aux_fields.is_empty())
        && let Err(error) =
            bookmark::write(&**engine.storage.locks.disk(), &layout(engine), end, &aux_fields)
    {
        ::log::warn!("Replication will need a full sync after the restart: {error}");
    }
    engine.storage.locks.release();
}
