//! Keys that a `MIGRATE` may have left on both sides, where one copy would outlive the other's deletion.
//!
//! The source refuses writes to what it has of such a slot, and sends that again. An amberkv target
//! is told to *fence* the slot, and then refuses what older connections still bring for it.

use std::collections::BTreeMap;

use super::node::Make;
use super::record::Mark;
use super::state::State;
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::output::Address;

/// How long the keys are left after a failure to move them.
const RETRY_MILLIS: i64 = 500;

#[derive(Default)]
pub struct Attempts {
    /// For a slot, the number of the oldest connection that may still bring keys.
    fences: BTreeMap<usize, u64>,
    failed_at: Timestamp,
    /// Why the last one failed, and the arguments of `AUTH` in the `MIGRATE` that was cut short.
    failure: String,
    credentials: Vec<Vec<u8>>,
}

pub struct SecondTry {
    /// Whether this node may have lost the news that a key had moved.
    pub is_outdated: bool,
    pub can_fence: bool,
}

pub struct Doubts<'a> {
    pub(super) state: &'a mut State,
    pub(super) attempts: &'a mut Attempts,
}

impl Doubts<'_> {
    /// A migration has ended that may have left a copy of a key at its target.
    pub fn take_failure(&mut self, slot: usize, credentials: &[Vec<u8>], cause: &str) {
        let shard = &mut self.state.shard;
        if !matches!(shard.marks().of(slot), Some(Mark::Migrating(_))) {
            return;
        }
        if shard.doubtful.insert(slot) {
            log::warn!(
                "A MIGRATE in slot {slot} was cut short, so this node moves the rest itself"
            );
            self.attempts.credentials = credentials.to_vec();
            self.attempts.failure.clear();
        } else if self.attempts.failure != cause {
            log::warn!(
                "The keys left in slot {slot} take no writes until they have moved, which needs \
                 'masterauth' or redis-cli --cluster fix: {cause:?}"
            );
            cause.clone_into(&mut self.attempts.failure);
        }
        self.attempts.failed_at = self.state.now();
    }

    /// A slot whose keys can be sent again now, where to, and with which arguments of `AUTH`.
    pub fn next(
        &mut self,
        keyspace: &Keyspace,
        config: &Config,
    ) -> Option<(usize, Address, Vec<Vec<u8>>)> {
        let State { view, shard, standing, clock, .. } = &mut *self.state;
        let is_free = shard.is_settled() && standing.may_write && !standing.has_keys_in_flight;
        if shard.marks().is_empty() || !is_free {
            return None;
        }
        shard.doubtful =
            shard.doubtful.iter().filter(|&it| keyspace.count_in_slot(it) > 0).collect();
        let is_time = clock.now().millis_from(self.attempts.failed_at) >= RETRY_MILLIS;
        shard.doubtful.iter().filter(|_| is_time).find_map(|slot| {
            let target =
                view.successor_of(shard.marks().of(slot)?.peer()?).filter(|it| it.is_well())?;
            let own = Some(config.primary_credentials()).filter(|own| !own.is_empty());
            let credentials = own.unwrap_or_else(|| self.attempts.credentials.clone());
            Some((slot, target.addresses.for_commands(config), credentials))
        })
    }

    /// How the keys of a slot are to be sent to an address, if they are in doubt.
    pub fn second_try(&self, slot: usize, address: &Address, config: &Config) -> Option<SecondTry> {
        let State { view, shard, .. } = &*self.state;
        let target = view.successor_of(shard.marks().of(slot)?.peer()?);
        shard.doubtful.contains(slot).then(|| SecondTry {
            is_outdated: shard.outdated.contains(slot),
            can_fence: target.is_some_and(|it| {
                it.make == Make::Amberkv && it.addresses.for_commands(config) == *address
            }),
        })
    }

    /// What connections older than this one still bring for the slot is out of date.
    pub fn fence(&mut self, slot: usize, id: ClientId) {
        let oldest = self.attempts.fences.entry(slot).or_default();
        *oldest = id.number.max(*oldest);
    }

    pub fn is_fenced(&self, slot: usize, id: ClientId) -> bool {
        self.attempts.fences.get(&slot).is_some_and(|&oldest| id.number < oldest)
    }
}
