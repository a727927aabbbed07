//! Random writes whose result Redis leaves open, on data that is rich in ties. Two servers need not
//! agree on them, so they are not in `ALL`, but a replica must end with what its primary chose.
//! Results go to many keys, so that few are overwritten before they are compared.

use super::{Family, Template, shape};

pub const FAMILY: Family = Family { pool: "any", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    shape("RPUSH ids:<0..1> <0..9>+"),
    shape("SADD ids:2 <0..9>+"),
    shape("SADD ids:3 (<0..9>|<letter>)+"),
    shape("ZADD ids:4 (<0..1> <0..9>)+"),
    shape("SET weight:<0..9> (1|1|2|1.0|01|1e0|-0|0|1e999|1e-310|0x1|a|A)").often(),
    shape("HSET row:<0..9> f (1|1|2|2.5)"),
    shape("SPOP ids:<2..3> [<0..2>]"),
    shape(
        "SORT ids:<0..4> [BY (weight:*|row:*->f|missing:*|nosort)] [LIMIT <-1..4> <-1..6>]
         [GET (#|weight:*|row:*->f)] [DESC] [ALPHA] STORE out:<0..999>",
    )
    .often(),
    shape("SORT ids:<0..4> BY (weight:*|row:*->f) ALPHA [DESC] [LIMIT 1 3] STORE out:<0..999>"),
    // Sets of one size, with scores whose sum depends on the order.
    shape("ZADD sum:<0..3> (0.1|0.2|0.3|1e16|-1e16|1|3|inf|0x1p-3) <letter>").often(),
    shape("ZADD whole:<0..3> <-9..9> <letter>"),
    shape(
        "(ZUNIONSTORE|ZINTERSTORE) out:<0..999> 4 (sum:<0..3>{4}|whole:<0..3>{4})
         [WEIGHTS (1|3|0.1|0|inf|0x2){4}] [AGGREGATE (SUM|MIN|MAX|COUNT)]",
    )
    .often(),
    // Names among unequal scores, in either of Redis's encodings.
    shape("ZADD names:<0..1> (<0..3> <letter><0..9>){8}").often(),
    shape("ZADD names:1 (<0..3> <letter><0..999>){200}"),
    shape("ZREMRANGEBYLEX names:<0..1> '['<letter> '('<letter>"),
    shape(
        "ZRANGESTORE out:<0..999> names:<0..1> (<lex-bound>{2} BYLEX|<0..3>{2} BYSCORE) [REV]
         [LIMIT <-2..3> <-1..5>]",
    ),
    // Places that coincide, that mirror each other, and that lie on the edges of the map.
    shape("GEOADD spots:0 ((-1|0|1|0x1) (-1|0|1) m<0..40>)+"),
    shape("GEOADD spots:1 ((-180|-179.5|179.5|180|0) (-85|0|84.5|85) m<0..40>)+"),
    shape(
        "GEOSEARCHSTORE out:<0..999> spots:<0..1> FROMLONLAT (0|1|180|-179) (0|1|85)
         (BYRADIUS (120|200|9000)|BYBOX (250|9000){2}) km [ASC|DESC] [COUNT <1..9> [ANY]] [STOREDIST]",
    )
    .often(),
    shape(
        "GEOSEARCHSTORE out:<0..999> spots:<0..1> BYPOLYGON 4 ((-180|-2|0|1|180) (-85|-1|2|85)){4}
         [ASC|DESC] [COUNT <1..9> [ANY]] [STOREDIST]",
    ),
    shape(
        "(GEORADIUS spots:<0..1> (0|180) (0|85)|GEORADIUSBYMEMBER spots:<0..1> m<0..40>)
         (200|9000) km [COUNT <1..9> [ANY]] [DESC] (STORE|STOREDIST) out:<0..999>",
    ),
    // Only the primary gets the setting, so its chunks end elsewhere than the replica's nodes.
    shape("CONFIG SET stream-node-max-entries <1..6>").without_mistakes(),
    shape("XADD events:<0..1> [MAXLEN ~ <5..30> [LIMIT <0..9>]] * f <value>").often(),
    shape("XTRIM events:<0..1> MAXLEN ~ <0..30> [LIMIT <0..9>] [DELREF]"),
    shape("XGROUP CREATE events:<0..1> g<0..1> 0 MKSTREAM"),
    shape("XGROUP SETID events:<0..1> g<0..1> 0 ENTRIESREAD <0..999>"),
    shape("XREADGROUP GROUP g<0..1> c<0..2> COUNT <1..9> [NOACK] STREAMS events:<0..1> (>|>|0)"),
    shape("XAUTOCLAIM events:<0..1> g<0..1> c<0..2> <0..1> 0 COUNT <1..3> [JUSTID]"),
];
