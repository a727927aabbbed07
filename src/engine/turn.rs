//! What the engine does in each turn of the loop, besides running requests.

use std::time::Duration;

use super::{Engine, Host, blocking, dispatch, memory_limit, migration};
use super::{replication, shutdown, storage, waiting, workers};
use crate::clock::{Micros, Timestamp};
use crate::keyspace;

/// How often periodic work is done.
const TICK_MILLIS: i64 = 100;
const TICKS_PER_SECOND: u64 = 10;
/// How long background expiry may run before clients are looked at again.
const EXPIRY_SLICE_MICROS: u64 = 500;

#[derive(Default)]
pub struct Schedule {
    next_tick: Timestamp,
    ticks: u64,
    expiry_is_behind: bool,
    /// Set by `DEBUG SET-ACTIVE-EXPIRE 0`.
    pub expiry_is_suspended: bool,
    /// Values that have been handed to a worker to free.
    pub being_freed: usize,
}

/// Call after waiting for events and before reading from connections.
pub fn begin(engine: &mut Engine) {
    engine.clock.synchronize();
    engine.clock.read();
    if engine.interlude.is_none() {
        storage::take_progress(engine);
        engine.reclaim.take_purge();
        workers::complete(engine);
        waiting::time_out(engine);
    }
}

/// Call after reading from connections and before flushing them.
pub fn end(engine: &mut Engine, host: &mut dyn Host) {
    if engine.interlude.is_some() {
        return;
    }
    let now = engine.clock.now();
    if engine.clients.pause.end().is_some_and(|until| until <= now) {
        engine.clients.pause.lift();
        waiting::retry_all(engine);
    }
    if !(0..=TICK_MILLIS).contains(&engine.schedule.next_tick.millis_since(now.plus_millis(1))) {
        engine.schedule.next_tick = now.plus_millis(TICK_MILLIS);
        tick(engine);
    }
    migration::conclude_finished(engine);
    expire(engine);
    memory_limit::catch_up(engine);
    blocking::serve(engine, host);
    waiting::run_queued(engine, host);
    if shutdown::is_complete(engine) {
        return;
    }
    replication::end_turn(engine);
    storage::end_turn(engine);
    shutdown::advance(engine);
    engine.clients.evict();
    let garbage = std::mem::take(&mut engine.keyspace.effects.garbage);
    if !garbage.is_empty() {
        let count = garbage.len();
        engine.schedule.being_freed += count;
        engine.workers.run(
            || drop(garbage),
            move |engine, ()| {
                engine.schedule.being_freed -= count;
                engine.metrics.stats.freed_off_the_loop += count as u64;
            },
        );
    }
}

/// How long the host may wait for events before the next turn.
pub fn timeout(engine: &Engine) -> Duration {
    let is_busy = engine.clients.has_work()
        || engine.observers.blocked.has_ready()
        || engine.schedule.expiry_is_behind
        || engine.memory_limit.is_behind()
        || engine.replication.replicas.is_busy()
        || engine.keyspace.effects.has_unsealed();
    if is_busy {
        return Duration::ZERO;
    }
    let timeout = engine.clients.waits.next_timeout().map(|deadline| deadline.plus_millis(1));
    let deadlines = [timeout, engine.clients.pause.end()];
    let next = deadlines.into_iter().flatten().fold(engine.schedule.next_tick, Timestamp::min);
    Duration::from_millis(next.millis_since(engine.clock.now()).clamp(0, TICK_MILLIS) as u64)
}

/// Whether no other thread of the server has work, which the loop could be keeping from running.
pub fn has_the_processor_to_itself(engine: &Engine) -> bool {
    engine.workers.0.workers.are_idle() && engine.storage.log.is_idle()
}

fn tick(engine: &mut Engine) {
    engine.schedule.expiry_is_behind = true;
    engine.schedule.ticks += 1;
    storage::tick(engine);
    replication::tick(engine);
    engine.metrics.tick(engine.clients.counts.bytes_received, engine.clients.counts.bytes_sent);
    migration::tick(engine);
    engine.reclaim.tick(&mut engine.keyspace, &engine.clock);
    engine.clients.limits.configure(&engine.config, engine.acl.requires_authentication());
    dispatch::in_background(engine, |engine| {
        let to = &mut (&mut engine.clients, &engine.observers.pubsub);
        engine.keyspace.effects.garbage.extend(engine.observers.tracking.tick(to));
    });
    waiting::retry_all(engine);
    if engine.schedule.ticks.is_multiple_of(TICKS_PER_SECOND) {
        engine.clients.tend(engine.config.timeout);
        engine.reclaim.review();
    }
}

fn expire(engine: &mut Engine) {
    if !std::mem::take(&mut engine.schedule.expiry_is_behind)
        || engine.schedule.expiry_is_suspended
        || !dispatch::may_expire(engine)
        || storage::admit(engine, 0) != storage::Admission::Open
    {
        return;
    }
    let deadline = Micros(engine.clock.read().0 + EXPIRY_SLICE_MICROS);
    engine.schedule.expiry_is_behind = dispatch::in_background(engine, |engine| {
        while keyspace::expire_due(&mut engine.keyspace) {
            if engine.clock.read() > deadline {
                return true;
            }
        }
        false
    });
}
