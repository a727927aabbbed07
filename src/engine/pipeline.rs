//! Turns a client's bytes into commands, in batches.
//!
//! Up to 32 requests are parsed ahead, in place, and their keys are prefetched together
//! before they run in order. A client whose turn runs out is queued again behind the others.

use std::ops::Range;
use std::sync::Arc;

use super::call::Context;
use super::client::{Client, ClientId, Closing, Role};
use super::connections::HUGE_BUFFER;
use super::{Engine, Host, client_memory, dispatch};
use crate::clock::Micros;
use crate::commands::CommandRef;
use crate::pages::{KeyHash, PREFETCH_GROUP};
use crate::resp::{
    Args, Charge, Error, Parsed, Parser, ProtocolError, Request, RequestLimits, Span,
};

/// How long one client may run while others wait.
const TURN_MICROS: u64 = 1000;
/// From this size a request keeps the buffer that it arrived in, so that a worker can share it.
const LARGE_REQUEST: usize = 1024 * 1024;
/// The most input that is kept for a client that has not authenticated.
const MAX_UNAUTHENTICATED_INPUT: usize = 1024 * 1024;

/// Memory that every batch reuses.
#[derive(Default)]
pub struct Scratch {
    spans: Vec<Span>,
    requests: Vec<Located>,
}

struct Located {
    bytes: Range<usize>,
    spans: Range<usize>,
    command: Option<CommandRef>,
}

/// Why a batch is no longer.
enum Boundary {
    Full,
    EndOfInput,
    Loose { len: usize, request: Request },
    Malformed(ProtocolError),
}

/// Runs whatever requests `bytes` completes. With no bytes, goes on with those that are buffered.
pub fn receive(engine: &mut Engine, id: ClientId, bytes: &[u8], host: &mut dyn Host) {
    let Some(mut client) = engine.clients.check_out(id) else { return };
    engine.now = engine.clock.now();
    if !bytes.is_empty() {
        client.active_at = engine.now.timestamp();
        client.bytes_received += bytes.len() as u64;
        engine.stats.bytes_received += bytes.len() as u64;
    }
    client.is_stalled = false;
    let context = &mut Context { engine, client: &mut client, host };
    let input = &mut context.client.input;
    if input.bytes.is_empty() && input.next.is_none() && context.client.conversation.is_none() {
        let used = run(context, bytes);
        keep_input(context, &bytes[used..]);
    } else {
        keep_input(context, bytes);
        run_buffered(context);
    }
    enforce_input_limit(engine, &mut client);
    let now = engine.now.timestamp();
    client_memory::enforce_output_limit(&engine.config, &mut engine.stats, &mut client, now);
    engine.clients.check_in(client);
    client_memory::evict_clients(engine);
}

#[inline]
fn keep_input(Context { engine, client, .. }: &mut Context, bytes: &[u8]) {
    let kept = &mut client.input.bytes;
    if kept.capacity() - kept.len() < bytes.len() {
        let extra = if kept.len() < HUGE_BUFFER { kept.len() } else { kept.len() / 4 };
        if kept.try_reserve_exact(extra.max(bytes.len())).is_err() {
            log::warn!("Closing {}: there is no memory for its requests", client.endpoint.remote);
            engine.stats.evicted_clients += 1;
            return client.abandon();
        }
    }
    kept.extend_from_slice(bytes);
    client.charge_input();
}

fn enforce_input_limit(engine: &mut Engine, client: &mut Client) {
    let limit = match client.role {
        Role::Primary | Role::Link => return,
        _ if client.identity.is_authenticated() => engine.config.client_query_buffer_limit,
        _ => MAX_UNAUTHENTICATED_INPUT,
    };
    if client.input_bytes() > limit {
        log::warn!(
            "Closing {}: its requests pass client-query-buffer-limit",
            client.endpoint.remote
        );
        engine.stats.input_limit_disconnections += 1;
        client.closing = Closing::Now;
    }
}

fn run_buffered(context: &mut Context) {
    converse(context);
    if context.client.conversation.is_some() {
        return;
    }
    if context.client.can_run() && context.client.input.next.is_none() {
        set_large_request_apart(context);
    }
    if context.client.can_run()
        && let Some(request) = context.client.input.next.clone()
    {
        let args = request.args();
        // A request that comes back from a worker no longer has the name that its client used.
        let resumed = context.client.last_command.filter(|_| context.client.input.finish.is_some());
        dispatch::dispatch(context, resumed.or_else(|| context.engine.table.find(args)), args);
        if context.client.wait.is_none() {
            context.client.input.next = None;
        }
        if args.encoded().len() >= HUGE_BUFFER && context.client.input.next.is_none() {
            let charge = Charge::of(request.memory());
            context.client.charge_input();
            context.engine.keyspace.effects.garbage.push(Box::new((request, charge)));
        }
    }
    let mut bytes = std::mem::take(&mut context.client.input.bytes);
    let mut used = std::mem::take(&mut context.client.input.used);
    used += run(context, &bytes[used..]);
    // What is left is moved down if it is a request's beginning, or no more than what has run.
    let is_starved = context.client.can_run() && !context.client.is_queued;
    if used > 0 && (is_starved || used >= bytes.len() - used) {
        bytes.drain(..std::mem::take(&mut used));
    }
    (context.client.input.bytes, context.client.input.used) = (bytes, used);
}

fn converse(Context { engine, client, host }: &mut Context) {
    let Some(mut conversation) = client.conversation.take() else { return };
    let mut bytes = std::mem::take(&mut client.input.bytes);
    let used = conversation.receive(engine, client, *host, &bytes);
    bytes.drain(..used);
    client.input.bytes = bytes;
    client.conversation = (client.role == Role::Link).then_some(conversation);
}

fn set_large_request_apart(context: &mut Context) {
    let limits = limits(context);
    let input = &mut context.client.input;
    if input.used > 0 || input.bytes.len() < LARGE_REQUEST {
        return;
    }
    let mut spans = Vec::new();
    match input.parser.parse(&input.bytes, limits, &mut spans) {
        Ok(Some(Parsed::Array { len })) if len >= input.bytes.len() / 2 && !spans.is_empty() => {
            let rest = input.bytes.split_off(len);
            let encoded = std::mem::replace(&mut input.bytes, rest);
            input.next = Some(Arc::new(Request::from_parsed(encoded, spans)));
        }
        Ok(None) => {}
        _ => input.parser = Parser::default(),
    }
}

#[inline]
fn limits(context: &Context) -> RequestLimits {
    if context.client.role.is_replay() {
        RequestLimits::WIDEST
    } else if context.client.identity.is_authenticated() {
        RequestLimits::new(context.engine.config.proto_max_bulk_len)
    } else {
        RequestLimits::UNAUTHENTICATED
    }
}

/// Runs the requests in `input` until the client has to wait or its turn is over, and returns
/// how many bytes it took. When an authority's command fails, that is where the command starts.
pub(super) fn run(context: &mut Context, input: &[u8]) -> usize {
    let mut scratch = std::mem::take(&mut context.engine.scratch);
    let deadline = Micros(context.engine.now.0 + TURN_MICROS);
    let mut used = 0;
    while used < input.len() && context.client.can_run() {
        if context.engine.now > deadline && context.client.role != Role::Aof {
            context.engine.waiting.requeue(context.client);
            break;
        }
        let boundary = parse_batch(context, input, used, &mut scratch);
        for request in &scratch.requests {
            if !run_one(context, request.command, scratch.args(input, request)) {
                break;
            }
            used = request.bytes.end;
        }
        let (config, stats, now) =
            (&context.engine.config, &mut context.engine.stats, context.engine.now);
        client_memory::enforce_output_limit(config, stats, context.client, now.timestamp());
        if !context.client.can_run() {
            // The parser may have begun a request further on than the one that comes next.
            context.client.input.parser = Parser::default();
            break;
        }
        match boundary {
            Boundary::Full => {}
            Boundary::EndOfInput => break,
            Boundary::Loose { len, request } => {
                let args = request.args();
                used +=
                    if run_one(context, context.engine.table.find(args), args) { len } else { 0 };
            }
            Boundary::Malformed(error) => {
                let error = Error::general(format_args!("Protocol error: {error}"));
                dispatch::fail(context.engine, context.client, &error);
                context.client.closing = Closing::AfterOutput;
            }
        }
    }
    scratch.spans.clear();
    scratch.spans.shrink_to(LARGE_REQUEST / size_of::<Span>());
    context.engine.scratch = scratch;
    used
}

/// Says whether the request was taken.
#[inline]
fn run_one(context: &mut Context, command: Option<CommandRef>, args: Args) -> bool {
    if !context.client.can_run() {
        return false;
    }
    if client_memory::should_stall(context.engine, context.client) {
        context.client.is_stalled = true;
        return false;
    }
    context.client.output.asked += args.encoded().len();
    if !args.is_empty() {
        dispatch::dispatch(context, command, args);
    }
    context.client.failure.is_none()
}

impl Scratch {
    #[inline]
    fn args<'a>(&'a self, input: &'a [u8], request: &Located) -> Args<'a> {
        Args::new(&input[request.bytes.clone()], &self.spans[request.spans.clone()])
    }
}

#[inline]
fn parse_batch(
    context: &mut Context,
    input: &[u8],
    mut start: usize,
    scratch: &mut Scratch,
) -> Boundary {
    let limits = limits(context);
    let Context { engine, client, .. } = context;
    // The limits may change with the next command, if that is AUTH.
    let size = if limits.is_authenticated() { PREFETCH_GROUP } else { 1 };
    let (mut hashes, mut keys) = ([KeyHash::default(); PREFETCH_GROUP], 0);
    scratch.spans.clear();
    scratch.requests.clear();
    let boundary = loop {
        if scratch.requests.len() == size {
            break Boundary::Full;
        }
        let first_span = scratch.spans.len();
        let len = match client.input.parser.parse(&input[start..], limits, &mut scratch.spans) {
            Ok(Some(Parsed::Array { len })) => len,
            Ok(Some(Parsed::Loose { len, request })) => break Boundary::Loose { len, request },
            Ok(None) => break Boundary::EndOfInput,
            Err(error) => break Boundary::Malformed(error),
        };
        let spans = first_span..scratch.spans.len();
        let mut request = Located { bytes: start..start + len, spans, command: None };
        let args = scratch.args(input, &request);
        request.command = engine.table.find(args);
        if let Some(command) = request.command.filter(|command| command.first_key > 0)
            && let Some(key) = args.peek(command.first_key.into())
        {
            hashes[keys] = KeyHash::of(key);
            keys += 1;
        }
        scratch.requests.push(request);
        start += len;
    };
    if keys > 1 {
        engine.keyspace.databases()[client.db.position()].objects().prefetch(&hashes[..keys]);
    }
    boundary
}
