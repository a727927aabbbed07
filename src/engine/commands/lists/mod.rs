//! Commands on lists.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family = Family { group: "list", categories: &[Category::List], commands: &[] };
