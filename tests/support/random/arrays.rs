//! Random array commands.

use super::{Family, Template, exact, shape};

pub const FAMILY: Family = Family { pool: "array", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("ARSET <key> <array-index> <value>+").often(),
    exact("ARSET <key> <0..200> (<value>|<long>){300}").rarely(),
    exact("ARMSET <key> (<array-index> <value>)+"),
    exact("ARSET <key> <0..12> <-999..999>.<0..999999999999>e<-25..25>"),
    exact("ARINSERT <key> <value>+"),
    exact("ARRING <key> (<-1..12>|<100..300>) <value>+").often(),
    exact("ARSEEK <key> <array-index>"),
    exact("ARDEL <key> <array-index>+"),
    exact("ARDELRANGE <key> (<array-index> <array-index>)+"),
    exact("ARGET <key> <array-index>"),
    exact("ARMGET <key> <array-index>+"),
    exact("ARGETRANGE <key> <array-index> <array-index>"),
    exact("ARSCAN <key> <array-index> <array-index> [LIMIT <count>]"),
    exact("ARLASTITEMS <key> <count> [REV]").often(),
    exact("(ARCOUNT|ARLEN|ARNEXT) <key>"),
    shape("ARINFO <key> [FULL]"),
    exact("AROP <key> <array-index> <array-index> (SUM|MIN|MAX|AND|OR|XOR|USED|MATCH <value>)")
        .often(),
    exact(
        "ARGREP <key> (-|'+'|<array-index>) (-|'+'|<array-index>) \
         ((EXACT <value>|MATCH <member>|GLOB ?<pattern>|RE <expression>)+ \
         & [AND|OR] & [LIMIT <count>] & [WITHVALUES] & [NOCASE])",
    )
    .often(),
];
