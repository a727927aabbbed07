//! Commands on hashes.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family = Family { group: "hash", categories: &[Category::Hash], commands: &[] };
