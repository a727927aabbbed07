//! Random stream commands. IDs are never taken from the clock.
//!
//! The keys `future:N` are in no pool, and their IDs lie far ahead. So `*` gives the same ID on
//! every server, no iid expires, and no copy of a key reorders deliveries of one millisecond.

use super::{Family, Template, exact, within};

pub const FAMILY: Family = Family { pool: "stream", templates: TEMPLATES };

/// How far apart two servers' idle times may be.
const SLACK: f64 = super::CLOCK_SLACK.as_millis() as f64;

const TEMPLATES: &[Template] = &[
    // Small chunks, so that short streams have several.
    exact("CONFIG SET stream-node-max-bytes 0 stream-node-max-entries <1..6>").without_mistakes(),
    exact("XADD <key> <next-id> (<member> <value>)+").often(),
    exact("XADD <key> <next-id> a <value> b <value>").often(),
    exact(
        "XADD <key> ([NOMKSTREAM] & [KEEPREF|DELREF|ACKED] & [MAXLEN [=] <0..30>|MINID <id>]) \
         (<next-id>|<id>) <member> <value>",
    ),
    exact("XADD <key> ((MAXLEN ~ <0..30>|MINID ~ <id>) & [LIMIT <count>]) <next-id> a <value>"),
    exact("XTRIM <key> ((MAXLEN [=] <-1..30>|MINID <id>) & [KEEPREF|DELREF|ACKED])"),
    exact("XTRIM <key> ((MAXLEN ~ <0..30>|MINID ~ <id>) & [LIMIT <count>])"),
    exact("XTRIM <key> [MAXLEN 20] [MINID 1] [LIMIT <0..1>] [ACKED]").rarely(),
    exact("XSETID <key> <id> ([ENTRIESADDED <-1..60>] & [MAXDELETEDID <id>])"),
    exact("XDEL <key> <id>+"),
    exact("XDELEX <key> ([KEEPREF|DELREF|ACKED] & IDS <n> <id>{n})"),
    exact("XLEN <key>"),
    exact("XRANGE <key> (-|<id>|'('<id>) ('+'|<id>|'('<id>) [COUNT <count>]"),
    exact("XREVRANGE <key> ('+'|<id>|'('<id>) (-|<id>|'('<id>) [COUNT <count>]"),
    exact("XREAD [COUNT <count>] STREAMS <key>{n} (<id>|0|$|'+'){n}"),
    exact("XREAD [GROUP g0 c0|NOACK] STREAMS <key> (>|-|0)").rarely(),
    exact("XGROUP CREATE <key> g<0..1> (0|$|<id>) ([MKSTREAM] & [ENTRIESREAD <-2..20>])").often(),
    exact("XGROUP SETID <key> g<0..1> (0|-|$|<id>) [ENTRIESREAD <-2..20>]"),
    exact("XGROUP DESTROY <key> g<0..1>").rarely(),
    exact("XGROUP (CREATECONSUMER|DELCONSUMER) <key> g<0..1> c<0..4>"),
    exact("XREADGROUP GROUP g<0..1> c<0..2> [COUNT <1..3>] STREAMS <key> >").often(),
    exact(
        "XREADGROUP GROUP g<0..1> c<0..4> ([COUNT <count>] & [NOACK] & [CLAIM 99999999999999]) \
         STREAMS <key>{n} (>|0|<id>){n}",
    )
    .often(),
    exact("XREADGROUP GROUP g0 c0 STREAMS <key> ($|'+')").rarely(),
    exact("XACK <key> g<0..1> <id>+"),
    exact("XACKDEL <key> g<0..1> ([KEEPREF|DELREF|ACKED] & IDS <n> <id>{n})"),
    // An entry is either fresh or has been idle for far longer than any threshold here.
    exact(
        "XCLAIM <key> g<0..1> c<0..4> (0|0|-1|10000000) <id>+ ([IDLE 900000000|TIME <-1..9>] \
         & [RETRYCOUNT <-1..5>] & [FORCE] & [JUSTID] & [LASTID <id>])",
    )
    .often(),
    exact(
        "XAUTOCLAIM <key> g<0..1> c<0..4> (0|10000000) (-|<id>|'('<id>) \
         ([COUNT <0..3>] & [JUSTID])",
    ),
    exact("XNACK <key> g<0..1> (SILENT|FAIL|FATAL) (IDS <n> <id>{n} & [RETRYCOUNT <-1..5>] & [FORCE])")
        .often(),
    exact("XCFGSET <key> ([IDMP-DURATION (<0..2>|100|86401)] & [IDMP-MAXSIZE (<0..2>|100|10001)])"),
    exact("XPENDING <key> g<0..1>"),
    within(
        SLACK,
        "XPENDING <key> g<0..1> [IDLE 10000000] (-|<id>) ('+'|'('<id>) <count> [c<0..2>]",
    ),
    exact("XINFO GROUPS <key>").often(),
    within(SLACK, "XINFO CONSUMERS <key> g<0..1>"),
    within(SLACK, "XINFO STREAM <key> [FULL [COUNT <count>]]"),
    exact("XADD future:<0..1> 99999999999999-* a <value>"),
    exact("DEL future:<0..1>").rarely(),
    exact(
        "XADD future:<0..1> (NOMKSTREAM & (IDMP p<0..2> <member>|IDMPAUTO p<0..2>) & \
         [MAXLEN <0..30>] & [DELREF]) * (<letter> <0..1>){n}",
    )
    .often(),
    exact("XADD <key> (IDMP <member> <member>|IDMPAUTO <member>)+ <id> a <value>").rarely(),
    exact("XIDMPRECORD future:<0..1> p<0..2> <member> 99999999999999-<0..30>"),
    exact("XCFGSET future:<0..1> ([IDMP-DURATION <99..100>] & [IDMP-MAXSIZE <2..4>])").rarely(),
    exact("XGROUP CREATE future:<0..1> g 0"),
    exact("XNACK future:<0..1> g (SILENT|FAIL) (IDS <n> (99999999999999-<0..30>){n} & [FORCE])"),
    exact("XCLAIM future:<0..1> g c<0..2> 0 (99999999999999-<0..30>)+ [TIME <0..2>] JUSTID"),
    exact("XDEL future:<0..1> 99999999999999-<0..30>"),
    within(
        SLACK,
        "XREADGROUP GROUP g c<0..2> (CLAIM (0|10000000) & [COUNT <1..4>] & [NOACK]) \
         STREAMS future:<0..1> (>|>|>|0)",
    )
    .often(),
    within(SLACK, "XINFO STREAM future:<0..1> [FULL]"),
];
