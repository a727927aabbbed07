//! The stream of commands that led to the present data, and its most recent bytes.
//!
//! Two servers with the same id and offset hold the same data. So a server takes a new id
//! whenever it might go on differently from others that had its old one.

use std::collections::VecDeque;

use crate::keyspace::DbIndex;
use crate::resp::number::parse_integer;

/// Forty characters.
#[derive(Clone, Debug, PartialEq, derive_more::Display)]
pub struct ReplicationId(String);

impl ReplicationId {
    pub fn random(random: &mut fastrand::Rng) -> Self {
        Self((0..40).map(|_| random.digit(16)).collect())
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let is_valid = text.len() == 40 && text.iter().all(u8::is_ascii_alphanumeric);
        is_valid.then(|| Self(String::from_utf8_lossy(text).into_owned()))
    }
}

/// A point in a stream: so many bytes of it have been applied.
#[derive(Clone, Debug, PartialEq)]
pub struct Position {
    pub id: ReplicationId,
    pub offset: u64,
}

// The names under which Redis stores a position among the aux fields of a snapshot.
const ID_FIELD: &str = "repl-id";
const OFFSET_FIELD: &str = "repl-offset";
const DB_FIELD: &str = "repl-stream-db";

pub type AuxFields = [(Vec<u8>, Vec<u8>)];

fn aux_field<'a>(fields: &'a AuxFields, name: &str) -> Option<&'a [u8]> {
    fields.iter().find(|(known, _)| known == name.as_bytes()).map(|(_, value)| &value[..])
}

/// The database that the stream has selected, if a snapshot names one of so many.
pub fn stored_db(fields: &AuxFields, databases: usize) -> Option<DbIndex> {
    let db = DbIndex(parse_integer(aux_field(fields, DB_FIELD)?)?.try_into().ok()?);
    (db.position() < databases).then_some(db)
}

impl Position {
    pub fn stored_in(fields: &AuxFields) -> Option<Self> {
        let id = ReplicationId::parse(aux_field(fields, ID_FIELD)?)?;
        Some(Self { id, offset: parse_integer(aux_field(fields, OFFSET_FIELD)?)?.try_into().ok()? })
    }

    pub fn aux_fields(&self, db: DbIndex) -> Vec<(&'static str, String)> {
        let values = [db.to_string(), self.id.to_string(), self.offset.to_string()];
        [DB_FIELD, ID_FIELD, OFFSET_FIELD].into_iter().zip(values).collect()
    }
}

pub struct History {
    pub position: Position,
    /// The stream that this one branched from, and where.
    pub secondary: Option<Position>,
    /// The bytes just before the offset. Without it, the offset does not follow the data.
    backlog: Option<VecDeque<u8>>,
}

impl History {
    /// A stream that nobody shares.
    pub fn new(random: &mut fastrand::Rng) -> Self {
        let position = Position { id: ReplicationId::random(random), offset: 0 };
        Self { position, secondary: None, backlog: None }
    }

    /// Another server's stream, from a point on.
    pub fn joining(position: Position) -> Self {
        Self { position, secondary: None, backlog: Some(VecDeque::new()) }
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    pub fn create_backlog(&mut self) {
        self.backlog.get_or_insert_default();
    }

    /// Goes on under another id. Those who have not passed this point may still follow.
    pub fn shift_id(&mut self, id: ReplicationId) {
        let old = std::mem::replace(&mut self.position.id, id);
        self.secondary = Some(Position { id: old, offset: self.position.offset });
    }

    /// Goes on under an id that nobody shares.
    pub fn change_id(&mut self, id: ReplicationId) {
        self.position.id = id;
        self.secondary = None;
    }

    /// Stops recording, under an id that nobody shares. The offset stays, since clients may be
    /// waiting for replicas to reach it.
    pub fn free_backlog(&mut self, random: &mut fastrand::Rng) {
        self.change_id(ReplicationId::random(random));
        self.backlog = None;
    }

    /// Adds to the stream, keeping the last `capacity` bytes.
    pub fn append(&mut self, bytes: &[u8], capacity: usize) {
        let Some(backlog) = &mut self.backlog else { return };
        self.position.offset += bytes.len() as u64;
        let kept = &bytes[bytes.len().saturating_sub(capacity)..];
        backlog.drain(..(backlog.len() + kept.len()).saturating_sub(capacity));
        // A ring comes to use all its room, so that must not pass `capacity`.
        backlog.shrink_to(capacity);
        let len = backlog.len() + kept.len();
        if len > backlog.capacity() {
            backlog.reserve_exact(capacity.min(2 * len) - backlog.len());
        }
        backlog.extend(kept);
    }

    pub fn backlog_len(&self) -> usize {
        self.backlog.as_ref().map_or(0, VecDeque::len)
    }

    /// What a server at `position` lacks, if it is on this stream and the backlog goes back so far.
    pub fn since(&self, position: &Position) -> Option<[&[u8]; 2]> {
        let leads_here = |end: &Position| end.id == position.id && position.offset <= end.offset;
        if !leads_here(&self.position) && !self.secondary.as_ref().is_some_and(leads_here) {
            return None;
        }
        let missing = usize::try_from(self.position.offset - position.offset).ok()?;
        let skipped = self.backlog_len().checked_sub(missing)?;
        let (older, newer) = self.backlog.as_ref()?.as_slices();
        Some([&older[skipped.min(older.len())..], &newer[skipped.saturating_sub(older.len())..]])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backlog_takes_no_more_memory_than_its_size() {
        let mut history = History::new(&mut fastrand::Rng::with_seed(1));
        history.create_backlog();
        for size in [1100, 300] {
            (0..200).for_each(|_| history.append(b"eight...", size));
            assert_eq!(history.backlog_len(), size);
            assert_eq!(history.backlog.as_ref().unwrap().capacity(), size);
        }
    }

    #[test]
    fn a_follower_gets_exactly_what_it_lacks_or_nothing() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut history, mut stream) = (History::new(&mut random), Vec::new());
        history.create_backlog();
        let first_id = history.position.id.clone();
        for round in 0..60 {
            let bytes: Vec<_> = (0..random.usize(..30)).map(|_| random.u8(..)).collect();
            history.append(&bytes, 20);
            stream.extend(bytes);
            if round == 30 {
                history.shift_id(ReplicationId::random(&mut random));
            }
            let branched_at =
                history.secondary.as_ref().map_or(stream.len(), |it| it.offset as usize);
            for offset in 0..stream.len() + 2 {
                for (id, end) in [(&first_id, branched_at), (&history.position.id, stream.len())] {
                    let lacking =
                        history.since(&Position { id: id.clone(), offset: offset as u64 });
                    let expected = (offset <= end && stream.len() - offset <= 20)
                        .then(|| stream[offset..].to_vec());
                    assert_eq!(lacking.map(|parts| parts.concat()), expected);
                }
            }
        }
    }
}
