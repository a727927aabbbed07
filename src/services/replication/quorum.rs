//! `min-replicas-to-acknowledge` on a primary: whether it may serve, and which writes are confirmed.

use super::confirmations::Confirmations;
use super::epochs::{Epoch, GroupId, Lead};
use super::gates::{Gate, Gates};
use super::peers::Peers;
use super::stream::Stream;
use super::takeover::{Cause, Gathered, Step, Takeover};
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::keyspace::{Batch, Propagation, Sealed};
use crate::output::Connections;

/// The most time between two requests for an acknowledgement that does not come.
const MAX_ASKING_PAUSE_MILLIS: i64 = 1000;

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
enum State {
    /// The server is a replica, or the setting is zero.
    #[default]
    Idle,
    TakingOver(Takeover),
    Serving(Lead),
}

/// What becomes of the replies that wait for replicas.
#[derive(PartialEq)]
pub enum Held {
    Wait,
    /// They get an error, and so do later ones that would show the same writes.
    Refuse,
    /// They get an error, and those writes are hidden no longer.
    RefuseAndForget,
}

#[derive(Default)]
pub struct Quorum {
    /// The setting, as it has been taken up.
    needed: usize,
    state: State,
    confirmations: Confirmations,
    gates: Gates,
    #[cfg(test)]
    pub omission: Option<Omission>,
}

impl Quorum {
    pub fn needed(&self) -> usize {
        self.needed
    }

    #[inline(always)]
    pub fn gates(&self) -> Gates {
        self.gates
    }

    pub fn confirmations(&self) -> &Confirmations {
        &self.confirmations
    }

    pub fn reset_stats(&mut self) {
        self.confirmations.times = Default::default();
    }

    pub fn takeover(&self) -> Option<&Takeover> {
        if let State::TakingOver(takeover) = &self.state { Some(takeover) } else { None }
    }

    pub fn is_fetching(&self) -> bool {
        self.takeover().is_some_and(|takeover| matches!(takeover.step, Step::Fetching(_)))
    }

    /// The epoch of which this server is the primary.
    pub fn lead(&self) -> Option<Lead> {
        match self.state {
            State::Serving(lead)
            | State::TakingOver(Takeover { step: Step::Confirming(lead), .. }) => Some(lead),
            _ => None,
        }
    }

    /// Returns the setting that it had. A member always has a position, to store its epochs with.
    pub fn set_needed(&mut self, needed: usize, stream: &mut Stream) -> usize {
        if needed > 0 {
            stream.history.create_backlog();
        }
        std::mem::replace(&mut self.needed, needed)
    }

    pub fn begin_takeover(&mut self, cause: Cause, now: Timestamp) {
        log::info!("Waiting for {} of this primary's replicas to join it", self.needed);
        self.state = State::TakingOver(Takeover::new(cause, now));
        self.confirmations.offset = 0;
    }

    /// Has a primary take a new epoch. Its members must connect again to join that.
    pub fn renew(&mut self, stream: &mut Stream, peers: &mut Peers<impl Connections>) {
        let cause = self.takeover().map_or(Cause::Renewal, |takeover| takeover.cause);
        self.begin_takeover(cause, stream.clock.now());
        // Writes wait for those that are about to be sent away, rather than fail.
        self.review_gates(stream, peers.config);
        stream
            .replicas
            .disconnect(|it| it.announced.member.is_some() && !it.is_joining(), peers.net);
    }

    pub fn step_down(&mut self) {
        self.state = State::Idle;
    }

    /// Takes a takeover as far as the members allow. Returns one that has a later history, with
    /// where that ends. Call `end_fetch` next.
    pub fn advance(
        &mut self,
        has_keys: bool,
        stream: &mut Stream,
        peers: &mut Peers<impl Connections>,
    ) -> Option<(ClientId, Lead)> {
        let newest = stream.replicas.joiners().map(|(_, joiner)| joiner.epochs.joined).max();
        if let Some(newest) = newest.filter(|it| self.lead().is_some_and(|lead| *it > lead.epoch)) {
            log::warn!("A replica has joined the later epoch {newest}");
            self.renew(stream, peers);
        }
        let State::TakingOver(takeover) = &mut self.state else { return None };
        #[cfg(test)]
        if self.omission == Some(Omission::Gathering) && takeover.step == Step::Gathering(None) {
            let epoch = newest.unwrap_or_default().max(stream.epochs.joined).next();
            begin_epoch(epoch, takeover, stream, peers.net);
        }
        let Gathered { epoch, source } = takeover.gather(has_keys, stream, peers)?;
        #[cfg(test)]
        let source = source.filter(|_| self.omission != Some(Omission::TakingLaterHistory));
        match source {
            Some(_) => takeover.begin_fetch(epoch),
            None => begin_epoch(epoch, takeover, stream, peers.net),
        }
        source
    }

    /// If the later history is not here whole, the members are gathered again.
    pub fn end_fetch(&mut self, is_whole: bool, stream: &mut Stream, net: &mut impl Connections) {
        let State::TakingOver(takeover) = &mut self.state else { return };
        match takeover.step {
            Step::Fetching(epoch) if is_whole => begin_epoch(epoch, takeover, stream, net),
            _ => takeover.step = Step::Gathering(None),
        }
    }

    /// Takes a batch of this server's own, which is about to enter the stream.
    pub fn await_replicas(&mut self, sealed: &Sealed, stream: &Stream) {
        if self.needed > 0 && sealed.size() > 0 {
            let start = stream.position().offset;
            let bytes = start..start + sealed.size();
            self.confirmations.add(sealed.batch, bytes, sealed.units, stream.clock.micros());
        }
    }

    pub fn first_unconfirmed(&self) -> Option<Batch> {
        #[cfg(test)]
        if self.omission == Some(Omission::AwaitingReplicas) {
            return None;
        }
        self.confirmations.first_batch()
    }

    /// A primary takes up what its replicas have synced.
    pub fn confirm(&mut self, stream: &Stream, config: &Config) -> Held {
        let now = stream.clock.micros();
        if let Some(lead) = self.lead() {
            self.confirmations.confirm(stream.replicas.synced_by(self.needed), now);
            if self.takeover().is_some() && self.confirmations.offset > lead.start {
                log::info!("Enough replicas hold epoch {}, so this primary serves", lead.epoch);
                self.state = State::Serving(lead);
            }
        }
        if self.needed == 0 {
            self.confirmations.forget_all();
        }
        let is_overdue = self.confirmations.review_age(now, config);
        self.review_gates(stream, config);
        match self.takeover() {
            // Its history may be about to be replaced.
            Some(takeover) if takeover.cause != Cause::Renewal => self.give_up(true),
            _ if is_overdue => Held::Refuse,
            _ => Held::Wait,
        }
    }

    /// The writes that wait can never be confirmed.
    pub fn give_up(&mut self, forgets: bool) -> Held {
        match self.first_unconfirmed() {
            None => Held::Wait,
            Some(_) if !forgets => Held::Refuse,
            Some(_) => {
                self.confirmations.forget_all();
                Held::RefuseAndForget
            }
        }
    }

    /// Since when this primary has been waiting for a confirmation, if it is.
    fn waiting_since(&self) -> Option<Timestamp> {
        self.lead()?;
        self.takeover().map(|takeover| takeover.since).or(self.confirmations.since())
    }

    /// Asks for the acknowledgements that would not come by themselves. A member sends them as it
    /// syncs, once there is something after its admission. Others answer only when they are asked.
    pub fn ask_for_confirmations(&self, stream: &mut Stream, propagation: &mut Propagation) {
        let (offset, now) = (stream.position().offset, stream.clock.now());
        let has_newcomer = || stream.replicas.online().any(|it| it.admitted_at >= offset);
        if self.waiting_since().is_some() && has_newcomer()
            || self.next_ask(stream).is_some_and(|time| time <= now)
        {
            stream.ask_again(propagation);
        } else if self.lead().is_some()
            && propagation.has_unsealed_writes()
            && stream.replicas.without_epochs().next().is_some()
        {
            stream.ask_for_acks(propagation);
        }
    }

    /// When to ask again those that are no members: they may have answered before they had synced.
    /// The pause grows with the wait, since one that syncs every second will be a while.
    pub fn next_ask(&self, stream: &Stream) -> Option<Timestamp> {
        let waited = stream.asked_at.millis_since(self.waiting_since()?);
        stream.replicas.without_epochs().next()?;
        Some(stream.asked_at.plus_millis((waited / 8).clamp(1, MAX_ASKING_PAUSE_MILLIS)))
    }

    pub fn review_gates(&mut self, stream: &Stream, config: &Config) {
        let able = || stream.replicas.iter().filter(|replica| replica.can_confirm());
        self.gates = match &mut self.state {
            State::Idle => Gates::default(),
            State::TakingOver(takeover) => {
                takeover.review_gates(able().count() >= self.needed, stream.clock.now(), config)
            }
            State::Serving(_) => {
                let online = able().filter(|replica| replica.is_online()).count();
                let writes = if online < self.needed || self.confirmations.is_overdue() {
                    Gate::TooFewReplicas
                } else if self.confirmations.is_full() {
                    Gate::Wait
                } else {
                    Gate::Open
                };
                Gates { reads: Gate::Open, writes }
            }
        };
    }
}

/// Makes the present history that of `epoch`, which enough members have joined.
fn begin_epoch(
    epoch: Epoch,
    takeover: &mut Takeover,
    stream: &mut Stream,
    net: &mut impl Connections,
) {
    if !takeover.owns_stream() {
        stream.shift_id(None, net);
    }
    let group = match stream.epochs.held {
        Epoch(0) => GroupId(stream.random.u64(1..1 << 63)),
        _ => stream.epochs.group,
    };
    let lead = Lead { group, epoch, start: stream.position().offset };
    log::info!("Epoch {epoch} begins at offset {}", lead.start);
    stream.epochs.hold(lead);
    takeover.step = Step::Confirming(lead);
    takeover.since = stream.clock.now();
}
