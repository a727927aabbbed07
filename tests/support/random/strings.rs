//! Random string commands.

use super::{Family, Template, exact};

pub const FAMILY: Family = Family { pool: "string", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("SET <key> <value>").often(),
    exact("SET <key> <value> [NX|XX] [GET] [KEEPTTL|EX <seconds>|PX <milliseconds>]"),
    exact("SET <key> <value> (EXAT <unix-seconds>|PXAT <unix-milliseconds>) [GET] [NX|XX]"),
    exact("SET <key> <value> (NX|XX|GET|KEEPTTL|EX <seconds>|PXAT <unix-milliseconds>)+"),
    exact("SETNX <key> <value>"),
    exact("DELIFEQ <key> <value>").of_valkey(),
    exact("SETEX <key> <seconds> <value>"),
    exact("PSETEX <key> <milliseconds> <value>"),
    exact("(MSET|MSETNX) (<key> <value>)+"),
    exact("GET <key>").often(),
    exact("MGET <key:any>+"),
    exact("GETSET <key> <value>"),
    exact("GETDEL <key>"),
    exact("GETEX <key> [PERSIST|EX <seconds>|PX <milliseconds>]"),
    exact("GETEX <key> (EXAT <unix-seconds>|PXAT <unix-milliseconds>)"),
    exact("APPEND <key> <value>"),
    exact("STRLEN <key>"),
    exact("(GETRANGE|SUBSTR) <key> <index> <index>"),
    exact("SETRANGE <key> (<0..8>|<-1..300>) <value>"),
    exact("SETRANGE <key> 536870912 <letter>").rarely(),
    exact("(INCR|DECR) <key>"),
    exact("(INCRBY|DECRBY) <key> <integer>"),
    exact("INCRBYFLOAT <key> <float>"),
    exact("INCRBYFLOAT <key> (<-999..999>.<0..999999999999>e<-25..25>|0x<1..999>p<-70..70>)"),
    exact("APPEND <key> <0..999999999999><letter><0..999999999999><letter><0..999999999999>"),
    exact("LCS <key> <key> [LEN]"),
    exact("LCS <key> <key> IDX [MINMATCHLEN <-1..3>] [WITHMATCHLEN]"),
];
