//! Commands on hashes.

mod expiry;
mod fields;
mod grammar;
mod listing;

use super::keys::length;
use super::prelude::*;
use super::scale::Scale::{Millis, Seconds, UnixMillis, UnixSeconds};
use expiry::{expire, hgetdel, hgetex, hpersist, hsetex, tell};
use fields::*;
use listing::*;

const NAMED_FIELDS: &str = "key FIELDS numfields field [field ...]";

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "hash", categories: &[Category::Hash], commands: &[
    Command::write("hset", -4, hset).fast().grows().key(1, UPDATE)
        .doc("key field value [field value ...]", "Stores fields, and counts the new ones."),
    Command::write("hmset", -4, hmset).fast().grows().key(1, UPDATE)
        .doc("key field value [field value ...]", "Stores fields."),
    Command::write("hsetnx", 4, hsetnx).fast().grows().key(1, INSERT)
        .doc("key field value", "Stores a field unless it exists."),
    Command::write("hdel", -3, hdel).fast().key(1, TRIM)
        .doc("key field [field ...]", "Deletes fields."),
    Command::write("hincrby", 4, hincrby).fast().grows().key(1, MODIFY)
        .doc("key field increment", "Adds to the integer in a field."),
    Command::write("hincrbyfloat", 4, hincrbyfloat).fast().grows().key(1, MODIFY)
        .doc("key field increment", "Adds to the decimal number in a field."),
    Command::read("hget", 3, hget).fast().key(1, READ)
        .doc("key field", "Gives a field's value."),
    Command::read("hmget", -3, hmget).fast().key(1, READ)
        .doc("key field [field ...]", "Gives the values of some fields."),
    Command::read("hexists", 3, hexists).fast().key(1, INSPECT)
        .doc("key field", "Says whether a field exists."),
    Command::read("hstrlen", 3, hstrlen).fast().key(1, INSPECT)
        .doc("key field", "Gives the length of a field's value."),
    Command::read("hlen", 2, length::<Hash>).fast().key(1, INSPECT)
        .doc("key", "Counts the fields of a hash."),
    Command::read("hkeys", 2, hkeys).key(1, READ)
        .doc("key", "Gives the name of every field."),
    Command::read("hvals", 2, hvals).key(1, READ)
        .doc("key", "Gives the value of every field."),
    Command::read("hgetall", 2, hgetall).key(1, READ)
        .doc("key", "Gives every field with its value."),
    Command::read("hscan", -3, hscan).key(1, READ)
        .doc("key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
            "Goes through a hash, a step at a time."),
    Command::read("hrandfield", -2, hrandfield).key(1, READ)
        .doc("key [count [WITHVALUES]]", "Gives fields at random."),
    Command::write("hexpire", -6, |call, args| expire(call, args, Seconds, "hexpire"))
        .fast().key(1, UPDATE)
        .doc("key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
            "Makes fields expire in some seconds."),
    Command::write("hpexpire", -6, |call, args| expire(call, args, Millis, "hpexpire"))
        .fast().key(1, UPDATE)
        .doc("key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
            "Makes fields expire in some milliseconds."),
    Command::write("hexpireat", -6, |call, args| expire(call, args, UnixSeconds, "hexpireat"))
        .fast().key(1, UPDATE)
        .doc("key unix-time-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
            "Makes fields expire at a given second."),
    Command::write("hpexpireat", -6, |call, args| expire(call, args, UnixMillis, "hpexpireat"))
        .fast().key(1, UPDATE)
        .doc("key unix-time-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]",
            "Makes fields expire at a given millisecond."),
    Command::write("hpersist", -5, hpersist).fast().key(1, UPDATE)
        .doc(NAMED_FIELDS, "Takes the expiry of fields away."),
    Command::read("httl", -5, |call, args| tell(call, args, Seconds)).fast().key(1, READ)
        .doc(NAMED_FIELDS, "Gives the seconds until fields expire."),
    Command::read("hpttl", -5, |call, args| tell(call, args, Millis)).fast().key(1, READ)
        .doc(NAMED_FIELDS, "Gives the milliseconds until fields expire."),
    Command::read("hexpiretime", -5, |call, args| tell(call, args, UnixSeconds))
        .fast().key(1, READ)
        .doc(NAMED_FIELDS, "Gives the Unix times at which fields expire, in seconds."),
    Command::read("hpexpiretime", -5, |call, args| tell(call, args, UnixMillis))
        .fast().key(1, READ)
        .doc(NAMED_FIELDS, "Gives the Unix times at which fields expire, in milliseconds."),
    Command::write("hgetdel", -5, hgetdel).fast().key(1, TAKE)
        .doc(NAMED_FIELDS, "Gives fields' values and deletes them."),
    Command::write("hgetex", -5, hgetex).fast().key(1, MODIFY)
        .doc("key [EX seconds | PX milliseconds | EXAT unix-time-seconds | \
            PXAT unix-time-milliseconds | PERSIST] FIELDS numfields field [field ...]",
            "Gives fields' values and changes their expiry."),
    Command::write("hsetex", -6, hsetex).fast().grows().key(1, UPDATE)
        .doc("key [NX | XX] [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | \
            PXAT unix-time-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]",
            "Stores fields with an expiry."),
]};
