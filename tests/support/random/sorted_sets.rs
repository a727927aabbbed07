//! Random sorted-set commands.

use super::{Family, Template, exact, shape, unordered, unordered_pairs};

pub const FAMILY: Family = Family { pool: "zset", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("ZADD <key> (<score> <member>)+").often(),
    exact("ZADD <key> ([NX|XX] & [GT|LT] & [CH]) (<score> <member>)+").often(),
    exact("ZADD <key> ([NX|XX] & [GT|LT] & [CH] & INCR) <score> <member>"),
    exact("ZADD <key> (<-50..50> m<0..999>){400}").rarely(),
    exact("ZINCRBY <key> <score> <member>"),
    // The digits of awkward scores.
    exact("ZINCRBY digits:0 <1..999999999>.<0..999999999>e<-30..30> m<0..99999>"),
    exact("ZREM <key> (<member>|m<0..999>)+"),
    exact("ZCARD <key>"),
    exact("ZSCORE <key> <member>"),
    exact("ZMSCORE <key> <member>+"),
    exact("(ZRANK|ZREVRANK) <key> (<member>|m<0..999>) [WITHSCORE]"),
    exact("ZCOUNT <key> <score-bound> <score-bound>"),
    exact("ZRANGE <key> <index> <index> ([REV] & [WITHSCORES])"),
    exact("ZREVRANGE <key> <index> <index> [WITHSCORES]"),
    // Redis may read a negative offset differently in each encoding, so none is drawn.
    exact(
        "ZRANGE <key> <score-bound>{2}
         (BYSCORE & [REV] & [LIMIT <0..4> <count>] & [WITHSCORES])",
    ),
    exact(
        "(ZRANGEBYSCORE|ZREVRANGEBYSCORE) <key> <score-bound>{2}
         ([WITHSCORES] & [LIMIT <0..4> <count>])",
    ),
    exact(
        "ZRANGESTORE <key> <key>
         (<index>{2} [REV]|<score-bound>{2} (BYSCORE & [LIMIT <0..4> <count>] & [REV]))",
    ),
    exact("ZREMRANGEBYRANK <key> <index> <index>"),
    exact("ZREMRANGEBYSCORE <key> <score-bound> <score-bound>"),
    exact("(ZCOUNT|ZREMRANGEBYSCORE) <key> (0x<0..2>|'(0x1p-1'|' 1') (0x<0..3>|<score-bound>)"),
    exact("(ZPOPMIN|ZPOPMAX) <key> [<count>]"),
    exact("ZMPOP <n> <key>{n} (MIN|MAX) [COUNT <count>]"),
    exact(
        "(ZUNION|ZINTER) <n> (<key>|<key>|<key:set>){n}
         ([WEIGHTS (1|2|0.5){n}] & [AGGREGATE (SUM|MIN|MAX|COUNT)] & [WITHSCORES])",
    ),
    exact(
        "(ZUNIONSTORE|ZINTERSTORE) <key> <n> (<key>|<key>|<key:set>){n}
         ([WEIGHTS (1|2|0.5){n}] & [AGGREGATE (SUM|MIN|MAX|COUNT)])",
    ),
    exact("ZDIFF <n> (<key>|<key:set>){n} [WITHSCORES]"),
    exact("ZDIFFSTORE <key> <n> <key>{n}"),
    exact("ZINTERCARD <n> <key>{n} [LIMIT <count>]"),
    shape("ZRANDMEMBER <key> [<count> [WITHSCORES]]"),
    // ZSCAN spells a score differently in each of Redis's encodings.
    shape("ZSCAN <key> 0 (COUNT 100000 & [MATCH <pattern>])"),
    unordered("ZSCAN <key> 0 (COUNT 100000 & [MATCH <pattern>] & NOSCORES)")
        .of_valkey()
        .without_mistakes(),
    // Ranges by name are defined only where all scores are equal, so they have keys of their own.
    unordered_pairs("ZSCAN lex:<0..1> 0 (COUNT 100000 & [MATCH <pattern>])"),
    exact("ZADD lex:<0..1> (0 <member>)+").often(),
    exact("ZADD lex:1 (0 <letter><0..999>){300}").rarely(),
    exact("(ZLEXCOUNT|ZREMRANGEBYLEX) lex:<0..1> <lex-bound> <lex-bound>"),
    exact("(ZRANGEBYLEX|ZREVRANGEBYLEX) lex:<0..1> <lex-bound>{2} [LIMIT <0..4> <count>]"),
    exact("ZRANGE lex:<0..1> <lex-bound>{2} (BYLEX & [REV] & [LIMIT <0..4> <count>])"),
    exact("ZRANGESTORE <key> lex:<0..1> <lex-bound>{2} (BYLEX & [REV])").without_mistakes(),
];
