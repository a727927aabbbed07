//! Turns a client's bytes into requests.
//!
//! Up to 32 requests are parsed ahead, in place, and their keys are prefetched together before they
//! run in order. A client whose slice runs out is queued again behind the others.

use std::ops::Range;

use super::{Executor, Io};
use crate::clock::Micros;
use crate::commands::{CommandRef, Prefetch};
use crate::keyspace;
use crate::pages::{KeyHash, PREFETCH_GROUP};
use crate::resp::{Args, Charge, Error, HUGE_BUFFER, Parsed, Parser, ProtocolError, Request, Span};
use crate::services::clients::{Client, Closing, Role};

/// How long one client may run while others wait.
const SLICE_MICROS: u64 = 1000;
/// The room for arguments that is kept after a request with very many.
const KEPT_SPANS: usize = 1024 * 1024 / size_of::<Span>();

/// The requests that have been parsed ahead.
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

impl Located {
    fn uses(&self, prefetch: Prefetch) -> bool {
        let own = self.command.and_then(|command| command.prefetch);
        own.is_some_and(|own| std::ptr::fn_addr_eq(own, prefetch))
    }
}

impl Scratch {
    fn args<'a>(&'a self, input: &'a [u8], request: &Located) -> Args<'a> {
        Args::new(&input[request.bytes.clone()], &self.spans[request.spans.clone()])
    }
}

/// Why parsing ahead has stopped. A `Loose` request, such as an inline one, cannot be used in place.
enum Boundary {
    Full,
    EndOfInput,
    Loose { len: usize, request: Request },
    Malformed(ProtocolError),
}

pub struct Pipeline<'p, 'a> {
    pub executor: &'p mut Executor<'a>,
    pub client: &'p mut Client,
    pub io: Io<'p>,
}

impl Pipeline<'_, '_> {
    /// Runs the requests that are kept, and those that `bytes` completes.
    pub(super) fn receive(&mut self, bytes: &[u8]) {
        let limits = self.executor.clients.limits.of_requests(self.client);
        let input = &mut self.client.input;
        if input.is_empty() && !input.starts_large(bytes, limits) {
            let used = self.run(bytes);
            return self.executor.clients.limits.keep_input(self.client, &bytes[used..]);
        }
        self.executor.clients.limits.keep_input(self.client, bytes);
        if self.client.can_run() {
            self.client.input.set_large_request_apart(limits);
            let is_finishing = self.client.input.finish.is_some();
            self.run_next();
            // Those who have waited for its large write come before its next.
            if is_finishing && self.executor.clients.waits.has_retries() && self.client.can_run() {
                return self.executor.clients.waits.requeue(self.client);
            }
        }
        let mut bytes = std::mem::take(&mut self.client.input.inbox.bytes);
        let mut used = std::mem::take(&mut self.client.input.used);
        used += self.run(&bytes[used..]);
        // What is left is moved down if it is a request's beginning, or no more than what has run.
        let is_starved = self.client.can_run() && !self.client.is_queued();
        if used > 0 && (is_starved || used >= bytes.len() - used) {
            bytes.drain(..std::mem::take(&mut used));
        }
        self.client.input.inbox.bytes = bytes;
        self.client.input.used = used;
    }

    /// Runs the request that is kept apart, if there is one.
    fn run_next(&mut self) {
        let Self { executor, client, io } = self;
        let Some(request) = client.input.next.clone() else { return };
        // A request that comes back from a worker no longer has the name that its client used.
        let resumed = client.activity.last_command.filter(|_| client.input.has_begun);
        let table = &executor.dispatcher.table;
        client.activity.last_command = resumed.or_else(|| table.find(request.args()));
        let outer = executor.keyspace.effects.propagation.begin_request(&request);
        executor.process_request(client, request.args(), *io);
        executor.keyspace.effects.propagation.end_request(outer);
        if client.wait.is_some() {
            return;
        }
        client.input.end_next();
        if request.memory() >= HUGE_BUFFER {
            // Bytes that something else refers to are counted there.
            let is_shared = request.large().is_some_and(|bytes| !bytes.is_unique());
            let charge = Charge::of(if is_shared { 0 } else { request.memory() });
            client.charge_input();
            executor.keyspace.effects.garbage.push(Box::new((request, charge)));
        }
    }

    /// Runs the requests in `input` until the client has to wait or its slice is over, and returns
    /// how many bytes it took. When a command of a replay fails, that is where the command starts.
    pub fn run(&mut self, input: &[u8]) -> usize {
        let mut scratch = std::mem::take(&mut self.executor.dispatcher.scratch);
        let deadline = Micros(self.executor.clock.micros().0 + SLICE_MICROS);
        let mut used = 0;
        while used < input.len() && self.client.can_run() {
            if self.executor.clock.micros() > deadline && self.client.role != Role::Aof {
                self.executor.clients.waits.requeue(self.client);
                break;
            }
            let boundary = self.parse_ahead(input, used, &mut scratch);
            for request in &scratch.requests {
                if !self.run_one(request.command, scratch.args(input, request)) {
                    break;
                }
                used = request.bytes.end;
            }
            self.executor.clients.limits.enforce_output(self.client);
            if !self.client.can_run() {
                // The parser may have begun a request further on than the one that comes next.
                self.client.input.inbox.parser = Parser::default();
                break;
            }
            match boundary {
                Boundary::Full => {}
                Boundary::EndOfInput => break,
                Boundary::Loose { len, request } => {
                    let command = self.executor.dispatcher.table.find(request.args());
                    used += if self.run_one(command, request.args()) { len } else { 0 };
                }
                Boundary::Malformed(error) => {
                    let error = Error::general(format_args!("Protocol error: {error}"));
                    self.executor.fail(self.client, &error);
                    self.client.closing = Closing::AfterOutput;
                }
            }
        }
        scratch.spans.clear();
        scratch.spans.shrink_to(KEPT_SPANS);
        self.executor.dispatcher.scratch = scratch;
        used
    }

    /// Says whether the request was taken.
    #[inline(always)]
    fn run_one(&mut self, command: Option<CommandRef>, args: Args) -> bool {
        let Self { executor, client, io } = self;
        if !client.can_run() || executor.clients.limits.throttle(client) {
            return false;
        }
        client.output.asked += args.encoded().len();
        if !args.is_empty() {
            client.activity.last_command = command;
            executor.process_request(client, args, *io);
        }
        client.failure.is_none()
    }

    fn parse_ahead(&mut self, input: &[u8], mut start: usize, scratch: &mut Scratch) -> Boundary {
        let (table, client) = (&self.executor.dispatcher.table, &mut *self.client);
        let limits = self.executor.clients.limits.of_requests(client);
        // The limits may change with the next command, if that is AUTH.
        let most = if limits.is_authenticated() { PREFETCH_GROUP } else { 1 };
        let (mut hashes, mut keys) = ([KeyHash::default(); PREFETCH_GROUP], 0);
        let (mut within_values, by_slot) = (None, self.executor.config.cluster_enabled);
        scratch.spans.clear();
        scratch.requests.clear();
        let boundary = loop {
            if scratch.requests.len() == most {
                break Boundary::Full;
            }
            let first_span = scratch.spans.len();
            let len = match client.input.inbox.parser.parse(
                &input[start..],
                limits,
                &mut scratch.spans,
            ) {
                Ok(Some(Parsed::Array { len })) => len,
                Ok(Some(Parsed::Loose { len, request })) => break Boundary::Loose { len, request },
                Ok(None) => break Boundary::EndOfInput,
                Err(error) => break Boundary::Malformed(error),
            };
            let spans = first_span..scratch.spans.len();
            let mut request = Located { bytes: start..start + len, spans, command: None };
            let args = scratch.args(input, &request);
            request.command = table.find(args);
            if let Some(command) = request.command.filter(|command| command.first_key > 0)
                && let Some(key) = args.peek(command.first_key.into())
            {
                hashes[keys] = keyspace::hash(by_slot, key);
                keys += 1;
                within_values = command.prefetch.or(within_values);
            }
            scratch.requests.push(request);
            start += len;
        };
        if keys > 1 {
            let database = &self.executor.keyspace.databases()[client.session.db.position()];
            database.objects().prefetch(&hashes[..keys]);
            if let Some(prefetch) = within_values {
                let requests = scratch.requests.iter().filter(|request| request.uses(prefetch));
                prefetch(database, &mut requests.map(|request| scratch.args(input, request)));
            }
        }
        boundary
    }
}
