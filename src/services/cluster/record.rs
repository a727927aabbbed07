//! A shard's slots and their marks, as one line of text in its history.
//!
//! The primary writes a record after each change, as it would a key. So the record reaches the AOF
//! and the replicas in order with the data, and whoever has the data knows which slots that is for.

use std::collections::BTreeMap;
use std::fmt;

use super::node::NodeId;
use crate::hash_slot::SlotSet;
use crate::keyspace::{DbIndex, Propagation};
use crate::resp::Args;

/// Where a slot stands in a move. Each names the primary at the other end, as it was then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    /// `CLUSTER SETSLOT`: its keys go one by one, and clients are sent after them.
    Migrating(NodeId),
    Importing(NodeId),
    /// `CLUSTER MIGRATION` brings it. Its keys must stay until the source has said whose it is.
    Receiving(NodeId),
    /// It is the other's, which is told so until it claims the slot. Its keys stay until then.
    Given(NodeId),
    /// It is this shard's, whatever the other claims before that has let go for good.
    Taken(NodeId),
    /// It is lost, and its keys are being deleted.
    Dropping,
}

impl Mark {
    pub fn peer(self) -> Option<NodeId> {
        use Mark::*;
        match self {
            Migrating(id) | Importing(id) | Receiving(id) | Given(id) | Taken(id) => Some(id),
            Dropping => None,
        }
    }

    pub fn with_peer(mut self, peer: NodeId) -> Self {
        use Mark::*;
        if let Migrating(id) | Importing(id) | Receiving(id) | Given(id) | Taken(id) = &mut self {
            *id = peer;
        }
        self
    }

    /// Whether a slot with this mark belongs to the shard.
    pub fn is_owned(self) -> bool {
        matches!(self, Self::Migrating(_) | Self::Taken(_))
    }

    /// Whether `CLUSTER NODES` shows it.
    pub fn is_open(self) -> bool {
        matches!(self, Self::Migrating(_) | Self::Importing(_))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Migrating(_) => "migrating",
            Self::Importing(_) => "importing",
            Self::Receiving(_) => "receiving",
            Self::Given(_) => "given",
            Self::Taken(_) => "taken",
            Self::Dropping => "dropping",
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let Some((name, peer)) = text.split_once(':') else {
            return (text == Self::Dropping.name()).then_some(Self::Dropping);
        };
        let peer = NodeId::parse(peer)?;
        let kinds = [Self::Migrating, Self::Importing, Self::Receiving, Self::Given, Self::Taken];
        kinds.into_iter().map(|kind| kind(peer)).find(|mark| mark.name() == name)
    }
}

/// No slot has two marks, and no mark is without a slot.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Marks(BTreeMap<Mark, SlotSet>);

impl Marks {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, slot: usize) -> Option<Mark> {
        self.iter().find_map(|(mark, slots)| slots.contains(slot).then_some(mark))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Mark, &SlotSet)> {
        self.0.iter().map(|(mark, slots)| (*mark, slots))
    }

    /// The slots whose mark `is_wanted`.
    pub fn slots(&self, is_wanted: impl Fn(Mark) -> bool) -> SlotSet {
        let wanted = self.iter().filter(|(mark, _)| is_wanted(*mark));
        wanted.fold(SlotSet::default(), |all, (_, slots)| &all | slots)
    }

    pub fn set(&mut self, slots: &SlotSet, mark: Option<Mark>) {
        self.0.values_mut().for_each(|marked| *marked = &*marked - slots);
        if let Some(mark) = mark {
            let marked = self.0.entry(mark).or_default();
            *marked = &*marked | slots;
        }
        self.0.retain(|_, marked| !marked.is_empty());
    }

    /// Drops each mark that does not suit its slot, when these are the shard's.
    pub fn fit_to(&mut self, owned: &SlotSet) {
        for (mark, slots) in &mut self.0 {
            *slots = if mark.is_owned() { &*slots & owned } else { &*slots - owned };
        }
        self.0.retain(|_, marked| !marked.is_empty());
    }
}

/// It reads `SHARD VERSION EPOCH;0-99 200;migrating:NODE 99`.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub shard: NodeId,
    /// Rises with each change, and tells whether `nodes.conf` is newer.
    pub version: u64,
    /// The config epoch of the primary that wrote it.
    pub epoch: u64,
    pub owned: SlotSet,
    pub marks: Marks,
}

/// A record travels behind a request that every server takes, and whose further words it ignores.
const CARRIER: [&[u8]; 4] = [b"REPLCONF", b"GETACK", b"*", b"SLOTS"];

impl Record {
    /// Its name in a snapshot.
    pub const AUX_FIELD: &str = "cluster-slots";

    pub fn propagate(&self, propagation: &mut Propagation) {
        propagation.record(DbIndex(0), &CARRIER, [self.to_string()]);
    }

    pub fn in_request(request: Args) -> Option<Self> {
        let mut rest = request.at(CARRIER.len() - 1);
        rest.next().filter(|word| CARRIER.ends_with(&[word])).and(rest.next()).and_then(Self::parse)
    }

    pub fn in_snapshot(aux_fields: &[(Vec<u8>, Vec<u8>)]) -> Option<Self> {
        Self::parse(&aux_fields.iter().find(|(name, _)| name == Self::AUX_FIELD.as_bytes())?.1)
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let number = |text: &str| u64::try_from(text.parse::<i64>().ok()?).ok();
        let mut parts = str::from_utf8(text).ok()?.split(';');
        let [shard, version, epoch] = Vec::from_iter(parts.next()?.split(' '))[..] else {
            return None;
        };
        let (owned, mut marks) = (SlotSet::parse(parts.next()?)?, Marks::default());
        for part in parts {
            let (mark, ranges) = part.split_once(' ')?;
            marks.set(&SlotSet::parse(ranges)?, Some(Mark::parse(mark)?));
        }
        let (shard, version, epoch) = (NodeId::parse(shard)?, number(version)?, number(epoch)?);
        Some(Self { shard, version, epoch, owned, marks })
    }
}

impl fmt::Display for Record {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} {} {};{}", self.shard, self.version, self.epoch, self.owned)?;
        self.marks.iter().try_for_each(|(mark, slots)| match mark.peer() {
            Some(peer) => write!(out, ";{}:{peer} {slots}", mark.name()),
            None => write!(out, ";{} {slots}", mark.name()),
        })
    }
}
