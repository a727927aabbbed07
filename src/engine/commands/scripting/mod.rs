//! Scripts and functions.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family =
    Family { group: "scripting", categories: &[Category::Scripting], commands: &[] };
