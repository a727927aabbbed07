//! Random HyperLogLog commands.

use super::{Family, Template, exact};

pub const FAMILY: Family = Family { pool: "hll", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("PFADD <key> [<member>+]"),
    exact("PFADD <key> m<0..99999>+").often(),
    exact("PFADD <key> an-element-of-several-words-<0..99999>+"),
    exact("PFADD <key> m<0..99999>{1000}").rarely(),
    exact("PFCOUNT <key>").without_mistakes(),
    exact("PFCOUNT <key> (missing|<key>+)").without_mistakes().often(),
    exact("PFMERGE <key> [<key>+]"),
    exact("GET <key>"),
    exact("PFDEBUG (ENCODING|DECODE|unknown) <key>"),
    exact("PFDEBUG (TODENSE|GETREG) <key>").rarely(),
];
