//! `min-replicas-to-acknowledge` on a primary: whether it may serve, and which writes are confirmed.

use super::confirmations::Confirmations;
use super::epochs::{Epoch, Epochs, GroupId, Lead};
use super::history::{History, ReplicationId};
use super::peers::Peers;
use super::replicas::Replicas;
use super::takeover::{Cause, Gathered, Own, Step, Takeover};
use crate::client_id::ClientId;
use crate::clock::{Clock, Timestamp};
use crate::config::Config;
use crate::output::Connections;
use crate::resp::Error;

const TAKING_OVER: Error =
    Error::fixed("LOADING This primary is waiting for its replicas to join it");
const TOO_FEW: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");

/// What becomes of a command on data.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Gate {
    #[default]
    Open,
    Wait,
    TakingOver,
    TooFewReplicas,
}

impl Gate {
    pub fn check(self) -> Result<(), Error> {
        match self {
            Self::Open | Self::Wait => Ok(()),
            Self::TakingOver => Err(TAKING_OVER),
            Self::TooFewReplicas => Err(TOO_FEW),
        }
    }
}

/// Reads are never held up unless writes are.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Gates {
    pub reads: Gate,
    pub writes: Gate,
}

/// A step of the protocol, for the simulation that shows what is lost without it.
#[cfg(test)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Omission {
    AwaitingReplicas,
    StoringEpochs,
    Gathering,
    TakingLaterHistory,
}

#[derive(Default)]
pub struct Quorum {
    /// The setting, as it has been taken up.
    pub needed: usize,
    pub epochs: Epochs,
    pub takeover: Option<Takeover>,
    /// The epoch of which this server is the primary.
    pub lead: Option<Lead>,
    pub confirmations: Confirmations,
    pub gates: Gates,
    /// Why the promise does not hold with the present replicas, as it was last logged.
    pub weakness: Option<&'static str>,
    #[cfg(test)]
    pub omission: Option<Omission>,
}

impl Quorum {
    pub fn begin_takeover(&mut self, cause: Cause) {
        log::info!("Waiting for {} of this primary's replicas to join it", self.needed);
        self.lead = None;
        self.takeover = Some(Takeover::new(cause));
        self.confirmations.offset = 0;
    }

    /// Has a primary that has served so far take a new epoch. Members must connect again to join it.
    pub fn renew(&mut self, replicas: &mut Replicas, peers: &mut Peers<impl Connections>) {
        let cause = self.takeover.as_ref().map_or(Cause::Renewal, |takeover| takeover.cause);
        self.begin_takeover(cause);
        self.review_gates(replicas, peers.config);
        replicas.disconnect(|it| it.announced.member.is_some() && !it.is_joining(), peers.net);
    }

    pub fn step_down(&mut self) {
        self.takeover = None;
        self.lead = None;
    }

    /// Takes a takeover as far as the members allow. Returns one that has a later history, with
    /// where that ends. Call `begin_leading` once it is here.
    pub fn advance(
        &mut self,
        history: &mut History,
        has_keys: bool,
        replicas: &mut Replicas,
        random: &mut fastrand::Rng,
        peers: &mut Peers<impl Connections>,
    ) -> Option<(ClientId, Lead)> {
        let newest = replicas.joiners().map(|(_, joiner)| joiner.epochs.joined).max();
        if let Some(newest) = newest.filter(|it| self.lead.is_some_and(|lead| *it > lead.epoch)) {
            log::warn!("A replica has joined the later epoch {newest}");
            self.renew(replicas, peers);
        }
        let takeover = self.takeover.as_mut()?;
        #[cfg(test)]
        if self.omission == Some(Omission::Gathering) && takeover.step != Step::Spreading {
            let epoch = newest.unwrap_or_default().max(self.epochs.joined).next();
            self.begin_leading(epoch, history, replicas, random, peers.net);
            return None;
        }
        let own = Own { epochs: &mut self.epochs, position: &history.position, has_keys };
        let Gathered { epoch, source } = takeover.gather(own, replicas, peers)?;
        #[cfg(test)]
        let source = source.filter(|_| self.omission != Some(Omission::TakingLaterHistory));
        if source.is_none() {
            self.begin_leading(epoch, history, replicas, random, peers.net);
            return None;
        }
        takeover.step = Step::Fetching(epoch);
        // What this server has is now known to be out of date.
        if takeover.cause == Cause::Renewal {
            takeover.cause = Cause::Promotion;
        }
        source
    }

    /// Makes the present history that of `epoch`, which enough members have joined.
    pub fn begin_leading(
        &mut self,
        epoch: Epoch,
        history: &mut History,
        replicas: &mut Replicas,
        random: &mut fastrand::Rng,
        net: &mut impl Connections,
    ) {
        let Some(takeover) = &mut self.takeover else { return };
        if !takeover.owns_stream() {
            history.shift_id(ReplicationId::random(random));
            replicas.disconnect_followers(net);
        }
        takeover.step = Step::Spreading;
        let group = match self.epochs.held {
            Epoch(0) => GroupId(random.u64(1..1 << 63)),
            _ => self.epochs.group,
        };
        let lead = Lead { group, epoch, start: history.position.offset };
        log::info!("Epoch {epoch} begins at offset {}", lead.start);
        self.epochs.hold(lead);
        self.lead = Some(lead);
    }

    /// Takes up what the replicas have synced.
    pub fn confirm(&mut self, replicas: &Replicas, clock: &Clock) {
        let Some(lead) = self.lead else { return };
        self.confirmations.confirm(replicas.synced_by(self.needed), clock.micros());
        if self.confirmations.offset > lead.start && self.takeover.take().is_some() {
            log::info!("Enough replicas hold epoch {}, so this primary serves", lead.epoch);
        }
    }

    /// The offset that replicas must be asked about, if any.
    pub fn awaited_offset(&self) -> Option<u64> {
        let start = self.lead?.start;
        self.confirmations.awaited_offset().max(self.takeover.as_ref().map(|_| start + 1))
    }

    /// For a primary.
    pub fn review_gates(&mut self, replicas: &Replicas, config: &Config) {
        let (now, needed) = (replicas.clock.micros(), self.needed);
        let able = || replicas.iter().filter(|replica| replica.can_confirm());
        let Some(Takeover { cause, grace, .. }) = &mut self.takeover else {
            let online = able().filter(|replica| replica.is_online()).count();
            let writes = if online < needed || self.confirmations.is_overdue(now, config) {
                Gate::TooFewReplicas
            } else if self.confirmations.is_full() {
                Gate::Wait
            } else {
                Gate::Open
            };
            self.gates = Gates { reads: Gate::Open, writes };
            return;
        };
        let (are_enough, now) = (able().count() >= needed, now.timestamp());
        if are_enough {
            grace.get_or_insert(now.plus_millis(config.min_replicas_ack_timeout));
        }
        let waits = grace.is_some_and(|until: Timestamp| now < until);
        let gate = if waits { Gate::Wait } else { Gate::TakingOver };
        self.gates = match cause {
            Cause::Renewal if waits => Gates { reads: Gate::Open, writes: gate },
            Cause::Renewal => Gates { reads: Gate::Open, writes: Gate::TooFewReplicas },
            Cause::Start if !are_enough && !waits => {
                Gates { reads: gate, writes: Gate::TooFewReplicas }
            }
            Cause::Start | Cause::Promotion => Gates { reads: gate, writes: gate },
        };
    }

    /// Once a second: tells the operator of replicas with which a failover could lose a write.
    pub fn review_weakness(&mut self, replicas: &Replicas) {
        let weakness = self.find_weakness(replicas);
        if let Some(weakness) = weakness.filter(|_| weakness != self.weakness) {
            log::warn!("A failover could lose acknowledged writes: {weakness}");
        }
        self.weakness = weakness;
    }

    pub fn find_weakness(&self, replicas: &Replicas) -> Option<&'static str> {
        if self.needed == 0 {
            return None;
        }
        let members = || replicas.online().filter_map(|replica| replica.announced.member);
        if replicas.online().any(|replica| replica.has_acked() && !replica.can_confirm()) {
            Some("a replica has no AOF")
        } else if replicas.without_epochs().next().is_some() {
            Some("a replica knows no epochs")
        } else if members().any(|member| member.needed != self.needed) {
            Some("a replica has another min-replicas-to-acknowledge")
        } else if members().count() > 2 * self.needed {
            Some("min-replicas-to-acknowledge makes no majority of so many replicas")
        } else {
            None
        }
    }
}
