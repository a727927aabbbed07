//! `XGROUP`, and the errors for a group that does not exist.

use super::delivery::{NEW_CONSUMER_EVENT, propagate_position};
use super::ids;
use crate::commands::prelude::*;
use crate::value::stream::{GroupEditor, Id, Paged, Position};

const NEEDS_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);
const NAME_TAKEN: Error = Error::fixed("BUSYGROUP Consumer Group name already exists");
const BAD_ENTRIES_READ: Error = Error::fixed("ERR value for ENTRIESREAD must be positive or -1");

type ParseId = fn(&[u8]) -> Outcome<Id>;

pub fn no_such_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (error::excerpt(key), error::excerpt(group));
    Error::new(format!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
}

pub fn no_such_key_or_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (error::excerpt(key), error::excerpt(group));
    Error::new(format!("NOGROUP No such key '{key}' or consumer group '{group}'"))
}

/// The arguments of `CREATE` and `SETID` that follow the group.
struct Placement<'a> {
    args: Args<'a>,
    id: &'a [u8],
    entries_read: Option<u64>,
    makes_stream: bool,
    is_replayed: bool,
}

impl<'a> Placement<'a> {
    fn parse(call: &Call, mut args: Args<'a>, may_make_stream: bool) -> Outcome<Self> {
        let (id, is_replayed) = (args.bytes()?, call.keys.is_replaying());
        let mut placement = Self { args, id, entries_read: None, makes_stream: false, is_replayed };
        loop {
            if may_make_stream && args.flag("MKSTREAM") {
                placement.makes_stream = true;
            } else if args.len() > 1 && args.flag("ENTRIESREAD") {
                placement.entries_read = match args.integer()? {
                    -1 => None,
                    read => Some(read.try_into().map_err(|_| BAD_ENTRIES_READ)?),
                };
            } else {
                return at_most(args, 0).map(|()| placement);
            }
        }
    }

    fn resolve(&self, stream: &Paged, most_options: usize, parse: ParseId) -> Outcome<Position> {
        at_most(self.args, most_options)?;
        let last_id = if self.id == b"$" { stream.counters.last_id } else { parse(self.id)? };
        // Reading can take the count past the entries added, and a replay has to follow it there.
        let most = if self.is_replayed { u64::MAX } else { stream.counters.entries_added };
        Ok(Position { last_id, entries_read: self.entries_read.map(|read| read.min(most)) })
    }
}

pub fn create(call: &mut Call, mut args: Args) -> Outcome {
    const EVENT: &str = "xgroup-create";
    let (key, group) = (args.bytes()?, args.bytes()?);
    let placement = Placement::parse(call, args, true)?;
    let add = |stream: &mut Editor<Stream>| {
        let position = placement.resolve(stream.view(), 3, ids::parse)?;
        stream.add_group(group, position).then_some(position).ok_or(NAME_TAKEN)
    };
    let position = match placement.makes_stream {
        true => call.keys.upsert(Stream, key, EVENT, add)?,
        false => call.keys.update(Stream, key, EVENT, add)?.ok_or(NEEDS_KEY)?,
    };
    propagate_position(&mut call.keys, [b"CREATE", key, group], position, &["MKSTREAM"]);
    call.reply.with_ok()
}

pub fn setid(call: &mut Call, mut args: Args) -> Outcome {
    let (key, group) = (args.bytes()?, args.bytes()?);
    let placement = Placement::parse(call, args, false)?;
    let outcome = call.keys.update(Stream, key, "xgroup-setid", |stream| {
        stream.view().group(group).ok_or_else(|| no_such_group(key, group))?;
        let position = placement.resolve(stream.view(), 2, |id| ids::parse_bound(id, 0))?;
        stream.edit_group(group, |group| group.set_position(position));
        Ok(position)
    });
    propagate_position(&mut call.keys, [b"SETID", key, group], outcome?.ok_or(NEEDS_KEY)?, &[]);
    call.reply.with_ok()
}

pub fn destroy(call: &mut Call, mut args: Args) -> Outcome {
    let (key, group) = (args.bytes()?, args.bytes()?);
    let remove = |stream: &mut Editor<Stream>| {
        let pending = stream.view().group(group).map_or(0, |group| group.pending_count());
        call.work_limit.check_elements(pending).map(|()| stream.remove_group(group))
    };
    call.reply.with_bit(call.keys.update(Stream, key, "xgroup-destroy", remove)?.ok_or(NEEDS_KEY)?)
}

pub fn createconsumer(call: &mut Call, args: Args) -> Outcome {
    let now = call.keys.now();
    on_consumer(call, args, NEW_CONSUMER_EVENT, |group, name| {
        Ok(group.add_consumer(name, now).into())
    })
}

pub fn delconsumer(call: &mut Call, args: Args) -> Outcome {
    let limit = call.work_limit;
    on_consumer(call, args, "xgroup-delconsumer", |group, name| {
        limit.check_elements(group.view().consumer(name).map_or(0, |it| it.pending_count()))?;
        Ok(group.remove_consumer(name).unwrap_or(0))
    })
}

fn on_consumer(
    call: &mut Call,
    mut args: Args,
    event: &'static str,
    edit: impl FnOnce(&mut GroupEditor, &[u8]) -> Outcome<usize>,
) -> Outcome {
    let (key, name, consumer) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let count = call.keys.update(Stream, key, event, |stream| {
        let count = stream.edit_group(name, |group| edit(group, consumer));
        count.ok_or_else(|| no_such_group(key, name))?
    })?;
    call.reply.with_integer(count.ok_or(NEEDS_KEY)?)
}
