//! The clients: what each has sent and is owed, what it waits for, and when it must go.
//!
//! A reply or a message leaves only once the writes that it shows are safe, and in its order.

mod client;
mod input;
mod limits;
mod pause;
mod slots;
#[cfg(test)]
mod tests;
mod waits;

pub use self::client::{Client, Closing, Copies, Replies, Role, Session, Transaction, Wait};
use self::input::IDLE_CAPACITY;
use self::limits::SMALL_CLIENT;
pub use self::pause::Scope;
use self::slots::Slots;
pub use self::waits::Ending;
use crate::client_id::{ClientId, Endpoint};
use crate::clock::Clock;
use crate::keyspace::{Batch, DbIndex, Unsynced};
use crate::output::outbox::{self, Encodings};
use crate::output::{Address, Connections, Outbox, Output, Purpose, Traffic};
use crate::resp::chain::Pieces;
use crate::resp::{Error, HUGE_BUFFER, Inbox, client_memory};

/// Replies of this size are sent before the turn ends, and their buffer is not kept.
const LARGE_OUTPUT: usize = 768 * 1024;
const SCRAPE_TIMEOUT_SECONDS: u64 = 10;

type Size<T> = fn(&T) -> usize;

#[derive(Default)]
pub struct Counts {
    pub connections: u64,
    pub rejected_connections: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    /// Of those, the bytes from a primary and to replicas.
    pub replication_received: u64,
    pub replication_sent: u64,
    /// For the loop and each I/O thread.
    pub by_thread: Vec<Calls>,
}

/// Those that carried any bytes.
#[derive(Clone, Copy, Default)]
pub struct Calls {
    pub reads: u64,
    pub writes: u64,
}

impl Counts {
    fn of_threads(threads: usize) -> Self {
        Self { by_thread: vec![Calls::default(); threads], ..Self::default() }
    }
}

pub struct Clients {
    clock: Clock,
    pub slots: Slots,
    pub waits: waits::Waits,
    pub limits: limits::Limits,
    pub pause: pause::Pause,
    pub outbox: Outbox,
    counts: Counts,
    /// The messages for each client that is checked out, and the batch that they wait for.
    pending: Vec<(ClientId, Batch, Encodings)>,
    dials: Vec<(ClientId, Address)>,
}

impl Clients {
    /// `limits` must be configured before the first client comes.
    pub fn new(clock: Clock) -> Self {
        Self {
            limits: limits::Limits::new(clock.clone()),
            clock,
            slots: Slots::default(),
            waits: Default::default(),
            pause: Default::default(),
            outbox: Outbox::default(),
            counts: Counts::of_threads(1),
            pending: Vec::new(),
            dials: Vec::new(),
        }
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    pub fn count_connection(&mut self, is_rejected: bool) {
        self.counts.connections += u64::from(!is_rejected);
        self.counts.rejected_connections += u64::from(is_rejected);
    }

    pub fn reset_stats(&mut self) {
        self.counts = Counts::of_threads(self.counts.by_thread.len());
        self.limits.disconnections = Default::default();
    }

    pub fn add(&mut self, mut client: Box<Client>) -> ClientId {
        let id = self.slots.reserve();
        client.id = id;
        client.activity.connected_at = self.clock.read().timestamp();
        client.activity.active_at = client.activity.connected_at;
        self.check_in(client);
        id
    }

    pub fn assign_thread(&mut self, id: ClientId, thread: usize) {
        let by_thread = &mut self.counts.by_thread;
        by_thread.resize(by_thread.len().max(thread + 1), Calls::default());
        self.slots.get_mut(id).into_iter().for_each(|client| client.io_thread = thread);
    }

    /// Checks a client out to take the bytes that it has sent, or those that are kept for it.
    pub fn begin_slice(&mut self, id: ClientId, bytes: usize) -> Option<Box<Client>> {
        let (mut client, now) = (self.slots.check_out(id)?, self.clock.read());
        if bytes > 0 {
            client.activity.active_at = now.timestamp();
            client.activity.bytes_received += bytes as u64;
            client.activity.reads += 1;
            self.counts.bytes_received += bytes as u64;
            self.counts.by_thread[client.io_thread].reads += 1;
            if matches!(client.role, Role::Primary | Role::SyncingPrimary) {
                self.counts.replication_received += bytes as u64;
            }
        }
        client.is_throttled = false;
        Some(client)
    }

    pub fn check_in(&mut self, mut client: Box<Client>) {
        self.deliver_pending(&mut client);
        self.slots.check_in(client);
    }

    /// The link to the primary carries commands from now on, for `db` at first.
    pub fn become_primary(&mut self, id: ClientId, db: DbIndex) {
        let Some(primary) = self.slots.get_mut(id) else { return };
        primary.role = Role::Primary;
        primary.session.db = db;
        primary.activity.active_at = self.clock.now();
        self.waits.requeue(primary);
    }

    /// A replica's input is for the replication service from now on.
    pub fn become_syncing_primary(&mut self, id: ClientId) {
        let Some(Client { role, input, .. }) = self.slots.get_mut(id) else { return };
        *role = Role::SyncingPrimary;
        input.inbox.bytes.drain(..std::mem::take(&mut input.used));
    }

    /// The client at the head of the queue of those with requests left to run.
    pub fn dequeue(&mut self) -> Option<ClientId> {
        let client = self.slots.get_mut(self.waits.queue.pop_front()?)?;
        client.listed.to_run = false;
        Some(client.id)
    }

    /// Ends a client's wait and its timeout, and says what it was waiting for.
    pub fn cancel_wait(&mut self, client: &mut Client) -> Option<Wait> {
        let wait = client.wait.take()?;
        self.waits.forget(client);
        client.activity.active_at = self.clock.now();
        Some(wait)
    }

    /// Lets each request that was held back try again.
    pub fn retry_postponed(&mut self) {
        for id in std::mem::take(&mut self.waits.postponed) {
            if let Some(client) = self.slots.get_mut(id) {
                self.waits.wake(client);
                self.waits.has_retries = true;
            }
        }
    }

    /// Empties the outbox. Its messages wait for the batch `shown`. Those for a client that is
    /// checked out are kept until it is checked in, unless it is the `sender`.
    pub fn deliver_messages(&mut self, mut sender: Option<&mut Client>, shown: Batch) {
        sender.iter_mut().for_each(|sender| self.deliver_pending(sender));
        if self.outbox.is_empty() {
            return;
        }
        let Self { outbox, slots, limits, pending, .. } = self;
        outbox.drain(|id, mut message| {
            let sender = sender.as_deref_mut().filter(|sender| sender.id == id);
            if let Some(client) = sender.or_else(|| slots.get_mut(id)) {
                if client.closing != Closing::Now {
                    client.add_messages(shown, |reply| message.write_to(reply));
                    limits.enforce_output(client);
                    slots.flush_soon(id);
                }
            } else if slots.contains(id) {
                let index = pending.iter().position(|(to, ..)| *to == id).unwrap_or(pending.len());
                let len = pending.len().max(index + 1);
                pending.resize_with(len, || (id, shown, outbox::encodings()));
                let (_, until, encodings) = &mut pending[index];
                *until = shown.max(*until);
                for reply in encodings {
                    reply.chain.budget.unsent = limits.of_pending_messages();
                    message.write_to(reply);
                }
            }
        });
        self.evict_clients();
    }

    #[inline(always)]
    pub fn deliver_pending(&mut self, client: &mut Client) {
        if let Some(index) = self.pending.iter().position(|(to, ..)| *to == client.id) {
            let (_, batch, [resp2, resp3]) = self.pending.swap_remove(index);
            let messages = if client.output.reply.is_resp3() { resp3 } else { resp2 };
            client.add_messages(batch, |reply| reply.append(messages));
        }
    }

    /// Whether to read from the connection now. Otherwise its input waits in the kernel, which
    /// slows the sender down.
    #[inline]
    pub fn wants_input(&self, id: ClientId) -> bool {
        self.slots.get(id).is_some_and(|client| {
            let is_behind = client.is_queued() || client.wait == Some(Wait::Postponed);
            client.closing == Closing::No && !(is_behind && client.input_bytes() > IDLE_CAPACITY)
        })
    }

    /// Whether its socket is better read into its inbox than into the buffer that all share.
    #[inline]
    pub fn expects_large(&self, id: ClientId) -> bool {
        self.slots.get(id).is_some_and(|client| client.input.inbox.expects_large())
    }

    /// What to read a client's socket into. That is its own inbox, unless requests wait in there.
    pub fn lend_inbox(&mut self, id: ClientId) -> Inbox {
        let Some(client) = self.slots.get_mut(id) else { return Inbox::default() };
        let is_starved = client.can_run() && !client.is_queued() && client.input.used == 0;
        match client.role.sends_commands() && (is_starved || client.input.inbox.bytes.is_empty()) {
            true => {
                let limits = self.limits.of_requests(client);
                client.input.lend(limits)
            }
            false => Inbox::default(),
        }
    }

    pub fn return_inbox(&mut self, id: ClientId, inbox: Inbox) {
        if let Some(client) = self.slots.get_mut(id) {
            client.input.take_back(inbox);
        }
    }

    /// The peer will send no more. It still gets the replies to what it has sent.
    pub fn end_of_input(&mut self, id: ClientId) {
        if let Some(client) = self.slots.get(id).filter(|client| client.closing == Closing::No) {
            let when = if client.role.is_ordinary() { Closing::AfterInput } else { Closing::Now };
            self.slots.close(id, when);
        }
    }

    /// Whether a client has so much to be sent that it should go now, while it is in the cache.
    pub fn has_large_output(&self, id: ClientId) -> bool {
        let output = self.slots.get(id).map(|client| &client.output);
        output.is_some_and(|output| output.unsent() >= LARGE_OUTPUT && !output.is_held())
    }

    /// Offers `send` the output that `unsynced` calls safe, or none without that, and tells it
    /// whether anything waits for that to be sent. `send` says how many bytes it took. Returns
    /// whether the connection stays open.
    ///
    /// A postponed request that `may_wait_long` is dropped if its client hangs up.
    #[inline]
    pub fn flush(
        &mut self,
        id: ClientId,
        unsynced: Option<&Unsynced>,
        may_wait_long: bool,
        garbage: &mut Vec<Box<dyn Send>>,
        send: impl FnOnce(Pieces, bool) -> usize,
    ) -> bool {
        let Some(client) = self.slots.get_mut(id) else { return true };
        client.listed.to_flush = false;
        if client.closing == Closing::Now || client.output.has_overflowed() {
            return false;
        }
        let Some(unsynced) = unsynced else { return true };
        let safe = if client.role.gets_stream() { unsynced.stored() } else { unsynced.released() };
        client.output.release(safe);
        let ready = client.output.ready();
        let is_awaited = client.closing != Closing::No || !client.role.is_ordinary();
        let sent = if ready.size() == 0 { 0 } else { send(ready, is_awaited) };
        client.output.mark_sent(sent, |value| {
            if value.capacity() >= HUGE_BUFFER && value.is_unique() {
                garbage.push(Box::new(value));
            }
        });
        client.activity.bytes_sent += sent as u64;
        self.counts.bytes_sent += sent as u64;
        self.counts.by_thread[client.io_thread].writes += u64::from(sent > 0);
        if sent > 0 && client.role.is_ordinary() {
            client.activity.active_at = self.clock.now();
        } else if client.role == Role::Replica {
            self.counts.replication_sent += sent as u64;
        }
        let is_drained = client.output.unsent() == 0;
        if is_drained && client.output.reply.chain.capacity() >= LARGE_OUTPUT {
            // The next large reply gets this memory while it is still in the cache, whoever it is for.
            let (buffer, charge) = client.output.reply.chain.take_room();
            if buffer.capacity() >= HUGE_BUFFER {
                garbage.push(Box::new((buffer, charge)));
            }
        }
        if client.is_throttled && client.output.unsent() <= SMALL_CLIENT {
            self.waits.requeue(client);
        }
        let is_given_up = |it: Wait| it.is_open_ended() || may_wait_long && it == Wait::Postponed;
        let is_over = match client.closing {
            Closing::No => false,
            Closing::AfterInput => !client.is_queued() && client.wait.is_none_or(is_given_up),
            Closing::AfterOutput | Closing::Now => true,
        };
        if client.output.is_held() {
            self.slots.list_as_held(id);
        }
        self.slots.recount(id);
        !(is_over && is_drained)
    }

    /// Lets the replicas have what has been stored, while replies wait for them to confirm it.
    pub fn flush_held_streams(&mut self) {
        for index in 0..self.slots.held.len() {
            let id = self.slots.held[index];
            if self.slots.get(id).is_some_and(|client| client.role.gets_stream()) {
                self.slots.flush_soon(id);
            }
        }
    }

    /// Gives up on the output that is held. A replica goes on waiting for its stream.
    pub fn refuse_held_replies(&mut self, released: Batch, error: &Error) {
        // Those that have run in this turn are not yet listed as held.
        for id in [&self.slots.held[..], &self.slots.to_flush].concat() {
            let Some(client) = self.slots.get_mut(id) else { continue };
            client.output.release(released);
            if !client.output.is_held() || client.role.gets_stream() {
                continue;
            } else if client.role.sends_commands() {
                client.output.refuse_held(error);
                // A command that has yet to reply may be one of those writes.
                if client.wait != Some(Wait::Work) {
                    client.shown = released;
                }
            } else {
                client.abandon();
            }
            // It may have lost messages, and has no other way to learn that.
            if client.output.has_pushes && client.closing != Closing::Now {
                client.closing = Closing::AfterOutput;
            }
            self.slots.flush_soon(id);
        }
    }

    /// Closes the clients that would otherwise go on to show a batch after `released`, such as one
    /// whose `FLUSHALL` waits for a worker.
    pub fn close_all_shown(&mut self, released: Batch) {
        for id in self.slots.ids_where(|it| it.shown > released && it.wait == Some(Wait::Work)) {
            self.close(id);
        }
    }

    /// Closes the clients that take the most, while all together take more than they may.
    pub fn evict_clients(&mut self) {
        let (shared, evict_above) = (self.limits.shared, self.limits.evict_above);
        if shared != 0 && self.slots.evictable_bytes > shared {
            let size = |client: &Client| if client.is_evictable() { client.footprint() } else { 0 };
            let why = "clients take more than maxmemory-clients";
            self.close_largest(size, |slots| slots.evictable_bytes, shared, why);
        }
        if client_memory() > evict_above {
            // Not even `CLIENT NO-EVICT` helps here, as the alternative is the end of every connection.
            let size = |client: &Client| match client.role {
                Role::Primary | Role::SyncingPrimary | Role::MigrateTarget | Role::Scrape => 0,
                _ => client.memory().saturating_sub(SMALL_CLIENT) + client.output.deferred,
            };
            let why = "the server is running out of memory";
            self.close_largest(size, |_| client_memory(), evict_above, why);
            // Whatever is left cannot be had back, so there is no use in looking again at once.
            self.limits.evict_above = evict_above.max(client_memory() + SMALL_CLIENT);
        }
    }

    #[cold]
    fn close_largest(&mut self, size: Size<Client>, total: Size<Slots>, limit: usize, why: &str) {
        let open = self.slots.iter().filter(|client| client.closing != Closing::Now);
        let mut sizes = Vec::from_iter(open.map(|client| (size(client), client.id)));
        sizes.sort_unstable();
        // A client whose command is running cannot be closed yet. No smaller one goes in its place.
        let others = sizes.iter().map(|(size, _)| size).sum();
        let is_mid_command = self.slots.iter().count() < self.slots.len();
        let running = if is_mid_command { total(&self.slots).saturating_sub(others) } else { 0 };
        while total(&self.slots) > limit
            && let Some((size, id)) = sizes.pop()
            && size > running
            && let Some(client) = self.slots.get_mut(id)
        {
            let (remote, bytes) = (&client.endpoint.remote, client.footprint());
            log::warn!("Closing {remote}, which takes {bytes} bytes, because {why}");
            self.limits.disconnections.evicted += 1;
            client.abandon();
            client.input = Default::default();
            client.session.transaction = None;
            client.charge_input();
            self.slots.flush_soon(id);
        }
    }

    /// Once a second: closes idle and slow clients, and trims the buffers of quiet ones.
    pub fn cron(&mut self, timeout: u64) {
        for id in self.slots.ids_where(|_| true) {
            let Some(client) = self.slots.get_mut(id) else { continue };
            let idle = self.clock.now().seconds_since(client.activity.active_at);
            if idle >= 2 {
                client.input.shrink();
                client.output.reply.chain.shrink(IDLE_CAPACITY);
                client.charge_input();
            }
            self.limits.enforce_output(client);
            if client.is_throttled {
                // Other clients may have made room.
                self.waits.requeue(client);
            }
            let timeout = match client.role {
                Role::Scrape => SCRAPE_TIMEOUT_SECONDS,
                Role::Normal if client.wait.is_none() && !client.output.is_held() => timeout,
                _ => 0,
            };
            if client.closing == Closing::Now || (1..idle).contains(&timeout) {
                self.close(id);
            }
            self.slots.recount(id);
        }
    }

    /// The connections that the network should open.
    pub fn take_dials(&mut self) -> Vec<(ClientId, Address)> {
        std::mem::take(&mut self.dials)
    }

    /// Whether the next turn has something to do for a client, without any event.
    pub fn has_work(&self) -> bool {
        self.waits.queue_len() > 0 || !self.slots.to_flush.is_empty() || !self.dials.is_empty()
    }
}

impl Connections for Clients {
    fn dial(&mut self, address: Address, purpose: Purpose) -> ClientId {
        let host = address.host.escape_default().to_string().replace(' ', "_");
        let endpoint =
            Endpoint { remote: format!("{host}:{}", address.port), ..Default::default() };
        let role = match purpose {
            Purpose::Replicate => Role::SyncingPrimary,
            Purpose::Migrate => Role::MigrateTarget,
            Purpose::Bus => Role::Bus,
            Purpose::Export => Role::SlotTarget,
        };
        let id = self.add(Client::new(role, endpoint));
        self.dials.push((id, address));
        id
    }

    #[inline]
    fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Output)) {
        if let Some(client) = self.slots.get_mut(id).filter(|it| it.closing == Closing::No) {
            write(&mut client.output);
            self.slots.flush_soon(id);
        }
    }

    fn enforce_limit(&mut self, id: ClientId) {
        self.slots.get_mut(id).into_iter().for_each(|client| self.limits.enforce_output(client));
        self.slots.flush_soon(id);
    }

    fn close(&mut self, id: ClientId) {
        self.slots.close(id, Closing::Now);
    }

    fn close_when_sent(&mut self, id: ClientId) {
        self.slots.close(id, Closing::AfterOutput);
    }

    fn traffic(&self, id: ClientId) -> Option<Traffic> {
        self.slots.get(id).map(|client| Traffic {
            active_at: client.activity.active_at,
            bytes_received: client.activity.bytes_received,
            bytes_sent: client.activity.bytes_sent,
            unread: client.input_bytes(),
            unsent: client.output.unsent(),
            is_behind: client.wait.is_some() || client.is_queued(),
            is_held: client.output.is_held(),
        })
    }

    fn loops_back(&self, id: ClientId) -> bool {
        let Some(Client { endpoint: ours, .. }) = self.slots.get(id) else { return false };
        let mut ends = self.slots.iter().map(|client| &client.endpoint);
        ends.any(|end| end.remote == ours.local && end.local == ours.remote)
    }
}
