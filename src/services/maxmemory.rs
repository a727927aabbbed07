//! `maxmemory`: evicts keys while the server uses more than it may. Only a write leads to that:
//! what clients and scripts take is not counted, and has limits of its own.
//!
//! While a worker holds a frozen view or is freeing a large value, evicting a key may free nothing
//! yet, and chasing the true count would empty the database. So then each write only pays for
//! itself, and writes are refused if memory nevertheless gets well past the limit.

use crate::clock::{Clock, Micros, Timestamp};
use crate::commands::{Outcome, refuse_if};
use crate::config::{Config, Eviction};
use crate::keyspace::eviction::Pool;
use crate::keyspace::{Effects, Keyspace};
use crate::pages::{ceiling, memory};
use crate::resp::client_memory;
use crate::resp::error::{self, Error};
use crate::workers::Workers;

const OVER_LIMIT: Error = Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");
/// How long eviction may run before clients are served again.
const SLICE_MICROS: u64 = 500;

pub struct MaxMemory {
    clock: Clock,
    workers: Workers,
    pool: Pool,
    is_behind: bool,
    is_exhausted: bool,
    /// The count of changes when memory was last found to be within the limit.
    settled_at: Option<u64>,
    /// What writes have yet to pay for while memory is in flux. Negative after an overpayment.
    debt: isize,
    /// Since when memory has been over the limit, and for how long it was before, in milliseconds.
    exceeded_since: Option<Timestamp>,
    exceeded_before: u64,
}

/// The limit as it stands now.
#[derive(Clone, Copy)]
pub struct Limit {
    /// Absent if there is none, or this is a replica that ignores it.
    pub bytes: Option<usize>,
    /// What scripts and the AOF's backlog take.
    pub held_elsewhere: usize,
}

impl Limit {
    /// Memory that evicting a key would not free, or that evictions themselves fill.
    pub fn not_counted(self, effects: &Effects) -> usize {
        self.held_elsewhere + effects.propagation.unsealed_copies() + client_memory()
    }

    pub fn check(self, effects: &Effects) -> Outcome {
        refuse_if(self.excess(effects) > 0, OVER_LIMIT)
    }

    #[inline(never)]
    fn excess(self, effects: &Effects) -> usize {
        match self.bytes.map_or(0, |limit| memory::used().saturating_sub(limit)) {
            0 => 0,
            over => over.saturating_sub(self.not_counted(effects)),
        }
    }
}

/// Refuses a write of this length that the process has no memory for, whatever `maxmemory` says.
#[inline(always)]
pub fn check_ceiling(bytes: usize) -> Outcome {
    if ceiling::can_spare(ceiling::room_for_write(bytes)) { Ok(()) } else { Err(error::NO_MEMORY) }
}

impl MaxMemory {
    pub fn new(clock: Clock, workers: Workers) -> Self {
        Self {
            clock,
            workers,
            pool: Default::default(),
            is_behind: false,
            is_exhausted: false,
            settled_at: None,
            debt: 0,
            exceeded_since: None,
            exceeded_before: 0,
        }
    }

    /// Whether eviction ran out of time and wants another turn at once.
    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    /// The settings have changed.
    pub fn reconsider(&mut self) {
        self.settled_at = None;
        self.end_excess();
    }

    /// Milliseconds for which memory has been over the limit: in all, and since it last was not.
    pub fn exceeded_millis(&self) -> [u64; 2] {
        let current = self.exceeded_since.map_or(0, |since| self.clock.now().millis_since(since));
        let current = u64::try_from(current).unwrap_or(0);
        [self.exceeded_before + current, current]
    }

    fn end_excess(&mut self) {
        [self.exceeded_before, _] = self.exceeded_millis();
        self.exceeded_since = None;
    }

    pub fn reset_stats(&mut self) {
        self.exceeded_since = None;
        self.exceeded_before = 0;
    }

    /// Whether the last attempt to make room failed. Only then does the limit refuse writes.
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    /// Whether nothing has changed since memory was last found to be within the limit.
    pub fn is_settled(&self, effects: &Effects) -> bool {
        self.settled_at == Some(effects.counts.changes)
    }

    /// Evicts for a bounded time, before a request that may store `incoming` bytes. While it may
    /// not delete keys, writes are held back or refused in any case.
    pub fn make_room(
        &mut self,
        incoming: usize,
        limit: Limit,
        may_delete: bool,
        keyspace: &mut Keyspace,
        config: &Config,
    ) {
        self.is_behind = false;
        let has_room = if limit.excess(&keyspace.effects) == 0 {
            self.debt = 0;
            true
        } else if config.maxmemory_policy == Eviction::Never || config.import_mode {
            false
        } else {
            self.debt += incoming as isize;
            !may_delete || self.evict(limit, keyspace, config)
        };
        let effects = &keyspace.effects;
        self.settled_at = (limit.excess(effects) == 0).then_some(effects.counts.changes);
        self.is_exhausted = !has_room;
        match (self.settled_at, self.exceeded_since) {
            (None, None) => self.exceeded_since = Some(self.clock.now()),
            (Some(_), Some(_)) => self.end_excess(),
            _ => {}
        }
    }

    fn evict(&mut self, limit: Limit, keyspace: &mut Keyspace, config: &Config) -> bool {
        let deadline = Micros(self.clock.read().0 + SLICE_MICROS);
        loop {
            let excess = limit.excess(&keyspace.effects);
            let is_in_flux = !self.workers.are_idle() || !keyspace.effects.garbage.is_empty();
            if !is_in_flux {
                self.debt = 0;
            }
            if excess == 0 || is_in_flux && self.debt <= 0 {
                let is_paid = self.debt < 0 && self.debt.unsigned_abs() >= excess;
                return is_paid || excess <= config.maxmemory / 4;
            }
            if self.clock.read() > deadline {
                self.is_behind = true;
                return true;
            }
            let freed =
                self.pool.evict(keyspace, config.maxmemory_policy, config.maxmemory_samples);
            let Some(freed) = freed else { return false };
            self.debt -= freed as isize;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::{DbIndex, NewExpiry};
    use crate::simulation::Parts;

    #[test]
    fn writes_are_refused_once_evicting_every_key_has_not_been_enough() {
        let config = Config { maxmemory_policy: Eviction::AllKeysRandom, ..Config::default() };
        let Parts { clock, workers, .. } = Parts::default();
        let mut keyspace = Keyspace::new(&config, clock.now(), fastrand::Rng::with_seed(1));
        keyspace.keys(DbIndex(0)).set_string(b"key", b"value", NewExpiry::Clear);
        let (mut maxmemory, limit) =
            (MaxMemory::new(clock, workers), Limit { bytes: Some(1), held_elsewhere: 0 });
        for (may_delete, keys, is_exhausted) in [(false, 1, false), (true, 0, true)] {
            maxmemory.make_room(0, limit, may_delete, &mut keyspace, &config);
            assert_eq!(keyspace.databases()[0].len(), keys);
            assert_eq!(maxmemory.is_exhausted(), is_exhausted);
        }
        assert_eq!(limit.check(&keyspace.effects), Err(OVER_LIMIT));
    }
}
