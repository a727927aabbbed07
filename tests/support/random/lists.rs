//! Random list commands.

use super::{Family, Template, exact};

pub const FAMILY: Family = Family { pool: "list", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("(LPUSH|RPUSH) <key> <member>+").often(),
    exact("(LPUSH|RPUSH) <key> (<member>|<long>|m<0..999>){400}").rarely(),
    exact("(LPUSHX|RPUSHX) <key> <member>+"),
    exact("(LPOP|RPOP) <key> [<count>]"),
    exact("LMPOP <n> <key>{n} (LEFT|RIGHT) [COUNT <count>]"),
    exact("LLEN <key>"),
    exact("LRANGE <key> <index> <index>"),
    exact("LINDEX <key> <index>"),
    // Redis cuts this index to 32 bits, and so overwrites an element where it should refuse.
    exact("LSET <key> (<-4..4>|<-200..200>) <member>"),
    exact("(LPUSH|RPUSH) <key> <long>{40}").rarely(),
    exact("LINSERT <key> (BEFORE|AFTER) <member> <member>"),
    exact("LREM <key> <index> <member>"),
    exact("LTRIM <key> (<0..2> <-3..-1>|<0..2> <-3..-1>|<index> <index>)"),
    exact("LPOS <key> <member> ([RANK <index>] & [COUNT <count>] & [MAXLEN <count>])"),
    exact("LMOVE <key> <key> (LEFT|RIGHT) (LEFT|RIGHT)"),
    exact("RPOPLPUSH <key> <key>"),
];
