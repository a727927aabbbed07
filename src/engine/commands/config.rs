//! CONFIG.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family = Family { group: "server", categories: &[], commands: &[] };
