//! What a client has sent and has not yet run.

use std::mem::take;
use std::sync::Arc;

use crate::commands::Finish;
use crate::resp::{Args, Inbox, LARGE_ARGUMENT, Parsed, Parser, Request, RequestLimits};

/// The buffer that an idle client may keep.
pub(super) const IDLE_CAPACITY: usize = 16 * 1024;

#[derive(Default)]
pub struct Input {
    pub inbox: Inbox,
    /// How many of its bytes have run.
    pub used: usize,
    /// A request that runs before those in `inbox`: one that has had to wait, or a large one.
    pub next: Option<Arc<Request>>,
    /// Whether `next` has run before, and gone on to a worker or to wait for one.
    pub has_begun: bool,
    /// What is left to do of `next`, after a worker has done its part.
    pub finish: Option<Finish>,
    lent: InboxSize,
}

/// The size of the inbox when a reader was given it.
#[derive(Default)]
struct InboxSize {
    len: usize,
    capacity: usize,
    memory: usize,
}

impl Input {
    pub fn is_empty(&self) -> bool {
        self.inbox.bytes.is_empty() && self.next.is_none()
    }

    /// Bytes that have yet to be parsed.
    pub fn len(&self) -> usize {
        self.inbox.bytes.len() - self.used + self.lent.len
    }

    pub fn capacity(&self) -> usize {
        self.inbox.bytes.capacity() + self.lent.capacity
    }

    /// Gives a reader the inbox, in which no request may be whole.
    pub(super) fn lend(&mut self, limits: RequestLimits) -> Inbox {
        self.drop_spare_room();
        let (bytes, memory) = (&self.inbox.bytes, self.inbox.memory());
        self.lent = InboxSize { len: bytes.len(), capacity: bytes.capacity(), memory };
        self.inbox.limits = Some(limits);
        take(&mut self.inbox)
    }

    /// Takes what a reader has filled: the inbox that was lent, or one that was empty.
    pub(super) fn take_back(&mut self, inbox: Inbox) {
        self.lent = InboxSize::default();
        if self.inbox.bytes.is_empty() {
            self.inbox = inbox;
        } else {
            self.inbox.append(&inbox.bytes);
            self.inbox.has_overflowed |= inbox.has_overflowed;
        }
    }

    fn drop_spare_room(&mut self) {
        if self.inbox.bytes.is_empty() && self.inbox.memory() > IDLE_CAPACITY {
            self.inbox.release();
        }
    }

    /// Gives up the memory that a quiet client does not need.
    pub(super) fn shrink(&mut self) {
        self.drop_spare_room();
        self.inbox.bytes.shrink_to(IDLE_CAPACITY.max(2 * self.inbox.bytes.len()));
    }

    /// Keeps the running request for when its client runs again.
    pub fn keep(&mut self, args: Args) {
        self.next.get_or_insert_with(|| Arc::new(args.to_request()));
    }

    pub fn end_next(&mut self) {
        self.next = None;
        self.has_begun = false;
    }

    /// The running request, whose bytes are not copied if it is large.
    pub fn running(&self, args: Args) -> Request {
        self.next.as_deref().map_or_else(|| args.to_request(), Request::clone)
    }

    /// Whether `bytes`, which follow no others, start with a whole, large request.
    #[inline]
    pub fn starts_large(&mut self, bytes: &[u8], limits: RequestLimits) -> bool {
        large_len(&mut self.inbox.parser, bytes, limits).is_some()
    }

    /// If the buffer is mostly one whole, large request, makes it `next` without a copy.
    pub fn set_large_request_apart(&mut self, limits: RequestLimits) {
        let inbox = &mut self.inbox;
        if self.next.is_some() || self.used > 0 || inbox.bytes.is_empty() {
            return;
        }
        let len = large_len(&mut inbox.parser, &inbox.bytes, limits);
        if inbox.parser.next_len().is_some() {
            inbox.note_request(len);
        }
        if len.is_none() {
            return;
        }
        let (Inbox { bytes, parser, .. }, mut spans) = (inbox, Vec::new());
        match parser.parse(bytes, limits, &mut spans) {
            Ok(Some(Parsed::Array { len })) => {
                let rest = bytes.split_off(len);
                let encoded = std::mem::replace(bytes, rest);
                self.next = Some(Arc::new(Request::from_parsed(encoded, spans)));
            }
            _ => *parser = Parser::default(),
        }
    }

    /// That of the inbox, which counts itself as client memory.
    pub(super) fn inbox_memory(&self) -> usize {
        self.inbox.memory() + self.lent.memory
    }
}

/// The length of the first request, if that is whole, large, and at least half of `bytes`.
#[inline]
fn large_len(parser: &mut Parser, bytes: &[u8], limits: RequestLimits) -> Option<usize> {
    if bytes.len() >= LARGE_ARGUMENT {
        parser.parse_ahead(bytes, limits, 1);
    }
    parser.next_len().filter(|&len| len >= LARGE_ARGUMENT.max(bytes.len() / 2))
}
