//! `maxmemory`: evicts keys while the server uses more than it may. Only a write leads to that:
//! what clients and scripts take is not counted, and has limits of its own.
//!
//! While a worker holds a frozen view or is freeing a large value, evicting a key may free nothing
//! yet, and chasing the true count would empty the database. So then each write only pays for
//! itself, and writes are refused if memory nevertheless gets well past the limit.

use super::{Engine, dispatch};
use crate::clock::Micros;
use crate::config::Eviction;
use crate::keyspace::eviction::Pool;
use crate::pages::{ceiling, memory};
use crate::resp::client_memory;
use crate::resp::error::{self, Error};

const OVER_LIMIT: Error = Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");
/// A request's bytes are copied into the value, into the batch and into the log's buffer.
const COPIES_OF_A_WRITE: usize = 3;
/// Every write needs this much below the ceiling, so that small ones are all taken or all refused.
const LEAST_ROOM: usize = 4 * 1024 * 1024;
/// How long eviction may run before clients are served again.
const SLICE_MICROS: u64 = 500;

#[derive(Default)]
pub struct MemoryLimit {
    pool: Pool,
    is_behind: bool,
    /// Whether the last attempt to make room failed.
    is_exhausted: bool,
    /// The count of changes when memory was last found to be within the limit.
    settled_at: Option<u64>,
    /// What writes have yet to pay for while memory is in flux. Negative after an overpayment.
    debt: isize,
}

impl MemoryLimit {
    /// Whether eviction ran out of time and wants another turn at once.
    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// The settings have changed.
    pub fn reconsider(&mut self) {
        self.settled_at = None;
    }
}

/// Memory that evicting a key would not free: that of clients and of scripts, and what evictions
/// themselves fill on their way to the log.
pub fn not_counted(engine: &Engine) -> usize {
    let log =
        engine.storage.log.backlog() as usize + engine.keyspace.effects.propagation.unsealed();
    log + client_memory() + engine.scripts.allocated()
}

#[inline(never)]
fn excess(engine: &Engine) -> usize {
    let config = &engine.config;
    let is_exempt =
        config.maxmemory == 0 || engine.replication.is_replica() && config.replica_ignore_maxmemory;
    match memory::used().saturating_sub(config.maxmemory) {
        over @ 1.. if !is_exempt => over.saturating_sub(not_counted(engine)),
        _ => 0,
    }
}

/// Why a command that takes memory, with a request of this length, may not run.
#[inline]
pub fn check(engine: &Engine, bytes: usize) -> Result<(), Error> {
    if engine.memory_limit.is_exhausted && excess(engine) > 0 {
        return Err(OVER_LIMIT);
    }
    check_ceiling(bytes)
}

/// The part of `check` that holds whatever `maxmemory` says.
#[inline]
pub fn check_ceiling(bytes: usize) -> Result<(), Error> {
    if ceiling::can_spare(room_for(bytes)) { Ok(()) } else { Err(error::NO_MEMORY) }
}

/// The memory that must be free for a write with a request of this length.
#[inline]
pub fn room_for(bytes: usize) -> usize {
    bytes.saturating_mul(COPIES_OF_A_WRITE).max(LEAST_ROOM)
}

/// Called before each request while there is a limit, with the bytes that it may store. Evicts
/// for a bounded time.
pub fn make_room(engine: &mut Engine, incoming: usize) {
    let changes = engine.keyspace.effects.counts.changes;
    if incoming == 0 && engine.memory_limit.settled_at == Some(changes) {
        return;
    }
    engine.memory_limit.is_behind = false;
    let has_room = if excess(engine) == 0 {
        engine.memory_limit.debt = 0;
        true
    } else if engine.config.maxmemory_policy == Eviction::Never {
        false
    } else {
        engine.memory_limit.debt += incoming as isize;
        // Writes are held back or refused in any case while keys may not be deleted.
        !dispatch::may_delete(engine) || dispatch::in_background(engine, evict)
    };
    let changes = engine.keyspace.effects.counts.changes;
    engine.memory_limit.settled_at = (excess(engine) == 0).then_some(changes);
    engine.memory_limit.is_exhausted = !has_room;
}

fn evict(engine: &mut Engine) -> bool {
    let deadline = Micros(engine.clock.read().0 + SLICE_MICROS);
    let (policy, samples) = (engine.config.maxmemory_policy, engine.config.maxmemory_samples);
    loop {
        let (excess, is_in_flux) = (
            excess(engine),
            !engine.workers.are_idle() || !engine.keyspace.effects.garbage.is_empty(),
        );
        let limit = &mut engine.memory_limit;
        if !is_in_flux {
            limit.debt = 0;
        }
        if excess == 0 || is_in_flux && limit.debt <= 0 {
            return limit.debt < 0 && limit.debt.unsigned_abs() >= excess
                || excess <= engine.config.maxmemory / 4;
        }
        if engine.clock.read() > deadline {
            limit.is_behind = true;
            return true;
        }
        let Some(freed) = limit.pool.evict(&mut engine.keyspace, policy, samples) else {
            return false;
        };
        limit.debt -= freed as isize;
    }
}

/// Called in each turn, between units.
pub fn catch_up(engine: &mut Engine) {
    if engine.config.maxmemory != 0 || engine.memory_limit.is_behind {
        make_room(engine, 0);
    }
}
