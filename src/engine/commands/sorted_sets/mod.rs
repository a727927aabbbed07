//! Commands on sorted sets.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family =
    Family { group: "sorted-set", categories: &[Category::SortedSet], commands: &[] };
