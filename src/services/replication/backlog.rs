//! The most recent bytes of the stream.

use std::collections::VecDeque;

#[derive(Default)]
pub struct Backlog(VecDeque<u8>);

impl Backlog {
    /// Keeps the last `capacity` bytes.
    pub fn append(&mut self, bytes: &[u8], capacity: usize) {
        let (ring, kept) = (&mut self.0, &bytes[bytes.len().saturating_sub(capacity)..]);
        ring.drain(..(ring.len() + kept.len()).saturating_sub(capacity));
        // A ring comes to use all its room, so that must not pass `capacity`.
        ring.shrink_to(capacity);
        let len = ring.len() + kept.len();
        if len > ring.capacity() {
            ring.reserve_exact(capacity.min(2 * len) - ring.len());
        }
        ring.extend(kept);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// The last `count` bytes, if it has so many.
    pub fn last(&self, count: usize) -> Option<[&[u8]; 2]> {
        let (skipped, (older, newer)) = (self.len().checked_sub(count)?, self.0.as_slices());
        Some([&older[skipped.min(older.len())..], &newer[skipped.saturating_sub(older.len())..]])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backlog_takes_no_more_memory_than_its_size() {
        let mut backlog = Backlog::default();
        for size in [1100, 300] {
            (0..200).for_each(|_| backlog.append(b"eight...", size));
            assert_eq!((backlog.len(), backlog.0.capacity()), (size, size));
        }
    }
}
