//! Publishing and subscribing.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family = Family { group: "pubsub", categories: &[], commands: &[] };
