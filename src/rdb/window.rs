//! The part of a file that is at hand: all of it, or what has arrived and is not yet read.

/// A record that runs past the window is decoded again from its start. Growing by this factor keeps
/// all the failed attempts together to about the cost of the one that succeeds.
const GROWTH: usize = 4;

pub trait Window {
    fn bytes(&self) -> &[u8];

    /// Whether nothing can follow these bytes.
    fn is_last(&self) -> bool;

    /// Drops `read` bytes from the front, and waits for more to follow the rest.
    fn slide(&mut self, read: usize);
}

impl Window for &[u8] {
    fn bytes(&self) -> &[u8] {
        self
    }

    fn is_last(&self) -> bool {
        true
    }

    fn slide(&mut self, read: usize) {
        *self = &self[read..];
    }
}

/// A window on a file that comes in pieces, which may end anywhere within a record.
pub struct Arriving<P> {
    pieces: P,
    bytes: Vec<u8>,
    least: usize,
    is_last: bool,
}

impl<P: Iterator<Item = Vec<u8>>> Arriving<P> {
    /// It holds `least` bytes or more until the pieces run out.
    pub fn new(pieces: P, least: usize) -> Self {
        Self { pieces, bytes: Vec::new(), least, is_last: false }
    }
}

impl<P: Iterator<Item = Vec<u8>>> Window for Arriving<P> {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn is_last(&self) -> bool {
        self.is_last
    }

    fn slide(&mut self, read: usize) {
        self.bytes.drain(..read);
        let wanted = self.least.max(GROWTH * self.bytes.len());
        self.bytes.shrink_to(GROWTH * wanted);
        while self.bytes.len() < wanted && !self.is_last {
            match self.pieces.next() {
                Some(piece) => self.bytes.extend_from_slice(&piece),
                None => self.is_last = true,
            }
        }
    }
}
