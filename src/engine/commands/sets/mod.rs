//! Commands on sets.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family = Family { group: "set", categories: &[Category::Set], commands: &[] };
