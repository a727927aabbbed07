//! What a primary knows of one replica.

use super::epochs::{Epoch, Epochs, Member};
use super::history::Position;
use crate::clock::Timestamp;
use crate::resp::chain::Chain;

/// What a connection has said of itself with `REPLCONF`.
#[derive(Clone, Default)]
pub struct Announcement {
    pub host: Option<String>,
    pub port: u16,
    pub capa_eof: bool,
    pub capa_psync2: bool,
    pub rdb_only: bool,
    pub wants_functions_only: bool,
    pub member: Option<Member>,
}

/// How a client asks to become a replica.
pub enum SyncRequest {
    Sync,
    /// With its position, if it knows that.
    Psync(Option<Position>),
}

#[derive(Clone, Default, PartialEq)]
pub enum Stage {
    /// A member that has sent `PSYNC`, and has yet to be told whose epoch it follows.
    Joining(Joiner),
    /// It has sent `PSYNC`, with its position if it knows that.
    Asking(Option<Position>),
    #[default]
    AwaitingSnapshot,
    ReceivingSnapshot,
    /// The stream waits for its first acknowledgement.
    LoadingSnapshot,
    /// It is owed the stream since its snapshot.
    Loaded,
    Online,
}

/// Its history stands still for as long as it is one.
#[derive(Clone, PartialEq)]
pub struct Joiner {
    pub epochs: Epochs,
    pub position: Option<Position>,
    pub invitation: Invitation,
}

/// How far a member is in joining an epoch.
#[derive(Clone, Copy, PartialEq)]
pub enum Invitation {
    New,
    Waiting,
    Sent(Epoch),
    Accepted(Epoch),
}

impl Joiner {
    pub fn offset(&self) -> u64 {
        self.position.as_ref().map_or(0, |position| position.offset)
    }

    pub fn is_beyond(&self, epoch: Epoch, offset: u64) -> bool {
        self.epochs.joined > epoch || self.epochs.held == epoch && self.offset() > offset
    }
}

#[derive(Default)]
pub struct Replica {
    pub announced: Announcement,
    pub host: String,
    /// It sent `SYNC`, so it expects no offsets and sends none.
    pub pre_psync: bool,
    pub stage: Stage,
    /// The stream since its snapshot was frozen.
    pub(super) deferred: Chain,
    /// Where the stream stood when its `PSYNC` was answered.
    pub(super) admitted_at: u64,
    /// The offsets that it has applied and that it has synced.
    pub applied: u64,
    pub synced: u64,
    /// Whether its last acknowledgement had an offset that is synced. Absent before the first.
    pub(super) has_aof: Option<bool>,
    pub heard_at: Timestamp,
}

impl Replica {
    pub fn address(&self) -> String {
        format!("{}:{}", self.host, self.announced.port)
    }

    pub fn is_online(&self) -> bool {
        self.stage == Stage::Online
    }

    pub(super) fn is_joining(&self) -> bool {
        matches!(self.stage, Stage::Joining(_))
    }

    pub(super) fn has_acked(&self) -> bool {
        self.has_aof.is_some()
    }

    /// Whether it counts for `min-replicas-to-acknowledge`. Every member has an AOF.
    pub(super) fn can_confirm(&self) -> bool {
        self.announced.member.is_some() || self.has_aof == Some(true)
    }

    /// Replicas can share a snapshot if this is the same for them.
    pub(super) fn wanted_form(&self) -> (bool, bool) {
        (self.announced.capa_eof, self.announced.wants_functions_only)
    }
}
