//! How much a write may do on the loop.
//!
//! A write that would do more says so before it changes anything. The executor then runs its
//! handler again on a worker, where no limit binds.

use crate::resp::Error;

type Outcome = Result<(), Error>;

/// Never sent to a client.
pub const TOO_MUCH_WORK: Error = Error::fixed("ERR this write belongs on a worker");

/// Each of these takes about a millisecond.
const ELEMENTS: usize = 8192;
const SCANNED: usize = 16 * ELEMENTS;
const BYTES: usize = 2 * 1024 * 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum WorkLimit {
    OnLoop,
    /// On a worker, and wherever nothing can wait.
    None,
}

impl WorkLimit {
    /// For elements that are each looked up, stored, sent or removed.
    #[inline]
    pub fn check_elements(self, count: usize) -> Outcome {
        self.check(count > ELEMENTS)
    }

    /// Like `check_elements`, for elements that are about as long as a `sample` of them.
    #[inline]
    pub fn check_like<'a>(
        self,
        count: usize,
        sample: impl FnOnce() -> Option<&'a [u8]>,
    ) -> Outcome {
        const FEW: usize = 16;
        let len = if count > FEW { sample().map_or(0, <[u8]>::len) } else { 0 };
        self.check(count > ELEMENTS || count * len > BYTES)
    }

    /// For packed elements that are only compared, or are removed a page at a time.
    #[inline]
    pub fn check_scan(self, count: usize) -> Outcome {
        self.check(count > SCANNED)
    }

    /// How many of `count` elements `check_scan` allows.
    pub fn most_to_scan(self, count: usize) -> usize {
        if self == Self::OnLoop { count.min(SCANNED) } else { count }
    }

    /// For bytes that are copied or cleared.
    #[inline]
    pub fn check_bytes(self, count: usize) -> Outcome {
        self.check(count > BYTES)
    }

    #[inline]
    fn check(self, is_much: bool) -> Outcome {
        if is_much && self == Self::OnLoop { Err(TOO_MUCH_WORK) } else { Ok(()) }
    }
}
