//! The buffer that a client's requests arrive in. It goes to whoever reads the socket, and back.
//!
//! A large argument is read straight into a buffer of its request's size, which a key can then
//! keep. That buffer follows what the client has sent, never just the length that it claims.

use super::{Charge, LARGE_ARGUMENT, Parser, RequestLimits};

/// A buffer of this size grows more slowly, is not kept once it is empty, and is freed off the loop.
pub const HUGE_BUFFER: usize = 4 * 1024 * 1024;
/// Up to `HUGE_BUFFER`, a buffer may be so many times as long as what has arrived.
const TRUST: usize = 32;
/// Room for what may follow a large argument, such as `EX 60`.
const TRAILER: usize = 64;
/// Enough to find the length of a large argument, with little of it to be copied.
const HEADER: usize = 1024;

#[derive(Default)]
pub struct Inbox {
    pub bytes: Vec<u8>,
    pub parser: Parser,
    /// The length of the client's last request, if that was large. The next may well be too.
    last_large: usize,
    /// Whether the one before was just as long.
    is_steady: bool,
    /// Present while `bytes` start with a request that the reader may parse.
    pub limits: Option<RequestLimits>,
    /// Bytes have been lost, for lack of memory.
    pub has_overflowed: bool,
    /// It counts as client memory wherever it is.
    charge: Charge,
}

impl Inbox {
    #[inline]
    pub fn append(&mut self, bytes: &[u8]) {
        let len = self.bytes.len();
        let extra = bytes.len().max(if len < HUGE_BUFFER { len } else { len / 4 });
        if self.bytes.capacity() - len >= bytes.len() || self.reserve(extra) {
            self.bytes.extend_from_slice(bytes);
        } else {
            self.has_overflowed = true;
        }
    }

    pub fn parse_ahead(&mut self) {
        if let Some(limits) = self.limits {
            self.parser.parse_ahead(&self.bytes, limits, usize::MAX);
            self.recount();
        }
    }

    /// The addresses at which running the first request begins to read.
    pub fn first_reads(&self) -> [*const u8; 4] {
        let (bytes, spans) = (self.bytes.as_ptr(), self.parser.spans_ahead().as_ptr());
        [bytes, bytes.wrapping_add(64), spans.cast(), self.parser.next_len_address()]
    }

    /// The second word of those that have been parsed ahead, which is usually a key.
    pub fn first_operand(&self) -> Option<&[u8]> {
        let span = self.parser.spans_ahead().get(1)?;
        self.bytes.get(span.start..span.end)
    }

    /// Whether a large argument is arriving, or is likely to.
    #[inline]
    pub fn expects_large(&self) -> bool {
        self.last_large > 0 || !self.bytes.is_empty() && self.parser.awaited_end().is_some()
    }

    /// The most that is worth reading into another buffer, to be appended.
    pub fn most_to_copy(&self) -> usize {
        if self.last_large > 0 && self.bytes.len() < HEADER { HEADER } else { usize::MAX }
    }

    /// The next request is whole, and has this length if it is large.
    pub fn note_request(&mut self, large_len: Option<usize>) {
        self.is_steady = large_len == Some(self.last_large) && self.last_large < HUGE_BUFFER;
        self.last_large = large_len.unwrap_or(0);
    }

    /// Says whether a large argument is arriving, and the spare capacity has been fitted to it.
    pub fn make_room(&mut self) -> bool {
        if self.is_steady && self.bytes.is_empty() {
            return self.reserve(self.last_large + TRAILER);
        }
        let Some(end) = self.parser.awaited_end() else { return false };
        let len = self.bytes.len();
        let trusted = match len < HUGE_BUFFER {
            _ if self.bytes.capacity() - len >= LARGE_ARGUMENT => self.bytes.capacity(),
            true => (len * TRUST).max(self.last_large * 2).min(HUGE_BUFFER),
            false => len + len / 4,
        };
        let room = trusted.min(end + TRAILER).saturating_sub(len);
        room > 0 && trusted >= LARGE_ARGUMENT && self.reserve(room)
    }

    fn reserve(&mut self, room: usize) -> bool {
        // Counted first, so that it is never taken for data.
        self.charge.set(self.memory().max(self.bytes.len() + room));
        let is_reserved = self.bytes.try_reserve_exact(room).is_ok();
        self.recount();
        is_reserved
    }

    #[inline]
    pub fn recount(&mut self) {
        self.charge.set(self.memory());
    }

    /// Gives up all the room of an empty one.
    pub fn release(&mut self) {
        *self = Self { last_large: self.last_large, is_steady: self.is_steady, ..Self::default() };
    }

    pub fn memory(&self) -> usize {
        self.bytes.capacity() + self.parser.memory()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(bytes: &[u8]) -> Inbox {
        let mut inbox = Inbox { limits: Some(RequestLimits::WIDEST), ..Inbox::default() };
        inbox.append(bytes);
        inbox.parse_ahead();
        inbox
    }

    #[test]
    fn a_claimed_length_alone_gets_no_room() {
        let mut inbox = with(b"*2\r\n$4\r\nECHO\r\n$500000000\r\nabc");
        assert!(!inbox.make_room());
        inbox.append(&[0; 10_000]);
        assert!(inbox.make_room());
        assert!(inbox.memory() < 400_000, "{}", inbox.memory());
    }

    #[test]
    fn a_large_argument_ends_in_a_buffer_of_its_own_size() {
        for len in [40_000, 1_000_000, 30_000_000] {
            let mut inbox = with(format!("*2\r\n$4\r\nECHO\r\n${len}\r\n").as_bytes());
            let end = inbox.bytes.len() + len;
            inbox.append(&[0; 2000]);
            while inbox.bytes.len() < end {
                assert!(inbox.make_room());
                let filled = inbox.bytes.capacity().min(inbox.bytes.len() + 300_000);
                inbox.bytes.resize(end.min(filled), 0);
            }
            assert_eq!(inbox.bytes.capacity(), end + TRAILER);
        }
    }
}
