//! Random commands on keys and databases, with expiry, SORT and SCAN.

use super::{CLOCK_SLACK, Family, Template, exact, shape, unordered, within};

pub const FAMILY: Family = Family { pool: "any", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("SET <key:string> (<integer>|<value>)").often(),
    exact("RPUSH <key:list> (<0..5>+|<float>+|<member>)").often(),
    exact("HSET <key:hash> a <integer>").often(),
    exact("SADD <key:set> <0..9>+").often(),
    exact("ZADD <key:zset> (<score> <0..9>)+").often(),
    exact("RPUSH <key:list> <0..999>{300}").rarely(),
    exact("SADD <key:set> <0..9999>{600}").rarely(),
    exact("(DEL|UNLINK) <key> [<key>]"),
    exact("(EXISTS|TOUCH) <key>+"),
    exact("TYPE <key>"),
    exact("(RENAME|RENAMENX) <key> <key>"),
    exact("COPY <key> <key> ([DB (0|1|16)] & [REPLACE])"),
    exact("MOVE <key> (0|1|1|16)"),
    exact("SELECT (0|0|0|0|1|16|-1)"),
    exact("SWAPDB (0|1|2) (0|1|16)").rarely(),
    exact("(FLUSHDB|FLUSHALL) [SYNC|ASYNC]").rarely(),
    exact("DBSIZE"),
    shape("RANDOMKEY"),
    shape("DUMP <key>"),
    shape("OBJECT (ENCODING|REFCOUNT|IDLETIME|FREQ) <key>"),
    unordered("KEYS <pattern>"),
    unordered("SCAN 0 (COUNT 100000 & [MATCH <pattern>] & [TYPE (string|list|hash|set|zset)])"),
    exact("EXPIRE <key> <seconds> ([NX|XX|GT|LT] & [XX|GT])"),
    exact("PEXPIRE <key> <milliseconds> [NX|XX|GT|LT]"),
    exact("EXPIREAT <key> <unix-seconds> [NX|XX|GT|LT]"),
    exact("PEXPIREAT <key> <unix-milliseconds> [NX|XX|GT|LT]"),
    exact("PERSIST <key>"),
    within(CLOCK_SLACK.as_secs_f64(), "(TTL|EXPIRETIME) <key>"),
    within(CLOCK_SLACK.as_millis() as f64, "(PTTL|PEXPIRETIME) <key>"),
    // Redis 8.8 refuses an empty weight, which is zero here and in Valkey. So what is sorted by
    // number has keys of its own, which hold none.
    exact("RPUSH numbers:0 (<0..5>+|<-9..9>.<0..9>+|0x<0..9>|1e-7|-inf)"),
    exact("(SADD numbers:1|ZADD numbers:2 <score>) <0..9>"),
    exact("(SET weight:<0..9>|HSET row:<0..9> a) (<-5..5>|<-5..5>.5)"),
    exact("(RPUSH numbers:0 <letter>|DEL numbers:<0..2>|DEL numbers:<0..2>)").rarely(),
    exact("(SORT|SORT_RO) numbers:<0..2> ([LIMIT <count> <count>] & [ASC|DESC] & [ALPHA])"),
    exact("SORT numbers:<0..2> ([DESC] & [GET (#|string:*)] & STORE <key:list>)"),
    exact("(SORT|SORT_RO) (<key:list>|<key:set>|<key>) (ALPHA & [LIMIT <count>{2}] & [ASC|DESC])")
        .without_mistakes(),
    exact("SORT (<key:list>|<key:zset>) (ALPHA & [DESC] & [GET (#|string:*)] & STORE <key:list>)")
        .without_mistakes(),
    exact("SORT <key:list> (ALPHA & [LIMIT <index>{2}] & (GET (#|nothing|string:*|hash:*->a))+)")
        .without_mistakes(),
    // Redis leaves the order open for ties under BY with ALPHA, and for a set that is not sorted.
    exact("SORT (<key:list>|<key:set>) (BY (weight:*|row:*->a) & [DESC] & [(GET (#|row:*->a))+])")
        .without_mistakes(),
    exact("SORT <key> (BY nosort & [LIMIT <count> <count>] & [DESC] & STORE <key:list>)"),
    unordered("SORT_RO <key> (BY nosort & [GET string:*])"),
];
