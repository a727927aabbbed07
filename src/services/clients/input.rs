//! What a client has sent and has not yet run.

use std::sync::Arc;

use crate::commands::Finish;
use crate::resp::{Args, Parsed, Parser, Request, RequestLimits};

/// From this size a request keeps the buffer that it arrived in, so that a worker can share it.
const LARGE_REQUEST: usize = 1024 * 1024;
/// A buffer of this size grows more slowly, is not kept once it is empty, and is freed off the loop.
pub const HUGE_BUFFER: usize = 4 * 1024 * 1024;

#[derive(Default)]
pub struct Input {
    pub bytes: Vec<u8>,
    /// How many of them have run.
    pub used: usize,
    pub parser: Parser,
    /// A request that runs before those in `bytes`: one that has had to wait, or a very large one.
    pub next: Option<Arc<Request>>,
    /// What is left to do of `next`, after a worker has done its part.
    pub finish: Option<Finish>,
}

impl Input {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.next.is_none()
    }

    /// Says whether there was memory for the bytes.
    #[inline]
    pub(super) fn append(&mut self, bytes: &[u8]) -> bool {
        let len = self.bytes.len();
        let extra = bytes.len().max(if len < HUGE_BUFFER { len } else { len / 4 });
        let fits = self.bytes.capacity() - len >= bytes.len()
            || self.bytes.try_reserve_exact(extra).is_ok();
        if fits {
            self.bytes.extend_from_slice(bytes);
        }
        fits
    }

    /// Keeps the running request for when its client runs again.
    pub fn keep(&mut self, args: Args) {
        self.next.get_or_insert_with(|| Arc::new(args.to_request()));
    }

    /// If the buffer is mostly one whole, large request, makes it `next` without a copy.
    pub fn set_large_request_apart(&mut self, limits: RequestLimits) {
        if self.next.is_some() || self.used > 0 || self.bytes.len() < LARGE_REQUEST {
            return;
        }
        let mut spans = Vec::new();
        match self.parser.parse(&self.bytes, limits, &mut spans) {
            Ok(Some(Parsed::Array { len })) if len >= self.bytes.len() / 2 && !spans.is_empty() => {
                let rest = self.bytes.split_off(len);
                let encoded = std::mem::replace(&mut self.bytes, rest);
                self.next = Some(Arc::new(Request::from_parsed(encoded, spans)));
            }
            Ok(None) => {}
            _ => self.parser = Parser::default(),
        }
    }

    pub(super) fn memory(&self) -> usize {
        let next = self.next.as_ref().map_or(0, |request| request.memory());
        self.bytes.capacity() + self.parser.memory() + next
    }
}
