//! The connections that carry shipments. An idle one is kept a while for the next to its target.

use super::super::connections::{self, Conversation};
use super::super::{Engine, Host};
use super::{Migration, Order};
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::resp::{Bulk, Error, SharedBytes};
use crate::services::clients::{Client, Closing};

const IDLE_SECONDS: u64 = 10;
const MAX_IDLE_LINKS: usize = 64;
const TO_ITSELF: Error = Error::fixed("ERR Target instance is this server: use MOVE or COPY");

#[derive(Clone, PartialEq)]
pub struct Target {
    pub host: String,
    pub port: u16,
    pub tls: bool,
}

pub type IdleLinks = Vec<IdleLink>;

pub struct IdleLink {
    id: ClientId,
    target: Target,
    /// A link that has authenticated serves only those who know the same password.
    credentials: Vec<Vec<u8>>,
    selected: i64,
    since: Timestamp,
}

/// Starts a shipment on an idle link or a new one.
pub(super) fn open(engine: &mut Engine, order: Order, asker: Option<ClientId>) -> ClientId {
    let idle = &mut engine.migrations.idle;
    let suits =
        |link: &IdleLink| link.target == order.target && link.credentials == order.credentials;
    let reused = idle.iter().rposition(suits).map(|index| idle.remove(index));
    let Target { host, port, tls } = &order.target;
    let id = reused.as_ref().map_or_else(
        || {
            connections::dial(
                engine,
                host,
                *port,
                *tls,
                crate::output::Purpose::Migrate,
                Box::new(Carrier),
            )
        },
        |link| link.id,
    );
    let (mut greeting, selected) = (Vec::new(), reused.map(|link| link.selected));
    let migration =
        Migration::new(order, asker, selected, engine.clock.read().timestamp(), &mut greeting);
    engine.migrations.migrations.insert(id, migration);
    with_link(engine, id, |engine, link| {
        // The target must not get data that this server could still lose.
        if asker.is_some() {
            link.output.hold(engine.keyspace.effects.unsynced.latest());
        }
        link.output.reply.raw(&greeting);
        advance(engine, link);
    });
    id
}

fn with_link(engine: &mut Engine, id: ClientId, action: impl FnOnce(&mut Engine, &mut Client)) {
    if let Some(mut link) = engine.clients.slots.check_out(id) {
        action(engine, &mut link);
        engine.clients.check_in(link);
    }
}

/// Sends and encodes whatever the shipment is ready for.
fn advance(engine: &mut Engine, link: &mut Client) {
    let (id, options) = (link.id, (&engine.config).into());
    let Some(migration) = engine.migrations.migrations.get_mut(&id) else { return };
    loop {
        if let Some(requests) = migration.next_requests() {
            link.output.reply.chain.push(Bulk::from(&SharedBytes::to_send(requests)));
            migration.traffic.1 = engine.clock.read().timestamp();
        }
        match migration.next_round() {
            Some(round) if round.is_light || migration.asker.is_none() => {
                migration.take_encoded(round.encode(options))
            }
            Some(round) => engine.workers.run(
                move || round.encode(options),
                move |engine, requests| encoded(engine, id, requests),
            ),
            None => break,
        }
    }
    if migration.breakdown.is_some() {
        link.closing = Closing::Now;
    }
    if migration.is_over() {
        (engine.workers.0.workers.wake)();
    }
}

fn encoded(engine: &mut Engine, id: ClientId, requests: Vec<u8>) {
    match engine.migrations.migrations.get_mut(&id) {
        Some(migration) => migration.take_encoded(requests),
        None => engine.keyspace.effects.garbage.push(Box::new(requests)),
    }
    with_link(engine, id, advance);
}

struct Carrier;

impl Conversation for Carrier {
    fn receive(
        &mut self,
        engine: &mut Engine,
        link: &mut Client,
        _: &mut dyn Host,
        input: &[u8],
    ) -> usize {
        let Some(migration) = engine.migrations.migrations.get_mut(&link.id) else {
            // An idle link has nothing to be told.
            engine.migrations.idle.retain(|idle| idle.id != link.id);
            link.closing = Closing::Now;
            return input.len();
        };
        let is_other_end = |client: &Client| {
            client.endpoint.remote == link.endpoint.local
                && client.endpoint.local == link.endpoint.remote
        };
        if link.activity.bytes_received == input.len() as u64
            && engine.clients.slots.iter().any(is_other_end)
        {
            migration.breakdown = Some(TO_ITSELF);
        }
        let mut rest = input;
        migration.receive(&mut rest);
        advance(engine, link);
        input.len() - rest.len()
    }

    fn closed(self: Box<Self>, engine: &mut Engine, link: ClientId, cause: &str) {
        engine.migrations.idle.retain(|idle| idle.id != link);
        if let Some(migration) = engine.migrations.migrations.get_mut(&link) {
            log::debug!("The link to the target of a MIGRATE has ended: {cause}");
            migration.break_down("talking to");
            (engine.workers.0.workers.wake)();
        }
    }
}

pub(super) fn check_timeout(engine: &mut Engine, id: ClientId) {
    with_link(engine, id, |engine, link| {
        let Some(migration) = engine.migrations.migrations.get_mut(&id) else { return };
        let (bytes, now) = (
            link.activity.bytes_sent + link.activity.bytes_received,
            engine.clock.read().timestamp(),
        );
        // Time that goes to encoding, or to this server's own disk, is not the target's.
        link.output.release(engine.keyspace.effects.unsynced.released());
        if bytes != migration.traffic.0 || !migration.awaits_answers() || link.output.is_held() {
            migration.traffic = (bytes, now);
        } else if now.millis_since(migration.traffic.1) > migration.order.timeout_millis {
            migration.break_down(if link.output.unsent() > 0 {
                "writing to"
            } else {
                "reading to"
            });
            advance(engine, link);
        }
    });
}

/// Keeps a sound link for later.
pub(super) fn release(engine: &mut Engine, id: ClientId, migration: &Migration) {
    if migration.breakdown.is_some() || engine.migrations.idle.len() >= MAX_IDLE_LINKS {
        return engine.clients.slots.close(id, crate::services::clients::Closing::Now);
    }
    let Order { target, credentials, target_db, .. } = &migration.order;
    let (target, credentials, since) = (target.clone(), credentials.clone(), engine.clock.now());
    engine.migrations.idle.push(IdleLink { id, target, credentials, selected: *target_db, since });
}

pub(super) fn close_stale(engine: &mut Engine) {
    let is_stale =
        |link: &mut IdleLink| engine.clock.now().seconds_since(link.since) >= IDLE_SECONDS;
    engine.migrations.idle.extract_if(.., is_stale).for_each(|link| {
        engine.clients.slots.close(link.id, crate::services::clients::Closing::Now)
    });
}
