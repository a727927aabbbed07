//! The life of a connection, as the host drives it: open, send, close. Input goes to `pipeline`.

use super::waiting;
use super::{Engine, Host, monitoring, replication};
use crate::client_id::{ClientId, Endpoint};
use crate::output::{Address, Connections, Purpose};
use crate::resp::chain::Pieces;
use crate::resp::{Error, Protocol};
use crate::services::clients::{Client, Closing, Role, Session};

const TOO_MANY_CLIENTS: Error = Error::fixed("ERR max number of clients reached");
const PROTECTED: Error = Error::fixed(
    "DENIED amberkv is in protected mode: the default user has no password, so only connections \
     over loopback are accepted. Set a password with 'requirepass' or an ACL user, or, if the \
     network is trusted, set 'protected-mode no'.",
);

/// A server that is full of clients can still be watched.
const SPARE_FOR_SCRAPES: usize = 8;

/// This server's side of an exchange with another server.
pub trait Conversation {
    /// Takes bytes from the front of `input`, and says how many. It may write to the client's
    /// output, or close it. It ends by giving the client another role than `Link`.
    fn receive(
        &mut self,
        engine: &mut Engine,
        link: &mut Client,
        host: &mut dyn Host,
        input: &[u8],
    ) -> usize;

    /// The connection has ended, or could not be made.
    fn closed(self: Box<Self>, engine: &mut Engine, link: ClientId, cause: &str);
}

/// Registers a connection that the host has accepted. One that is not welcome, or that the host
/// has no room for, gets its reason and is closed.
pub fn open(engine: &mut Engine, endpoint: Endpoint, has_room: bool) -> ClientId {
    let refusal = if !has_room || engine.clients.slots.len() >= engine.config.maxclients {
        Some(TOO_MANY_CLIENTS)
    } else {
        let is_open = engine.config.protected_mode && engine.acl.default_user_has_no_password();
        (is_open && !endpoint.is_local).then_some(PROTECTED)
    };
    let mut client = Client::new(Role::Normal, endpoint);
    if let Some(error) = refusal {
        engine.clients.counts.rejected_connections += 1;
        client.output.reply.error(&error);
        client.closing = Closing::AfterOutput;
    } else {
        engine.clients.counts.connections += 1;
    }
    client.session.is_authenticated = !engine.acl.requires_authentication();
    let id = engine.clients.add(client);
    engine.acl.welcome(id);
    id
}

/// Registers a connection to the metrics port.
pub fn open_scrape(engine: &mut Engine, endpoint: Endpoint, has_room: bool) -> ClientId {
    let mut link = Client::new(Role::Scrape, endpoint);
    let most = engine.config.maxclients.saturating_add(SPARE_FOR_SCRAPES);
    if !has_room || engine.clients.slots.len() >= most {
        link.closing = Closing::Now;
    }
    let id = engine.clients.add(link);
    engine.conversations.insert(id, Box::new(monitoring::Scrape));
    id
}

/// Whether a connection that has just been opened will only be told why it is closed.
pub fn is_refused(engine: &Engine, id: ClientId) -> bool {
    engine.clients.slots.get(id).is_some_and(|client| client.closing != Closing::No)
}

/// Asks the host for a connection to another server. Output may be written to it at once.
pub(super) fn dial(
    engine: &mut Engine,
    host: &str,
    port: u16,
    tls: bool,
    purpose: Purpose,
    conversation: Box<dyn Conversation>,
) -> ClientId {
    let id = engine.clients.dial(Address { host: host.to_owned(), port, tls }, purpose);
    engine.conversations.insert(id, conversation);
    id
}

pub fn take_dials(engine: &mut Engine) -> Vec<(ClientId, Address)> {
    engine.clients.take_dials()
}

/// Tells a dialled connection where it ended up, and says whether it is still wanted.
pub fn connected(engine: &mut Engine, id: ClientId, endpoint: Endpoint) -> bool {
    engine.clients.slots.get_mut(id).map(|link| link.endpoint = endpoint).is_some()
}

/// Offers `send` the replies that are safe to send, if any. It says how many bytes it took.
/// Returns whether the connection stays open.
#[inline]
pub fn flush(engine: &mut Engine, id: ClientId, send: impl FnOnce(Pieces) -> usize) -> bool {
    let is_long_delay = engine.clients.pause.scope().is_some()
        || engine.migrations.has_keys_in_flight()
        || super::gate::is_handing_over(engine);
    let effects = &mut engine.keyspace.effects;
    let released =
        (!engine.storage.snapshots.holds_replies_of(id)).then(|| effects.unsynced.released());
    engine.clients.flush(id, released, is_long_delay, &mut effects.garbage, send)
}

/// Forgets a connection that the host has closed.
pub fn close(engine: &mut Engine, id: ClientId, cause: &str) {
    let Some(mut client) = engine.clients.slots.remove(id) else { return };
    log::debug!("Connection {} from {} ended: {cause}", id.number, client.endpoint.remote);
    waiting::cancel(engine, &mut client);
    replication::forget(engine, &client, cause);
    reset(engine, &mut client);
    engine.acl.forget(id);
    if let Some(conversation) = engine.conversations.remove(&id) {
        conversation.closed(engine, id, cause);
    }
}

/// Returns a client to the state of a new connection.
pub(super) fn reset(engine: &mut Engine, client: &mut Client) {
    engine.observers.forget(client.id);
    engine.metrics.monitors.forget(client.id);
    client.role = Role::Normal;
    client.session =
        Session { is_authenticated: engine.acl.welcome(client.id), ..Session::default() };
    client.output.reply.protocol = Protocol::Resp2;
}
