//! Random bit commands.

use super::{Family, Template, exact};

pub const FAMILY: Family = Family { pool: "bitmap", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("SETBIT <key> (<0..40>|<-1..2000>) (0|1|1|<-1..2>)").often(),
    exact("SET <key> <value>"),
    exact("GET <key>"),
    exact("GETBIT <key> (<0..40>|<integer>)"),
    // A mistake could leave a start with no end, which only Valkey takes.
    exact("BITCOUNT <key> [<index> <index> [BYTE|BIT]]").without_mistakes(),
    exact("BITCOUNT <key> <index> <index> (BYTE|BIT)"),
    exact("BITCOUNT <key:string> <index>").of_valkey().without_mistakes(),
    exact("BITPOS <key> (0|1) [<index> [<index> [BYTE|BIT]]]"),
    exact("BITOP (AND|OR|XOR|DIFF|DIFF1|ANDOR|ONE) <key> <key>+"),
    exact("BITOP NOT <key> <key>"),
    exact("BITFIELD <key> OVERFLOW (WRAP|SAT|FAIL) ((SET|INCRBY) (i64|i63|u63) <0..9> <integer>)+"),
    exact("BITFIELD <key> (GET (i<1..64>|u<1..64>) (<0..100>|#<0..4>))+"),
    exact(
        "BITFIELD <key> ([OVERFLOW (WRAP|SAT|FAIL)] SET (i<1..64>|u<1..63>) <0..100> <integer>)+",
    ),
    exact(
        "BITFIELD <key> ([OVERFLOW (WRAP|SAT|FAIL)] INCRBY (i<1..9>|u<1..9>) #<0..4> <integer>)+",
    ),
    exact("BITFIELD_RO <key> (GET (i<1..64>|u<1..63>) <0..100>)+"),
];
