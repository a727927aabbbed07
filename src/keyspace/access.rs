//! The 24-bit stamp on each key that tells eviction how it has been used.
//!
//! It is the second of the last use or, under an LRM policy, of the last change. Under an LFU policy
//! it is sixteen bits of the minute of the last use, and an eight-bit counter that grows with the
//! logarithm of the number of uses.

use fastrand::Rng;

use crate::clock::Timestamp;
use crate::config::{Config, Eviction};
use crate::value::Object;

const STAMP_MASK: u32 = (1 << 24) - 1;
/// A new key's counter, so that it is not the first to be evicted.
const NEW_FREQUENCY: u8 = 5;

/// What a stamp says, in the terms of `RESTORE` and of a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

#[derive(Clone, Copy)]
pub struct AccessPolicy {
    pub counts_uses: bool,
    ignores_reads: bool,
    /// Whether eviction goes by the stamps.
    is_heeded: bool,
    log_factor: u64,
    decay_minutes: u64,
}

impl From<&Config> for AccessPolicy {
    fn from(config: &Config) -> Self {
        use Eviction::*;
        let policy = config.maxmemory_policy;
        Self {
            counts_uses: matches!(policy, AllKeysLfu | VolatileLfu),
            ignores_reads: matches!(policy, AllKeysLrm | VolatileLrm),
            is_heeded: !matches!(policy, Never | AllKeysRandom | VolatileRandom | VolatileTtl),
            log_factor: config.lfu_log_factor,
            decay_minutes: config.lfu_decay_time,
        }
    }
}

fn minute(now: Timestamp) -> u16 {
    (now.seconds() / 60) as u16
}

impl AccessPolicy {
    pub fn fresh(&self, now: Timestamp) -> u32 {
        self.stamp(now, Usage::default())
    }

    /// The stamp of a key with a history. Whichever part the policy does not track is dropped.
    #[inline]
    pub fn stamp(&self, now: Timestamp, Usage { idle_seconds, frequency }: Usage) -> u32 {
        if self.counts_uses {
            return u32::from(minute(now)) << 8 | u32::from(frequency.unwrap_or(NEW_FREQUENCY));
        }
        let idle = idle_seconds.unwrap_or(0).min(STAMP_MASK.into()) as u32;
        (now.seconds() as u32).wrapping_sub(idle) & STAMP_MASK
    }

    /// What a snapshot keeps of a stamp: nothing, unless eviction goes by it.
    #[inline]
    pub fn usage(&self, stamp: u32, now: Timestamp) -> Usage {
        let (is_recency, is_frequency) = (self.is_heeded && !self.counts_uses, self.counts_uses);
        Usage {
            idle_seconds: is_recency.then(|| self.idle_seconds(stamp, now).into()),
            frequency: is_frequency.then(|| self.frequency(stamp, now)),
        }
    }

    /// Stamps one more use of an object.
    #[inline(always)]
    pub fn note_use(&self, object: &Object, changes_it: bool, now: Timestamp, random: &mut Rng) {
        if changes_it || !self.ignores_reads {
            object.set_access(self.used(object.access(), now, random));
        }
    }

    /// Stamps a change to an object whose use has been noted already.
    pub fn note_change(&self, object: &Object, now: Timestamp) {
        if self.ignores_reads {
            object.set_access(self.fresh(now));
        }
    }

    /// The stamp after one more use.
    #[inline]
    pub fn used(&self, stamp: u32, now: Timestamp, random: &mut Rng) -> u32 {
        if self.counts_uses { self.counted(stamp, now, random) } else { self.fresh(now) }
    }

    #[inline(never)]
    fn counted(&self, stamp: u32, now: Timestamp, random: &mut Rng) -> u32 {
        let frequency = self.frequency(stamp, now);
        let odds =
            u64::from(frequency.saturating_sub(NEW_FREQUENCY)).saturating_mul(self.log_factor);
        let frequency = Some(frequency.saturating_add((random.u64(..=odds) == 0).into()));
        self.stamp(now, Usage { frequency, ..Usage::default() })
    }

    pub fn idle_seconds(&self, stamp: u32, now: Timestamp) -> u32 {
        (now.seconds() as u32).wrapping_sub(stamp) & STAMP_MASK
    }

    pub fn frequency(&self, stamp: u32, now: Timestamp) -> u8 {
        let idle_minutes = u64::from(minute(now).wrapping_sub((stamp >> 8) as u16));
        let decay = idle_minutes.checked_div(self.decay_minutes).unwrap_or(0);
        (stamp as u8).saturating_sub(decay.try_into().unwrap_or(u8::MAX))
    }
}
