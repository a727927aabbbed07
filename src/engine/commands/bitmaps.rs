//! Commands on the bits of a string.

use crate::engine::commands::prelude::*;

pub const FAMILY: Family =
    Family { group: "bitmap", categories: &[Category::Bitmap], commands: &[] };
