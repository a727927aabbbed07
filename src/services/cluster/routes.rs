//! Whether a request is for this node, and if not, where its client should go.

use super::node::Node;
use super::record::Mark;
use super::state::State;
use crate::commands::{Flag, Query};
use crate::config::{Config, EndpointType};
use crate::hash_slot;
use crate::keyspace::Keys;
use crate::resp::Error;

/// Why a request does not run here.
#[derive(Clone, Debug, PartialEq)]
pub enum Detour {
    CrossSlot,
    Unassigned,
    Down,
    /// Only reads are served.
    DownForWrites,
    /// Some of its keys have moved, and some have not.
    Split,
    /// A key that it would write may have a copy at the target of its slot.
    Doubtful,
    /// With the slot, and where to go.
    Moved(usize, String),
    Ask(usize, String),
    /// Its slot is changing hands. It can run, or be sent on, in a moment.
    Handoff,
    /// This primary does not have its shard's history yet.
    Unsettled,
}

impl Detour {
    pub fn error(&self) -> Error {
        Error::fixed(match self {
            Self::CrossSlot => "CROSSSLOT Keys in request don't hash to the same slot",
            Self::Unassigned => "CLUSTERDOWN Hash slot not served",
            Self::Down => "CLUSTERDOWN The cluster is down",
            Self::DownForWrites => "CLUSTERDOWN The cluster is down and only accepts read commands",
            Self::Split => "TRYAGAIN Multiple keys request during rehashing of slot",
            Self::Doubtful => "TRYAGAIN The key is being moved, after a MIGRATE that was cut short",
            Self::Handoff => "TRYAGAIN The slot is changing hands",
            Self::Unsettled => "TRYAGAIN This primary is waiting for its replicas to join it",
            Self::Moved(slot, to) => return Error::new(format!("MOVED {slot} {to}")),
            Self::Ask(slot, to) => return Error::new(format!("ASK {slot} {to}")),
        })
    }

    /// The error for a command that a script has called.
    pub fn error_in_script(&self, command: &str) -> Error {
        Error::general(match self {
            Self::CrossSlot => {
                format!(
                    "Command '{command}' in script attempted to access keys that don't hash to the same slot"
                )
            }
            Self::Split => format!(
                "Unable to execute multiple keys command '{command}' in script because undeclared \
                 keys were accessed during rehashing of the slot"
            ),
            Self::Unassigned => "Script attempted to access a slot not served".into(),
            Self::Down => "Script attempted to access a key while the cluster is down".into(),
            Self::DownForWrites => {
                "Script attempted to execute a write command while the cluster is down and readonly"
                    .into()
            }
            Self::Moved(..) | Self::Ask(..) => {
                "Script attempted to access a non local key in a cluster node".into()
            }
            Self::Doubtful | Self::Handoff | Self::Unsettled => return self.error(),
        })
    }
}

/// What decides a route, beside the keys.
#[derive(Clone, Copy)]
pub struct Asker {
    /// Whether the request writes, or runs a script that says it may.
    pub writes: bool,
    pub is_asking: bool,
    pub reads_from_replica: bool,
    pub uses_tls: bool,
}

/// The keys and shard channels of a request.
fn names<'a>(query: &Query<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let args = query.args.at(0);
    query.command.spec().key_positions(args).filter_map(move |(position, _)| args.peek(position))
}

/// The one slot of some requests, if they have any key.
#[inline]
pub fn slot_of<'a>(queries: impl Iterator<Item = Query<'a>>) -> Result<Option<usize>, Detour> {
    let mut slots = queries.flat_map(|query| names(&query)).map(hash_slot::of);
    let first = slots.next();
    if slots.all(|slot| Some(slot) == first) { Ok(first) } else { Err(Detour::CrossSlot) }
}

/// How clients are to name a node.
pub fn endpoint<'a>(node: &'a Node, config: &Config) -> &'a str {
    match config.cluster_preferred_endpoint_type {
        EndpointType::Ip => &node.addresses.ip,
        EndpointType::Hostname if node.hostname.is_empty() => "?",
        EndpointType::Hostname => &node.hostname,
        EndpointType::Unknown => "",
    }
}

/// Where a slot stands in `CLUSTER MIGRATION`, at its source.
#[derive(Clone, Copy, PartialEq)]
pub enum Handoff {
    None,
    WritesWait,
    AllWait,
}

/// Requests whose keys are all in one slot.
pub struct Route<'a, Q> {
    pub slot: usize,
    pub queries: Q,
    pub asker: Asker,
    pub keys: Keys<'a>,
    /// Whether a `MIGRATE` is sending a key.
    pub is_in_flight: &'a dyn Fn(&[u8]) -> bool,
    pub config: &'a Config,
}

impl<'q, Q: Iterator<Item = Query<'q>> + Clone> Route<'_, Q> {
    fn any(&self, flag: Flag) -> bool {
        self.queries.clone().any(|query| query.is(flag))
    }

    /// How many of the keys are here, and how many are not. The reply will wait for both facts.
    fn count_keys(&mut self) -> (usize, usize) {
        let mut keys = Vec::new();
        self.queries.clone().for_each(|query| keys.extend(query.keys()));
        keys.sort_unstable();
        keys.dedup();
        // One that has expired or been evicted in flight is still to arrive, over any write there.
        let is_here = |key: &&&[u8]| self.keys.holds(key) || (self.is_in_flight)(key);
        let here = keys.iter().filter(is_here).count();
        (here, keys.len() - here)
    }

    fn address_of(&self, node: &Node) -> String {
        let port = node.addresses.port_for(self.asker.uses_tls, self.config);
        format!("{}:{port}", endpoint(node, self.config))
    }

    pub(super) fn check(mut self, state: &State, handoff: Handoff) -> Result<(), Detour> {
        let (view, slot, config) = (&state.view, self.slot, self.config);
        let (myself, owner) = (view.myself(), view.owner(slot).ok_or(Detour::Unassigned)?);
        let is_channel = self.queries.clone().all(|query| query.is(Flag::PubSub));
        let writes = self.asker.writes;
        let may_write = !is_channel && (writes || self.any(Flag::MayReplicate));
        match (is_channel, config.cluster_allow_reads_when_down) {
            _ if state.is_up => {}
            (true, _) if config.cluster_allow_pubsubshard_when_down => {}
            (true, _) | (false, false) => return Err(Detour::Down),
            (false, true) if writes => return Err(Detour::DownForWrites),
            (false, true) => {}
        }
        let mark = state.shard.marks().of(slot).filter(|_| myself.is_primary());
        if myself.is_primary()
            && !state.shard.is_settled()
            && (owner.id == myself.id || mark.is_some())
        {
            return Err(Detour::Unsettled);
        }
        if handoff == Handoff::AllWait || handoff == Handoff::WritesWait && may_write {
            return Err(Detour::Handoff);
        }
        match mark {
            Some(mark) if mark.is_open() && self.queries.clone().any(|it| it.name == "migrate") => {
                Ok(())
            }
            Some(Mark::Migrating(target)) => match (self.count_keys(), view.successor_of(target)) {
                ((1.., 0), _) if may_write && state.shard.doubtful.contains(slot) => {
                    Err(Detour::Doubtful)
                }
                ((_, 0), _) => Ok(()),
                ((0, _), Some(target)) => Err(Detour::Ask(slot, self.address_of(target))),
                _ => Err(Detour::Split),
            },
            Some(Mark::Importing(_)) if self.asker.is_asking || self.any(Flag::Asking) => {
                let (here, missing) = self.count_keys();
                if missing > 0 && here + missing > 1 { Err(Detour::Split) } else { Ok(()) }
            }
            _ if owner.id == myself.id => Ok(()),
            _ if myself.primary() == Some(owner.id)
                && !writes
                && (self.asker.reads_from_replica || is_channel) =>
            {
                Ok(())
            }
            _ => Err(Detour::Moved(slot, self.address_of(owner))),
        }
    }
}
