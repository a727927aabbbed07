//! Random stream commands. IDs are never taken from the clock.

use super::{Family, Template, exact};

pub const FAMILY: Family = Family { pool: "stream", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("XADD <key> <next-id> (<member> <value>)+").often(),
    exact("XADD <key> [NOMKSTREAM] [MAXLEN <0..30>|MINID <id>] (<next-id>|<id>) <member> <value>"),
    exact("XLEN <key>"),
    exact("XRANGE <key> (-|<id>|'('<id>) ('+'|<id>) [COUNT <count>]"),
    exact("XREVRANGE <key> ('+'|<id>) (-|<id>) [COUNT <count>]"),
    exact("XREAD [COUNT <count>] STREAMS <key>{n} (<id>|0|$){n}"),
    exact("XDEL <key> <id>+"),
    exact("XTRIM <key> (MAXLEN [=] <0..30>|MINID <id>)"),
    exact("XGROUP CREATE <key> g<0..1> (0|$|<id>) [MKSTREAM]"),
    exact("XGROUP SETID <key> g<0..1> (0|$|<id>)").rarely(),
    exact("XGROUP DESTROY <key> g<0..1>").rarely(),
    exact("XGROUP (CREATECONSUMER|DELCONSUMER) <key> g<0..1> c<0..2>"),
    exact("XREADGROUP GROUP g<0..1> c<0..2> [COUNT <1..3>] STREAMS <key> >").often(),
    exact("XACK <key> g<0..1> <id>+"),
    exact("XPENDING <key> g<0..1>"),
    exact("XCLAIM <key> g<0..1> c<0..2> 0 <id>+ [JUSTID]"),
    exact("XAUTOCLAIM <key> g<0..1> c<0..2> 0 (0|<id>) [COUNT <1..3>] [JUSTID]"),
];
