//! DUMP and RESTORE.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family =
    Family { group: "generic", categories: &[Category::Keyspace], commands: &[] };
