//! The most memory that the system will give this process, and who may take what is left of it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{memory, reserve};
use crate::resp::client_memory;

/// An eighth of the ceiling, up to this, is kept from the data, so that the server can go on
/// reading, deleting and saving.
const MAX_MARGIN: usize = 512 * 1024 * 1024;

static CEILING: AtomicUsize = AtomicUsize::new(usize::MAX);

/// Call every second or so, from one thread.
pub fn set(bytes: usize) {
    reserve::refill();
    CEILING.store(bytes, Relaxed);
}

/// `usize::MAX` until it has been set.
pub fn get() -> usize {
    CEILING.load(Relaxed).min(reserve::refused_at())
}

fn margin(ceiling: usize) -> usize {
    MAX_MARGIN.min(ceiling / 8)
}

/// Whether the data may grow by this much.
#[inline(always)]
pub fn can_spare(bytes: usize) -> bool {
    let (ceiling, total) = (get(), memory::used().saturating_add(bytes));
    let for_data = ceiling - margin(ceiling);
    let fits =
        total <= for_data || total <= ceiling && total.saturating_sub(client_memory()) <= for_data;
    // The reserve could not cover so large an allocation.
    fits && (bytes <= reserve::PIECE_BYTES || reserve::can_map(bytes))
}

/// The most that `client_memory` may reach beside the data that there is now.
pub fn for_clients() -> usize {
    if reserve::refused_at() != usize::MAX {
        return reserve::PIECE_BYTES;
    }
    let (ceiling, data) = (get(), memory::used().saturating_sub(client_memory()));
    ceiling.saturating_sub(data).max(margin(ceiling)) / 4 * 3
}

/// The memory that must be free for a write with a request of this length.
#[inline]
pub fn room_for_write(bytes: usize) -> usize {
    /// A request's bytes are copied into the value, into the batch and into the AOF's buffer.
    const COPIES: usize = 3;
    /// Every write needs this much, so that small ones are all taken or all refused.
    const LEAST: usize = 4 * 1024 * 1024;
    bytes.saturating_mul(COPIES).max(LEAST)
}
