//! Random set commands.

use super::{Family, Template, exact, shape, unordered};

pub const FAMILY: Family = Family { pool: "set", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("SADD <key> (<member>+|<integer>+)").often(),
    exact("SADD <key> (m<0..999>{300}|<0..1999>{700})").rarely(),
    exact("SREM <key> <member>+"),
    exact("SREM <key> (m<0..999>|<0..1999>){800}").rarely(),
    exact("SCARD <key>"),
    exact("SISMEMBER <key> <member>"),
    exact("SMISMEMBER <key> (<member>|<0..1999>)+"),
    exact("SMOVE <key> <key> <member>"),
    unordered("SMEMBERS <key>"),
    unordered("(SINTER|SUNION|SDIFF) <key>+").often(),
    exact("(SINTERSTORE|SUNIONSTORE|SDIFFSTORE) <key> <key>{n}"),
    exact("SINTERCARD <n> <key>{n} [LIMIT <count>]"),
    unordered("SSCAN <key> 0 (COUNT 100000 & [MATCH <pattern>])"),
    shape("SRANDMEMBER <key> [<count>]"),
    shape("SPOP <key> [<count>]").realigned_by(&["SCARD", "DEL"]),
];
