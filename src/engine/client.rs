//! One connection's state.

use std::sync::Arc;

use super::connections::Conversation;
use super::waiting::Wait;
use crate::clock::Timestamp;
use crate::commands::CommandRef;
use crate::commands::Finish;
use crate::keyspace::{Batch, DbIndex};
use crate::output::Output;
use crate::resp::{Charge, Error, Parser, Reply, Request};

pub use crate::client_id::ClientId;

/// The two ends of a connection, as `CLIENT LIST` shows them.
#[derive(Clone, Debug, Default)]
pub struct Endpoint {
    pub remote: String,
    pub local: String,
    pub descriptor: i32,
    /// Loopback, or a Unix socket.
    pub is_local: bool,
    pub is_unix: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Role {
    #[default]
    Normal,
    Subscriber,
    Monitor,
    /// A replica of this server.
    Replica,
    /// This server's primary.
    Primary,
    /// The log, being replayed.
    Aof,
    /// Stands in for a script's caller.
    Script,
    /// A connection that this server opened, and that carries no requests to it.
    Link,
}

impl Role {
    pub fn is_ordinary(self) -> bool {
        matches!(self, Self::Normal | Self::Subscriber)
    }

    pub fn may_have_subscriptions(self) -> bool {
        matches!(self, Self::Subscriber | Self::Monitor)
    }

    /// Its commands have happened already, so nothing may refuse them or expire under them.
    #[inline]
    pub fn is_replay(self) -> bool {
        matches!(self, Self::Primary | Self::Aof)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Closing {
    #[default]
    No,
    /// The peer will send no more. What it did send still runs.
    AfterInput,
    AfterOutput,
    Now,
}

/// As `CLIENT REPLY` sets it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Replies {
    #[default]
    On,
    Off,
    /// Set by the command before the one to skip.
    SkipNext,
    Skip,
}

/// The commands queued since `MULTI`.
#[derive(Default)]
pub struct Transaction {
    pub queued: Vec<(CommandRef, Request)>,
    /// The length of their requests, and the memory that those take.
    pub bytes: usize,
    pub memory: usize,
    /// A command was refused, so `EXEC` will be too.
    pub is_doomed: bool,
}

/// What has arrived and not yet run.
#[derive(Default)]
pub struct Input {
    pub bytes: Vec<u8>,
    /// How many of them have run.
    pub used: usize,
    pub parser: Parser,
    /// A request that runs before those in `bytes`: one that has had to wait, or a very large one.
    pub next: Option<Arc<Request>>,
    /// What is left to do of `next`, after a worker has done its part.
    pub finish: Option<Finish>,
    /// Counts all of this, the transaction and the client itself as client memory.
    charge: Charge,
}

#[derive(Default)]
pub struct Client {
    pub id: ClientId,
    pub endpoint: Endpoint,
    pub role: Role,
    pub db: DbIndex,
    pub input: Input,
    pub output: Output,
    pub replies: Replies,
    pub closing: Closing,
    pub wait: Option<Wait>,
    /// Whether it is in the queue of clients with requests left to run.
    pub is_queued: bool,
    /// Whether its requests wait until it has read more of its replies.
    pub is_stalled: bool,
    /// Its part in `Clients::evictable_bytes`.
    pub counted: usize,
    /// Takes the input in place of the command table.
    pub conversation: Option<Box<dyn Conversation>>,
    pub is_authenticated: bool,
    pub transaction: Option<Transaction>,
    /// The last batch that it has written to or been shown. Its messages wait for that.
    pub shown: Batch,
    /// The batch of its last write, and the journal's position after it.
    pub last_write: (Batch, u64),
    /// The first error of an authority, whose commands must not fail.
    pub failure: Option<Error>,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub no_touch: bool,
    pub no_evict: bool,
    pub connected_at: Timestamp,
    pub active_at: Timestamp,
    pub last_command: Option<CommandRef>,
    pub commands_run: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
}

impl Client {
    pub fn set_subscribed(&mut self, is_subscribed: bool) {
        if self.role.is_ordinary() {
            self.role = if is_subscribed { Role::Subscriber } else { Role::Normal };
        }
    }

    /// A client with no connection, for the log or a script.
    pub fn internal(role: Role) -> Self {
        Self { role, ..Self::default() }
    }

    /// Whether its next request may run now.
    #[inline]
    pub fn can_run(&self) -> bool {
        self.wait.is_none()
            && matches!(self.closing, Closing::No | Closing::AfterInput)
            && self.failure.is_none()
            && !self.is_stalled
            && !self.output.has_overflowed()
    }

    /// Takes messages that wait for `batch`.
    pub fn take_messages(&mut self, batch: Batch, write: impl FnOnce(&mut Reply)) {
        self.shown = self.shown.max(batch);
        self.output.has_pushes = true;
        self.output.hold(batch);
        write(&mut self.output.reply);
    }

    /// Has the connection closed without another byte, and frees its replies at once.
    pub fn abandon(&mut self) {
        self.closing = Closing::Now;
        self.output.reply.chain.overflow();
    }

    /// Whether `maxmemory-clients` applies to it.
    #[inline]
    pub fn is_evictable(&self) -> bool {
        matches!(self.role, Role::Normal | Role::Subscriber | Role::Monitor)
            && !self.no_evict
            && self.closing != Closing::Now
    }

    /// The length of the request that runs next, if that is kept apart.
    #[inline]
    pub fn request_bytes(&self) -> usize {
        self.input.next.as_ref().map_or(0, |request| request.args().encoded().len())
    }

    /// Brings its input's part in `client_memory` up to date.
    #[inline]
    pub fn charge_input(&mut self) {
        let queued = self.transaction.as_ref().map_or(0, |transaction| {
            transaction.memory + transaction.queued.capacity() * size_of::<(CommandRef, Request)>()
        });
        let next = self.input.next.as_ref().map_or(0, |request| request.memory());
        let buffers = self.input.bytes.capacity() + self.input.parser.memory() + next;
        self.input.charge.set(size_of::<Self>() + buffers + queued);
    }

    /// Its size as its limits count it: with all of each value that a reply refers to.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.input.charge.bytes() + self.output.unsent()
    }

    /// The memory that closing it could free.
    pub fn memory(&self) -> usize {
        self.input.charge.bytes() + self.output.reply.chain.memory()
    }

    /// Bytes of requests that are being kept for it.
    pub fn input_bytes(&self) -> usize {
        self.input.bytes.len() - self.input.used
            + self.transaction.as_ref().map_or(0, |transaction| transaction.bytes)
    }
}
