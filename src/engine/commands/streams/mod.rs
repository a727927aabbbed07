//! Commands on streams.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family =
    Family { group: "stream", categories: &[Category::Stream], commands: &[] };
