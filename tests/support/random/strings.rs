//! Random string commands.

use super::{Family, Template, exact};

pub const FAMILY: Family = Family { pool: "string", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("SET <key> <value>").often(),
    exact(
        "SET <key> <value> ([NX|XX] & [GET] & [KEEPTTL|EX <seconds>|PX <milliseconds>|
         EXAT <unix-seconds>|PXAT <unix-milliseconds>])",
    )
    .often(),
    exact(
        "SET <key> <value> (NX|XX|GET|KEEPTTL|EX <seconds>|PXAT <unix-milliseconds>|
         (IFEQ|IFNE) <letter>)+",
    ),
    // Few values, so that comparisons often hold. The digests are those of `a` and `b`.
    exact("SET <key> (a|b)").often(),
    exact(
        "SET <key> (a|b) ((IFEQ|IFNE) (a|b|<value>) & [GET] &
         [KEEPTTL|EX <seconds>|PXAT <unix-milliseconds>])",
    ),
    // With GET and a digest of the wrong length, Redis replies twice.
    exact(
        "SET <key> (a|b) ((IFDEQ|IFDNE) (e6c632b61e964e1f|'575A0B1C44D8843F') & [GET] &
         [KEEPTTL|PX <milliseconds>] & [NX|XX])",
    )
    .without_mistakes(),
    exact("SET <key> <value> (IFDEQ|IFDNE) (<value>|no-digest-at-all)"),
    exact("DELEX <key> [(IFEQ|IFNE) (a|b|<value>)]"),
    exact("DELEX <key> (IFDEQ|IFDNE) (e6c632b61e964e1f|'575A0B1C44D8843F'|<value>)"),
    exact("DELIFEQ <key> (a|b|<value>)").of_valkey(),
    exact("DIGEST <key>"),
    exact("SETNX <key> <value>"),
    exact("SETEX <key> <seconds> <value>"),
    exact("PSETEX <key> <milliseconds> <value>"),
    exact("(MSET|MSETNX) (<key> <value>)+"),
    // A time that has passed would leave keys that DBSIZE counts for a while.
    exact(
        "MSETEX <n> (<key> <value>){n} ([NX|XX] & [KEEPTTL|EX <seconds>|PX <milliseconds>|
         EXAT (0|4102444800)|PXAT (-1|4102444800250)])",
    ),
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
    exact("SET <key> (<integer>|<float>)").often(),
    exact(
        "INCREX <key> ([BYINT <integer>] & [LBOUND <integer>] & [UBOUND <integer>] & [SATURATE] &
         [PERSIST|EX <seconds> [ENX]|(PXAT <unix-milliseconds> & [ENX])])",
    )
    .often(),
    exact(
        "INCREX <key> (BYFLOAT <float> & [LBOUND <float>] & [UBOUND <float>] & [SATURATE] &
         [PERSIST|(PX <milliseconds>|EXAT <unix-seconds>) [ENX]])",
    )
    .often(),
    exact(
        "INCREX <key> (BYINT <value>|BYFLOAT <value>|(LBOUND|UBOUND) <value>|SATURATE|PERSIST|ENX|
         EX <seconds>)+",
    ),
    exact("APPEND <key> <0..999999999999><letter><0..999999999999><letter><0..999999999999>"),
    exact("LCS <key> <key> [LEN]"),
    exact("LCS <key> <key> (IDX & [MINMATCHLEN <-1..3>] & [WITHMATCHLEN])"),
];
