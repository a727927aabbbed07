//! This server as a primary, as a replica, or as both in a chain.
//!
//! A primary's stream is its journal. A replica passes on its primary's stream byte for byte, so
//! that offsets agree along a chain, while its own journal feeds only its log.

pub mod failover;
pub mod primary;
pub mod replica;
pub mod report;
mod transfer;

use super::{Engine, storage};
use crate::clock::Timestamp;
use crate::config::Config;
use crate::keyspace::{DbIndex, Sealed};
use crate::replication::{History, Position, ReplicationId};
use crate::resp::number::parse_integer;
use crate::resp::{Error, encode_command};
use crate::services::clients::{Client, Role};

const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const TOO_FEW_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const STALE: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);

// The names under which Redis notes a position in a snapshot.
const ID_NOTE: &str = "repl-id";
const OFFSET_NOTE: &str = "repl-offset";
const DB_NOTE: &str = "repl-stream-db";

pub struct Replication {
    history: History,
    /// The database that the stream has selected, on a replica.
    stream_db: DbIndex,
    pub replicas: primary::Replicas,
    /// Present on a replica.
    upstream: Option<replica::Upstream>,
    failover: Option<failover::Failover>,
    last_second: Timestamp,
}

impl Replication {
    /// A configured replica says that it is one from the start, also while it loads its own files.
    pub fn new(config: &Config, random: &mut fastrand::Rng) -> Self {
        Self {
            history: History::new(random),
            stream_db: DbIndex(0),
            replicas: Default::default(),
            upstream: config
                .replicaof
                .clone()
                .map(|(host, port)| replica::Upstream::at(host, port)),
            failover: None,
            last_second: Timestamp(0),
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    /// Whether writes wait, because a replica is about to take over.
    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.failover.is_some()
    }

    /// Whether this is a replica that is not applying its primary's writes.
    pub fn is_cut_off(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| !upstream.is_current())
    }

    /// What a replica lacks to apply its primary's writes, if anything.
    pub fn why_stalled(&self) -> Option<&Error> {
        Some(&self.upstream.as_ref()?.stall.as_ref()?.cause)
    }

    /// Why a replica has given up following its primary, if it has.
    pub fn why_stopped(&self) -> Option<Error> {
        let replica::Link::Stopped(cause) = &self.upstream.as_ref()?.link else { return None };
        Some(Error::new(format!(
            "MISCONF Replication has stopped, because a command from the primary fails: {cause}"
        )))
    }

    pub fn id(&self) -> &ReplicationId {
        &self.history.position.id
    }

    pub fn offset(&self) -> u64 {
        self.history.position.offset
    }

    pub fn backlog_bytes(&self) -> usize {
        self.history.backlog_len()
    }
}

/// Why this server takes no writes from clients, if it does not.
#[inline]
pub fn check_writable(engine: &Engine) -> Result<(), Error> {
    let (config, replication) = (&engine.config, &engine.replication);
    if replication.is_replica() {
        return if config.replica_read_only { Err(READ_ONLY) } else { Ok(()) };
    }
    let needed = if config.min_replicas_max_lag > 0 { config.min_replicas_to_write } else { 0 };
    if needed > 0 && primary::good_replicas(engine) < needed {
        Err(TOO_FEW_REPLICAS)
    } else {
        Ok(())
    }
}

/// Refuses to show data that may be out of date, if that is the setting.
#[inline]
pub fn check_fresh(engine: &Engine) -> Result<(), Error> {
    if !engine.config.replica_serve_stale_data && engine.replication.is_cut_off() {
        Err(STALE)
    } else {
        Ok(())
    }
}

/// Whether this is a replica that clients should keep away from: it has yet to sync with its
/// primary, has stopped following it, or would refuse their reads.
pub fn is_unsynced(engine: &Engine) -> bool {
    let upstream = engine.replication.upstream.as_ref();
    upstream.is_some_and(|upstream| !upstream.has_synced()) || check_fresh(engine).is_err()
}

/// Call before a transaction that may promote this replica. Its stream will begin with that
/// transaction, so no earlier write may share the batch.
pub fn prepare_for_promotion(engine: &mut Engine) {
    if engine.replication.is_replica() {
        storage::seal(engine);
        engine.keyspace.effects.propagation.forget_selection();
    }
}

/// Takes each batch of the journal as it is sealed.
pub fn take_batch(engine: &mut Engine, sealed: &Sealed) {
    if engine.keyspace.effects.propagation.feeds_replicas() {
        sealed.pieces().for_each(|piece| primary::broadcast(engine, piece));
        primary::broadcast(engine, &sealed.relayed);
    }
}

/// Makes the journal the stream, or stops it being that. Call after a change of role or history.
fn connect_journal(engine: &mut Engine) {
    let relays = engine.replication.history.is_recording() && !engine.replication.is_replica();
    // Inside a transaction, `prepare_for_promotion` has done this.
    if relays != engine.keyspace.effects.propagation.feeds_replicas() && engine.depth <= 1 {
        storage::seal(engine);
    }
    let propagation = &mut engine.keyspace.effects.propagation;
    propagation.feed_replicas(relays);
}

/// Puts a command into the stream that is for the replicas alone.
fn relay(engine: &mut Engine, command: &[&str]) {
    let mut request = Vec::new();
    encode_command(&mut request, &[], command);
    engine.keyspace.effects.propagation.relay(&request);
}

/// Where the data stands in the stream, to be stored with it. The journal must be sealed.
pub fn aux_fields(engine: &Engine) -> Vec<(&'static str, String)> {
    let Replication { history, stream_db, .. } = &engine.replication;
    let Position { id, offset } = &history.position;
    let propagation = &engine.keyspace.effects.propagation;
    let stream_db =
        propagation.selected().filter(|_| propagation.feeds_replicas()).unwrap_or(*stream_db);
    let aux_fields = [
        (DB_NOTE, stream_db.to_string()),
        (ID_NOTE, id.to_string()),
        (OFFSET_NOTE, offset.to_string()),
    ];
    aux_fields.into_iter().filter(|_| history.is_recording()).collect()
}

fn note<'a>(aux_fields: &'a [(Vec<u8>, Vec<u8>)], name: &str) -> Option<&'a [u8]> {
    aux_fields.iter().find(|(known, _)| known == name.as_bytes()).map(|(_, value)| &value[..])
}

fn noted_db(engine: &Engine, aux_fields: &[(Vec<u8>, Vec<u8>)]) -> Option<DbIndex> {
    engine.keyspace.index(parse_integer(note(aux_fields, DB_NOTE)?)?).ok()
}

/// Takes up the configured role, at the position that was stored with the data, if one was.
pub fn start(engine: &mut Engine, aux_fields: &[(Vec<u8>, Vec<u8>)]) {
    let id = note(aux_fields, ID_NOTE).and_then(ReplicationId::parse);
    let offset =
        note(aux_fields, OFFSET_NOTE).and_then(|text| parse_integer(text)?.try_into().ok());
    if let Some(((id, offset), db)) = id.zip(offset).zip(noted_db(engine, aux_fields)) {
        (engine.replication.history, engine.replication.stream_db) =
            (History::joining(Position { id, offset }), db);
        if engine.config.replicaof.is_none() {
            engine.replication.history.branch(ReplicationId::random(&mut engine.random));
        }
    }
    engine.replication.replicas.alone_since = engine.clock.now();
    if let Some((host, port)) = engine.config.replicaof.clone() {
        replica::follow(engine, host, port);
    }
    connect_journal(engine);
}

/// Only between units.
pub fn end_turn(engine: &mut Engine) {
    if engine.replication.replicas.is_empty()
        && !engine.replication.is_replica()
        && engine.replication.failover.is_none()
    {
        return;
    }
    storage::seal(engine);
    failover::advance(engine);
    if engine.replication.is_replica() && engine.keyspace.effects.propagation.feeds_replicas() {
        connect_journal(engine);
    }
    replica::end_turn(engine);
    primary::end_turn(engine);
}

pub fn tick(engine: &mut Engine) {
    let now = engine.clock.now();
    if now.seconds() != std::mem::replace(&mut engine.replication.last_second, now).seconds() {
        primary::each_second(engine);
        replica::each_second(engine);
    }
}

/// A connection has ended.
pub fn forget(engine: &mut Engine, client: &Client, cause: &str) {
    primary::forget(engine, client, cause);
    if client.role == Role::Primary {
        replica::link_ended(engine, client.id, client.failure.as_ref().map_or(cause, Error::text));
    }
}
