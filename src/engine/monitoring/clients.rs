//! Connections as `CLIENT LIST` and `INFO` see them.

use crate::engine::Engine;
use crate::services::clients::{Client, Closing, Role};

/// Every connection but this server's own links and those that have been killed. The caller is
/// checked out while its command runs, so it is passed in.
pub fn connected<'a>(
    engine: &'a Engine,
    caller: Option<&'a Client>,
) -> impl Iterator<Item = &'a Client> {
    let is_listed = |client: &&Client| {
        client.role.sends_commands() && client.role != Role::Aof && client.closing != Closing::Now
    };
    engine.clients.slots.iter().chain(caller).filter(is_listed)
}

/// A client's line in `CLIENT LIST`, without its ending.
pub fn describe(engine: &Engine, client: &Client) -> String {
    let Client { endpoint, input, output, .. } = client;
    let transaction = &client.session.transaction;
    let now = engine.clock.now();
    let [channels, patterns, shard_channels] =
        engine.observers.pubsub.subscriptions(client.id).counts();
    let redirect = engine
        .observers
        .tracking
        .options(client.id)
        .map(|options| options.redirect.unwrap_or_default());
    let chain = &output.reply.chain;
    let fields: &[(&str, &dyn std::fmt::Display)] = &[
        ("id", &client.id.number),
        ("addr", &endpoint.remote),
        ("laddr", &endpoint.local),
        ("fd", &endpoint.descriptor),
        ("name", &client.session.name),
        ("age", &now.seconds_since(client.activity.connected_at)),
        ("idle", &now.seconds_since(client.activity.active_at)),
        ("flags", &flags(engine, client)),
        ("db", &client.session.db),
        ("sub", &channels),
        ("psub", &patterns),
        ("ssub", &shard_channels),
        ("multi", &transaction.as_ref().map_or(-1, |open| open.queued.len() as i64)),
        ("watch", &engine.observers.watches.keys_of(client.id).len()),
        ("qbuf", &input.bytes.len().saturating_sub(input.used)),
        ("qbuf-free", &(input.bytes.capacity() - input.bytes.len())),
        ("argv-mem", &input.next.as_ref().map_or(0, |request| request.args().encoded().len())),
        ("multi-mem", &transaction.as_ref().map_or(0, |open| open.bytes)),
        ("rbs", &chain.capacity()),
        ("rbp", &chain.capacity()),
        ("obl", &output.unsent()),
        ("oll", &chain.reference_count()),
        ("omem", &output.unsent()),
        ("tot-mem", &client.footprint()),
        ("events", &if output.unsent() > 0 { "rw" } else { "r" }),
        ("cmd", &client.activity.last_command.map_or("NULL", |command| command.name)),
        ("user", &String::from_utf8_lossy(engine.acl.user_of(client.id))),
        ("redir", &redirect.map_or(-1, |id| id.number as i64)),
        ("resp", &(output.reply.protocol as u8)),
        ("lib-name", &client.activity.library_name),
        ("lib-ver", &client.activity.library_version),
        ("tot-net-in", &client.activity.bytes_received),
        ("tot-net-out", &client.activity.bytes_sent),
        ("tot-cmds", &client.activity.commands_run),
    ];
    fields.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
}

fn flags(engine: &Engine, client: &Client) -> String {
    let tracking = engine.observers.tracking.options(client.id);
    let redirect = tracking.and_then(|options| options.redirect);
    let letters = [
        ('O', client.role == Role::Monitor),
        ('S', client.role == Role::Replica),
        ('M', client.role == Role::Primary),
        ('P', engine.observers.pubsub.has_subscriber(client.id)),
        ('x', client.session.transaction.is_some()),
        ('b', client.wait.is_some()),
        ('t', tracking.is_some()),
        ('R', redirect.is_some_and(|id| !engine.clients.slots.contains(id))),
        ('B', tracking.is_some_and(|options| options.is_broadcast)),
        ('d', engine.observers.watches.is_disturbed(client.id)),
        ('c', client.closing == Closing::AfterOutput),
        ('U', client.endpoint.is_unix),
        ('e', client.session.no_evict),
        ('T', client.session.no_touch),
    ];
    let set: String = letters.iter().filter(|(_, is_set)| *is_set).map(|flag| flag.0).collect();
    if set.is_empty() { "N".into() } else { set }
}

/// The memory that replicas take, and that all other clients do.
pub fn client_memory(engine: &Engine, caller: Option<&Client>) -> [usize; 2] {
    [true, false].map(|of_replicas| {
        let chosen = connected(engine, caller)
            .filter(|client| (client.role == Role::Replica) == of_replicas);
        chosen.map(Client::memory).sum()
    })
}
