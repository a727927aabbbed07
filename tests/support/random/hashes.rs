//! Random hash commands.

use super::{Family, Template, exact, shape, unordered, unordered_pairs};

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
];
