//! Commands on streams.

mod claims;
mod consuming;
mod delivery;
mod groups;
mod idempotence;
mod ids;
mod info;
mod reading;
mod release;
mod removal;
mod trimming;
mod writing;

use crate::commands::keys::length;
use crate::commands::prelude::*;
use crate::value::stream::Entry;

const UPDATE_AND_TRIM: Access = UPDATE.union(Access::of(&[KeyFlag::Deletes]));

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "stream", categories: &[Category::Stream], commands: &[
    Command::write("xadd", -5, writing::xadd).fast().grows().key(1, UPDATE)
        .doc("key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [IDMPAUTO pid | IDMP pid iid] \
              [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> \
              field value [field value ...]",
            "Adds an entry to a stream, unless it repeats one, and may trim the stream."),
    Command::write("xtrim", -4, writing::xtrim).key(1, TRIM)
        .doc("key <MAXLEN | MINID> [= | ~] threshold [LIMIT count] [KEEPREF | DELREF | ACKED]",
            "Removes the oldest entries."),
    Command::write("xsetid", -3, writing::xsetid).fast().grows().key(1, UPDATE)
        .doc("key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
            "Sets the counters of a stream."),
    Command::write("xcfgset", -2, idempotence::xcfgset).fast().key(1, UPDATE)
        .doc("key [IDMP-DURATION seconds] [IDMP-MAXSIZE count]",
            "Sets for how long, and how many, idempotent IDs a stream remembers."),
    Command::write("xidmprecord", 5, idempotence::xidmprecord).fast().grows().key(1, UPDATE)
        .doc("key pid iid id", "Remembers an idempotent ID for an entry that exists."),
    Command::write("xdel", -3, removal::xdel).fast().key(1, TRIM)
        .doc("key id [id ...]", "Deletes entries."),
    Command::write("xdelex", -5, removal::xdelex).fast().key(1, TRIM)
        .doc("key [KEEPREF | DELREF | ACKED] IDS numids id [id ...]",
            "Deletes entries, with a choice of what that does to consumer groups."),
    Command::write("xack", -4, removal::xack).fast().key(1, UPDATE)
        .doc("key group id [id ...]", "Takes entries off a group's pending list."),
    Command::write("xackdel", -6, removal::xackdel).fast().key(1, UPDATE_AND_TRIM)
        .doc("key group [KEEPREF | DELREF | ACKED] IDS numids id [id ...]",
            "Acknowledges pending entries and deletes them."),

    Command::read("xlen", 2, length::<Stream>).fast().key(1, INSPECT)
        .doc("key", "Counts the entries."),
    Command::read("xrange", -4, |call, args| reading::range(call, args, false)).key(1, READ)
        .doc("key start end [COUNT count]", "Gives the entries in a range of IDs."),
    Command::read("xrevrange", -4, |call, args| reading::range(call, args, true)).key(1, READ)
        .doc("key end start [COUNT count]", "Gives the entries in a range of IDs, newest first."),
    Command::read("xread", -4, reading::xread).flags(&[Flag::Blocking])
        .keys(KeySpec::after("STREAMS", 1, READ).over(Extent::Half))
        .doc("[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
            "Gives the entries after an ID in each of some streams, and may wait for one."),
    Command::write("xreadgroup", -7, consuming::xreadgroup).flags(&[Flag::Blocking])
        .keys(KeySpec::after("STREAMS", 4, READ).over(Extent::Half))
        .keys_found_by(consuming::keys_of_xreadgroup)
        .doc("GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] \
              [NOACK] STREAMS key [key ...] id [id ...]",
            "Gives a consumer new or idle entries, which it may wait for, or its pending ones."),

    Command::write("xclaim", -6, claims::xclaim).fast().key(1, UPDATE)
        .doc("key group consumer min-idle-time id [id ...] [IDLE ms] \
              [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
            "Hands pending entries to another consumer."),
    Command::write("xautoclaim", -6, claims::xautoclaim).fast().key(1, TRIM)
        .doc("key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Finds pending entries that lie idle, and hands them to a consumer."),
    Command::write("xnack", -7, release::xnack).fast().key(1, UPDATE)
        .doc("key group <SILENT | FAIL | FATAL> IDS numids id [id ...] [RETRYCOUNT count] [FORCE]",
            "Releases pending entries from their consumers, for any other to claim."),
    Command::read("xpending", -3, info::xpending).key(1, READ)
        .doc("key group [[IDLE min-idle-time] start end count [consumer]]",
            "Sums up or lists a group's pending entries."),

    Command::container("xgroup", "Commands on consumer groups."),
    Command::write("xgroup|create", -5, groups::create).grows().key(2, INSERT)
        .doc("key group <id | $> [MKSTREAM] [ENTRIESREAD entries-read]",
            "Adds a group that reads the entries after an ID."),
    Command::write("xgroup|setid", -5, groups::setid).key(2, UPDATE)
        .doc("key group <id | $> [ENTRIESREAD entries-read]", "Moves a group to an ID."),
    Command::write("xgroup|destroy", 4, groups::destroy).key(2, TRIM)
        .doc("key group", "Removes a group."),
    Command::write("xgroup|createconsumer", 5, groups::createconsumer).grows().key(2, INSERT)
        .doc("key group consumer", "Adds a consumer to a group."),
    Command::write("xgroup|delconsumer", 5, groups::delconsumer).key(2, TRIM)
        .doc("key group consumer", "Removes a consumer with its pending entries."),
    Command::help("xgroup|help"),

    Command::container("xinfo", "Describes streams and their consumer groups."),
    Command::read("xinfo|stream", -3, info::stream).key(2, READ)
        .doc("key [FULL [COUNT count]]", "Describes a stream."),
    Command::read("xinfo|groups", 3, info::groups).key(2, READ)
        .doc("key", "Describes each group of a stream."),
    Command::read("xinfo|consumers", 4, info::consumers).key(2, READ)
        .doc("key group", "Describes each consumer of a group."),
    Command::help("xinfo|help"),
]};

fn write_entry(reply: &mut Reply, entry: Entry) {
    reply.array(2);
    write_id_and_fields(reply, entry);
}

fn write_id_and_fields(reply: &mut Reply, entry: Entry) {
    reply.bulk(entry.id.text());
    let fields = entry.fields();
    reply.array(2 * fields.len());
    for (name, value) in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

fn write_entries<'a>(reply: &mut Reply, entries: impl Iterator<Item = Entry<'a>>) {
    write_each(reply, entries, write_entry);
}

/// An array with what `each` makes of each item.
fn write_each<I: Iterator>(reply: &mut Reply, items: I, mut each: impl FnMut(&mut Reply, I::Item)) {
    reply.counted(Reply::array, |reply| items.map(|item| each(reply, item)).count());
}
