//! Says whether a command runs now, waits or is refused, wherever it comes from. The checks are in
//! Redis's order, so that a request with two faults gets the same error.

use super::Busy;
use super::health::Health;
use super::holds::Holds;
use super::loading::Loading;
use crate::commands::{CommandRef, CommandTable, Flag, Flags, Outcome};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::pages::ceiling;
use crate::resp::{Args, Error, error};
use crate::services::acl::{Acl, Place, Refusal};
use crate::services::aof::Aof;
use crate::services::clients::{Client, Closing, Role, Scope};
use crate::services::maxmemory::{Limit, MaxMemory, check_ceiling};
use crate::services::migrate::Migrations;
use crate::services::pubsub::PubSub;
use crate::services::replication::{Replication, Shortage};
use crate::services::scripting::{Invocation, ScriptFlag, Scripts};
use crate::services::snapshots::Snapshots;

const NO_AUTH: Error = Error::fixed("NOAUTH Authentication required.");
const NOT_IN_TRANSACTION: Error = Error::fixed("ERR Command not allowed inside a transaction");
const REPLICA_COMMAND: Error = Error::fixed("ERR Replica can't interact with the keyspace");
const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const ARITY_IN_SCRIPT: Error =
    Error::fixed("ERR Wrong number of args calling Redis command from script");
const NOT_IN_SCRIPT: Error = Error::fixed("ERR This Redis command is not allowed from script");
const STALE_IN_SCRIPT: Error = Error::fixed("ERR Can not execute the command on a stale replica");
const READ_ONLY_SCRIPT: Error =
    Error::fixed("ERR Write commands are not allowed from read-only scripts.");
const WRITING_SCRIPT: Error =
    Error::fixed("ERR Can not execute a script with write flag using *_ro command.");

/// Why a command does not run now.
pub enum Stop {
    /// Only for a client's own request.
    Wait,
    Refuse(Error),
    /// By ACL.
    Deny(Box<Refusal>),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Refuse(error)
    }
}

#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A client's own request, when it arrives and whenever it runs again.
    Client,
    /// A transaction, whose `EXEC` has been admitted for all that it has queued.
    Exec,
    Script {
        script: &'a Invocation<'a>,
        is_replay: bool,
        has_written: bool,
    },
}

/// All that decides it. Admitting a write may evict keys, and ask the disk for room.
pub struct Admission<'a> {
    pub holds: Holds,
    pub config: &'a Config,
    pub keyspace: &'a mut Keyspace,
    pub pubsub: &'a PubSub,
    pub acl: &'a mut Acl,
    pub scripts: &'a Scripts,
    pub maxmemory: &'a mut MaxMemory,
    pub aof: &'a mut Aof,
    pub snapshots: &'a Snapshots,
    pub replication: &'a mut Replication,
    pub migrations: &'a mut Migrations,
    pub loading: &'a Loading,
}

/// The command for a name that clients may not use. A replay knows nothing of `rename-command`.
#[cold]
pub fn find_unlisted(table: &CommandTable, client: &mut Client, args: Args) -> Option<CommandRef> {
    let name = args.peek(0)?;
    // A web page can make a browser send these, followed by lines of its own choosing.
    if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
        log::warn!("Closing {}: it sent an HTTP request", client.endpoint.remote);
        client.closing = Closing::Now;
    }
    table.find_original(args).filter(|_| client.role.is_replay())
}

/// `maxmemory`, and what else takes memory that it leaves out.
pub fn memory_limit(
    config: &Config,
    aof: &Aof,
    scripts: &Scripts,
    replication: &Replication,
) -> Limit {
    let applies =
        config.maxmemory != 0 && !(replication.is_replica() && config.replica_ignore_maxmemory);
    Limit {
        bytes: applies.then_some(config.maxmemory),
        held_elsewhere: aof.backlog() + scripts.allocated(),
    }
}

fn require(condition: bool, otherwise: impl FnOnce() -> Stop) -> Result<(), Stop> {
    if condition { Ok(()) } else { Err(otherwise()) }
}

impl Admission<'_> {
    #[inline(always)]
    pub fn admit(
        &mut self,
        client: &mut Client,
        command: CommandRef,
        args: Args,
        source: Source,
    ) -> Result<(), Stop> {
        match source {
            Source::Client if !command.accepts(args.len()) => {
                Err(Error::wrong_arity(command.name).into())
            }
            Source::Client if client.role == Role::Primary => {
                self.primarys_request(client, command, args)
            }
            Source::Client | Source::Exec if client.role.is_replay() => Ok(()),
            Source::Client => self.request(client, command, args),
            Source::Exec => {
                self.acl.check(client.id, command, args, Place::Exec).map_err(Stop::Deny)?;
                // The commands before it may have taken far more than the size of their requests.
                require(!command.is(Flag::DenyOom) || ceiling::can_spare(0), || {
                    error::NO_MEMORY.into()
                })
            }
            Source::Script { script, is_replay, has_written } => {
                require(command.accepts(args.len()), || ARITY_IN_SCRIPT.into())?;
                require(!command.is(Flag::NoScript), || NOT_IN_SCRIPT.into())?;
                if is_replay {
                    Ok(())
                } else {
                    self.call(client, command, args, script, has_written)
                }
            }
        }
    }

    #[inline(always)]
    fn request(
        &mut self,
        client: &mut Client,
        command: CommandRef,
        args: Args,
    ) -> Result<(), Stop> {
        // May this client send it?
        if !client.session.is_authenticated
            && !command.is(Flag::NoAuth)
            && self.acl.requires_authentication()
        {
            return Err(NO_AUTH.into());
        }
        let is_in_multi = client.session.transaction.is_some();
        if is_in_multi && command.is(Flag::NoMulti) {
            return Err(NOT_IN_TRANSACTION.into());
        }
        let place = if is_in_multi { Place::Multi } else { Place::TopLevel };
        self.acl.check(client.id, command, args, place).map_err(Stop::Deny)?;

        // Is there memory and disk for it?
        let (flags, bytes) = self.demands(client, command, args);
        let may_write = flags.has(Flag::Write) || flags.has(Flag::MayReplicate);
        // `PUBLISH` waits as writes do for a pause or a failover, but stores nothing.
        let may_store = may_write && !command.is(Flag::PubSub);
        if self.config.maxmemory != 0 && self.holds.busy.is_none() {
            let may_grow = flags.has(Flag::DenyOom) || flags.has(Flag::MayReplicate);
            self.make_room(if may_grow { bytes } else { 0 });
        }
        if is_in_multi && !command.is(Flag::Unqueued) {
            self.check_write(Flags::of(&[Flag::DenyOom]), 0)?;
        }
        let awaits_disk = may_store && self.aof.must_wait(&self.keyspace.effects, bytes);
        if may_write {
            self.check_write(flags, bytes)?;
        }
        if flags.has(Flag::Probe) && client.role != Role::Replica {
            let health =
                Health::of(self.config, self.loading, self.aof, self.snapshots, self.replication);
            health.fault().cloned().map_or(Ok(()), Err)?;
        }

        // Do the roles of the client and of this server allow it?
        if !command.is(Flag::Subscribed) && takes_only_messages(client, self.pubsub) {
            return Err(only_subscriptions(command));
        }
        if !flags.has(Flag::Stale) {
            self.replication.check_fresh(self.config)?;
        }
        if client.role == Role::Replica && !matches!(command.name, "replconf" | "ping") {
            client.closing = Closing::Now;
            return Err(REPLICA_COMMAND.into());
        }
        if client.role == Role::Monitor && (may_write || flags.has(Flag::Readonly)) {
            return Err(REPLICA_COMMAND.into());
        }

        // Can it run now?
        let must_wait = match self.holds.busy {
            Some(Busy::Loading) if may_store || !flags.has(Flag::Loading) => {
                return Err(LOADING.into());
            }
            Some(Busy::Script(kind)) if !command.is(Flag::AllowBusy) => {
                return Err(kind.busy().into());
            }
            Some(Busy::Migrating) => true,
            _ if may_write => {
                self.holds.hold_all_writes()
                    || awaits_disk
                    || may_store && self.needs_keys_in_flight(client, command, args)
            }
            _ => self.holds.pause == Some(Scope::All) && client.role != Role::Replica,
        };
        require(!must_wait, || Stop::Wait)
    }

    /// The primary's commands are never refused, but they do wait for the disk and for memory.
    fn primarys_request(
        &mut self,
        primary: &Client,
        command: CommandRef,
        args: Args,
    ) -> Result<(), Stop> {
        let (flags, bytes) = self.demands(primary, command, args);
        let effects = &self.keyspace.effects;
        if self.holds.busy.is_some() || self.holds.shutdown || self.aof.must_wait(effects, bytes) {
            return Err(Stop::Wait);
        }
        let grows = flags.has(Flag::DenyOom);
        let fits = self.aof.check_room(effects, bytes).and(if grows {
            check_ceiling(bytes)
        } else {
            Ok(())
        });
        let memory = if grows { ceiling::room_for_write(bytes) } else { 0 };
        let verdict = require(fits.is_ok(), || Stop::Wait);
        self.replication.set_shortage(fits.err().map(|cause| Shortage {
            cause,
            disk: bytes,
            memory,
        }));
        verdict
    }

    /// Once a script has been looked up. One that declares flags is refused here, never halfway.
    pub fn check_script(&self, script: &Invocation) -> Outcome {
        if !script.declares(ScriptFlag::AllowStale) {
            self.replication.check_fresh(self.config)?;
        }
        if script.flags().is_none() || script.declares(ScriptFlag::NoWrites) {
            return Ok(());
        }
        let bytes = script.arguments.encoded().len();
        self.check_write(Flags::of(&[Flag::Write]), bytes)?;
        match script.is_read_only {
            true => Err(WRITING_SCRIPT),
            false if script.declares(ScriptFlag::AllowOom) => Ok(()),
            false => self.check_write(Flags::of(&[Flag::DenyOom]), bytes),
        }
    }

    /// A command that a script calls.
    #[inline(always)]
    fn call(
        &mut self,
        client: &Client,
        command: CommandRef,
        args: Args,
        script: &Invocation,
        has_written: bool,
    ) -> Result<(), Stop> {
        self.acl.check(client.id, command, args, Place::Script).map_err(Stop::Deny)?;
        if !command.is(Flag::Stale) && self.replication.check_fresh(self.config).is_err() {
            return Err(STALE_IN_SCRIPT.into());
        }
        let may_write = command.is(Flag::Write) || command.is(Flag::MayReplicate);
        if may_write && (script.is_read_only || script.declares(ScriptFlag::NoWrites)) {
            return Err(READ_ONLY_SCRIPT.into());
        }
        if command.is(Flag::Write) && !has_written && script.flags().is_none() {
            self.check_write(command.flags, args.encoded().len())?;
        } else if command.is(Flag::DenyOom) {
            // After its first write, a script is let finish, unless that would end the process.
            check_ceiling(args.encoded().len())?;
        }
        Ok(())
    }

    /// The flags that a request counts as having, and its length. `EXEC` does whatever any of its
    /// commands does, and is allowed only where all of them are.
    #[inline(always)]
    fn demands(&self, client: &Client, command: CommandRef, args: Args) -> (Flags, usize) {
        const ALLOWANCES: Flags = Flags::of(&[Flag::Stale, Flag::Loading]);
        let scripts = self.scripts;
        let flags_of = |command: CommandRef, args: Args| {
            let is_harmless =
                command.is(Flag::MayReplicate) && scripts.declares_no_writes(command, args);
            command.flags.without(Flags::of(if is_harmless { &[Flag::MayReplicate] } else { &[] }))
        };
        let Some(transaction) =
            client.session.transaction.as_ref().filter(|_| command.name == "exec")
        else {
            return (flags_of(command, args), args.encoded().len());
        };
        let (mut any, mut all) = (Flags::default(), ALLOWANCES);
        for flags in transaction.queued.iter().map(|(command, it)| flags_of(*command, it.args())) {
            any = any.union(flags);
            all = all.intersection(flags);
        }
        (any.without(ALLOWANCES).union(all), transaction.bytes)
    }

    /// Why a command with these flags, and a request of this length, may not write now.
    #[inline(always)]
    fn check_write(&self, flags: Flags, bytes: usize) -> Outcome {
        let Self { config, aof, scripts, replication, .. } = self;
        let effects = &self.keyspace.effects;
        if flags.has(Flag::DenyOom) {
            self.maxmemory
                .check(bytes, effects, || memory_limit(config, aof, scripts, replication))?;
        }
        if flags.has(Flag::Write) {
            aof.check_writable()?;
            self.snapshots.check_writable(config)?;
            aof.check_room(effects, bytes)?;
            replication.check_writable(config)?;
        }
        Ok(())
    }

    /// Evicts keys, if `maxmemory` asks for that before `incoming` more bytes are stored.
    #[inline(always)]
    pub fn make_room(&mut self, incoming: usize) {
        if incoming > 0 || !self.maxmemory.is_settled(&self.keyspace.effects) {
            let limit = memory_limit(self.config, self.aof, self.scripts, self.replication);
            let may_delete = self.holds.allow_deletions(self.aof);
            self.maxmemory.make_room(incoming, limit, may_delete, self.keyspace, self.config);
        }
    }

    #[inline(always)]
    fn needs_keys_in_flight(&mut self, client: &Client, command: CommandRef, args: Args) -> bool {
        let migrations = &mut *self.migrations;
        self.holds.keys_in_flight.is_some()
            && match &client.session.transaction {
                None => migrations.is_in_the_way_of(command, args),
                Some(transaction) => {
                    let mut queued = transaction.queued.iter();
                    command.name == "exec"
                        && queued
                            .any(|(it, request)| migrations.is_in_the_way_of(*it, request.args()))
                }
            }
    }
}

/// Whether a client is subscribed in RESP2, where a reply could be taken for a message.
#[inline]
pub fn takes_only_messages(client: &Client, pubsub: &PubSub) -> bool {
    client.role.may_have_subscriptions()
        && !client.output.reply.is_resp3()
        && pubsub.has_subscriber(client.id)
}

#[cold]
fn only_subscriptions(command: CommandRef) -> Stop {
    Stop::Refuse(Error::general(format_args!(
        "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
         allowed in this context",
        command.name
    )))
}
