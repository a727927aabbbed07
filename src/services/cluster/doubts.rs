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
use crate::services::migrate::Order;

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

pub struct Doubts<'a> {
    pub(super) state: &'a mut State,
    pub(super) attempts: &'a mut Attempts,
}

impl Doubts<'_> {
    /// A migration has ended that may have left a copy of a key at its target.
    pub fn take_failure(&mut self, order: &Order, cause: &str) {
        let shard = &mut self.state.shard;
        let is_migrating =
            |slot: &usize| matches!(shard.marks().of(*slot), Some(Mark::Migrating(_)));
        let Some(slot) = order.slot.filter(is_migrating) else { return };
        if shard.doubtful.insert(slot) {
            log::warn!(
                "A MIGRATE in slot {slot} was cut short, so this node moves the rest itself"
            );
            self.attempts.credentials.clone_from(&order.credentials);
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

    /// If its slot is in doubt, makes an order say which copy is to stay. That is the one here, which
    /// clients have seen, unless this node may have lost the news that the key had moved.
    pub fn amend(&self, order: &mut Order, config: &Config) {
        let State { view, shard, .. } = &*self.state;
        let Some(slot) = order.slot.filter(|&slot| shard.doubtful.contains(slot)) else { return };
        let target =
            shard.marks().of(slot).and_then(Mark::peer).and_then(|id| view.successor_of(id));
        order.is_second_try = true;
        order.yields = shard.outdated.contains(slot) && !order.replaces;
        order.replaces = !order.yields;
        order.fences = target.is_some_and(|it| {
            it.make == Make::Amberkv && it.addresses.for_commands(config) == order.target
        });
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
