//! Every reason for which writes wait, as one value.
//!
//! A request that must wait is tried again as soon as this value differs from the one that it met.
//! So whoever ends a pause, a failover or a migration need not wake anybody.

use super::Busy;
use crate::services::aof::Aof;
use crate::services::clients::Scope;
use crate::services::replication::{Gate, Gates};

#[derive(Clone, Copy, PartialEq)]
pub struct Pauses {
    /// `CLIENT PAUSE`.
    pub by_command: Option<Scope>,
    pub failover: bool,
    pub shutdown: bool,
    /// `min-replicas-to-acknowledge`.
    pub gates: Gates,
    /// Whether a write waits for these three depends on its size and on its keys. Each number changes
    /// when the answer may have.
    pub aof_version: u64,
    pub keys_in_flight: Option<u64>,
    pub large_writes: Option<u64>,
    pub busy: Option<Busy>,
}

impl Pauses {
    /// Whether the data must stand still, because this server is stopping or a replica is taking over.
    pub fn is_handing_over(self) -> bool {
        self.failover || self.shutdown
    }

    pub fn stop_all_writes(self) -> bool {
        self.by_command.is_some() || self.is_handing_over()
    }

    /// Whether this server may delete keys of its own accord, to expire or evict them.
    pub fn allow_deletions(self, aof: &Aof) -> bool {
        !self.stop_all_writes() && self.gates.writes == Gate::Open && aof.refusal().is_none()
    }
}
