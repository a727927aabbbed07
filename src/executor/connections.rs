//! The life of a connection, as the event loop drives it: connect, receive, flush, disconnect.

use arrayvec::ArrayVec;

use super::admission::Stop;
use super::cluster::ClusterNode;
use super::pipeline::Pipeline;
use super::{Executor, Io, scrape};
use crate::client_id::{ClientId, Endpoint};
use crate::keyspace;
use crate::output::Connections;
use crate::pages::{PREFETCH_GROUP, memory};
use crate::resp::chain::Pieces;
use crate::resp::{Error, Inbox, LARGE_ARGUMENT};
use crate::services::clients::{Client, Closing, Role};

const TOO_MANY_CLIENTS: Error = Error::fixed("ERR max number of clients reached");
const PROTECTED: Error = Error::fixed(
    "DENIED amberkv is in protected mode: the default user has no password, so only connections \
     over loopback are accepted. Set a password with 'requirepass' or an ACL user, or, if the \
     network is trusted, set 'protected-mode no'.",
);

/// A server that is full of clients can still be watched.
const SPARE_FOR_SCRAPES: usize = 8;

impl Executor<'_> {
    /// Registers a connection that has been accepted. One that is not welcome, or that there is no
    /// descriptor to keep, gets its reason and is closed.
    pub fn connect(&mut self, endpoint: Endpoint, has_room: bool) -> ClientId {
        let is_full = !has_room || self.clients.slots.len() >= self.config.maxclients;
        let is_protected = self.config.protected_mode && self.acl.default_user_has_no_password();
        let is_denied = is_protected && !endpoint.is_local;
        let mut client = Client::new(Role::Normal, endpoint);
        client.session.is_authenticated = !self.acl.requires_authentication();
        self.clients.count_connection(is_full || is_denied);
        if is_full || is_denied {
            client.reply().error(&if is_full { TOO_MANY_CLIENTS } else { PROTECTED });
            client.closing = Closing::AfterOutput;
        }
        let id = self.clients.add(client);
        self.acl.welcome(id);
        id
    }

    /// Before its first request, logs a client in as a user that its certificate names.
    pub fn certify(&mut self, id: ClientId, names: &[Vec<u8>]) {
        let Some(mut client) = self.clients.slots.check_out(id) else { return };
        match self.acl.log_in_certified(id, names) {
            Ok(()) => client.session.is_authenticated = true,
            // The client is told nothing, and goes on as the default user.
            Err(refusal) if !names.is_empty() => _ = self.error_for(&client, Stop::Deny(refusal)),
            Err(_) => {}
        }
        self.clients.check_in(client);
    }

    /// Registers a connection to the metrics port.
    pub fn connect_scrape(&mut self, endpoint: Endpoint, has_room: bool) -> ClientId {
        let id = self.clients.add(Client::new(Role::Scrape, endpoint));
        let most = self.config.maxclients.saturating_add(SPARE_FOR_SCRAPES);
        if !has_room || self.clients.slots.len() > most {
            self.clients.close(id);
        }
        id
    }

    /// Registers a connection to the cluster bus.
    pub fn connect_node(&mut self, endpoint: Endpoint, has_room: bool) -> ClientId {
        let id = self.clients.add(Client::new(Role::Bus, endpoint.clone()));
        match self.cluster.as_mut().filter(|_| has_room) {
            Some(cluster) => cluster.accept(id, &endpoint),
            None => self.clients.close(id),
        }
        id
    }

    /// Takes what has arrived. With no bytes, goes on with those that are kept.
    pub fn receive(&mut self, id: ClientId, bytes: &[u8], io: Io) {
        self.run_slice(id, bytes, bytes.len(), io);
    }

    /// Brings into the cache what the first request of each of some clients is likely to need.
    pub fn prefetch<'i>(&self, arrivals: impl Iterator<Item = (ClientId, &'i Inbox)> + Clone) {
        for (id, inbox) in arrivals.clone() {
            self.clients.slots.prefetch(id);
            inbox.first_reads().into_iter().for_each(memory::prefetch);
        }
        let (mut hashes, mut first_db) = (ArrayVec::<_, PREFETCH_GROUP>::new(), None);
        for (id, inbox) in arrivals {
            if let (Some(client), Some(key)) = (self.clients.slots.get(id), inbox.first_operand())
                && *first_db.get_or_insert(client.session.db) == client.session.db
                && key.len() < LARGE_ARGUMENT
            {
                _ = hashes.try_push(keyspace::hash(self.config.cluster_enabled, key));
            }
        }
        if let Some(db) = first_db {
            self.keyspace.databases()[db.position()].objects().prefetch(&hashes);
        }
    }

    /// Takes so many bytes, which have been read into the client's inbox.
    pub fn receive_in_inbox(&mut self, id: ClientId, arrived: usize, io: Io) {
        self.run_slice(id, &[], arrived, io);
    }

    fn run_slice(&mut self, id: ClientId, bytes: &[u8], arrived: usize, io: Io) {
        let Some(mut client) = self.clients.begin_slice(id, arrived) else { return };
        if client.role.sends_commands() {
            Pipeline { executor: self, client: &mut client, io }.receive(bytes);
            self.clients.limits.enforce_input(&mut client);
            self.clients.limits.enforce_output(&mut client);
            self.clients.check_in(client);
        } else {
            self.clients.limits.keep_input(&mut client, bytes);
            let (role, input) = (client.role, std::mem::take(&mut client.input.inbox.bytes));
            self.clients.check_in(client);
            self.pass_to_service(id, role, input);
        }
        self.clients.evict_clients();
    }

    /// Lets the service whose connection it is take from `input`, and keeps the rest.
    fn pass_to_service(&mut self, id: ClientId, role: Role, mut input: Vec<u8>) {
        let rest = &mut &input[..];
        match role {
            Role::MigrateTarget => self.migrations.receive(id, rest, self.clients),
            Role::Bus => ClusterNode::of(self).iter_mut().for_each(|node| node.receive(id, rest)),
            Role::SlotTarget => {
                self.cluster.iter_mut().for_each(|it| it.transfer().receive_answers(id, rest))
            }
            Role::SyncingPrimary => {
                let storage = &mut self.storage();
                let (replication, peers) = &mut storage.with_peers();
                replication.receive(id, rest, peers);
                storage.apply_role();
            }
            _ => {
                if let Some(response) = scrape::respond(&self.info(), rest) {
                    self.clients.send(id, |output| output.reply.raw(response.as_bytes()));
                    self.clients.close_when_sent(id);
                }
            }
        }
        input.drain(..input.len() - rest.len());
        if let Some(client) = self.clients.slots.get_mut(id) {
            client.input.inbox.bytes = input;
            // An I/O thread may have taken a former replica's bytes for requests.
            client.input.inbox.parser = Default::default();
            client.charge_input();
        }
    }

    /// Gives one slice to each client that has requests left to run.
    pub fn run_queued(&mut self, io: Io) {
        for _ in 0..self.clients.waits.begin_round() {
            if let Some(id) = self.clients.dequeue() {
                self.receive(id, &[], io);
            }
        }
    }

    /// Runs the requests whose pause has just ended, so that no newer one overtakes them.
    #[inline]
    pub fn run_retries(&mut self, io: Io) {
        if self.clients.waits.has_retries() && self.dispatcher.busy.is_none() {
            self.run_queued(io);
        }
    }

    /// Offers `send` the replies that are safe to send, as `Clients::flush` does.
    pub fn flush(&mut self, id: ClientId, send: impl FnOnce(Pieces, bool) -> usize) -> bool {
        let (pauses, effects) = (self.pauses(), &mut self.keyspace.effects);
        let may_wait_long = pauses.stop_all_writes() || pauses.keys_in_flight.is_some();
        let is_held = self.snapshots.holds_replies_of(id)
            || self.cluster.as_ref().is_some_and(|it| it.holds_replies_of(id));
        let unsynced = (!is_held).then_some(&effects.unsynced);
        self.clients.flush(id, unsynced, may_wait_long, &mut effects.garbage, send)
    }

    /// Has every service forget a connection that has ended, or could not be made.
    pub fn disconnect(&mut self, id: ClientId, cause: &str) {
        let Some(mut client) = self.clients.slots.remove(id) else { return };
        log::debug!("Connection {} from {} ended: {cause}", id.number, client.endpoint.remote);
        self.cancel_wait(&mut client);
        self.drop_finish(&mut client);
        self.observers.forget(id);
        self.metrics.monitors.forget(id);
        self.acl.forget(id);
        self.migrations.forget(id);
        let cause = client.failure.as_ref().map_or(cause, Error::text);
        self.cluster.iter_mut().for_each(|cluster| cluster.forget(id, cause));
        self.replication.forget(id, cause, self.clients);
        self.storage().apply_role();
    }
}
