//! Commands on sorted sets of places.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family = Family { group: "geo", categories: &[Category::Geo], commands: &[] };
