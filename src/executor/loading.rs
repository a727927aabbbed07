//! How far the load at the start is, and what it found.

use crate::clock::Micros;

#[derive(Default)]
pub struct Loading {
    /// When it began, while it is under way.
    pub since: Option<Micros>,
    pub is_over: bool,
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    pub keys_loaded: usize,
    pub keys_expired: usize,
}
