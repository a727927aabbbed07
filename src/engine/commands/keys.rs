//! Commands on keys of any kind.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family =
    Family { group: "generic", categories: &[Category::Keyspace], commands: &[] };
