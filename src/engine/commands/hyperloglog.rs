//! Commands on HyperLogLogs.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family =
    Family { group: "hyperloglog", categories: &[Category::HyperLogLog], commands: &[] };
