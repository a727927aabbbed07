//! Deleting and acknowledging entries by ID. `XDELEX` and `XACKDEL` are propagated as the `XACK`
//! and `XDEL` that they came to, which every replica knows.

use super::delivery::{propagate_acknowledged, propagate_forgotten};
use super::{ids, trimming};
use crate::commands::prelude::*;
use crate::value::stream::{Deletion, Id, References};

const BAD_NUMIDS: Error = Error::fixed("ERR Number of IDs must be a positive integer");
const TOO_FEW_IDS: Error =
    Error::fixed("ERR The `numids` parameter must match the number of arguments");
const NO_IDS: Error = Error::fixed("ERR IDS option is required");

const DELETE_EVENT: &str = "xdel";

pub fn xdel(call: &mut Call, mut args: Args) -> Outcome {
    let deleted = call.keys.update(Stream, args.bytes()?, DELETE_EVENT, |stream| {
        let deletions = ids::parse_all(args)?.map(|id| stream.delete(id, References::Keep));
        Ok(deletions.filter(|deletion| *deletion == Deletion::Deleted).count())
    })?;
    call.reply.with_integer(deleted.unwrap_or(0))
}

pub fn xack(call: &mut Call, mut args: Args) -> Outcome {
    let (key, group) = (args.bytes()?, args.bytes()?);
    let acknowledged = call.keys.update(Stream, key, "", |stream| {
        let count = stream.edit_group(group, |group| {
            Ok(ids::parse_all(args)?.filter(|id| group.acknowledge(*id)).count())
        });
        count.unwrap_or(Ok(0))
    })?;
    call.reply.with_integer(acknowledged.unwrap_or(0))
}

pub fn xdelex(call: &mut Call, mut args: Args) -> Outcome {
    delete_each(call, args.bytes()?, None, args)
}

pub fn xackdel(call: &mut Call, mut args: Args) -> Outcome {
    delete_each(call, args.bytes()?, Some(args.bytes()?), args)
}

/// With a `group`, deletes only the entries that it can acknowledge.
fn delete_each(call: &mut Call, key: &[u8], group: Option<&[u8]>, args: Args) -> Outcome {
    // A key of another type is the first error.
    call.keys.read(Stream, key)?;
    let (references, ids) = parse_options(args)?;
    let reply = &mut *call.reply;
    let (mut acknowledged, mut deleted, mut forgotten) = (Vec::new(), Vec::new(), None);
    let mut delete = |stream: &mut Editor<Stream>, id: Id| {
        let acknowledge = |name| stream.edit_group(name, |group| group.acknowledge(id));
        if group.map(acknowledge) == Some(Some(false)) {
            return Deletion::Missing;
        }
        acknowledged.extend(group.map(|_| id));
        let deletion = stream.delete(id, references);
        if deletion == Deletion::Deleted {
            deleted.push(id);
        }
        // An entry that was pending counts as deleted even if it had gone before.
        if group.is_some() && deletion == Deletion::Missing { Deletion::Deleted } else { deletion }
    };
    reply.array(ids.len());
    let is_answered = call.keys.update(Stream, key, "", |stream| {
        if group.is_some_and(|name| stream.view().group(name).is_none()) {
            return Ok(false);
        }
        ids::parse_all(ids)?.for_each(|id| reply.integer(code(delete(stream, id))));
        forgotten = stream.take_forgotten();
        Ok(true)
    })?;
    if is_answered != Some(true) {
        ids.for_each(|_| reply.integer(code(Deletion::Missing)));
    }
    if let Some(group) = group {
        propagate_acknowledged(&mut call.keys, key, group, &acknowledged);
    }
    if let Some(forgotten) = &forgotten {
        propagate_forgotten(&mut call.keys, key, forgotten);
    }
    if !deleted.is_empty() {
        call.keys.propagate_in_parts(&[b"XDEL", key], deleted.iter().map(|id| [id.text()]));
        // Unlike an acknowledgement, a deletion is announced, and concerns `WATCH` and tracking.
        call.keys.update(Stream, key, DELETE_EVENT, |stream| {
            stream.touch();
            Ok(())
        })?;
    }
    Ok(())
}

fn code(deletion: Deletion) -> i64 {
    match deletion {
        Deletion::Missing => -1,
        Deletion::Deleted => 1,
        Deletion::StillNeeded => 2,
    }
}

fn parse_options(mut args: Args) -> Outcome<(References, Args)> {
    let (mut references, mut ids) = (None, None);
    while let Some(word) = args.word() {
        if &*word == "IDS" && !args.is_empty() {
            let count = args.integer_or(1..=i64::MAX, BAD_NUMIDS)?;
            ids = Some(args.front(count as usize).ok_or(TOO_FEW_IDS)?);
        } else {
            let named = trimming::references_named(&word).filter(|_| references.is_none());
            references = Some(named.ok_or(error::SYNTAX)?);
        }
    }
    Ok((references.unwrap_or_default(), ids.ok_or(NO_IDS)?))
}
