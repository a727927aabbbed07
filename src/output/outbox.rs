//! Messages that go out when the present unit ends. Only then is it known which writes they could
//! reveal, and only then can one follow the reply to its own sender.

use std::ops::Range;

use crate::client_id::ClientId;
use crate::resp::chain::{Cursor, Offset};
use crate::resp::{Protocol, Reply};

/// With this many bytes for its recipients, the outbox is emptied before the unit ends, so that
/// their limits bind.
const FULL: usize = 1024 * 1024;
const KEPT_CAPACITY: usize = 64 * 1024;

/// Something written once in RESP2 and once in RESP3.
pub type Encodings = [Reply; 2];

pub fn encodings() -> Encodings {
    [Protocol::Resp2, Protocol::Resp3].map(Reply::new)
}

pub struct Outbox {
    messages: Encodings,
    letters: Vec<(ClientId, [Range<Offset>; 2])>,
    /// The bytes of all letters together.
    size: usize,
}

impl Default for Outbox {
    fn default() -> Self {
        Self { messages: encodings(), letters: Vec::new(), size: 0 }
    }
}

/// One message of an outbox that is being emptied.
pub struct Message<'a> {
    messages: &'a Encodings,
    ranges: [Range<Offset>; 2],
    cursors: &'a mut [Cursor; 2],
}

impl Message<'_> {
    /// Appends the message in the protocol of `reply`.
    pub fn write_to(&mut self, reply: &mut Reply) {
        let index = usize::from(reply.is_resp3());
        let range = self.ranges[index].clone();
        reply.chain.extend(&self.messages[index].chain, range, &mut self.cursors[index]);
    }
}

impl Outbox {
    /// Sends what `write` writes `to` each client, in its own protocol.
    pub fn post(&mut self, to: impl IntoIterator<Item = ClientId>, write: impl Fn(&mut Reply)) {
        let mut recipients = to.into_iter().peekable();
        if recipients.peek().is_none() {
            return;
        }
        let ranges = self.messages.each_mut().map(|reply| {
            let start = reply.chain.end();
            write(reply);
            start..reply.chain.end()
        });
        let before = self.letters.len();
        self.letters.extend(recipients.map(|id| (id, ranges.clone())));
        self.size += (self.letters.len() - before) * (ranges[0].end - ranges[0].start) as usize;
    }

    pub fn is_empty(&self) -> bool {
        self.letters.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.size >= FULL
    }

    /// Hands each message to `deliver`, with its recipient.
    pub fn drain(&mut self, mut deliver: impl FnMut(ClientId, Message)) {
        let mut cursors = [Cursor::default(); 2];
        for (id, ranges) in self.letters.drain(..) {
            deliver(id, Message { messages: &self.messages, ranges, cursors: &mut cursors });
        }
        self.size = 0;
        self.letters.shrink_to(KEPT_CAPACITY);
        for reply in &mut self.messages {
            reply.chain.clear();
            reply.chain.shrink(KEPT_CAPACITY);
        }
    }
}

#[cfg(test)]
impl Outbox {
    /// Each message in RESP3, with spaces for its line ends, after the number of its recipient.
    pub fn transcript(&mut self) -> Vec<String> {
        let mut lines = Vec::new();
        self.drain(|id, mut message| {
            let mut reply = Reply::new(Protocol::Resp3);
            message.write_to(&mut reply);
            let text = String::from_utf8_lossy(reply.chain.flatten()).replace("\r\n", " ");
            lines.push(format!("{}: {}", id.number, text.trim_end()));
        });
        lines
    }
}
