//! The stream of commands that led to the present data, and its most recent bytes.
//!
//! Two servers with the same id and offset hold the same data. So a server takes a new id
//! whenever it might go on differently from others that had its old one.

use super::backlog::Backlog;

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

pub struct History {
    pub position: Position,
    /// The stream that this one branched from, and where.
    pub secondary: Option<Position>,
    /// The bytes just before the offset. Without it, the offset does not follow the data.
    backlog: Option<Backlog>,
}

impl History {
    /// A stream that nobody shares.
    pub fn new(random: &mut fastrand::Rng) -> Self {
        let position = Position { id: ReplicationId::random(random), offset: 0 };
        Self { position, secondary: None, backlog: None }
    }

    /// Another server's stream, from a point on.
    pub fn joining(position: Position, backlog: Backlog) -> Self {
        Self { position, secondary: None, backlog: Some(backlog) }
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
        backlog.append(bytes, capacity);
    }

    pub fn backlog_len(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::len)
    }

    /// What a server at `position` lacks, if it is on this stream and the backlog goes back so far.
    pub fn since(&self, position: &Position) -> Option<[&[u8]; 2]> {
        let leads_here = |end: &Position| end.id == position.id && position.offset <= end.offset;
        if !leads_here(&self.position) && !self.secondary.as_ref().is_some_and(leads_here) {
            return None;
        }
        self.backlog.as_ref()?.last((self.position.offset - position.offset).try_into().ok()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
