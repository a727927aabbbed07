//! Bytes that a key, replies, the AOF and replicas can all refer to, and one count of the memory
//! that clients take.

use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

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

/// A long value, request or message. A clone refers to the same bytes, which cannot change while it
/// lives.
#[derive(Clone)]
pub struct SharedBytes(Arc<Buffer>);

struct Buffer {
    bytes: Vec<u8>,
    /// An `Owner`.
    owner: AtomicU8,
}

/// In whose memory a buffer is counted.
enum Owner {
    Key,
    /// The client that sent it has a `Charge` for it.
    Sender,
    /// Only replies, the AOF or replicas have yet to be sent it.
    Clients,
}

impl SharedBytes {
    fn of(bytes: Vec<u8>, owner: Owner) -> Self {
        Self(Arc::new(Buffer { bytes, owner: AtomicU8::new(owner as u8) }))
    }

    /// Bytes that belong to a key.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self::of(bytes, Owner::Key)
    }

    pub(super) fn of_request(bytes: Vec<u8>) -> Self {
        Self::of(bytes, Owner::Sender)
    }

    /// Bytes that exist only to be sent.
    pub fn to_send(bytes: Vec<u8>) -> Self {
        let shared = Self::new(bytes);
        shared.leave_to_clients();
        shared
    }

    /// Makes a request's bytes those of a key, unless they have another owner already.
    pub fn give_to_key(&self) -> bool {
        let owner = &self.0.owner;
        owner.compare_exchange(Owner::Sender as u8, Owner::Key as u8, Relaxed, Relaxed).is_ok()
    }

    /// Counts the bytes in `client_memory` from now on, because no key holds them.
    pub fn leave_to_clients(&self) {
        if self.0.owner.swap(Owner::Clients as u8, Relaxed) != Owner::Clients as u8 {
            CLIENT_MEMORY.fetch_add(self.capacity(), Relaxed);
        }
    }

    /// For a request that has run, and is still referred to.
    pub fn outlive_sender(&self) {
        if self.0.owner.load(Relaxed) == Owner::Sender as u8 {
            self.leave_to_clients();
        }
    }

    pub fn is_client_memory(&self) -> bool {
        self.0.owner.load(Relaxed) == Owner::Clients as u8
    }

    /// Bytes that may have been borrowed from this buffer, with their place in it if they were.
    pub fn locate<'a>(&'a self, part: &'a [u8]) -> Bulk<'a> {
        let start = part.as_ptr().addr().wrapping_sub(self.as_ptr().addr());
        match start.checked_add(part.len()) {
            Some(end) if end <= self.len() => Bulk::Shared(self, start, end),
            _ => Bulk::Copied(part),
        }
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
        if *self.owner.get_mut() == Owner::Clients as u8 {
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
    pub fn slice(self, range: Range<usize>) -> Self {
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
