//! SORT and SORT_RO.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family = Family { group: "generic", categories: &[], commands: &[] };
