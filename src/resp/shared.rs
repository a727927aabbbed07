//! Bytes that many replies can refer to, and one count of the memory that clients take.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use triomphe::Arc;

static CLIENT_MEMORY: AtomicUsize = AtomicUsize::new(0);

/// Memory that is in use only for connections: their requests, their unsent replies and messages,
/// and the values that a reply still refers to after their key has changed.
pub fn client_memory() -> usize {
    CLIENT_MEMORY.load(Relaxed)
}

/// An amount that counts in `client_memory` until this is dropped.
#[derive(Default)]
pub struct Charge(usize);

impl Charge {
    pub fn of(bytes: usize) -> Self {
        let mut charge = Self(0);
        charge.set(bytes);
        charge
    }

    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.0 {
            CLIENT_MEMORY.fetch_add(bytes.wrapping_sub(self.0), Relaxed);
            self.0 = bytes;
        }
    }

    pub fn bytes(&self) -> usize {
        self.0
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// A long value or message. A clone refers to the same bytes, which cannot change while it lives.
#[derive(Clone)]
pub struct SharedBytes(Arc<Buffer>);

struct Buffer {
    bytes: Vec<u8>,
    is_client_memory: AtomicBool,
}

impl SharedBytes {
    /// Bytes that belong to a key.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Buffer { bytes, is_client_memory: AtomicBool::new(false) }))
    }

    /// Bytes that exist only to be sent.
    pub fn to_send(bytes: Vec<u8>) -> Self {
        let shared = Self::new(bytes);
        shared.leave_to_clients();
        shared
    }

    /// Counts the bytes in `client_memory` from now on, because no key holds them.
    pub fn leave_to_clients(&self) {
        if !self.0.is_client_memory.swap(true, Relaxed) {
            CLIENT_MEMORY.fetch_add(self.capacity(), Relaxed);
        }
    }

    pub fn is_client_memory(&self) -> bool {
        self.0.is_client_memory.load(Relaxed)
    }

    pub fn capacity(&self) -> usize {
        self.0.bytes.capacity()
    }

    pub fn is_unique(&self) -> bool {
        self.0.is_unique()
    }

    /// The bytes for changing, if nothing else refers to them.
    pub fn get_mut(&mut self) -> Option<&mut Vec<u8>> {
        Arc::get_mut(&mut self.0).map(|buffer| &mut buffer.bytes)
    }
}

impl std::ops::Deref for SharedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if *self.is_client_memory.get_mut() {
            CLIENT_MEMORY.fetch_sub(self.bytes.capacity(), Relaxed);
        }
    }
}

/// A string on its way into a reply, which copies it unless it lies in `SharedBytes`.
#[derive(Clone, Copy)]
pub enum Bulk<'a> {
    Copied(&'a [u8]),
    /// A buffer, and where the string starts and ends in it.
    Shared(&'a SharedBytes, usize, usize),
}

impl<'a> Bulk<'a> {
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Copied(bytes) => bytes,
            Self::Shared(buffer, start, end) => &buffer[start..end],
        }
    }

    /// A small part is copied, or the next change to the string would have to copy all of it.
    pub fn slice(self, range: std::ops::Range<usize>) -> Self {
        match self {
            Self::Shared(buffer, start, _) if range.len() >= buffer.len() / 8 => {
                Self::Shared(buffer, start + range.start, start + range.end)
            }
            _ => Self::Copied(&self.bytes()[range]),
        }
    }
}

impl<'a> From<&'a SharedBytes> for Bulk<'a> {
    fn from(buffer: &'a SharedBytes) -> Self {
        Self::Shared(buffer, 0, buffer.len())
    }
}
