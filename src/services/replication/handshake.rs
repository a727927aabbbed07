//! A replica's side of a new link, from the greeting to the start of the snapshot, if there is one.

use super::epochs::{Member, Message};
use super::framing::Framing;
use super::history::{Position, ReplicationId};
use crate::resp::encode_command;
use crate::resp::error::excerpt;
use crate::resp::number::{Digits, parse_integer};

const MAX_LINE: usize = 64 * 1024;

pub struct Greeting<'a> {
    /// Empty if there is none.
    pub user: &'a [u8],
    pub password: &'a [u8],
    pub announced_host: &'a str,
    pub announced_port: u16,
    /// Where the replica's data stands, if that is known.
    pub position: Option<Position>,
    /// Asks the other server, which is this one's replica, to take over as primary.
    pub is_failover: bool,
    pub member: Option<Member>,
}

pub enum Outcome {
    /// The stream goes on from the replica's position, under this id if it has changed.
    Continue(Option<ReplicationId>),
    /// A snapshot comes next, and the stream goes on from there.
    Snapshot(Position, Framing),
    /// For a member. The handshake goes on.
    Message(Message),
}

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error("it answered {request} with: {answer}")]
    Refused { request: &'static str, answer: String },
    #[error("it does not speak the replication protocol")]
    Garbled,
    #[error("it offered to resume a stream that was never begun")]
    NothingToResume,
    #[error("this server has joined a later epoch")]
    OldEpoch,
}

/// `None` if more input is needed.
type Step = Result<Option<Outcome>, HandshakeError>;

enum Stage {
    /// The requests that have yet to be answered, last first.
    Greeting(Vec<&'static str>),
    Negotiating,
    AwaitingSnapshot(Position),
    /// The primary fetches this server's history. What it says as a replica is of no interest.
    Fetched,
}

pub struct Handshake {
    stage: Stage,
    psync: Vec<u8>,
    is_member: bool,
}

impl Handshake {
    /// Writes the greeting to `out`.
    pub fn begin(greeting: Greeting, out: &mut Vec<u8>) -> Self {
        let mut awaited = Vec::new();
        let mut ask = |name: &'static str, arguments: &[&[u8]]| {
            encode_command(out, &[name.as_bytes()], arguments);
            awaited.insert(0, name);
        };
        match (greeting.user, greeting.password) {
            (_, []) => {}
            ([], password) => ask("AUTH", &[password]),
            (user, password) => ask("AUTH", &[user, password]),
        }
        ask("REPLCONF", &[b"listening-port", &Digits::integer(greeting.announced_port)]);
        if !greeting.announced_host.is_empty() {
            ask("REPLCONF", &[b"ip-address", greeting.announced_host.as_bytes()]);
        }
        ask("REPLCONF", &[b"capa", b"eof", b"capa", b"psync2"]);
        // Otherwise Valkey takes this for a server too old for its newest types.
        ask("REPLCONF", &[b"version", b"9.0.0"]);
        if let Some(Member { epochs, needed }) = greeting.member {
            let [needed, joined, held, group] =
                [needed as u64, epochs.joined.0, epochs.held.0, epochs.group.0]
                    .map(Digits::integer);
            ask("REPLCONF", &[b"acknowledge", &needed, b"epoch", &joined]);
            ask("REPLCONF", &[b"history-epoch", &held, b"group", &group]);
        }
        let (id, offset) = greeting.position.map_or(("?".into(), "-1".into()), |position| {
            (position.id.to_string(), (position.offset + 1).to_string())
        });
        let mut psync = Vec::new();
        let failover: &[&str] = if greeting.is_failover { &["FAILOVER"] } else { &[] };
        encode_command(&mut psync, &[b"PSYNC", id.as_bytes(), offset.as_bytes()], failover);
        Self { stage: Stage::Greeting(awaited), psync, is_member: greeting.member.is_some() }
    }

    /// For a primary that has sent `Message::Fetch`, which stands for all up to `PSYNC`.
    pub fn after_fetch() -> Self {
        Self { stage: Stage::Negotiating, psync: Vec::new(), is_member: false }
    }

    pub fn is_fetched(&self) -> bool {
        matches!(self.stage, Stage::Fetched)
    }

    pub fn awaits_snapshot(&self) -> bool {
        matches!(self.stage, Stage::AwaitingSnapshot(_))
    }

    /// Takes what it can from the front of `input`, and writes any request to `out`.
    pub fn receive(&mut self, input: &mut &[u8], out: &mut Vec<u8>) -> Step {
        loop {
            let Some(end) = memchr::memchr(b'\n', input) else {
                return (input.len() <= MAX_LINE).then_some(None).ok_or(HandshakeError::Garbled);
            };
            let line = input[..end].trim_ascii_end();
            *input = &input[end + 1..];
            // An empty line only shows that the primary is alive.
            if !line.is_empty()
                && let Some(outcome) = self.take_line(line, out)?
            {
                return Ok(Some(outcome));
            }
        }
    }

    fn take_line(&mut self, line: &[u8], out: &mut Vec<u8>) -> Step {
        let refused =
            |request| HandshakeError::Refused { request, answer: excerpt(line).into_owned() };
        let words: Vec<_> = line.split(|&byte| byte == b' ').collect();
        match (&mut self.stage, &words[..]) {
            (Stage::Greeting(awaited), _) => {
                // An older server may not know an option of REPLCONF, which does no harm.
                if awaited.pop() == Some("AUTH") && !line.starts_with(b"+") {
                    return Err(refused("AUTH"));
                }
                // Redis refuses PSYNC while it has replies to send, so this could not go earlier.
                if awaited.is_empty() {
                    out.extend_from_slice(&self.psync);
                    self.stage = Stage::Negotiating;
                }
            }
            (Stage::Negotiating, [b"+CONTINUE", id @ ..]) => {
                let id = id.first().and_then(|id| ReplicationId::parse(id));
                return Ok(Some(Outcome::Continue(id)));
            }
            (Stage::Negotiating, [b"+FULLRESYNC", id, offset]) => {
                let offset = parse_integer(offset).and_then(|offset| offset.try_into().ok());
                let (id, offset) =
                    ReplicationId::parse(id).zip(offset).ok_or(HandshakeError::Garbled)?;
                self.stage = Stage::AwaitingSnapshot(Position { id, offset });
            }
            (Stage::AwaitingSnapshot(position), _) if line.starts_with(b"$") => {
                let framing = Framing::parse(&line[1..]).ok_or(HandshakeError::Garbled)?;
                return Ok(Some(Outcome::Snapshot(position.clone(), framing)));
            }
            (Stage::Negotiating, words) if self.is_member => {
                let message = Message::parse(words).ok_or_else(|| refused("PSYNC"))?;
                if matches!(message, Message::Fetch(_)) {
                    self.stage = Stage::Fetched;
                }
                return Ok(Some(Outcome::Message(message)));
            }
            (Stage::Fetched, _) => {}
            _ => return Err(refused("PSYNC")),
        }
        Ok(None)
    }
}
