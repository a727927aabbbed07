//! `FAILOVER`: holds writes until a replica has caught up, then trades roles with it.

use super::super::{Engine, waiting};
use super::{primary, replica};
use crate::clock::Timestamp;
use crate::resp::Error;

pub struct Failover {
    /// Any replica will do if there is none.
    pub target: Option<(String, u16)>,
    pub deadline: Option<Timestamp>,
    /// At the deadline, go ahead instead of giving up.
    pub is_forced: bool,
}

pub fn begin(engine: &mut Engine, failover: Failover) -> Result<(), Error> {
    let replication = &mut engine.replication;
    let refusal = if replication.failover.is_some() {
        "FAILOVER already in progress."
    } else if replication.is_replica() {
        "FAILOVER is not valid when server is a replica."
    } else if replication.replicas.all.is_empty() {
        "FAILOVER requires connected replicas."
    } else if failover.is_forced && (failover.deadline.is_none() || failover.target.is_none()) {
        "FAILOVER with force option requires both a timeout and target HOST and IP."
    } else if !replication.replicas.iter().any(|replica| failover.accepts(replica)) {
        "FAILOVER target HOST and PORT is not a replica."
    } else if !replication.replicas.online().any(|replica| failover.accepts(replica)) {
        "FAILOVER target replica is not online."
    } else {
        replication.failover = Some(failover);
        primary::ask_for_acknowledgements(engine);
        return Ok(());
    };
    Err(Error::general(refusal))
}

impl Failover {
    fn accepts(&self, replica: &primary::Replica) -> bool {
        let is_at = |(host, port): &(String, u16)| {
            host.eq_ignore_ascii_case(&replica.host) && *port == replica.announced.port
        };
        self.target.as_ref().is_none_or(is_at)
    }
}

/// The journal must be sealed.
pub(super) fn advance(engine: &mut Engine) {
    let replication = &engine.replication;
    let Some(failover) = replication.failover.as_ref().filter(|_| !replication.is_replica()) else {
        return;
    };
    let has_caught_up = |replica: &&primary::Replica| replica.applied >= replication.offset();
    let ready = replication
        .replicas
        .online()
        .filter(|replica| failover.accepts(replica))
        .find(has_caught_up);
    let is_late = failover.deadline.is_some_and(|deadline| deadline <= engine.clock.now());
    let forced = failover.target.clone().filter(|_| is_late && failover.is_forced);
    match ready.map(|replica| (replica.host.clone(), replica.announced.port)).or(forced) {
        Some((host, port)) => replica::follow(engine, host, port),
        None if is_late => _ = fail(engine, "no replica caught up in time"),
        None => {}
    }
}

/// The replica has taken over.
pub(super) fn succeed(engine: &mut Engine) {
    if engine.replication.failover.take().is_some() {
        waiting::retry_all(engine);
    }
}

/// Goes back to being the primary. Says whether there was a failover to give up.
pub fn fail(engine: &mut Engine, cause: &str) -> bool {
    let was_under_way = engine.replication.failover.take().is_some();
    if was_under_way {
        log::warn!("The failover is abandoned: {cause}");
        replica::promote(engine);
        waiting::retry_all(engine);
    }
    was_under_way
}
