//! Follows a primary.
//!
//! The old data is served, and stays on disk, until a snapshot has arrived whole and has loaded.
//! An offset is acknowledged only once it is as safe here as `appendfsync` makes anything.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use super::super::connections::{self, Conversation};
use super::super::{Engine, Host, dispatch, memory_limit, storage, waiting};
use super::{failover, primary};
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::Fsync;
use crate::keyspace::{Database, DbIndex};
use crate::pages::{ceiling, memory};
use crate::persist::snapshot::{self, LoadOptions, Loaded};
use crate::replication::{Acks, ReplicationId, Safety};
use crate::replication::{Framing, Greeting, Handshake, History, Outcome, Position};
use crate::resp::Error;
use crate::resp::number::Digits;
use crate::services::clients::{Client, Closing, Role};

/// The wait before connecting again doubles from the first of these up to the second.
const RETRY_MILLIS: (i64, i64) = (100, 2000);
const NO_ROOM_TO_SYNC: Error =
    Error::fixed("OOM there is no memory for the primary's snapshot beside the present data");
const DEMOTED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

#[derive(PartialEq)]
pub enum Link {
    Down {
        retry_at: Timestamp,
    },
    Greeting(ClientId),
    Syncing {
        id: ClientId,
        bytes: usize,
    },
    Loading(ClientId),
    Up(ClientId),
    /// The primary sent a command that fails here. Going on would diverge from it.
    Stopped(String),
}

/// This server lacks the disk or the memory to apply what its primary sends.
pub struct Stall {
    pub since: Timestamp,
    pub cause: Error,
}

/// What was last found to be lacking, and the bytes of disk and of memory that would do.
pub struct Shortage {
    pub cause: Error,
    pub disk: usize,
    pub memory: usize,
}

pub struct Upstream {
    pub host: String,
    pub port: u16,
    pub link: Link,
    pub down_since: Option<Timestamp>,
    pub stall: Option<Stall>,
    /// Why the primary's next command or its snapshot cannot be taken. It outlasts the link.
    shortage: Option<Shortage>,
    failures: u32,
    /// The commands of a transaction that has not ended, which are not yet part of history.
    unfinished: Vec<u8>,
    acks: Acks,
}

impl Upstream {
    pub(super) fn at(host: String, port: u16) -> Self {
        Self {
            host,
            port,
            link: Link::Down { retry_at: Timestamp(0) },
            down_since: None,
            stall: None,
            shortage: None,
            failures: 0,
            unfinished: Vec::new(),
            acks: Acks::default(),
        }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.link, Link::Up(_))
    }

    /// Whether the primary's writes are being applied.
    pub fn is_current(&self) -> bool {
        self.is_up() && self.stall.is_none()
    }

    /// Whether the data is this primary's, as of now or of when the link went down.
    pub(super) fn has_synced(&self) -> bool {
        self.is_up() || self.down_since.is_some() && !matches!(self.link, Link::Stopped(_))
    }

    pub fn client(&self) -> Option<ClientId> {
        match self.link {
            Link::Greeting(id) | Link::Syncing { id, .. } | Link::Loading(id) | Link::Up(id) => {
                Some(id)
            }
            Link::Down { .. } | Link::Stopped(_) => None,
        }
    }
}

/// Whether this server is already following, or trying to follow, that address.
pub fn is_following(engine: &Engine, host: &str, port: u16) -> bool {
    engine.replication.upstream.as_ref().is_some_and(|upstream| {
        upstream.host.eq_ignore_ascii_case(host)
            && upstream.port == port
            && !matches!(upstream.link, Link::Stopped(_))
            && (upstream.client().is_some() || upstream.shortage.is_none())
    })
}

/// Becomes a replica. It connects when the turn ends. A primary's journal is its stream until
/// then, so that the position it offers counts the rest of a transaction that demotes it.
pub fn follow(engine: &mut Engine, host: String, port: u16) {
    log::info!("Following the primary {host}:{port}");
    let was_primary = !leave(engine);
    engine.config.replicaof = Some((host.clone(), port));
    engine.replication.upstream = Some(Upstream::at(host, port));
    let blocked = engine.clients.slots.iter().filter(|client| {
        was_primary && client.wait.as_ref().is_some_and(|wait| wait.is_open_ended())
    });
    for id in blocked.map(|client| client.id).collect::<Vec<_>>() {
        waiting::interrupt(engine, id, Some(DEMOTED));
    }
}

/// Becomes a primary, under a new id.
pub fn promote(engine: &mut Engine) {
    if leave(engine) {
        log::info!("This server is now a primary");
        engine.config.replicaof = None;
        engine.replication.history.branch(ReplicationId::random(&mut engine.random));
        primary::disconnect_all(engine);
        super::connect_journal(engine);
    }
}

/// Ends the present role, and says whether that was a replica's.
fn leave(engine: &mut Engine) -> bool {
    let upstream = engine.replication.upstream.take();
    upstream
        .iter()
        .filter_map(Upstream::client)
        .for_each(|id| engine.clients.slots.close(id, crate::services::clients::Closing::Now));
    upstream.is_some()
}

fn upstream_of(engine: &mut Engine, id: ClientId) -> Option<&mut Upstream> {
    engine.replication.upstream.as_mut().filter(|upstream| upstream.client() == Some(id))
}

fn connect(engine: &mut Engine, host: &str, port: u16) -> ClientId {
    let (config, history) = (&engine.config, &engine.replication.history);
    let own_port =
        if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let greeting = Greeting {
        user: &config.masteruser,
        password: &config.masterauth,
        announced_host: &config.replica_announce_ip,
        announced_port: Some(config.replica_announce_port)
            .filter(|&port| port != 0)
            .unwrap_or(own_port),
        position: history.is_recording().then(|| history.position.clone()),
        is_failover: engine.replication.failover.is_some(),
    };
    let mut request = Vec::new();
    let negotiation = Negotiation::Handshake(Handshake::begin(greeting, &mut request));
    let id = connections::dial(
        engine,
        host,
        port,
        config.tls_replication,
        crate::output::Purpose::Replicate,
        Box::new(negotiation),
    );
    engine.clients.slots.get_mut(id).into_iter().for_each(|link| link.output.reply.raw(&request));
    id
}

/// A link that is not yet carrying the stream.
enum Negotiation {
    Handshake(Handshake),
    Snapshot(Download),
}

impl Conversation for Negotiation {
    fn receive(
        &mut self,
        engine: &mut Engine,
        link: &mut Client,
        _: &mut dyn Host,
        input: &[u8],
    ) -> usize {
        let mut rest = input;
        if let Self::Handshake(handshake) = self
            && let Some(download) = negotiate(engine, link, handshake, &mut rest)
        {
            *self = Self::Snapshot(download);
        }
        if let (Self::Snapshot(download), Some(upstream)) = (self, upstream_of(engine, link.id)) {
            upstream.link = download.feed(link.id, &mut rest);
        }
        input.len() - rest.len()
    }

    fn closed(self: Box<Self>, engine: &mut Engine, link: ClientId, cause: &str) {
        link_ended(engine, link, cause);
    }
}

fn negotiate(
    engine: &mut Engine,
    link: &mut Client,
    handshake: &mut Handshake,
    input: &mut &[u8],
) -> Option<Download> {
    let upstream = upstream_of(engine, link.id)?;
    let mut requests = Vec::new();
    let outcome = handshake.receive(input, &mut requests);
    link.output.reply.raw(&requests);
    if handshake.awaits_snapshot() {
        upstream.link = Link::Syncing { id: link.id, bytes: 0 };
        failover::succeed(engine);
    }
    match outcome.transpose()? {
        Ok(Outcome::Continue(new_id)) if engine.replication.history.is_recording() => {
            log::info!("Resuming from the primary at offset {}", engine.replication.offset());
            if let Some(id) = new_id.filter(|id| *id != engine.replication.history.position.id) {
                engine.replication.history.branch(id);
                primary::disconnect_all(engine);
            }
            go_live(engine, link);
        }
        Ok(Outcome::Continue(_)) => {
            drop_link(engine, link, "it offered to resume a stream that was never begun")
        }
        Ok(Outcome::Snapshot(position, framing)) => {
            return Some(Download::start(engine, link.id, position, framing));
        }
        Err(error) => drop_link(engine, link, &error.to_string()),
    }
    None
}

/// A snapshot that a worker loads as it arrives.
struct Download {
    /// Until the last piece has been passed on.
    flow: Option<(Framing, Sender<Vec<u8>>)>,
    bytes: usize,
    /// The worker gives up once this is dropped, so that loads do not pile up as links break.
    _interest: Arc<()>,
}

impl Download {
    fn start(engine: &mut Engine, id: ClientId, position: Position, framing: Framing) -> Self {
        log::info!("Loading a snapshot from the primary");
        let (options, interest) =
            (LoadOptions::new(&engine.config, engine.clock.now()), Arc::new(()));
        // It has no bound, so that a slow load does not hold the primary to its frozen view.
        let (sender, pieces) = mpsc::channel();
        let watched = Arc::downgrade(&interest);
        let work = move || {
            let (before, mut outgrown) = (memory::used(), None);
            let is_wanted = &mut |_| {
                if !ceiling::can_spare(0) {
                    outgrown = Some(memory::used().saturating_sub(before));
                }
                outgrown.is_none() && watched.strong_count() > 0
            };
            let loaded = snapshot::load_arriving(pieces.into_iter(), &options, is_wanted);
            (loaded.map_err(|error| error.to_string()), outgrown)
        };
        engine.workers.run_apart(work, move |engine, (mut loaded, outgrown)| {
            if let Some((upstream, taken)) = upstream_of(engine, id).zip(outgrown) {
                // Another try is of no use until there is clearly more room than this one had.
                let memory = memory_limit::room_for(0) + taken + taken / 4;
                upstream.shortage = Some(Shortage { cause: NO_ROOM_TO_SYNC, disk: 0, memory });
                loaded = Err(NO_ROOM_TO_SYNC.to_string());
            }
            finish_load(engine, id, position, loaded);
        });
        Self { flow: Some((framing, sender)), bytes: 0, _interest: interest }
    }

    /// Passes on what belongs to the snapshot, and says how far that has got.
    fn feed(&mut self, id: ClientId, input: &mut &[u8]) -> Link {
        if let Some((framing, pieces)) = &mut self.flow {
            let (piece, is_last) = framing.take(input);
            self.bytes += piece.len();
            // A worker that has failed is about to say so.
            _ = pieces.send(piece.to_vec());
            if !is_last {
                return Link::Syncing { id, bytes: self.bytes };
            }
            self.flow = None;
        }
        Link::Loading(id)
    }
}

fn finish_load(
    engine: &mut Engine,
    id: ClientId,
    position: Position,
    loaded: Result<Loaded, String>,
) {
    let is_wanted = upstream_of(engine, id).is_some();
    let Some(mut link) = is_wanted.then(|| engine.clients.slots.check_out(id)).flatten() else {
        return engine.keyspace.effects.garbage.push(Box::new(loaded));
    };
    if engine.shutdown.has_begun() {
        // The data stands still from here on, since it may already be being saved.
        engine.keyspace.effects.garbage.push(Box::new(loaded));
        drop_link(engine, &mut link, "this server is stopping");
    } else if let Err(cause) = loaded.and_then(|loaded| install(engine, position, loaded)) {
        drop_link(engine, &mut link, &format!("its snapshot cannot be loaded: {cause}"));
    } else {
        go_live(engine, &mut link);
    }
    engine.clients.check_in(link);
}

fn install(engine: &mut Engine, position: Position, loaded: Loaded) -> Result<(), String> {
    let Loaded { databases, libraries, aux_fields, .. } = loaded;
    engine.scripts.install_libraries(&libraries).map_err(|error| error.to_string())?;
    let count = |databases: &[Database]| databases.iter().map(Database::len).sum::<usize>();
    match (count(engine.keyspace.databases()), count(&databases)) {
        (old @ 1.., 0) => {
            log::warn!("The primary is empty, so this replica has dropped its {old} keys")
        }
        (old, new) => log::info!("Dropped {old} keys, and took the primary's {new}"),
    }
    dispatch::in_background(engine, |engine| engine.keyspace.install(databases));
    engine.replication.stream_db = super::noted_db(engine, &aux_fields).unwrap_or(DbIndex(0));
    engine.replication.history = History::joining(position);
    primary::disconnect_all(engine);
    if engine.storage.log.is_on() {
        engine.storage.log.start_afresh(&mut engine.keyspace.effects);
        storage::rewrite(engine);
    } else if !engine.config.save.is_empty() {
        engine.storage.snapshots.schedule(None);
    }
    Ok(())
}

fn go_live(engine: &mut Engine, link: &mut Client) {
    (link.role, link.session.db) = (Role::Primary, engine.replication.stream_db);
    engine.conversations.remove(&link.id);
    link.activity.active_at = engine.clock.now();
    engine.clients.waits.requeue(link);
    failover::succeed(engine);
    let offset = engine.replication.offset();
    let Some(upstream) = upstream_of(engine, link.id) else { return };
    (upstream.link, upstream.failures, upstream.down_since) = (Link::Up(link.id), 0, None);
    upstream.acks = Acks::default();
    upstream.acks.ask(offset);
    upstream.unfinished.clear();
}

fn drop_link(engine: &mut Engine, link: &mut Client, cause: &str) {
    link.closing = Closing::Now;
    link_ended(engine, link.id, cause);
}

pub(super) fn link_ended(engine: &mut Engine, id: ClientId, cause: &str) {
    let now = engine.clock.now();
    let Some(upstream) = upstream_of(engine, id) else { return };
    log::warn!("No link to the primary {}:{}: {cause}", upstream.host, upstream.port);
    let wait = (RETRY_MILLIS.0 << upstream.failures.min(16)).min(RETRY_MILLIS.1);
    let since = upstream.stall.as_ref().map_or(now, |stall| stall.since);
    upstream.down_since = upstream.down_since.or(upstream.is_up().then_some(since));
    (upstream.link, upstream.failures) =
        (Link::Down { retry_at: now.plus_millis(wait) }, upstream.failures + 1);
    failover::fail(engine, cause);
}

/// Takes each command from the primary after it has run.
pub fn applied(engine: &mut Engine, link: &mut Client, request: &[u8]) {
    let now = engine.clock.now();
    let Some(upstream) = upstream_of(engine, link.id) else {
        link.closing = Closing::Now;
        return;
    };
    if let Some(error) = &link.failure {
        log::error!(
            "Replication has stopped, because a command from the primary fails here: {error}. REPLICAOF starts it again with a full sync."
        );
        (upstream.link, upstream.down_since) = (Link::Stopped(error.to_string()), Some(now));
        link.closing = Closing::Now;
        engine.replication.history = History::new(&mut engine.random);
        return primary::disconnect_all(engine);
    }
    if link.session.transaction.is_some() {
        return upstream.unfinished.extend_from_slice(request);
    }
    let queued = std::mem::take(&mut upstream.unfinished);
    primary::broadcast(engine, &queued);
    primary::broadcast(engine, request);
    engine.replication.stream_db = link.session.db;
}

/// Takes the primary's `REPLCONF GETACK`.
pub fn ask(engine: &mut Engine, id: ClientId) {
    let offset = engine.replication.offset();
    upstream_of(engine, id).into_iter().for_each(|upstream| upstream.acks.ask(offset));
}

/// Takes the gate's word on whether there is room for the primary's next command.
pub fn note_shortage(engine: &mut Engine, shortage: Option<Shortage>) {
    if let Some(upstream) = &mut engine.replication.upstream {
        upstream.shortage = shortage;
    }
}

/// While there is no link, the gate has no command to try again.
fn review_shortage(engine: &mut Engine) {
    let upstream = engine.replication.upstream.as_ref().filter(|it| it.client().is_none());
    let Some(&Shortage { disk, memory, .. }) = upstream.and_then(|it| it.shortage.as_ref()) else {
        return;
    };
    if (memory == 0 || ceiling::can_spare(memory))
        && storage::admit(engine, disk) == storage::Admission::Open
        && storage::check_room(engine, disk).is_ok()
    {
        note_shortage(engine, None);
    }
}

fn watch_for_stall(engine: &mut Engine) {
    review_shortage(engine);
    let (full_disk, now) = (storage::check_room(engine, 0).err(), engine.clock.now());
    let Some(upstream) = &mut engine.replication.upstream else { return };
    let cause = full_disk.or_else(|| upstream.shortage.as_ref().map(|it| it.cause.clone()));
    match (&upstream.stall, &cause) {
        (None, Some(cause)) => log::warn!("The primary's writes cannot be applied: {cause}"),
        (Some(_), None) => log::warn!("The primary's writes can be applied again"),
        _ => {}
    }
    let since = upstream.stall.as_ref().map_or(now, |stall| stall.since);
    upstream.stall = cause.map(|cause| Stall { since, cause });
}

pub(super) fn end_turn(engine: &mut Engine) {
    watch_for_stall(engine);
    let Some(upstream) = &engine.replication.upstream else { return };
    match upstream.link {
        // A primary would count a replica that has just connected as a good one.
        Link::Down { .. } if upstream.stall.is_some() && engine.replication.failover.is_none() => {}
        Link::Down { retry_at }
            if retry_at <= engine.clock.now() && !engine.shutdown.has_begun() =>
        {
            let id = connect(engine, &upstream.host.clone(), upstream.port);
            if let Some(upstream) = &mut engine.replication.upstream {
                upstream.link = Link::Greeting(id);
            }
        }
        Link::Up(id) => acknowledge(engine, id, false),
        _ => {}
    }
}

/// Tells the primary what is safe here, if it is waiting to know or a report `is_due`.
fn acknowledge(engine: &mut Engine, id: ClientId, is_due: bool) {
    let (unsynced, log, offset) =
        (&engine.keyspace.effects.unsynced, &engine.storage.log, engine.replication.offset());
    // A primary takes any word from a replica to mean that it is keeping up.
    let upstream = engine.replication.upstream.as_mut().filter(|it| it.stall.is_none());
    let Some(upstream) = upstream else { return };
    // Until the log has its base, a restart would bring back the data from before a full sync.
    let safety = Safety {
        released: (!log.lacks_base()).then(|| unsynced.released()),
        synced: log.synced(),
        expects_syncs: log.is_on() && engine.config.appendfsync != Fsync::No,
    };
    upstream.acks.advance(offset, unsynced.latest(), safety);
    let (Some(ack), Some(link)) = (upstream.acks.take(is_due), engine.clients.slots.get_mut(id))
    else {
        return;
    };
    let [applied, synced] = [ack.applied, ack.synced].map(Digits::integer);
    let tail: &[&[u8]] = if log.is_on() { &[b"FACK", &synced] } else { &[] };
    link.output.reply.bulks([&[b"REPLCONF", &b"ACK"[..], &applied], tail].concat());
    engine.clients.slots.flush_soon(id);
}

pub(super) fn each_second(engine: &mut Engine) {
    let Some(id) = engine.replication.upstream.as_ref().and_then(Upstream::client) else { return };
    let Some(mut link) = engine.clients.slots.check_out(id) else { return };
    let stage = engine.replication.upstream.as_ref().map(|upstream| &upstream.link);
    let (is_syncing, is_loading) =
        (matches!(stage, Some(Link::Syncing { .. })), matches!(stage, Some(Link::Loading(_))));
    if let Some(Link::Syncing { bytes, .. }) =
        stage.filter(|_| engine.clock.now().seconds() % 5 == 0)
    {
        log::info!("Receiving the primary's snapshot: {bytes} bytes so far");
    }
    let silence = engine.clock.now().seconds_since(link.activity.active_at);
    let is_behind = is_loading || link.wait.is_some() || link.is_queued();
    if silence > engine.config.repl_timeout && !is_behind {
        drop_link(engine, &mut link, "it has been silent for longer than repl-timeout");
    } else if is_syncing || is_loading {
        link.output.reply.raw(b"\n");
    }
    let is_up = link.role == Role::Primary;
    engine.clients.check_in(link);
    if is_up {
        acknowledge(engine, id, true);
    }
}
