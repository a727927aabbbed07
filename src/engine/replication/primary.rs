//! Serves replicas: a snapshot or the backlog first, and then the stream.
//!
//! Every byte for a replica waits, like a reply, until the writes that it shows are safe here.

use std::collections::BTreeMap;

use super::super::{Engine, gate, waiting};
use super::transfer::Transfer;
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::keyspace::Batch;
use crate::output::Output;
use crate::replication::Position;
use crate::resp::chain::Chain;
use crate::resp::{Bulk, SharedBytes};
use crate::services::clients::{Client, Closing, Role};

/// A longer piece of the stream is stored once for all replicas.
const SHARED_PIECE: usize = 16 * 1024;

/// What a connection has said of itself with `REPLCONF`.
#[derive(Clone, Default)]
pub struct Announcement {
    pub host: Option<String>,
    pub port: u16,
    pub reads_end_marks: bool,
    pub takes_new_ids: bool,
    pub wants_snapshot_only: bool,
    pub wants_functions_only: bool,
}

#[derive(Clone, PartialEq)]
pub enum Stage {
    /// It has sent `PSYNC`, with its position if it knows that.
    Asking(Option<Position>),
    AwaitingSnapshot,
    ReceivingSnapshot,
    /// The stream waits for its first acknowledgement.
    LoadingSnapshot,
    /// It is owed the stream since its snapshot.
    Loaded,
    Online,
}

pub struct Replica {
    pub announced: Announcement,
    pub host: String,
    /// It sent `SYNC`, so it expects no offsets and sends none.
    pub is_old: bool,
    pub stage: Stage,
    /// The stream since its snapshot was frozen.
    pub(super) deferred: Chain,
    /// The offsets that it has applied and that it has synced.
    pub applied: u64,
    pub synced: u64,
    pub heard_at: Timestamp,
}

#[derive(Default)]
pub struct Replicas {
    pub announcements: BTreeMap<ClientId, Announcement>,
    pub(super) all: BTreeMap<ClientId, Replica>,
    pub(super) transfer: Option<Transfer>,
    pub(super) alone_since: Timestamp,
    /// The offset up to which the replicas have been asked to acknowledge.
    asked_at: Option<u64>,
    has_news: bool,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
}

impl Replicas {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty() && self.transfer.is_none()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Replica> {
        self.all.values()
    }

    pub fn online(&self) -> impl Iterator<Item = &Replica> {
        self.iter().filter(|replica| replica.stage == Stage::Online)
    }

    /// Whether a snapshot is flowing, so that the loop should not rest.
    pub fn is_busy(&self) -> bool {
        self.transfer.as_ref().is_some_and(|transfer| transfer.is_flowing)
    }
}

/// Makes a client a replica. It is answered when the turn ends, at a boundary of the stream.
pub fn enlist(engine: &mut Engine, client: &mut Client, stage: Stage) {
    let replicas = &mut engine.replication.replicas;
    let announced = replicas.announcements.remove(&client.id).unwrap_or_default();
    let address = client.endpoint.remote.rsplit_once(':').map_or("", |(host, _)| host);
    let host =
        announced.host.clone().unwrap_or_else(|| address.trim_matches(['[', ']']).to_owned());
    let (is_old, heard_at) = (stage == Stage::AwaitingSnapshot, engine.clock.now());
    replicas.full_syncs += u64::from(is_old);
    let replica = Replica {
        announced,
        host,
        is_old,
        stage,
        deferred: Chain::default(),
        applied: 0,
        synced: 0,
        heard_at,
    };
    replicas.all.insert(client.id, replica);
    client.role = Role::Replica;
}

/// Appends to a replica's output, behind the writes that have been made so far.
pub(super) fn send(engine: &mut Engine, id: ClientId, bytes: &[u8]) {
    let latest = engine.keyspace.effects.unsynced.latest();
    send_after(engine, id, latest, |output| output.reply.raw(bytes));
}

/// Lets `write` append bytes that show no write later than `batch`.
pub(super) fn send_after(
    engine: &mut Engine,
    id: ClientId,
    batch: Batch,
    write: impl FnOnce(&mut Output),
) {
    let Some(client) =
        engine.clients.slots.get_mut(id).filter(|client| client.closing != Closing::Now)
    else {
        return;
    };
    client.output.hold(batch);
    write(&mut client.output);
    engine.clients.slots.flush_soon(id);
}

/// Adds to the stream.
pub(super) fn broadcast(engine: &mut Engine, bytes: &[u8]) {
    let Engine { replication, clients, config, keyspace, .. } = engine;
    replication.history.append(bytes, config.repl_backlog_size);
    let is_shared = bytes.len() >= SHARED_PIECE && replication.replicas.all.len() > 1;
    let shared = is_shared.then(|| SharedBytes::to_send(bytes.to_vec()));
    let piece = shared.as_ref().map_or(Bulk::Copied(bytes), Bulk::from);
    for (&id, replica) in replication.replicas.all.iter_mut().filter(|_| !bytes.is_empty()) {
        let Some(client) = clients.slots.get_mut(id).filter(|client| client.closing == Closing::No)
        else {
            continue;
        };
        match replica.stage {
            Stage::Online => {
                client.output.hold(keyspace.effects.unsynced.latest());
                client.output.reply.chain.push(piece);
            }
            Stage::ReceivingSnapshot | Stage::LoadingSnapshot | Stage::Loaded
                if !replica.announced.wants_snapshot_only =>
            {
                replica.deferred.push(piece);
                client.output.deferred = replica.deferred.len();
                if replica.deferred.has_overflowed() {
                    client.output.reply.chain.overflow();
                }
            }
            _ => continue,
        }
        clients.limits.enforce_output(client);
        clients.slots.flush_soon(id);
    }
}

/// Takes a replica's `REPLCONF ACK`.
pub fn acknowledge(engine: &mut Engine, id: ClientId, applied: u64, synced: u64) {
    let replicas = &mut engine.replication.replicas;
    let Some(replica) = replicas.all.get_mut(&id) else { return };
    (replica.applied, replica.synced) = (replica.applied.max(applied), replica.synced.max(synced));
    (replica.heard_at, replicas.has_news) = (engine.clock.now(), true);
    if replica.stage == Stage::LoadingSnapshot {
        replica.stage = Stage::Loaded;
    }
}

/// The offset that a replica must acknowledge to have the journal's bytes up to `position`. It is
/// never zero, which a replica also reports while its snapshot is not yet safe.
pub fn offset_to_await(engine: &Engine, position: u64) -> u64 {
    offset_of(engine, position).max(1)
}

/// The offset that the stream has once the journal's bytes up to `position` are in it.
fn offset_of(engine: &Engine, position: u64) -> u64 {
    let propagation = &engine.keyspace.effects.propagation;
    // Until there is a stream, writes reach a replica in its snapshot and take up no offsets.
    let unsealed = if propagation.feeds_replicas() { propagation.unsealed() as u64 } else { 0 };
    let end = engine.replication.offset() + unsealed;
    end.saturating_sub(propagation.position() - position)
}

/// Asks the replicas how far they are, unless nothing has been written since they last were.
pub fn ask_for_acknowledgements(engine: &mut Engine) {
    let end = |engine: &Engine| offset_of(engine, engine.keyspace.effects.propagation.position());
    let replicas = &engine.replication.replicas;
    let is_heard =
        engine.keyspace.effects.propagation.feeds_replicas() && replicas.online().next().is_some();
    if is_heard && replicas.asked_at != Some(end(engine)) {
        super::relay(engine, &["REPLCONF", "GETACK", "*"]);
        engine.replication.replicas.asked_at = Some(end(engine));
    }
}

/// Whether every replica that is online has applied the whole stream.
pub fn all_have_caught_up(engine: &Engine) -> bool {
    let mut replicas = engine.replication.replicas.online().filter(|replica| !replica.is_old);
    replicas.all(|replica| replica.applied >= engine.replication.offset())
}

pub(super) fn good_replicas(engine: &Engine) -> usize {
    let lag = |replica: &Replica| engine.clock.now().seconds_since(replica.heard_at);
    engine
        .replication
        .replicas
        .online()
        .filter(|replica| lag(replica) <= engine.config.min_replicas_max_lag)
        .count()
}

pub(super) fn end_turn(engine: &mut Engine) {
    let is_due = |replica: &Replica| matches!(replica.stage, Stage::Asking(_) | Stage::Loaded);
    while let Some((&id, replica)) =
        engine.replication.replicas.all.iter_mut().find(|(_, replica)| is_due(replica))
    {
        match std::mem::replace(&mut replica.stage, Stage::Online) {
            Stage::Asking(position) => answer(engine, id, position),
            _ => {
                log::info!("The replica {}:{} is in step", replica.host, replica.announced.port);
                let deferred = std::mem::take(&mut replica.deferred);
                let latest = engine.keyspace.effects.unsynced.latest();
                send_after(engine, id, latest, |output| {
                    output.deferred = 0;
                    output.reply.chain.append(deferred);
                });
            }
        }
    }
    super::transfer::advance(engine);
    // An offset of zero stands for none, so `WAIT` and `WAITAOF` need the stream to have begun.
    if engine.replication.offset() == 0 {
        ask_for_acknowledgements(engine);
    }
    if std::mem::take(&mut engine.replication.replicas.has_news) {
        waiting::check_conditions(engine);
    }
}

/// Sends the backlog from a position if it can, and otherwise has the replica wait for a snapshot.
fn answer(engine: &mut Engine, id: ClientId, position: Option<Position>) {
    let (history, replicas) = (&engine.replication.history, &mut engine.replication.replicas);
    let Some(replica) = replicas.all.get_mut(&id) else { return };
    let Some([older, newer]) = position.as_ref().and_then(|position| history.since(position))
    else {
        replica.stage = Stage::AwaitingSnapshot;
        replicas.refused_partial_syncs += u64::from(position.is_some());
        replicas.full_syncs += 1;
        return log::info!(
            "The replica {}:{} needs a full sync",
            replica.host,
            replica.announced.port
        );
    };
    let new_id = if replica.announced.takes_new_ids {
        format!(" {}", history.position.id)
    } else {
        String::new()
    };
    let bytes = [format!("+CONTINUE{new_id}\r\n").as_bytes(), older, newer].concat();
    log::info!(
        "The replica {}:{} resumes {} bytes behind",
        replica.host,
        replica.announced.port,
        older.len() + newer.len()
    );
    replicas.partial_syncs += 1;
    send(engine, id, &bytes);
}

pub(super) fn each_second(engine: &mut Engine) {
    let (now, config, replication) = (engine.clock.now(), &engine.config, &engine.replication);
    let (mut waiting, mut silent) = (Vec::new(), Vec::new());
    for (&id, replica) in &replication.replicas.all {
        let last_input =
            engine.clients.slots.get(id).map_or(now, |client| client.activity.active_at);
        let is_silent = now.seconds_since(replica.heard_at.max(last_input)) > config.repl_timeout;
        match replica.stage {
            Stage::AwaitingSnapshot => waiting.push(id),
            Stage::Online if replica.is_old => {}
            _ if is_silent => silent.push(id),
            _ => {}
        }
    }
    let is_alone = replication.replicas.all.is_empty();
    let pings = !is_alone
        && !replication.is_replica()
        && (now.seconds() as u64).is_multiple_of(config.repl_ping_replica_period.max(1));
    let lapses = is_alone
        && (1..=now.seconds_since(replication.replicas.alone_since))
            .contains(&config.repl_backlog_ttl);
    for id in silent {
        log::warn!("Dropping a replica that has been silent for longer than repl-timeout");
        engine.clients.slots.close(id, crate::services::clients::Closing::Now);
    }
    waiting.into_iter().for_each(|id| send(engine, id, b"\n"));
    // While writes are held, the offset must stand still for the replicas to reach it.
    if pings && !gate::is_handing_over(engine) {
        super::relay(engine, &["PING"]);
    }
    if lapses && engine.keyspace.effects.propagation.feeds_replicas() {
        super::storage::seal(engine);
        engine.replication.history.lapse(&mut engine.random);
        super::connect_journal(engine);
    }
}

/// Makes every replica connect again, to learn of a new id or of new data.
pub(super) fn disconnect_all(engine: &mut Engine) {
    for id in std::mem::take(&mut engine.replication.replicas.all).into_keys() {
        engine.clients.slots.close(id, crate::services::clients::Closing::Now);
    }
    engine.replication.replicas.alone_since = engine.clock.now();
}

pub(super) fn forget(engine: &mut Engine, client: &Client, cause: &str) {
    let replicas = &mut engine.replication.replicas;
    replicas.announcements.remove(&client.id);
    if let Some(replica) = replicas.all.remove(&client.id) {
        log::info!("Lost the replica {}:{}: {cause}", replica.host, replica.announced.port);
        replicas.alone_since = engine.clock.now();
    }
}
