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
    unordered_pairs("HSCAN <key> 0 (COUNT 100000 & [MATCH <pattern>])"),
    unordered("HSCAN <key> 0 (COUNT 100000 & [MATCH <pattern>] & NOVALUES)"),
    shape("HRANDFIELD <key> [<count> [WITHVALUES]]"),
    exact(
        "(HEXPIRE <key> <seconds>|HPEXPIRE <key> <milliseconds>|HEXPIREAT <key> <unix-seconds>|
         HPEXPIREAT <key> <unix-milliseconds>) ([NX|XX|GT|LT] & FIELDS <n> <member>{n})",
    )
    .often(),
    exact("HEXPIRE <key> <seconds> (NX|GT|LT|FIELDS|FIELDS <n> <member>{n}|FIELDS <-1..3> a)+"),
    exact("HEXPIREAT <key> <4102444800..4102444809> (XX & (GT|LT)) FIELDS <n> <member>{n}")
        .of_valkey()
        .without_mistakes(),
    exact("HPEXPIREAT <key> <unix-milliseconds> FIELDS 300 m<0..999>{300}").rarely(),
    exact("(HPERSIST|HGETDEL) <key> FIELDS <n> <member>{n}"),
    within(60.0, "(HTTL|HEXPIRETIME) <key> FIELDS <n> <member>{n}"),
    within(60_000.0, "(HPTTL|HPEXPIRETIME) <key> FIELDS <n> <member>{n}"),
    exact(
        "HGETEX <key> (FIELDS <n> <member>{n} & [PERSIST|EX <seconds>|PX <milliseconds>|
         EXAT <unix-seconds>|PXAT <unix-milliseconds>])",
    )
    .often(),
    exact("HGETEX <key> (PERSIST|EX <seconds>|FIELDS|FIELDS <n> <member>{n}|FIELDS <-1..0> a)+"),
    exact(
        "HSETEX <key> (FIELDS <n> (<member> <value>){n} & [FNX|FXX] & [KEEPTTL|EX <seconds>|
         PX <milliseconds>|EXAT <unix-seconds>|PXAT <unix-milliseconds>])",
    )
    .often(),
    exact("HSETEX <key> (FNX|FXX|KEEPTTL|EX <seconds>|FIELDS|FIELDS 1 a <value>|FIELDS 0 a)+"),
    exact(
        "HSETEX <key> ((NX|XX) & [FNX|FXX] & [KEEPTTL|EXAT <4102444800..4102444809>])
         FIELDS <n> (<member> <value>){n}",
    )
    .of_valkey()
    .without_mistakes(),
];
