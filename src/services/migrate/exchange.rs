//! One `MIGRATE` as an exchange of bytes: which requests go out next, and what the answers mean.
//!
//! No key is sent until `AUTH` and `SELECT` have succeeded. Then the keys go in rounds, each
//! pipelined whole, and each encoded while the one before it travels.

use crate::client_id::ClientId;
use crate::clock::{Micros, Timestamp};
use crate::commands::Outcome;
use crate::keyspace::DbIndex;
use crate::output::Address;
use crate::rdb;
use crate::resp::error::{Error, excerpt};
use crate::resp::number::Digits;
use crate::resp::{Response, encode_command};
use crate::value::Object;

/// About how much memory the keys of one round take, and the most keys in one.
const ROUND_BYTES: usize = 2 * 1024 * 1024;
const ROUND_KEYS: usize = 4096;
/// A round this small is encoded in less time than it takes to hand it to a worker.
const LIGHT_BYTES: usize = 16 * 1024;

/// What `MIGRATE` was asked to do.
pub struct Order {
    pub target: Address,
    pub target_db: i64,
    /// The arguments of `AUTH`, if any.
    pub credentials: Vec<Vec<u8>>,
    /// The longest that the target may go without reading or answering.
    pub timeout_millis: i64,
    pub keeps_source: bool,
    pub replaces: bool,
    pub db: DbIndex,
    /// Whether this server was a replica, of the writable kind, when it was asked.
    pub is_from_replica: bool,
    pub options: rdb::Options,
    pub objects: Vec<Object>,
    /// On a cluster node, the slot of the keys.
    pub slot: Option<usize>,
    /// Whether earlier tries may have left keys at the target, or on their way there.
    pub is_second_try: bool,
    /// Whether the target can be told to refuse those that are on their way.
    pub fences: bool,
    /// Whether a key that the target has already counts as moved.
    pub yields: bool,
}

pub struct Migration {
    pub order: Order,
    /// Absent inside a transaction or a script.
    pub asker: Option<ClientId>,
    /// Answers to `AUTH` and `SELECT` that have yet to come.
    greetings: usize,
    /// How many keys have been given out to encode, how many sent, and how each was answered.
    taken: usize,
    sent: usize,
    answers: Vec<bool>,
    encoded: Option<Vec<u8>>,
    refusal: Option<Error>,
    /// Whether the target has said of a key that it does not know if it has stored it.
    is_unconfirmed: bool,
    /// Why the connection can be used no more.
    pub breakdown: Option<Error>,
    /// The connection's count of bytes, and when that last changed.
    pub traffic: (u64, Timestamp),
}

/// Keys to encode as `RESTORE` commands.
pub struct Round {
    objects: Vec<Object>,
    command: &'static [u8],
    replaces: bool,
    options: rdb::Options,
    pub is_light: bool,
}

impl Round {
    pub fn encode(self) -> Vec<u8> {
        let mut requests = Vec::new();
        for object in self.objects {
            let payload = rdb::dump(&object, self.options);
            let left = |expiry: Timestamp| expiry.millis_since(Micros::now().timestamp()).max(1);
            let ttl = Digits::integer(object.expiry().map_or(0, left));
            let tail: &[&str] = if self.replaces { &["REPLACE"] } else { &[] };
            encode_command(&mut requests, &[self.command, object.key(), &ttl, &payload], tail);
        }
        requests
    }
}

impl Migration {
    /// Writes the greeting to `out`, for a connection that has `selected` a database before.
    pub fn new(
        order: Order,
        asker: Option<ClientId>,
        selected: Option<i64>,
        now: Timestamp,
        out: &mut Vec<u8>,
    ) -> Self {
        let (authenticates, selects) =
            (!order.credentials.is_empty(), selected != Some(order.target_db));
        if authenticates {
            encode_command(out, &[b"AUTH"], &order.credentials);
        }
        if selects {
            encode_command(out, &[b"SELECT"], [Digits::integer(order.target_db)]);
        }
        if let Some(slot) = order.slot.filter(|_| order.fences) {
            encode_command(out, &[b"CLUSTER", b"SYNCSLOTS", b"FENCE"], [Digits::integer(slot)]);
        }
        Self {
            greetings: usize::from(authenticates)
                + usize::from(selects)
                + usize::from(order.fences),
            order,
            asker,
            taken: 0,
            sent: 0,
            answers: Vec::new(),
            encoded: None,
            refusal: None,
            is_unconfirmed: false,
            breakdown: None,
            traffic: (0, now),
        }
    }

    /// The next keys to encode, if it is time for them. Their bytes go to `take_encoded`.
    pub fn next_round(&mut self) -> Option<Round> {
        let rest = &self.order.objects[self.taken..];
        if self.taken > self.sent || rest.is_empty() || self.is_over() {
            return None;
        }
        let mut bytes = 0;
        let fits = |object: &&Object| {
            let has_room = bytes < ROUND_BYTES;
            bytes += object.memory();
            has_room
        };
        let objects: Vec<_> = rest.iter().take(ROUND_KEYS).take_while(fits).cloned().collect();
        self.taken += objects.len();
        let Order { replaces, options, slot, .. } = self.order;
        let command: &[u8] = if slot.is_some() { b"RESTORE-ASKING" } else { b"RESTORE" };
        Some(Round { objects, command, replaces, options, is_light: bytes < LIGHT_BYTES })
    }

    pub fn take_encoded(&mut self, requests: Vec<u8>) {
        self.encoded = Some(requests);
    }

    /// The next bytes to send, once all earlier ones have been answered.
    pub fn next_requests(&mut self) -> Option<Vec<u8>> {
        let is_time = !self.awaits_answers() && !self.is_over();
        self.encoded.take_if(|_| is_time).inspect(|_| self.sent = self.taken)
    }

    pub fn awaits_answers(&self) -> bool {
        self.greetings > 0 || self.answers.len() < self.sent
    }

    /// Takes the answers at the front of `input`.
    pub fn receive(&mut self, input: &mut &[u8]) {
        while !input.is_empty() && self.breakdown.is_none() {
            self.is_unconfirmed |=
                input.starts_with(b"-UNCONFIRMED") || input.starts_with(b"-MISCONF");
            let refusal = match Response::read(input) {
                Ok(None) if matches!(input[0], b'+' | b'-') => return,
                Ok(Some(Response::Status(b"OK"))) if self.awaits_answers() => None,
                Ok(Some(Response::Error(text)))
                    if self.order.yields && text.starts_with(b"BUSYKEY") =>
                {
                    None
                }
                Ok(Some(Response::Error(text))) => Some(Error::general(format_args!(
                    "Target instance replied with error: {}",
                    excerpt(text)
                ))),
                _ => return self.break_down("reading from"),
            };
            if self.greetings > 0 || !self.awaits_answers() {
                self.greetings = self.greetings.saturating_sub(1);
                self.breakdown = refusal;
            } else {
                self.answers.push(refusal.is_none());
                self.refusal = self.refusal.take().or(refusal);
            }
        }
    }

    /// Gives up on the connection, for something that went wrong while `doing`.
    pub fn break_down(&mut self, doing: &str) {
        self.breakdown
            .get_or_insert(Error::new(format!("IOERR error or timeout {doing} target instance")));
    }

    pub fn is_over(&self) -> bool {
        self.breakdown.is_some() || self.answers.len() == self.order.objects.len()
    }

    /// Whether the target may have a key that it has not accepted.
    pub fn leaves_doubt(&self) -> bool {
        self.is_unconfirmed
            || self.answers.len() < self.sent
            || self.order.is_second_try && self.outcome().is_err()
    }

    pub fn accepted(&self) -> impl Iterator<Item = &[u8]> {
        let answered = self.order.objects.iter().zip(&self.answers);
        answered.filter(|(_, is_accepted)| **is_accepted).map(|(object, _)| object.key())
    }

    pub fn outcome(&self) -> Outcome {
        let is_cut_short = self.answers.len() < self.order.objects.len();
        let error = self.refusal.as_ref().or(self.breakdown.as_ref().filter(|_| is_cut_short));
        error.cloned().map_or(Ok(()), Err)
    }
}
