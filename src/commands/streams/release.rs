//! `XNACK`, by which a consumer gives up pending entries for another to claim at once.

use super::groups::no_such_key_or_group;
use super::ids;
use crate::commands::prelude::*;
use crate::value::stream::{GroupEditor, Id, MAX_COUNT};

const BAD_MODE: Error = Error::fixed("ERR mode must be SILENT, FAIL, or FATAL");
const BAD_NUMIDS: Error = Error::fixed("ERR numids must be a positive integer");
const TOO_FEW_IDS: Error = Error::fixed("ERR number of IDs doesn't match numids");
const NO_IDS: Error = Error::fixed("ERR syntax error, expected IDS keyword");
const NEGATIVE_COUNT: Error = Error::fixed("ERR Invalid RETRYCOUNT value, must be >= 0");

/// What becomes of an entry's count of deliveries.
#[derive(Clone, Copy)]
enum Recount {
    /// The last delivery does not count.
    Undo,
    Keep,
    Set(u64),
}

struct Release<'a> {
    ids: Args<'a>,
    recount: Recount,
    /// Whether an entry of the stream that is not pending becomes so.
    is_forced: bool,
}

impl<'a> Release<'a> {
    fn parse(mut args: Args<'a>) -> Outcome<Self> {
        let mut recount = match args.word().as_deref() {
            Some("SILENT") => Recount::Undo,
            Some("FAIL") => Recount::Keep,
            Some("FATAL") => Recount::Set(MAX_COUNT),
            _ => return Err(BAD_MODE),
        };
        let (mut ids, mut is_forced) = (None, false);
        while let (Some(text), Some(word)) = (args.peek(0), args.word()) {
            match &*word {
                "FORCE" => is_forced = true,
                "IDS" if !args.is_empty() => {
                    let count = args.integer_or(1..=i64::MAX, BAD_NUMIDS)?;
                    ids = Some(args.front(count as usize).ok_or(TOO_FEW_IDS)?);
                }
                "RETRYCOUNT" if !args.is_empty() => {
                    recount = Recount::Set(args.integer()?.try_into().or(Err(NEGATIVE_COUNT))?);
                }
                _ => {
                    let text = error::excerpt(text);
                    return Err(Error::general(format_args!("Unrecognized XNACK option '{text}'")));
                }
            }
        }
        Ok(Self { ids: ids.ok_or(NO_IDS)?, recount, is_forced })
    }

    /// Says whether the entry is released.
    fn attempt(&self, group: &mut GroupEditor, id: Id) -> bool {
        let deliveries = match group.view().find_pending(id) {
            Some(pending) => pending.delivery.count,
            None if self.is_forced && group.entries.get(id).is_some() => 0,
            None => return false,
        };
        let deliveries = match self.recount {
            Recount::Undo => deliveries.saturating_sub(1),
            Recount::Keep => deliveries,
            Recount::Set(count) => count,
        };
        group.release(id, deliveries);
        true
    }
}

pub fn xnack(call: &mut Call, mut args: Args) -> Outcome {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let count = call.keys.update(Stream, key, "", |stream| {
        let count = stream.edit_group(name, |group| {
            let release = Release::parse(args)?;
            Ok(ids::parse_all(release.ids)?.filter(|id| release.attempt(group, *id)).count())
        });
        count.transpose()
    })?;
    call.reply.with_integer(count.flatten().ok_or_else(|| no_such_key_or_group(key, name))?)
}
