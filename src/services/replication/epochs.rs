//! Epochs, and what the members of a group tell each other of them before the stream begins.
//!
//! A *member* is a server with `min-replicas-to-acknowledge` above zero. Each time that one becomes
//! the primary, it does so in a new *epoch*.

use super::history::{Position, ReplicationId};
use crate::resp::number::parse_integer;

/// Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, derive_more::Display)]
pub struct Epoch(pub u64);

impl Epoch {
    /// The highest that a peer may claim. It leaves room for more failovers than can ever happen.
    pub const MAX_CLAIM: i64 = i64::MAX / 2;

    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Drawn at random with a group's first epoch. The epochs of two groups cannot be compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, derive_more::Display)]
pub struct GroupId(pub u64);

/// What a server stores with its data.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Epochs {
    /// The newest that it has joined. It confirms nothing to an older one.
    pub joined: Epoch,
    /// The newest whose history it holds, from the start of that epoch at least.
    pub held: Epoch,
    /// Whose that history is.
    pub group: GroupId,
}

impl Epochs {
    pub(super) fn hold(&mut self, lead: Lead) {
        self.joined = self.joined.max(lead.epoch);
        self.held = lead.epoch;
        self.group = lead.group;
    }

    /// The data has gone on without the group. It still confirms nothing to an older epoch.
    pub(super) fn leave_group(&mut self) {
        *self = Self { joined: self.joined, ..Self::default() };
    }
}

/// An epoch whose history is settled: that is the stream up to `start`, and whatever follows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lead {
    pub group: GroupId,
    pub epoch: Epoch,
    pub start: u64,
}

/// What a member says of itself, with `REPLCONF`, before its `PSYNC`.
#[derive(Clone, Copy, Default)]
pub struct Member {
    pub epochs: Epochs,
    /// Its own `min-replicas-to-acknowledge`.
    pub needed: usize,
}

/// A line that a member gets in answer to `PSYNC`, ahead of the usual one.
#[derive(Debug, PartialEq)]
pub enum Message {
    /// The primary waits for more members.
    Gathering,
    /// Store this epoch as joined, and then say so with `REPLCONF JOINED`.
    Join(Epoch),
    /// Answer as if the primary had sent `PSYNC` from here. It hangs up when it has everything.
    Fetch(Position),
    /// The stream that follows is of this epoch.
    Lead(Lead),
}

pub(super) fn parse_number(text: &[u8]) -> Option<u64> {
    parse_integer(text)?.try_into().ok()
}

impl Message {
    pub(super) fn encode(&self) -> String {
        match self {
            Self::Gathering => "+GATHERING\r\n".into(),
            Self::Join(epoch) => format!("+JOIN {epoch}\r\n"),
            Self::Fetch(Position { id, offset }) => format!("+FETCH {id} {offset}\r\n"),
            Self::Lead(Lead { group, epoch, start }) => {
                format!("+LEAD {group} {epoch} {start}\r\n")
            }
        }
    }

    pub(super) fn parse(words: &[&[u8]]) -> Option<Self> {
        let is_valid = |number: &u64| (1..=Epoch::MAX_CLAIM as u64).contains(number);
        let epoch = |text| parse_number(text).filter(is_valid).map(Epoch);
        Some(match *words {
            [b"+GATHERING"] => Self::Gathering,
            [b"+JOIN", number] => Self::Join(epoch(number)?),
            [b"+FETCH", id, offset] => {
                let id = ReplicationId::parse(id)?;
                Self::Fetch(Position { id, offset: parse_number(offset)? })
            }
            [b"+LEAD", group, number, start] => Self::Lead(Lead {
                group: GroupId(parse_number(group)?),
                epoch: epoch(number)?,
                start: parse_number(start)?,
            }),
            _ => return None,
        })
    }
}
