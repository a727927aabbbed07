//! A replica's side of a new link, from the greeting to the end of the snapshot, if there is one.

use super::{Position, ReplicationId};
use crate::resp::encode_command;
use crate::resp::error::excerpt;
use crate::resp::number::{Digits, parse_integer};

const MAX_LINE: usize = 64 * 1024;
const MARK_LEN: usize = 40;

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
}

pub enum Outcome {
    /// The stream goes on from the replica's position, under this id if it has changed.
    Continue(Option<ReplicationId>),
    /// The stream goes on from a snapshot, which has yet to be verified.
    Snapshot(Position, Vec<u8>),
}

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error("it answered {request} with: {answer}")]
    Refused { request: &'static str, answer: String },
    #[error("it does not speak the replication protocol")]
    Garbled,
}

enum Stage {
    /// The requests that have yet to be answered, last first.
    Greeting(Vec<&'static str>),
    Negotiating,
    AwaitingSnapshot(Position),
    Receiving(Position, Ending),
}

enum Ending {
    AfterBytes(usize),
    AtMark(Vec<u8>),
}

pub struct Handshake {
    stage: Stage,
    psync: Vec<u8>,
    snapshot: Vec<u8>,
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
        let (id, offset) = greeting.position.map_or(("?".into(), "-1".into()), |position| {
            (position.id.to_string(), (position.offset + 1).to_string())
        });
        let mut psync = Vec::new();
        let failover: &[&str] = if greeting.is_failover { &["FAILOVER"] } else { &[] };
        encode_command(&mut psync, &[b"PSYNC", id.as_bytes(), offset.as_bytes()], failover);
        Self { stage: Stage::Greeting(awaited), psync, snapshot: Vec::new() }
    }

    /// How many bytes of a snapshot have arrived, if one is on its way.
    pub fn snapshot_bytes(&self) -> Option<usize> {
        matches!(self.stage, Stage::AwaitingSnapshot(_) | Stage::Receiving(..))
            .then(|| self.snapshot.len())
    }

    /// Takes what it can from the front of `input`, and writes any request to `out`.
    pub fn receive(
        &mut self,
        input: &mut &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Option<Outcome>, HandshakeError> {
        loop {
            if let Stage::Receiving(position, ending) = &self.stage {
                let is_whole = ending.take(input, &mut self.snapshot);
                return Ok(is_whole.then(|| {
                    Outcome::Snapshot(position.clone(), std::mem::take(&mut self.snapshot))
                }));
            }
            let Some(end) = memchr::memchr(b'\n', input) else {
                return if input.len() > MAX_LINE {
                    Err(HandshakeError::Garbled)
                } else {
                    Ok(None)
                };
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

    fn take_line(
        &mut self,
        line: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<Option<Outcome>, HandshakeError> {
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
                return Ok(Some(Outcome::Continue(
                    id.first().and_then(|id| ReplicationId::parse(id)),
                )));
            }
            (Stage::Negotiating, [b"+FULLRESYNC", id, offset]) => {
                let offset = parse_integer(offset).and_then(|offset| offset.try_into().ok());
                let (id, offset) =
                    ReplicationId::parse(id).zip(offset).ok_or(HandshakeError::Garbled)?;
                self.stage = Stage::AwaitingSnapshot(Position { id, offset });
            }
            (Stage::AwaitingSnapshot(position), _) if line.starts_with(b"$") => {
                self.stage = Stage::Receiving(
                    position.clone(),
                    Ending::parse(&line[1..]).ok_or(HandshakeError::Garbled)?,
                );
            }
            _ => return Err(refused("PSYNC")),
        }
        Ok(None)
    }
}

impl Ending {
    fn parse(text: &[u8]) -> Option<Self> {
        match text.strip_prefix(b"EOF:") {
            Some(mark) => (mark.len() == MARK_LEN).then(|| Self::AtMark(mark.to_vec())),
            None => parse_integer(text)?.try_into().ok().map(Self::AfterBytes),
        }
    }

    /// Moves bytes from `input` to `snapshot`, and says whether that is now whole.
    fn take(&self, input: &mut &[u8], snapshot: &mut Vec<u8>) -> bool {
        let wanted = match self {
            Self::AfterBytes(len) => input.len().min(len - snapshot.len()),
            // The primary sends nothing after the mark until the replica has answered.
            Self::AtMark(_) => input.len(),
        };
        snapshot.extend_from_slice(&input[..wanted]);
        *input = &input[wanted..];
        match self {
            Self::AfterBytes(len) => snapshot.len() == *len,
            Self::AtMark(mark) if snapshot.ends_with(mark) => {
                snapshot.truncate(snapshot.len() - MARK_LEN);
                true
            }
            Self::AtMark(_) => false,
        }
    }
}
