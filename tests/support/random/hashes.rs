//! Random hash commands.

use super::{Family, Template, exact, shape, unordered, unordered_pairs, within};

pub const FAMILY: Family = Family { pool: "hash", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("(HSET|HMSET) <key> (<member> <value>)+").often(),
    exact("HSET <key> (m<0..999> <value>){800}").rarely(),
    exact("HSETNX <key> <member> <value>"),
    exact("(HGET|HEXISTS|HSTRLEN) <key> <member>").often(),
    exact("HMGET <key> (<member>|m<0..999>)+"),
    exact("HDEL <key> <member>+"),
    exact("HDEL <key> m<0..999>{800}").rarely(),
    exact("HLEN <key>"),
    exact("HINCRBY <key> <member> <integer>"),
    exact("HINCRBYFLOAT <key> <member> <float>"),
    unordered("(HKEYS|HVALS) <key>"),
    unordered_pairs("HGETALL <key>"),
    unordered_pairs("HSCAN <key> 0 COUNT 100000 [MATCH <pattern>]"),
    unordered("HSCAN <key> 0 COUNT 100000 [MATCH <pattern>] NOVALUES"),
    shape("HRANDFIELD <key> [<count> [WITHVALUES]]"),
    exact("HEXPIRE <key> <seconds> [NX|XX|GT|LT] FIELDS <n> <member>{n}"),
    exact("HPEXPIRE <key> <milliseconds> [NX|XX|GT|LT] FIELDS <n> <member>{n}"),
    exact("HEXPIREAT <key> <unix-seconds> [NX|XX|GT|LT] FIELDS <n> <member>{n}"),
    exact("HPEXPIREAT <key> <unix-milliseconds> [NX|XX|GT|LT] FIELDS <n> <member>{n}"),
    exact("HPEXPIREAT <key> <unix-milliseconds> FIELDS 300 m<0..999>{300}").rarely(),
    exact("(HPERSIST|HGETDEL) <key> FIELDS <n> <member>{n}"),
    within(60.0, "(HTTL|HEXPIRETIME) <key> FIELDS <n> <member>{n}"),
    within(60_000.0, "(HPTTL|HPEXPIRETIME) <key> FIELDS <n> <member>{n}"),
    exact("HGETEX <key> [EX <seconds>|PX <milliseconds>|PERSIST] FIELDS <n> <member>{n}"),
    exact("HGETEX <key> (EXAT <unix-seconds>|PXAT <unix-milliseconds>) FIELDS <n> <member>{n}"),
    exact("HSETEX <key> [FNX|FXX] [EX <seconds>|KEEPTTL] FIELDS <n> (<member> <value>){n}"),
    exact("HSETEX <key> PX <milliseconds> [FNX|FXX] FIELDS <n> (<member> <value>){n}"),
    exact("HSETEX <key> (EXAT <unix-seconds>|PXAT <unix-milliseconds>) FIELDS 1 <member> <value>"),
];
