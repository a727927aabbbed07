//! The life of a connection, as the host drives it: open, send, close. Input goes to `pipeline`.

use super::client::{Client, ClientId, Closing, Endpoint, Replies, Role};
use super::waiting::{self, Wait};
use super::{Engine, Host, client_memory, monitoring, replication};
use crate::keyspace::DbIndex;
use crate::resp::chain::Pieces;
use crate::resp::{Error, Protocol};

const TOO_MANY_CLIENTS: Error = Error::fixed("ERR max number of clients reached");
const PROTECTED: Error = Error::fixed(
    "DENIED amberkv is in protected mode: the default user has no password, so only connections \
     over loopback are accepted. Set a password with 'requirepass' or an ACL user, or, if the \
     network is trusted, set 'protected-mode no'.",
);

/// A server that is full of clients can still be watched.
const SPARE_FOR_SCRAPES: usize = 8;
/// The buffer that an idle client may keep.
const IDLE_CAPACITY: usize = 16 * 1024;
/// Replies of this size are sent before the turn ends, and their buffer is not kept.
const LARGE_OUTPUT: usize = 768 * 1024;
/// A buffer of this size is given up as soon as it is empty, and freed off the loop.
pub(super) const HUGE_BUFFER: usize = 4 * 1024 * 1024;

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

    /// How long the other side may be silent, unless its owner sees to that.
    fn idle_limit_seconds(&self) -> Option<u64> {
        None
    }

    /// The connection has ended, or could not be made.
    fn closed(self: Box<Self>, engine: &mut Engine, link: ClientId, cause: &str);
}

/// A connection for the host to open.
pub struct Dial {
    pub id: ClientId,
    pub host: String,
    pub port: u16,
    pub tls: bool,
}

/// Registers a connection that the host has accepted. One that is not welcome, or that the host
/// has no room for, gets its reason and is closed.
pub fn open(engine: &mut Engine, endpoint: Endpoint, has_room: bool) -> ClientId {
    let refusal = if !has_room || engine.clients.len() >= engine.config.maxclients {
        Some(TOO_MANY_CLIENTS)
    } else {
        let is_open = engine.config.protected_mode && engine.acl.default_user_has_no_password();
        (is_open && !endpoint.is_local).then_some(PROTECTED)
    };
    let mut client = new_client(engine, endpoint);
    if let Some(error) = refusal {
        engine.metrics.stats.rejected_connections += 1;
        client.output.reply.error(&error);
        client.closing = Closing::AfterOutput;
    } else {
        engine.metrics.stats.connections += 1;
    }
    client.is_authenticated = !engine.acl.requires_authentication();
    let id = engine.clients.add(client);
    engine.acl.welcome(id);
    id
}

/// Registers a connection to the metrics port.
pub fn open_scrape(engine: &mut Engine, endpoint: Endpoint, has_room: bool) -> ClientId {
    let mut link = new_client(engine, endpoint);
    link.role = Role::Link;
    link.conversation = Some(Box::new(monitoring::Scrape));
    let most = engine.config.maxclients.saturating_add(SPARE_FOR_SCRAPES);
    if !has_room || engine.clients.len() >= most {
        link.closing = Closing::Now;
    }
    engine.clients.add(link)
}

/// Whether a connection that has just been opened will only be told why it is closed.
pub fn is_refused(engine: &Engine, id: ClientId) -> bool {
    engine.clients.get(id).is_some_and(|client| client.closing != Closing::No)
}

fn new_client(engine: &Engine, endpoint: Endpoint) -> Box<Client> {
    let now = engine.clock.read().timestamp();
    Box::new(Client { endpoint, connected_at: now, active_at: now, ..Client::default() })
}

/// Asks the host for a connection to another server. Output may be written to it at once.
pub(super) fn dial(
    engine: &mut Engine,
    host: &str,
    port: u16,
    tls: bool,
    conversation: Box<dyn Conversation>,
) -> ClientId {
    let remote = format!("{}:{port}", host.escape_default().to_string().replace(' ', "_"));
    let mut link = new_client(engine, Endpoint { remote, ..Endpoint::default() });
    (link.role, link.conversation) = (Role::Link, Some(conversation));
    let id = engine.clients.add(link);
    engine.schedule.dials.push(Dial { id, host: host.to_owned(), port, tls });
    id
}

pub fn take_dials(engine: &mut Engine) -> Vec<Dial> {
    std::mem::take(&mut engine.schedule.dials)
}

/// Tells a dialled connection where it ended up, and says whether it is still wanted.
pub fn connected(engine: &mut Engine, id: ClientId, endpoint: Endpoint) -> bool {
    engine.clients.get_mut(id).map(|link| link.endpoint = endpoint).is_some()
}

/// Whether to read from the connection now. Otherwise its input waits in the kernel, which slows
/// the sender down.
#[inline]
pub fn wants_input(engine: &Engine, id: ClientId) -> bool {
    engine.clients.get(id).is_some_and(|client| {
        let is_behind = client.is_queued || matches!(client.wait, Some(Wait::Retry));
        client.closing == Closing::No && !(is_behind && client.input_bytes() > IDLE_CAPACITY)
    })
}

/// The peer will send no more. It still gets the replies to what it has sent.
pub fn end_of_input(engine: &mut Engine, id: ClientId) {
    if let Some(client) = engine.clients.get_mut(id).filter(|client| client.closing == Closing::No)
    {
        client.closing = if client.role.is_ordinary() { Closing::AfterInput } else { Closing::Now };
        engine.clients.flush_soon(id);
    }
}

/// Whether a client has so much to be sent that it should go now, while it is in the cache.
#[inline]
pub fn has_large_output(engine: &Engine, id: ClientId) -> bool {
    engine
        .clients
        .get(id)
        .is_some_and(|client| client.output.unsent() >= LARGE_OUTPUT && !client.output.is_held())
}

/// Swaps `into`, which is empty, for the connections that `flush` should be called on.
pub fn take_flushable(engine: &mut Engine, into: &mut Vec<ClientId>) {
    engine.clients.take_flushable(into);
}

/// Offers `send` the replies that are safe to send, if any. It says how many bytes it took.
/// Returns whether the connection stays open.
#[inline]
pub fn flush(engine: &mut Engine, id: ClientId, send: impl FnOnce(Pieces) -> usize) -> bool {
    let is_long_delay = engine.pause.holds_writes()
        || engine.migrations.has_keys_in_flight()
        || super::gate::is_handing_over(engine);
    let effects = &mut engine.keyspace.effects;
    let Some(client) = engine.clients.get_mut(id) else { return true };
    client.output.is_listed = false;
    if client.closing == Closing::Now || client.output.has_overflowed() {
        return false;
    }
    if engine.storage.snapshots.holds_replies_of(id) {
        return true;
    }
    client.output.release(effects.unsynced.released());
    let ready = client.output.ready();
    let sent = if ready.size() == 0 { 0 } else { send(ready) };
    client.output.mark_sent(sent, |value| {
        if value.capacity() >= HUGE_BUFFER && value.is_unique() {
            effects.garbage.push(Box::new(value));
        }
    });
    client.bytes_sent += sent as u64;
    if sent > 0 && client.role.is_ordinary() {
        client.active_at = engine.clock.now();
    }
    engine.metrics.stats.bytes_sent += sent as u64;
    let is_drained = client.output.unsent() == 0;
    if is_drained && client.output.reply.chain.capacity() >= LARGE_OUTPUT {
        // The next large reply gets this memory while it is still in the cache, whoever it is for.
        let (buffer, charge) = client.output.reply.chain.take_room();
        if buffer.capacity() >= HUGE_BUFFER {
            effects.garbage.push(Box::new((buffer, charge)));
        }
    }
    if client.is_stalled && client.output.unsent() <= client_memory::MODEST {
        engine.waiting.requeue(client);
    }
    // A client that hangs up during a long wait has given up, and may send its command again.
    let is_abandoned =
        |wait: &Wait| wait.is_open_ended() || is_long_delay && matches!(wait, Wait::Retry);
    let is_over = match client.closing {
        Closing::No => false,
        Closing::AfterInput => {
            is_drained && !client.is_queued && client.wait.as_ref().is_none_or(is_abandoned)
        }
        Closing::AfterOutput | Closing::Now => is_drained,
    };
    if client.output.is_held() {
        engine.clients.list_as_held(id);
    }
    engine.clients.recount(id);
    !is_over
}

/// Gives up on the output that waits for the disk. A replica goes on waiting for its stream.
pub(super) fn refuse_held(engine: &mut Engine, error: &Error) {
    let released = engine.keyspace.effects.unsynced.released();
    for id in engine.clients.held().to_vec() {
        let Some(client) = engine.clients.get_mut(id) else { continue };
        client.output.release(released);
        match client.role {
            _ if !client.output.is_held() => continue,
            Role::Replica => continue,
            Role::Link => client.abandon(),
            _ => {
                client.output.refuse_held(error);
                client.shown = released;
            }
        }
        // It may have lost messages, and has no other way to learn that.
        if client.output.has_pushes && client.closing != Closing::Now {
            client.closing = Closing::AfterOutput;
        }
        engine.clients.flush_soon(id);
    }
}

/// Has `flush` called on a connection at the end of this turn, or in the next.
pub fn flush_soon(engine: &mut Engine, id: ClientId) {
    engine.clients.flush_soon(id);
}

/// Forgets a connection that the host has closed.
pub fn close(engine: &mut Engine, id: ClientId, cause: &str) {
    let Some(mut client) = engine.clients.remove(id) else { return };
    log::debug!("Connection {} from {} ended: {cause}", id.number, client.endpoint.remote);
    waiting::cancel(engine, &mut client);
    replication::forget(engine, &client, cause);
    reset(engine, &mut client);
    engine.acl.forget(id);
    if let Some(conversation) = client.conversation.take() {
        conversation.closed(engine, id, cause);
    }
}

/// Returns a client to the state of a new connection.
pub(super) fn reset(engine: &mut Engine, client: &mut Client) {
    engine.observers.forget(client.id);
    client.set_subscribed(false);
    if client.role == Role::Monitor {
        client.role = Role::Normal;
        engine.metrics.monitors.forget(client.id);
    }
    client.transaction = None;
    client.is_authenticated = engine.acl.welcome(client.id);
    client.output.reply.protocol = Protocol::Resp2;
    client.name.clear();
    (client.db, client.replies) = (DbIndex(0), Replies::On);
    (client.no_touch, client.no_evict) = (false, false);
}

/// Once a second: closes idle and slow clients, and trims the buffers of quiet ones.
pub(super) fn tend(engine: &mut Engine) {
    let (now, timeout) = (engine.clock.now(), engine.config.timeout);
    let mut doomed = Vec::new();
    for client in engine.clients.iter_mut() {
        let idle = now.seconds_since(client.active_at);
        if idle >= 2 {
            client.input.bytes.shrink_to(IDLE_CAPACITY.max(2 * client.input.bytes.len()));
            client.output.reply.chain.shrink(IDLE_CAPACITY);
            client.charge_input();
        }
        client_memory::enforce_output_limit(&engine.config, &mut engine.metrics.stats, client, now);
        if client.is_stalled {
            // Other clients may have made room.
            engine.waiting.requeue(client);
        }
        let may_idle =
            client.role != Role::Normal || client.wait.is_some() || client.output.is_held();
        let own_limit = client.conversation.as_ref().and_then(|it| it.idle_limit_seconds());
        let limit = own_limit.or(Some(timeout).filter(|&timeout| timeout != 0 && !may_idle));
        if client.closing == Closing::Now || limit.is_some_and(|limit| idle > limit) {
            doomed.push(client.id);
        }
    }
    doomed.into_iter().for_each(|id| engine.clients.kill(id));
    if engine.config.clients_limit() != 0 {
        let ids = Vec::from_iter(engine.clients.iter().map(|client| client.id));
        ids.into_iter().for_each(|id| engine.clients.recount(id));
    }
}
