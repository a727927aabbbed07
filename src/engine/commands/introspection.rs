//! COMMAND.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family =
    Family { group: "server", categories: &[Category::Connection], commands: &[] };
