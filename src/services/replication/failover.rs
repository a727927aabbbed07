//! `FAILOVER`: writes are held until a replica has caught up, and the two then trade roles.

use super::replica::Replica;
use super::replicas::Replicas;
use crate::clock::Timestamp;

pub struct Failover {
    /// Any replica will do if there is none.
    pub target: Option<(String, u16)>,
    pub deadline: Option<Timestamp>,
    /// At the deadline, go ahead instead of giving up.
    pub is_forced: bool,
}

impl Failover {
    fn accepts(&self, replica: &Replica) -> bool {
        let is_at = |(host, port): &(String, u16)| {
            host.eq_ignore_ascii_case(&replica.host) && *port == replica.announced.port
        };
        self.target.as_ref().is_none_or(is_at)
    }

    /// Why a primary with these replicas cannot begin it.
    pub(super) fn obstacle(&self, replicas: &Replicas) -> Option<&'static str> {
        if replicas.is_empty() {
            Some("FAILOVER requires connected replicas.")
        } else if self.is_forced && (self.deadline.is_none() || self.target.is_none()) {
            Some("FAILOVER with force option requires both a timeout and target HOST and IP.")
        } else if !replicas.iter().any(|replica| self.accepts(replica)) {
            Some("FAILOVER target HOST and PORT is not a replica.")
        } else if !replicas.online().any(|replica| self.accepts(replica)) {
            Some("FAILOVER target replica is not online.")
        } else {
            None
        }
    }

    pub(super) fn is_late(&self, now: Timestamp) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= now)
    }

    /// The address of the replica that should take over now, with the stream at `offset`.
    pub fn successor(&self, of: &Replicas, offset: u64, now: Timestamp) -> Option<(String, u16)> {
        let ready = of.online().find(|it| self.accepts(it) && it.applied >= offset);
        let forced = self.target.clone().filter(|_| self.is_forced && self.is_late(now));
        ready.map(|replica| (replica.host.clone(), replica.announced.port)).or(forced)
    }
}
