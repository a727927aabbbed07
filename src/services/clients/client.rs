//! One client's own state. What another service knows of it, that service keeps.

use super::input::Input;
use crate::client_id::{ClientId, Endpoint};
use crate::clock::Timestamp;
use crate::commands::{CommandRef, Outcome, Query, ReplyWith};
use crate::keyspace::{Batch, DbIndex, Keyspace};
use crate::output::Output;
use crate::resp::chain::Offset;
use crate::resp::{Bulk, Charge, Error, Reply, Request};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Role {
    #[default]
    Normal,
    Subscriber,
    /// It may have subscriptions too.
    Monitor,
    /// A replica of this server.
    Replica,
    /// This server's primary, once it sends its stream.
    Primary,
    /// The AOF, as it is loaded.
    Aof,
    /// Stands in for a script's caller.
    Script,
    /// This server's primary, during the handshake and a full sync.
    SyncingPrimary,
    MigrateTarget,
    /// Another node, on the cluster bus.
    Bus,
    /// The two ends of the connection over which whole slots move. No key expires under the source.
    SlotSource,
    SlotTarget,
    /// A request for the metrics, in HTTP.
    Scrape,
}

impl Role {
    pub fn is_ordinary(self) -> bool {
        matches!(self, Self::Normal | Self::Subscriber)
    }

    pub fn may_have_subscriptions(self) -> bool {
        matches!(self, Self::Subscriber | Self::Monitor)
    }

    /// Its commands have happened already, so nothing may refuse them or expire under them.
    pub fn is_replay(self) -> bool {
        matches!(self, Self::Primary | Self::Aof)
    }

    /// Its commands have run on another server, or on this one, which had the same data then.
    pub fn repeats_writes(self) -> bool {
        matches!(self, Self::Primary | Self::Aof | Self::SlotSource)
    }

    /// Whether its output is for a server that is to confirm writes, and so cannot wait for that.
    pub fn gets_stream(self) -> bool {
        matches!(self, Self::Replica | Self::SyncingPrimary | Self::Primary)
    }

    /// Otherwise its input is for the service whose connection it is.
    pub fn sends_commands(self) -> bool {
        !matches!(
            self,
            Self::SyncingPrimary
                | Self::MigrateTarget
                | Self::Bus
                | Self::SlotTarget
                | Self::Scrape
        )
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

/// Why a client's command has not replied yet.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    /// It has not been admitted, and will try again.
    Postponed,
    /// For a worker, a save or a migration.
    Work,
    /// In a blocking command.
    Keys,
    /// In `WAIT` or `WAITAOF`.
    Copies(Copies),
}

/// The copies of its last write that a client waits for.
#[derive(Clone, Copy, PartialEq)]
pub enum Copies {
    Applied { replicas: i64, offset: u64 },
    Synced { replicas: usize, offset: u64, needs_local: bool, batch: Batch },
}

impl Wait {
    /// Whether it may go on for ever, so that `CLIENT UNBLOCK` or a hang-up ends it.
    pub fn is_open_ended(self) -> bool {
        matches!(self, Self::Keys | Self::Copies(_))
    }
}

/// The commands queued since `MULTI`.
#[derive(Default)]
pub struct Transaction {
    pub queued: Vec<(CommandRef, Request)>,
    /// The length of their requests, and the memory that those take.
    pub bytes: usize,
    memory: usize,
    /// A command was refused, so `EXEC` will be too.
    pub is_doomed: bool,
    /// What the last `SELECT` among them will select.
    selected: Option<DbIndex>,
}

impl Transaction {
    pub fn queries(&self) -> impl Iterator<Item = Query<'_>> + Clone {
        self.queued
            .iter()
            .map(|(command, request)| Query { command: *command, args: request.args() })
    }

    pub fn push(&mut self, command: CommandRef, request: Request, keyspace: &Keyspace) {
        let args = request.args();
        if command.name == "select" {
            let db = args.at(1).integer().and_then(|number| keyspace.index(number));
            self.selected = db.ok().or(self.selected);
        }
        self.bytes += args.encoded().len();
        self.memory += request.memory();
        self.queued.push((command, request));
    }
}

/// What a client has chosen, and `RESET` takes back.
#[derive(Default)]
pub struct Session {
    pub db: DbIndex,
    /// It has given its password, or needed none when it connected.
    pub is_authenticated: bool,
    pub transaction: Option<Transaction>,
    pub replies: Replies,
    pub name: String,
    pub no_touch: bool,
    pub no_evict: bool,
    /// `READONLY`: a replica serves its reads, although it follows redirects.
    pub reads_from_replica: bool,
    /// `ASKING`: how many commands will have run when the one that it is for comes.
    pub asking_for: Option<u64>,
    /// Whether that holds for the present request, or for its transaction.
    pub is_asking: bool,
}

impl Session {
    /// The database in which the next command will run, also if it is queued.
    #[inline(always)]
    pub fn next_db(&self) -> DbIndex {
        self.transaction.as_ref().and_then(|it| it.selected).unwrap_or(self.db)
    }
}

/// What `CLIENT LIST` tells of a client's past.
#[derive(Default)]
pub struct Activity {
    pub connected_at: Timestamp,
    pub active_at: Timestamp,
    /// The one that is running or waiting, if there is one.
    pub last_command: Option<CommandRef>,
    pub commands_run: u64,
    pub reads: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub library_name: String,
    pub library_version: String,
}

/// The lists of `Clients` that a client is on.
#[derive(Default)]
pub(super) struct Listed {
    pub to_run: bool,
    pub to_flush: bool,
    pub as_held: bool,
}

#[derive(Default)]
pub struct Client {
    pub id: ClientId,
    pub endpoint: Endpoint,
    /// The one that reads and writes its connection. The loop is 0.
    pub io_thread: usize,
    pub role: Role,
    pub session: Session,
    pub activity: Activity,
    pub input: Input,
    pub output: Output,
    pub closing: Closing,
    pub wait: Option<Wait>,
    /// `CLIENT CAPA redirect`. Like the next, it outlasts `RESET`.
    pub follows_redirects: bool,
    /// `CLIENT IMPORT-SOURCE`.
    pub is_import_source: bool,
    /// For a script on a cluster node: the slot that it keeps to.
    pub script_slot: Option<usize>,
    /// Whether its `EXEC` is running.
    pub is_in_exec: bool,
    /// The last batch that it has written to or been shown. Its messages wait for that.
    pub shown: Batch,
    /// The batch of its last write, and how many bytes had been propagated by its end.
    pub last_write: (Batch, u64),
    /// The first error of a replay, whose commands must not fail.
    pub failure: Option<Error>,
    /// When its wait times out.
    pub(super) deadline: Option<Timestamp>,
    pub(super) listed: Listed,
    /// Whether its requests wait until it has read more of its replies.
    pub(super) is_throttled: bool,
    /// Its part in the total that `maxmemory-clients` limits.
    pub(super) counted: usize,
    /// Counts the kept request, the transaction and the client itself as client memory.
    charge: Charge,
}

impl Client {
    pub fn new(role: Role, endpoint: Endpoint) -> Box<Self> {
        Box::new(Self { role, endpoint, ..Self::default() })
    }

    pub fn reply(&mut self) -> &mut Reply {
        &mut self.output.reply
    }

    pub fn ok(&mut self) -> Outcome {
        self.reply().with_ok()
    }

    /// Whether it is kept out until it gives a password, if the ACL says that one `is_required`.
    pub fn must_authenticate(&self, is_required: impl FnOnce() -> bool) -> bool {
        !self.session.is_authenticated && is_required()
    }

    /// Whether its next request may run now.
    #[inline]
    pub fn can_run(&self) -> bool {
        self.wait.is_none()
            && matches!(self.closing, Closing::No | Closing::AfterInput)
            && self.failure.is_none()
            && !self.is_throttled
            && !self.output.has_overflowed()
    }

    /// Whether its command may reply later. That is not so in a transaction, a script or a replay.
    pub fn can_wait(&self) -> bool {
        !self.is_in_exec && self.role != Role::Script && !self.role.is_replay()
    }

    /// Whether it has requests left from a slice that ran out.
    pub fn is_queued(&self) -> bool {
        self.listed.to_run
    }

    pub fn set_subscribed(&mut self, is_subscribed: bool) {
        if self.role.is_ordinary() {
            self.role = if is_subscribed { Role::Subscriber } else { Role::Normal };
        }
    }

    /// Drops the reply from `start` on, if this client is not sent its replies.
    #[inline(always)]
    pub fn drop_unwanted_reply(&mut self, start: Offset) {
        let replies = &mut self.session.replies;
        let is_a_server = self.role.is_replay() || self.role == Role::Replica;
        if (is_a_server || *replies != Replies::On) && self.wait.is_none() {
            self.output.reply.chain.discard(start);
            *replies = match *replies {
                Replies::SkipNext => Replies::Skip,
                Replies::Skip => Replies::On,
                lasting => lasting,
            };
        }
    }

    /// Takes messages that wait for `batch`.
    pub(super) fn add_messages(&mut self, batch: Batch, write: impl FnOnce(&mut Reply)) {
        self.shown = self.shown.max(batch);
        self.output.has_pushes = true;
        self.output.hold(batch);
        write(&mut self.output.reply);
    }

    /// Has the connection closed without another byte, and frees its replies at once.
    pub(super) fn abandon(&mut self) {
        self.closing = Closing::Now;
        self.output.reply.chain.overflow();
    }

    /// Whether `maxmemory-clients` applies to it.
    pub(super) fn is_evictable(&self) -> bool {
        let is_user = self.role.is_ordinary() || self.role == Role::Monitor;
        is_user && !self.session.no_evict && self.closing != Closing::Now
    }

    /// Brings its input's part in `client_memory` up to date.
    #[inline]
    pub fn charge_input(&mut self) {
        let queued = self.session.transaction.as_ref().map_or(0, |transaction| {
            transaction.memory + transaction.queued.capacity() * size_of::<(CommandRef, Request)>()
        });
        let next = self.input.next.as_ref().map_or(0, |request| request.memory());
        self.charge.set(size_of::<Self>() + next + queued);
        self.input.inbox.recount();
    }

    /// Its size as its limits count it: with all of each value that a reply refers to.
    pub fn footprint(&self) -> usize {
        self.charge.bytes() + self.input.inbox_memory() + self.output.unsent()
    }

    /// The memory that closing it could free.
    pub fn memory(&self) -> usize {
        self.charge.bytes() + self.input.inbox_memory() + self.output.reply.chain.memory()
    }

    /// The unsent bytes that its replies only refer to, and those of them that no key has any more.
    pub fn referred_bytes(&self) -> [usize; 2] {
        let chain = &self.output.reply.chain;
        chain.pieces(chain.end()).fold([0, 0], |[all, unshared], piece| match piece {
            Bulk::Shared(buffer, start, end) if buffer.is_client_memory() => {
                [all + end - start, unshared + end - start]
            }
            Bulk::Shared(_, start, end) => [all + end - start, unshared],
            Bulk::Copied(_) => [all, unshared],
        })
    }

    /// Bytes of requests that are being kept for it.
    pub fn input_bytes(&self) -> usize {
        let queued = self.session.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
        self.input.len() + queued
    }
}
