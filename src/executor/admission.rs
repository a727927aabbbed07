//! Says whether a command runs now, waits or is refused, wherever it comes from. The checks are in
//! Redis's order, so that a request with two faults gets the same error.

use super::health::Health;
use super::loading::Loading;
use super::pauses::Pauses;
use super::routing::Routing;
use super::{Busy, redirect};
use crate::commands::{CommandRef, CommandTable, Flag, Flags, Outcome, Query, refuse_if};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::pages::ceiling;
use crate::resp::{Args, Error, error};
use crate::services::acl::{Acl, Place, Refusal};
use crate::services::clients::{Client, Closing, Role, Scope};
use crate::services::cluster::Detour;
use crate::services::maxmemory::{Limit, MaxMemory, check_ceiling};
use crate::services::replication::{Gate, Gates, Replication, Shortage};
use crate::services::scripting::{Invocation, ScriptFlag, Scripts};
use crate::services::{Aof, Cluster, LargeWrites, Migrations, PubSub, Snapshots};

const NO_CLUSTER_SCRIPT: Error =
    Error::fixed("ERR Can not run script on cluster, 'no-cluster' flag is set.");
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
#[derive(derive_more::From)]
pub enum Stop {
    /// Only for a client's own request.
    Wait,
    #[from]
    Refuse(Error),
    /// By ACL.
    Deny(Box<Refusal>),
}

pub type Verdict = Result<(), Stop>;

#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A client's own request, when it arrives and whenever it runs again.
    Client,
    /// A transaction, whose `EXEC` has been admitted for all that it has queued.
    Exec,
    Script(Script<'a>),
}

#[derive(Clone, Copy)]
pub struct Script<'a> {
    pub run: &'a Invocation<'a>,
    pub is_replay: bool,
    pub has_written: bool,
}

/// All that decides it. Admitting a write may evict keys, and ask the disk for room.
/// It is never built in memory, as long as every method is inlined and no closure borrows `self`.
pub struct Admission<'a> {
    pub pauses: Pauses,
    pub config: &'a Config,
    pub keyspace: &'a mut Keyspace,
    pub pubsub: &'a PubSub,
    pub large_writes: &'a mut LargeWrites,
    pub acl: &'a mut Acl,
    pub scripts: &'a Scripts,
    pub maxmemory: &'a mut MaxMemory,
    pub aof: &'a mut Aof,
    pub snapshots: &'a Snapshots,
    pub replication: &'a mut Replication,
    pub migrations: &'a mut Migrations,
    pub cluster: Option<&'a mut Cluster>,
    pub loading: &'a Loading,
}

/// Closes a client that speaks HTTP. For a replay, finds a command that `rename-command` hid.
#[cold]
pub fn unknown_name(table: &CommandTable, client: &mut Client, args: Args) -> Option<CommandRef> {
    let name = args.peek(0)?;
    // A web page can make a browser send these, followed by lines of its own choosing.
    if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
        log::warn!("Closing {}: it sent an HTTP request", client.endpoint.remote);
        client.closing = Closing::Now;
    }
    table.find_original(args).filter(|_| client.role.is_replay())
}

fn may_write(flags: Flags) -> bool {
    flags.has(Flag::Write) || flags.has(Flag::MayReplicate)
}

impl Admission<'_> {
    #[inline(always)]
    pub fn admit(&mut self, client: &mut Client, query: &Query, source: Source) -> Verdict {
        let is_well_formed = query.accepts(query.args.len());
        match source {
            Source::Client if !is_well_formed => Err(Error::wrong_arity(query.name).into()),
            Source::Client if !client.role.repeats_writes() => self.admit_client(client, query),
            // The primary is a replay too, but unlike the AOF it can be made to wait.
            Source::Client if client.role == Role::Primary => self.admit_primary(client, query),
            Source::Client if client.role == Role::SlotSource => {
                self.admit_slot_source(client, query)
            }
            Source::Client => Ok(()),
            Source::Exec if client.role.is_replay() => Ok(()),
            Source::Exec => self.admit_in_exec(client, query),
            Source::Script(_) if !is_well_formed => Err(ARITY_IN_SCRIPT.into()),
            Source::Script(_) if query.is(Flag::NoScript) => Err(NOT_IN_SCRIPT.into()),
            Source::Script(script) if script.is_replay => Ok(()),
            Source::Script(script) => self.admit_in_script(client, query, script),
        }
    }

    #[inline(always)]
    fn admit_client(&mut self, client: &mut Client, query: &Query) -> Verdict {
        // May this client send it?
        let must_authenticate = client.must_authenticate(|| self.acl.requires_authentication());
        refuse_if(must_authenticate && !query.is(Flag::NoAuth), NO_AUTH)?;
        let is_in_multi = client.session.transaction.is_some();
        refuse_if(is_in_multi && query.is(Flag::NoMulti), NOT_IN_TRANSACTION)?;
        let place = if is_in_multi { Place::Multi } else { Place::TopLevel };
        self.acl.check(client.id, query, client.session.next_db(), place).map_err(Stop::Deny)?;

        // Is it for this server?
        let (flags, bytes) = self.demands(client, query);
        self.check_slot(client, query)?;
        if client.follows_redirects
            && let Some(error) = redirect::to_primary(client, flags, self.config)
        {
            // Until a failover is over, the new primary would send the client back.
            return Err(if self.pauses.failover { Stop::Wait } else { error.into() });
        }

        // Is there memory and disk for it?
        let may_write = may_write(flags);
        // `PUBLISH` waits as writes do for a pause or a failover, but stores nothing.
        let may_store = may_write && !query.is(Flag::PubSub);
        if self.config.maxmemory != 0 && self.pauses.busy.is_none() {
            let may_grow = flags.has(Flag::DenyOom) || flags.has(Flag::MayReplicate);
            self.make_room(if may_grow { bytes } else { 0 });
        }
        if is_in_multi && !query.is(Flag::Unqueued) {
            self.check_memory(0)?; // Queuing takes memory, whatever the command.
        }
        let awaits_disk = may_store && self.aof.must_wait(&self.keyspace.effects, bytes);
        // A large write that comes back from its worker has its keys, and has taken its memory.
        let is_computed =
            self.pauses.large_writes.is_some() && self.large_writes.attempt_of(client.id).is_some();
        if may_write {
            let taken = Flags::of(if is_computed { &[Flag::DenyOom] } else { &[] });
            self.check_write(flags.without(taken), bytes)?;
        }
        if flags.has(Flag::Probe) && client.role != Role::Replica {
            self.health().fault().cloned().map_or(Ok(()), Err)?;
        }

        // Do the roles of the client and of this server allow it?
        if !query.is(Flag::Subscribed) && takes_only_messages(client, self.pubsub) {
            return Err(only_subscriptions(query.name));
        }
        if !flags.has(Flag::Stale) {
            self.replication.check_stale(self.config)?;
        }
        if client.role == Role::Replica && !matches!(query.name, "replconf" | "ping") {
            client.closing = Closing::Now;
            return Err(REPLICA_COMMAND.into());
        }
        let uses_keys = may_write || flags.has(Flag::Readonly);
        refuse_if(client.role == Role::Monitor && uses_keys, REPLICA_COMMAND)?;

        // Can it run now?
        if self.pauses.gates != Gates::default() && self.pauses.busy.is_none() {
            pass_gates(self.pauses.gates, flags, may_store)?;
        }
        let must_wait = match may_write {
            true => self.pauses.stop_all_writes() || awaits_disk,
            false => self.pauses.by_command == Some(Scope::All) && client.role != Role::Replica,
        };
        match self.pauses.busy {
            Some(Busy::Loading) if may_store || !flags.has(Flag::Loading) => Err(LOADING.into()),
            Some(Busy::Script(kind)) if !query.is(Flag::AllowBusy) => Err(kind.busy().into()),
            Some(Busy::Migrating) => Err(Stop::Wait),
            _ if must_wait => Err(Stop::Wait),
            _ if may_store && !is_computed => self.await_keys(client, query),
            _ => Ok(()),
        }
    }

    #[inline(always)]
    fn routing(&mut self) -> Option<Routing<'_>> {
        let cluster = self.cluster.as_deref_mut()?;
        Some(Routing {
            cluster,
            keyspace: self.keyspace,
            scripts: self.scripts,
            migrations: self.migrations,
            config: self.config,
        })
    }

    #[inline(always)]
    fn check_slot(&mut self, client: &mut Client, query: &Query) -> Verdict {
        let Some(mut routing) = self.routing() else { return Ok(()) };
        match routing.check_request(client, query) {
            Ok(()) if query.is(Flag::Asking) => Ok(routing.check_fence(client, query)?),
            Ok(()) => Ok(()),
            // The load or the takeover has its own answer.
            Err(Detour::Unsettled)
                if !self.loading.is_over || self.pauses.gates.reads != Gate::Open =>
            {
                Ok(())
            }
            Err(Detour::Unsettled | Detour::Handoff) => Err(Stop::Wait),
            Err(detour) => Err(detour.error().into()),
        }
    }

    /// The source of an import has passed ACL once, for all that its slots hold.
    #[inline(always)]
    fn admit_slot_source(&mut self, source: &Client, query: &Query) -> Verdict {
        self.routing().map_or(Ok(()), |mut routing| routing.check_import(source, query))?;
        let is_held = self.pauses.busy.is_some()
            || self.pauses.stop_all_writes()
            || self.pauses.gates.writes == Gate::Wait;
        refuse_if(
            is_held || self.aof.must_wait(&self.keyspace.effects, query.bytes()),
            Stop::Wait,
        )?;
        Ok(self.check_write(query.flags, query.bytes())?)
    }

    /// The primary's commands are never refused, but they do wait for the disk and for memory.
    #[inline(always)]
    fn admit_primary(&mut self, primary: &Client, query: &Query) -> Verdict {
        let (flags, disk) = self.demands(primary, query);
        let memory = if flags.has(Flag::DenyOom) { ceiling::room_for_write(disk) } else { 0 };
        refuse_if(self.pauses.busy.is_some() || self.pauses.shutdown, Stop::Wait)?;
        match self.check_room(disk, memory) {
            Err(Stop::Refuse(cause)) => {
                self.replication.set_shortage(Some(Shortage { cause, disk, memory }));
                Err(Stop::Wait)
            }
            verdict => verdict.inspect(|()| self.replication.set_shortage(None)),
        }
    }

    /// Without a link, no command of the primary comes to show that a shortage is over.
    #[inline(always)]
    pub fn review_shortage(&mut self) {
        if let Some(&Shortage { disk, memory, .. }) = self.replication.unlinked_shortage()
            && self.check_room(disk, memory).is_ok()
        {
            self.replication.set_shortage(None);
        }
    }

    /// Whether a replica has so many bytes of disk and of memory for what its primary sends.
    #[inline(always)]
    fn check_room(&mut self, disk: usize, memory: usize) -> Verdict {
        refuse_if(self.aof.must_wait(&self.keyspace.effects, disk), Stop::Wait)?;
        self.aof.check_room(&self.keyspace.effects, disk)?;
        refuse_if(memory > 0 && !ceiling::can_spare(memory), error::NO_MEMORY.into())
    }

    /// The commands before it may have changed its user, or taken far more memory than their size.
    #[inline(always)]
    fn admit_in_exec(&mut self, client: &Client, query: &Query) -> Verdict {
        self.acl.check(client.id, query, client.session.db, Place::Exec).map_err(Stop::Deny)?;
        refuse_if(query.is(Flag::DenyOom) && !ceiling::can_spare(0), error::NO_MEMORY.into())
    }

    #[inline(always)]
    pub fn health(&self) -> Health {
        let Self { config, replication, .. } = self;
        if self.loading.since.is_some() {
            Health::Loading
        } else if let Some(cause) = replication.why_stalled() {
            Health::Stalled(cause.clone())
        } else if let Err(shortage) = self.check_disk().and_then(|()| check_ceiling(0)) {
            Health::RefusingWrites(shortage)
        } else if replication.needs_sync() || replication.check_stale(config).is_err() {
            Health::Syncing(replication.why_stopped())
        } else {
            Health::Ready
        }
    }

    /// Once a script has been looked up. One that declares flags is refused here, never halfway.
    pub fn check_script(&self, caller: &Client, script: &Invocation) -> Outcome {
        refuse_if(
            self.cluster.is_some() && script.declares(ScriptFlag::NoCluster),
            NO_CLUSTER_SCRIPT,
        )?;
        let declares_writes = script.flags().is_some() && !script.declares(ScriptFlag::NoWrites);
        if declares_writes && caller.follows_redirects {
            redirect::to_primary(caller, Flags::of(&[Flag::Write]), self.config)
                .map_or(Ok(()), Err)?;
        }
        if !script.declares(ScriptFlag::AllowStale) {
            self.replication.check_stale(self.config)?;
        }
        if !declares_writes {
            return Ok(());
        }
        let bytes = script.arguments.encoded().len();
        self.check_writable(bytes)?;
        match script.is_read_only {
            true => Err(WRITING_SCRIPT),
            false if script.declares(ScriptFlag::AllowOom) => Ok(()),
            false => self.check_memory(bytes),
        }
    }

    #[inline(always)]
    fn admit_in_script(&mut self, client: &mut Client, query: &Query, script: Script) -> Verdict {
        self.acl.check(client.id, query, client.session.db, Place::Script).map_err(Stop::Deny)?;
        if !query.is(Flag::Stale) && self.replication.check_stale(self.config).is_err() {
            return Err(STALE_IN_SCRIPT.into());
        }
        if query.is(Flag::Readonly) && self.pauses.gates.reads != Gate::Open {
            Gate::TakingOver.check()?;
        }
        let run = script.run;
        if may_write(query.flags) && (run.is_read_only || run.declares(ScriptFlag::NoWrites)) {
            return Err(READ_ONLY_SCRIPT.into());
        }
        if query.is(Flag::Write) && !script.has_written && run.flags().is_none() {
            self.check_write(query.flags, query.bytes())?;
        } else if query.is(Flag::DenyOom) {
            // After its first write, a script is let finish, unless that would end the process.
            check_ceiling(query.bytes())?;
        }
        Ok(self
            .routing()
            .map_or(Ok(()), |mut routing| routing.check_in_script(client, query, run))?)
    }

    /// The flags that a request counts as having, and its length. `EXEC` does whatever any of its
    /// commands does, and is allowed only where all of them are.
    #[inline(always)]
    fn demands(&self, client: &Client, query: &Query) -> (Flags, usize) {
        const ALLOWANCES: Flags = Flags::of(&[Flag::Stale, Flag::Loading]);
        let scripts = self.scripts;
        let flags_of = |query: &Query| {
            let is_harmless = query.is(Flag::MayReplicate) && scripts.declares_no_writes(*query);
            query.flags.without(Flags::of(if is_harmless { &[Flag::MayReplicate] } else { &[] }))
        };
        let transaction = client.session.transaction.as_ref().filter(|_| query.name == "exec");
        let Some(transaction) = transaction else { return (flags_of(query), query.bytes()) };
        let (mut any, mut all) = (Flags::default(), ALLOWANCES);
        for flags in transaction.queries().map(|it| flags_of(&it)) {
            any = any.union(flags);
            all = all.intersection(flags);
        }
        (any.without(ALLOWANCES).union(all), transaction.bytes)
    }

    /// Why a command with these flags, and a request of this length, may not write now.
    #[inline(always)]
    fn check_write(&self, flags: Flags, bytes: usize) -> Outcome {
        if flags.has(Flag::DenyOom) {
            self.check_memory(bytes)?;
        }
        if flags.has(Flag::Write) { self.check_writable(bytes) } else { Ok(()) }
    }

    /// `maxmemory`, and what else takes memory that it leaves out.
    #[inline(always)]
    pub fn memory_limit(&self) -> Limit {
        let is_ignored = self.replication.is_replica() && self.config.replica_ignore_maxmemory;
        let bytes = Some(self.config.maxmemory).filter(|&bytes| bytes != 0 && !is_ignored);
        Limit { bytes, held_elsewhere: self.aof.buffered_copies() + self.scripts.allocated() }
    }

    #[inline(always)]
    fn check_memory(&self, bytes: usize) -> Outcome {
        if self.maxmemory.is_exhausted() {
            self.memory_limit().check(&self.keyspace.effects)?;
        }
        check_ceiling(bytes)
    }

    #[inline(always)]
    fn check_writable(&self, bytes: usize) -> Outcome {
        self.check_disk()?;
        self.aof.check_room(&self.keyspace.effects, bytes)?;
        self.replication.check_writable(self.config)
    }

    /// Why the disk takes no write of any size.
    #[inline(always)]
    fn check_disk(&self) -> Outcome {
        self.aof.check_writable()?;
        self.snapshots.check_writable(self.config)
    }

    /// Evicts keys, if `maxmemory` asks for that before `incoming` more bytes are stored.
    #[inline(always)]
    pub fn make_room(&mut self, incoming: usize) {
        if incoming > 0 || !self.maxmemory.is_settled(&self.keyspace.effects) {
            let limit = self.memory_limit();
            let may_delete = self.pauses.allow_deletions(self.aof);
            self.maxmemory.make_room(incoming, limit, may_delete, self.keyspace, self.config);
        }
    }

    /// Has a write wait for keys that are in flight, or that a large write depends on.
    #[inline(always)]
    fn await_keys(&mut self, client: &Client, query: &Query) -> Verdict {
        let Pauses { keys_in_flight, large_writes, .. } = self.pauses;
        if keys_in_flight.is_none() && large_writes.is_none() {
            return Ok(());
        }
        let (migrations, writes) = (&mut *self.migrations, &mut *self.large_writes);
        let mut is_held_up = |query, db| {
            keys_in_flight.is_some() && migrations.is_in_the_way_of(query)
                || large_writes.is_some() && writes.is_in_the_way_of(query, db)
        };
        let must_wait = match &client.session.transaction {
            None => is_held_up(*query, Some(client.session.db)),
            Some(_) if query.name != "exec" => false,
            Some(transaction) => transaction.queries().any(|query| is_held_up(query, None)),
        };
        refuse_if(must_wait, Stop::Wait)
    }
}

/// What `min-replicas-to-acknowledge` asks beyond `check_writable`. A script or `PFCOUNT` may turn
/// out to be a mere read, so too few replicas are no reason to refuse it.
#[cold]
fn pass_gates(gates: Gates, flags: Flags, may_store: bool) -> Verdict {
    if may_store || flags.has(Flag::Readonly) {
        gates.reads.check()?;
        refuse_if(if may_store { gates.writes } else { gates.reads } == Gate::Wait, Stop::Wait)?;
    }
    Ok(())
}

/// Whether a client is subscribed in RESP2, where a reply could be taken for a message.
#[inline(always)]
pub fn takes_only_messages(client: &Client, pubsub: &PubSub) -> bool {
    let is_subscribed = client.role.may_have_subscriptions() && pubsub.has_subscriber(client.id);
    is_subscribed && !client.output.reply.is_resp3()
}

#[cold]
fn only_subscriptions(name: &str) -> Stop {
    const ALLOWED: &str = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
    let cause = format!("Can't execute '{name}': only {ALLOWED} are allowed in this context");
    Error::general(cause).into()
}
