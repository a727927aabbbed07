//! What a server without clustering or modules says to their commands.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family = Family { group: "cluster", categories: &[], commands: &[] };
