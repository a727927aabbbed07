//! Bounds the memory that clients take, one by one and together.
//!
//! `client-output-buffer-limit` and `maxmemory-clients` count every unsent byte, also those that a
//! reply only refers to. Where neither is set, a client that is far behind in reading has its next
//! requests wait, and those that take the most are closed before the process runs out of memory.

use super::client::{Client, Closing, Replies, Role};
use crate::clock::Clock;
use crate::config::{Config, OutputLimit, OutputLimits};
use crate::pages::ceiling;
use crate::resp::chain::Budget;
use crate::resp::{RequestLimits, client_memory};

/// The most input and output that is kept for a client that has yet to authenticate.
const MAX_UNAUTHENTICATED_INPUT: usize = 1024 * 1024;
const BEFORE_AUTHENTICATION: OutputLimit =
    OutputLimit { hard: 64 * 1024, soft: 0, soft_seconds: 0 };
/// A client that takes less than this is never made to wait, nor closed for the process's sake.
pub const SMALL_CLIENT: usize = 64 * 1024;
/// While all clients together take less than this, none waits for its replies to be read.
const THROTTLE_FROM: usize = 32 * 1024 * 1024;

/// How many clients each limit has closed.
#[derive(Default)]
pub struct Disconnections {
    pub for_input: u64,
    pub for_output: u64,
    pub evicted: u64,
}

pub struct Limits {
    clock: Clock,
    output: OutputLimits,
    input: usize,
    request: RequestLimits,
    /// `maxmemory-clients`, or zero.
    pub(super) shared: usize,
    requires_authentication: bool,
    /// For the replies of an ordinary client.
    budget: Budget,
    /// From this `client_memory` on, the largest clients are closed.
    pub(super) evict_above: usize,
    pub(super) disconnections: Disconnections,
}

impl Limits {
    pub(super) fn new(clock: Clock) -> Self {
        Self {
            clock,
            output: Config::default().client_output_buffer_limit,
            input: usize::MAX,
            request: RequestLimits::WIDEST,
            shared: 0,
            requires_authentication: true,
            budget: Budget::default(),
            evict_above: usize::MAX,
            disconnections: Disconnections::default(),
        }
    }

    /// Takes up the settings, and the memory that the data leaves.
    pub fn configure(&mut self, config: &Config, requires_authentication: bool) {
        self.output = config.client_output_buffer_limit;
        // A replica that resumes is handed up to the whole backlog at once.
        if self.output.replica.hard != 0 {
            self.output.replica.hard = self.output.replica.hard.max(config.repl_backlog_size);
        }
        self.input = config.client_query_buffer_limit;
        self.request = RequestLimits::new(config.proto_max_bulk_len);
        self.shared = config.clients_limit();
        self.requires_authentication = requires_authentication;
        let limits = [self.output.normal.hard, self.shared].into_iter().filter(|&it| it != 0);
        self.budget =
            Budget { unsent: limits.min().unwrap_or(usize::MAX), memory: ceiling::for_clients() };
        // The rest is for the one reply that is being written.
        self.evict_above = self.budget.memory / 3 * 2;
    }

    pub fn disconnections(&self) -> &Disconnections {
        &self.disconnections
    }

    fn must_authenticate(&self, client: &Client) -> bool {
        client.must_authenticate(|| self.requires_authentication)
    }

    /// What the parser allows a client.
    #[inline]
    pub fn of_requests(&self, client: &Client) -> RequestLimits {
        match client.role.repeats_writes() {
            true => RequestLimits::WIDEST,
            false if self.must_authenticate(client) => RequestLimits::UNAUTHENTICATED,
            false => self.request,
        }
    }

    #[inline]
    fn of_output(&self, client: &Client) -> Option<OutputLimit> {
        Some(match client.role {
            role if role.is_ordinary() && self.must_authenticate(client) => BEFORE_AUTHENTICATION,
            Role::Normal => self.output.normal,
            Role::Subscriber | Role::Monitor => self.output.pubsub,
            Role::Replica => self.output.replica,
            _ => return None,
        })
    }

    /// The most bytes of messages that are kept for a client while its command runs.
    pub(super) fn of_pending_messages(&self) -> usize {
        if self.output.pubsub.hard == 0 { usize::MAX } else { self.output.pubsub.hard }
    }

    /// What binds while a client's command is writing its reply.
    #[inline]
    pub fn budget(&self, client: &Client) -> Budget {
        let is_sent = client.session.replies == Replies::On && client.role != Role::Replica;
        if client.role == Role::Normal && !client.session.no_evict && is_sent {
            return self.budget;
        }
        let hard = self.of_output(client).map(|limit| limit.hard).filter(|&it| it != 0 && is_sent);
        Budget { unsent: hard.unwrap_or(usize::MAX), ..self.budget }
    }

    /// Keeps bytes that cannot run yet, or closes the client if there is no memory for them.
    #[inline]
    pub fn keep_input(&mut self, client: &mut Client, bytes: &[u8]) {
        client.input.inbox.append(bytes);
        if std::mem::take(&mut client.input.inbox.has_overflowed) {
            log::warn!("Closing {}: there is no memory for its requests", client.endpoint.remote);
            self.disconnections.evicted += 1;
            client.abandon();
        }
        client.charge_input();
    }

    /// Marks a client for closing if too many of its requests are being kept.
    pub fn enforce_input(&mut self, client: &mut Client) {
        let limit =
            if self.must_authenticate(client) { MAX_UNAUTHENTICATED_INPUT } else { self.input };
        if client.input_bytes() > limit && !client.role.repeats_writes() {
            let remote = &client.endpoint.remote;
            log::warn!("Closing {remote}: its requests pass client-query-buffer-limit");
            self.disconnections.for_input += 1;
            client.closing = Closing::Now;
        }
    }

    /// Marks a client for closing if it has fallen too far behind in reading its replies.
    #[inline]
    pub fn enforce_output(&mut self, client: &mut Client) {
        let limit = self.of_output(client);
        if client.closing != Closing::Now
            && (client.output.has_overflowed()
                || limit.is_some_and(|limit| client.output.exceeds(&limit, self.clock.now())))
        {
            self.close_for_output(client, limit.map_or(0, |limit| limit.hard));
        }
    }

    #[cold]
    fn close_for_output(&mut self, client: &mut Client, hard: usize) {
        let (remote, has_overflowed) = (&client.endpoint.remote, client.output.has_overflowed());
        let shared_binds_first = self.shared != 0 && (hard == 0 || self.shared < hard);
        if has_overflowed && shared_binds_first && client.is_evictable() {
            log::warn!("Closing {remote}: its unread replies pass maxmemory-clients");
            self.disconnections.evicted += 1;
        } else if has_overflowed && hard == 0 {
            log::warn!("Closing {remote}: there is no memory for its unread replies");
            self.disconnections.evicted += 1;
        } else {
            log::warn!("Closing {remote}: its unread replies pass client-output-buffer-limit");
            self.disconnections.for_output += 1;
        }
        client.abandon();
    }

    /// Has a client's next request wait until it has read its replies, if it should, and says so.
    /// Its input is still taken, so that it can send a whole pipeline first. Replies that are no
    /// larger than their requests never throttle it, since keeping the requests would cost more.
    #[inline]
    pub fn throttle(&self, client: &mut Client) -> bool {
        client.is_throttled = client.output.unsent() > SMALL_CLIENT + client.output.asked
            && client_memory() > THROTTLE_FROM.min(self.evict_above / 2)
            && client.role.is_ordinary()
            && self.budget.unsent == usize::MAX
            && self.output.normal.soft == 0
            && client.input_bytes() < self.input / 2;
        client.is_throttled
    }
}
