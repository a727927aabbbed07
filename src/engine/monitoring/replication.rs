//! This server's place among primaries and replicas, as `INFO` and `HELLO` give it.

use super::info::{Field, Subject};
use crate::engine::Engine;

/// For `HELLO`: `master` or `replica`.
pub fn role(_: &Engine) -> &'static str {
    "master"
}

pub fn section(_: &Subject, field: Field) {
    field("role", &"master");
    field("connected_slaves", &0);
}
