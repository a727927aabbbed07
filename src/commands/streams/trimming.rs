//! The trimming options of `XADD` and `XTRIM`, and how a trim is propagated: by its outcome, which
//! no longer depends on where chunks happened to end.

use arrayvec::ArrayVec;

use super::delivery::propagate_forgotten;
use super::ids;
use crate::commands::prelude::*;
use crate::resp::Bulks;
use crate::value::stream::{Forgotten, References, Threshold, Trim};

const TWO_THRESHOLDS: Error =
    Error::fixed("ERR syntax error, MAXLEN and MINID options at the same time are not compatible");
const NEGATIVE_MAXLEN: Error = Error::fixed("ERR The MAXLEN argument must be >= 0.");
const NEGATIVE_LIMIT: Error = Error::fixed("ERR The LIMIT argument must be >= 0.");
const LIMIT_ALONE: Error =
    Error::fixed("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy");
const LIMIT_WHEN_EXACT: Error =
    Error::fixed("ERR syntax error, LIMIT cannot be used without the special ~ option");
const NO_THRESHOLD: Error =
    Error::fixed("ERR syntax error, XTRIM must be called with a trimming strategy");

/// Without `LIMIT`, an approximate trim removes at most this many chunks' worth of entries.
const DEFAULT_LIMIT_CHUNKS: usize = 100;
const DEFAULT_LIMIT_WITHOUT_CHUNK_SIZE: usize = 10_000;
const MAX_DEFAULT_LIMIT: usize = 1_000_000;

#[derive(Default)]
pub struct Options {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

pub fn references_named(word: &str) -> Option<References> {
    match word {
        "KEEPREF" => Some(References::Keep),
        "DELREF" => Some(References::Delete),
        "ACKED" => Some(References::Respect),
        _ => None,
    }
}

impl Options {
    /// Takes the arguments of the option `word`, and says whether it is one of these.
    pub fn take(&mut self, word: &str, args: &mut Args) -> Outcome<bool> {
        let not_negative = |number: i64, error| usize::try_from(number).map_err(|_| error);
        match word {
            "MAXLEN" | "MINID" if args.peek(0).is_some() => {
                refuse_if(self.threshold.is_some(), TWO_THRESHOLDS)?;
                self.is_approximate = args.len() > 1 && !args.flag("=") && args.flag("~");
                self.threshold = Some(match word {
                    "MAXLEN" => Threshold::MaxLen(not_negative(args.integer()?, NEGATIVE_MAXLEN)?),
                    _ => Threshold::MinId(ids::parse(args.bytes()?)?),
                });
            }
            "LIMIT" if args.peek(0).is_some() => {
                self.limit = Some(not_negative(args.integer()?, NEGATIVE_LIMIT)?);
            }
            _ if self.references.is_some() => return Ok(false),
            _ => {
                self.references = references_named(word);
                return Ok(self.references.is_some());
            }
        }
        Ok(true)
    }

    /// The trim that was asked for, which `XTRIM` must have.
    pub fn required(self, keys: &Keys) -> Outcome<Trim> {
        refuse_if(self.threshold.is_none() && self.limit.unwrap_or(0) == 0, NO_THRESHOLD)?;
        self.optional(keys)?.ok_or(NO_THRESHOLD)
    }

    #[inline]
    pub fn optional(self, keys: &Keys) -> Outcome<Option<Trim>> {
        match self.limit {
            Some(1..) if self.threshold.is_none() => return Err(LIMIT_ALONE),
            // Redis propagates an approximate trim as an exact one, and leaves its `LIMIT` in
            // place.
            Some(_) => refuse_if(!self.is_approximate && !keys.is_replaying(), LIMIT_WHEN_EXACT)?,
            None => {}
        }
        let budget = self.is_approximate.then(|| match (self.limit, keys.limits()) {
            (Some(0), _) => usize::MAX,
            (Some(limit), _) => limit,
            (None, limits) => match limits.stream_node_entries {
                0 => DEFAULT_LIMIT_WITHOUT_CHUNK_SIZE,
                entries => entries.saturating_mul(DEFAULT_LIMIT_CHUNKS).min(MAX_DEFAULT_LIMIT),
            },
        });
        let references = self.references.unwrap_or_default();
        Ok(self.threshold.map(|threshold| Trim { threshold, budget, references }))
    }
}

/// A trim that removed something.
pub struct Trimming {
    pub count: usize,
    /// Trimming exactly to this removes the same entries.
    threshold: Threshold,
    /// Whether it passed over entries that a group needs. Only `ACKED` can repeat that: deleting
    /// the others by ID would change the stream's greatest deleted ID.
    has_skipped: bool,
    forgotten: Option<Forgotten>,
}

#[inline]
pub fn check_work(stream: &Editor<Stream>, trim: Option<Trim>, limit: WorkLimit) -> Outcome {
    let Some(Trim { threshold, budget, references }) = trim else { return Ok(()) };
    let entries = &stream.view().entries;
    let due = match threshold {
        Threshold::MaxLen(len) => entries.len().saturating_sub(len),
        Threshold::MinId(id) => entries.estimate_before(id),
    };
    // What some group has yet to read is not even looked at, if it must be acknowledged first.
    let groups = stream.view().groups().filter(|_| references == References::Respect);
    let read = groups.map(|group| entries.estimate_before(group.position.last_id));
    let due = read.chain(budget).fold(due, usize::min);
    if references == References::Keep { limit.check_scan(due) } else { limit.check_elements(due) }
}

pub fn apply(stream: &mut Editor<Stream>, trim: Trim) -> Option<Trimming> {
    let trimmed = Some(stream.trim(trim)).filter(|trimmed| trimmed.count > 0)?;
    let entries = &stream.view().entries;
    let has_skipped = trim.references == References::Respect
        && entries.first().is_some_and(|first| first.id < trimmed.through);
    let threshold = match has_skipped {
        true => trimmed.through.next().map_or(Threshold::MaxLen(0), Threshold::MinId),
        false => Threshold::MaxLen(entries.len()),
    };
    let forgotten = stream.take_forgotten();
    Some(Trimming { count: trimmed.count, threshold, has_skipped, forgotten })
}

impl Trimming {
    /// Propagates a command and its key, this trim, the ID of any new entry, and then `fields`.
    pub fn propagate(
        &self,
        keys: &mut Keys,
        head: [&[u8]; 2],
        id: Option<&[u8]>,
        fields: impl Bulks,
    ) {
        let [command, key] = head;
        let (name, bound): (&[u8], &[u8]) = match self.threshold {
            Threshold::MaxLen(len) => (b"MAXLEN", &Digits::integer(len)),
            Threshold::MinId(id) => (b"MINID", &id.text()),
        };
        let mut head = ArrayVec::<_, 7>::from_iter([command, key, name, b"=", bound]);
        head.extend(self.has_skipped.then_some(b"ACKED".as_slice()));
        head.extend(id);
        keys.propagate_as_many(&head, fields);
        if let Some(forgotten) = &self.forgotten {
            propagate_forgotten(keys, key, forgotten);
        }
    }
}
