//! Bounds the memory that clients take, one by one and together.
//!
//! `client-output-buffer-limit` and `maxmemory-clients` count every unsent byte, also those that a
//! reply only refers to. Where neither is set, a client that is far behind in reading has its next
//! requests wait, and those that take the most are closed before the process runs out of memory.

use super::Engine;
use super::client::{Client, ClientId, Closing, Replies, Role};
use crate::clock::Timestamp;
use crate::config::{Config, OutputLimit};
use crate::pages::ceiling;
use crate::resp::chain::Budget;
use crate::resp::client_memory;
use crate::services::metrics::Stats;

const BEFORE_AUTHENTICATION: OutputLimit =
    OutputLimit { hard: 64 * 1024, soft: 0, soft_seconds: 0 };
/// A client that takes less than this is never made to wait, nor closed for the process's sake.
pub const MODEST: usize = 64 * 1024;
/// While all clients together take less than this, none waits for its replies to be read.
const AMPLE: usize = 32 * 1024 * 1024;

#[derive(Default)]
pub struct ClientMemory {
    /// For the replies of an ordinary client.
    budget: Budget,
    /// From this `client_memory` on, the largest clients are closed.
    too_much: usize,
}

/// Takes up the settings, and the memory that the data leaves. Ten times a second.
pub fn measure(engine: &mut Engine) {
    let (config, memory) = (&engine.config, ceiling::for_clients());
    let limits = [config.client_output_buffer_limit.normal.hard, config.clients_limit()];
    let unsent = limits.into_iter().filter(|&limit| limit != 0).min().unwrap_or(usize::MAX);
    // The rest is for the one reply that is being written.
    let too_much = memory / 3 * 2;
    engine.client_memory = ClientMemory { budget: Budget { unsent, memory }, too_much };
}

/// What binds while a client's command is writing its reply.
#[inline]
pub fn budget(engine: &Engine, client: &Client) -> Budget {
    let budget = engine.client_memory.budget;
    let is_ordinary = client.role == Role::Normal;
    if is_ordinary && !client.no_evict && client.replies == Replies::On {
        budget
    } else {
        unusual_budget(engine, client)
    }
}

#[cold]
fn unusual_budget(engine: &Engine, client: &Client) -> Budget {
    let hard = limit_of(&engine.config, client).map_or(0, |limit| limit.hard);
    let is_sent = client.role != Role::Replica && client.replies == Replies::On;
    let unsent = if hard == 0 || !is_sent { usize::MAX } else { hard };
    Budget { unsent, ..engine.client_memory.budget }
}

#[inline]
fn limit_of(config: &Config, client: &Client) -> Option<OutputLimit> {
    let limits = &config.client_output_buffer_limit;
    Some(match client.role {
        Role::Primary | Role::Aof | Role::Script | Role::Link => return None,
        // A replica that resumes is handed up to the whole backlog at once.
        Role::Replica if (1..config.repl_backlog_size).contains(&limits.replica.hard) => {
            OutputLimit { hard: config.repl_backlog_size, ..limits.replica }
        }
        Role::Replica => limits.replica,
        Role::Monitor => limits.pubsub,
        Role::Normal | Role::Subscriber
            if !client.is_authenticated && !config.requirepass.is_empty() =>
        {
            BEFORE_AUTHENTICATION
        }
        Role::Subscriber => limits.pubsub,
        Role::Normal => limits.normal,
    })
}

/// Marks a client for closing if it has fallen too far behind in reading its replies.
#[inline]
pub fn enforce_output_limit(
    config: &Config,
    stats: &mut Stats,
    client: &mut Client,
    now: Timestamp,
) {
    let limit = limit_of(config, client);
    if client.closing != Closing::Now
        && (client.output.has_overflowed()
            || limit.is_some_and(|limit| client.output.exceeds(&limit, now)))
    {
        close_for_output(config, stats, client, limit.map_or(0, |limit| limit.hard));
    }
}

#[cold]
fn close_for_output(config: &Config, stats: &mut Stats, client: &mut Client, hard: usize) {
    let (remote, shared_limit) = (&client.endpoint.remote, config.clients_limit());
    let has_overflowed = client.output.has_overflowed();
    let shared_binds_first = shared_limit != 0 && (hard == 0 || shared_limit < hard);
    if has_overflowed && shared_binds_first && client.is_evictable() {
        log::warn!("Closing {remote}: its unread replies pass maxmemory-clients");
        stats.evicted_clients += 1;
    } else if has_overflowed && hard == 0 {
        log::warn!("Closing {remote}: there is no memory for its unread replies");
        stats.evicted_clients += 1;
    } else {
        log::warn!("Closing {remote}: its unread replies pass client-output-buffer-limit");
        stats.output_limit_disconnections += 1;
    }
    client.abandon();
}

/// Whether a client's next request should wait until it has read its replies. Its input is still
/// taken, so that it can send a whole pipeline first. Replies that are no larger than their
/// requests never stall it, since keeping the requests would cost more.
#[inline]
pub fn should_stall(engine: &Engine, client: &Client) -> bool {
    let (config, output) = (&engine.config, &client.output);
    output.unsent() > MODEST + output.asked
        && client_memory() > AMPLE.min(engine.client_memory.too_much / 2)
        && client.role.is_ordinary()
        && engine.client_memory.budget.unsent == usize::MAX
        && config.client_output_buffer_limit.normal.soft == 0
        && client.input_bytes() < config.client_query_buffer_limit / 2
}

/// Closes the clients that take the most, while all together take more than they may.
#[inline]
pub fn evict_clients(engine: &mut Engine) {
    let limit = engine.config.clients_limit();
    if limit != 0 && engine.clients.evictable_bytes() > limit {
        let size = |client: &Client| if client.is_evictable() { client.footprint() } else { 0 };
        let total = |engine: &Engine| engine.clients.evictable_bytes();
        close_largest(engine, size, total, limit, "clients take more than maxmemory-clients");
    }
    if client_memory() > engine.client_memory.too_much {
        relieve(engine);
    }
}

/// Not even `CLIENT NO-EVICT` helps here, as the alternative is the end of every connection.
#[cold]
fn relieve(engine: &mut Engine) {
    let size = |client: &Client| match client.role {
        Role::Primary | Role::Link => 0,
        _ => client.memory().saturating_sub(MODEST) + client.output.deferred,
    };
    let limit = engine.client_memory.too_much;
    close_largest(engine, size, |_| client_memory(), limit, "the server is running out of memory");
    // Whatever is left cannot be had back, so there is no use in looking again at once.
    engine.client_memory.too_much = limit.max(client_memory() + MODEST);
}

#[cold]
fn close_largest(
    engine: &mut Engine,
    size: impl Fn(&Client) -> usize,
    total: impl Fn(&Engine) -> usize,
    limit: usize,
    why: &str,
) {
    let open = engine.clients.iter().filter(|client| client.closing != Closing::Now);
    let mut sizes: Vec<(usize, ClientId)> = open.map(|client| (size(client), client.id)).collect();
    sizes.sort_unstable();
    // A client whose command is running cannot be closed yet. No smaller one goes in its place.
    let others = sizes.iter().map(|(size, _)| size).sum();
    let is_mid_command = engine.clients.iter().count() < engine.clients.len();
    let running = if is_mid_command { total(engine).saturating_sub(others) } else { 0 };
    while total(engine) > limit
        && let Some((size, id)) = sizes.pop()
        && size > running
        && let Some(client) = engine.clients.get_mut(id)
    {
        let (remote, bytes) = (&client.endpoint.remote, client.footprint());
        log::warn!("Closing {remote}, which takes {bytes} bytes, because {why}");
        engine.metrics.stats.evicted_clients += 1;
        client.abandon();
        client.input = Default::default();
        client.transaction = None;
        engine.clients.flush_soon(id);
    }
}
