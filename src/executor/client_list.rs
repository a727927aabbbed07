//! Clients as `CLIENT LIST`, `INFO` and `ACL LOG` show them.

use super::observers::Observers;
use crate::clock::Timestamp;
use crate::services::acl::Acl;
use crate::services::clients::{Client, Clients, Closing, Role};

#[derive(Clone, Copy)]
pub struct ClientList<'a> {
    pub now: Timestamp,
    pub clients: &'a Clients,
    pub observers: &'a Observers,
    pub acl: &'a Acl,
}

impl<'a> ClientList<'a> {
    /// Every connection that sends commands and has not been killed. The caller is checked out while
    /// its command runs, so it is passed in.
    pub fn connected(self, caller: Option<&'a Client>) -> impl Iterator<Item = &'a Client> {
        let open = self.clients.slots.iter().chain(caller).filter(|it| it.closing != Closing::Now);
        open.filter(|client| client.role.sends_commands() && client.role != Role::Aof)
    }

    /// The memory that replicas take, and that all other clients do.
    pub fn memory(self, caller: Option<&'a Client>) -> [usize; 2] {
        let is_replica = |client: &Client| client.role == Role::Replica;
        let chosen = |wanted| self.connected(caller).filter(move |it| is_replica(it) == wanted);
        [true, false].map(|of_replicas| chosen(of_replicas).map(Client::memory).sum())
    }

    pub fn memory_of_bus(self) -> usize {
        self.clients.slots.iter().filter(|it| it.role == Role::Bus).map(Client::memory).sum()
    }

    /// `Client::referred_bytes` of all that are not replicas.
    pub fn referred_bytes(self, caller: Option<&'a Client>) -> [usize; 2] {
        let each = self
            .connected(caller)
            .filter(|it| it.role != Role::Replica)
            .map(Client::referred_bytes);
        each.fold([0, 0], |sum, bytes| [sum[0] + bytes[0], sum[1] + bytes[1]])
    }

    /// A client's line in `CLIENT LIST`, without its ending.
    pub fn describe(&self, client: &Client) -> String {
        let Client { endpoint, input, output, .. } = client;
        let transaction = &client.session.transaction;
        let [channels, patterns, shards] = self.observers.pubsub.subscriptions(client.id).counts();

        let chain = &output.reply.chain;
        let [shared, unshared] = client.referred_bytes();
        let fields: &[(&str, &dyn std::fmt::Display)] = &[
            ("id", &client.id.number),
            ("addr", &endpoint.remote),
            ("laddr", &endpoint.local),
            ("fd", &endpoint.descriptor),
            ("name", &client.session.name),
            ("age", &self.now.seconds_since(client.activity.connected_at)),
            ("idle", &self.now.seconds_since(client.activity.active_at)),
            ("flags", &self.flags(client)),
            ("db", &client.session.db),
            ("sub", &channels),
            ("psub", &patterns),
            ("ssub", &shards),
            ("multi", &transaction.as_ref().map_or(-1, |open| open.queued.len() as i64)),
            ("watch", &self.observers.watches.keys_of(client.id).len()),
            ("qbuf", &input.len()),
            ("qbuf-free", &input.capacity().saturating_sub(input.len() + input.used)),
            ("argv-mem", &input.next.as_ref().map_or(0, |request| request.args().encoded().len())),
            ("multi-mem", &transaction.as_ref().map_or(0, |open| open.bytes)),
            ("rbs", &chain.capacity()),
            ("rbp", &chain.capacity()),
            ("obl", &output.unsent()),
            ("oll", &chain.reference_count()),
            ("omem", &output.unsent()),
            ("omem-shared", &shared),
            ("omem-unshared", &unshared),
            ("tot-mem", &client.footprint()),
            ("events", &if output.ready().size() > 0 { "rw" } else { "r" }),
            ("cmd", &client.activity.last_command.map_or("NULL", |command| command.name)),
            ("user", &String::from_utf8_lossy(self.acl.user_of(client.id))),
            ("redir", &self.observers.tracking.redirect_number(client.id)),
            ("resp", &(output.reply.protocol as u8)),
            ("lib-name", &client.activity.library_name),
            ("lib-ver", &client.activity.library_version),
            ("io-thread", &client.io_thread),
            ("tot-net-in", &client.activity.bytes_received),
            ("tot-net-out", &client.activity.bytes_sent),
            ("tot-cmds", &client.activity.commands_run),
            ("read-events", &client.activity.reads),
        ];
        let mut fields = Vec::from_iter(fields.iter().map(|(name, it)| format!("{name}={it}")));
        // Some libraries for Redis refuse a field that they do not know, and only Valkey has this.
        let capabilities = Some(Self::capabilities(client)).filter(|it| !it.is_empty());
        fields.extend(capabilities.map(|letters| format!("capa={letters}")));
        fields.join(" ")
    }

    /// A letter for each thing that it has declared with `CLIENT CAPA`.
    pub fn capabilities(client: &Client) -> &'static str {
        if client.follows_redirects { "r" } else { "" }
    }

    pub fn flags(&self, client: &Client) -> String {
        let tracking = self.observers.tracking.options(client.id);
        let redirect = tracking.and_then(|options| options.redirect);
        let letters = [
            ('O', client.role == Role::Monitor),
            ('S', client.role == Role::Replica),
            ('M', client.role == Role::Primary),
            ('P', self.observers.pubsub.has_subscriber(client.id)),
            ('x', client.session.transaction.is_some()),
            ('b', client.wait.is_some()),
            ('t', tracking.is_some()),
            ('R', redirect.is_some_and(|id| !self.clients.slots.contains(id))),
            ('B', tracking.is_some_and(|options| options.is_broadcast)),
            ('d', self.observers.watches.is_disturbed(client.id)),
            ('c', client.closing == Closing::AfterOutput),
            ('U', client.endpoint.is_unix),
            ('r', client.session.reads_from_replica),
            ('e', client.session.no_evict),
            ('T', client.session.no_touch),
            ('I', client.is_import_source),
        ];
        let set: String = letters.iter().filter(|(_, is_set)| *is_set).map(|flag| flag.0).collect();
        if set.is_empty() { "N".into() } else { set }
    }
}
