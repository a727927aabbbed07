//! CLIENT.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family =
    Family { group: "connection", categories: &[Category::Connection], commands: &[] };
