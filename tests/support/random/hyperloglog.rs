//! Random HyperLogLog commands.

use super::{Family, Template, exact};

pub const FAMILY: Family = Family { pool: "hll", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("PFADD <key> [<member>+]"),
    exact("PFADD <key> m<0..99999>+").often(),
    exact("PFADD <key> an-element-of-several-words-<0..99999>+"),
    exact("PFADD <key> m<0..99999>{1000}").rarely(),
    // Redis stores the count of a single key in its header, and amberkv does not. With a second
    // key it stores nothing, so that the strings can be compared byte for byte.
    exact("PFCOUNT <key>").without_mistakes().realigned_by(&["DEL"]),
    exact("PFCOUNT <key> (missing|<key>+)").without_mistakes().often(),
    exact("PFMERGE <key> [<key>+]"),
    exact("GET <key>"),
];
