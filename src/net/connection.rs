//! One socket, and what is known of its readiness. It knows no command and no client, and can move
//! to another thread.

use std::io::{self, ErrorKind};

use mio::event::Event;
use mio::{Interest, Poll, Token};

use super::stream::{Outcome, Stream};
use crate::client_id::ClientId;
use crate::resp::Inbox;

/// The most that is read from one connection in a turn, other than a large argument.
pub const READ_BYTES: usize = 128 * 1024;

/// How many bytes have arrived. Zero are the end of the input, and `None` is nothing for now.
pub type Arrived = io::Result<Option<usize>>;

pub struct Connection {
    stream: Stream,
    /// Whether a read may find something, without a further event.
    pub is_readable: bool,
    /// The peer has hung up, so reading goes on until the end is seen.
    is_ending: bool,
    /// The socket took less than it was offered, and has yet to say that it has room.
    is_full: bool,
}

fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl Connection {
    /// Its events come from `poll`, with the client's slot for their token.
    pub(super) fn new(id: ClientId, mut stream: Stream, poll: &Poll) -> io::Result<Self> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        poll.registry().register(stream.source(), Token(id.slot), interest)?;
        Ok(Self { stream, is_readable: false, is_ending: false, is_full: false })
    }

    pub fn is_full(&self) -> bool {
        self.is_full
    }

    pub(super) fn join_small_writes(&self) {
        self.stream.join_small_writes();
    }

    /// The users that its certificate names, the first time that this is asked after a read.
    #[inline]
    pub(super) fn take_certified_names(&mut self) -> Option<Vec<Vec<u8>>> {
        let Stream::Tls(stream) = &mut self.stream else { return None };
        stream.take_certified_names()
    }

    /// Says whether a write that found no room should be tried again.
    pub(super) fn take_event(&mut self, event: &Event) -> bool {
        self.is_ending |= event.is_read_closed() || event.is_error();
        self.is_readable |= event.is_readable() || self.is_ending;
        if event.is_writable() {
            self.stream.resume();
        }
        (event.is_writable() || event.is_error()) && std::mem::take(&mut self.is_full)
    }

    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> Arrived {
        let result = self.stream.read(buffer);
        self.note_read(result)
    }

    /// Reads and parses. A large argument goes straight to its place, and the rest by `scratch`.
    pub fn read_into(&mut self, inbox: &mut Inbox, scratch: &mut [u8]) -> Arrived {
        let (was_large, mut len) = (inbox.make_room(), Ok(None));
        if !was_large {
            let most = scratch.len().min(inbox.most_to_copy());
            len = self.read(&mut scratch[..most]);
            len.iter().flatten().for_each(|len| inbox.append(&scratch[..*len]));
            inbox.parse_ahead();
        }
        if was_large || matches!(len, Ok(Some(1..))) && self.is_readable && inbox.make_room() {
            let result = self.stream.read_onto(&mut inbox.bytes, scratch);
            len = match (len, self.note_read(result)) {
                (Ok(None), only) => only,
                (Ok(Some(first)), Ok(Some(second @ 1..))) => Ok(Some(first + second)),
                (first, second) => {
                    // The end of the input is found again by the next read.
                    self.is_readable |= !matches!(second, Ok(None));
                    first
                }
            };
            inbox.parse_ahead();
            if inbox.bytes.is_empty() {
                inbox.release();
            }
        }
        len
    }

    #[inline]
    fn note_read(&mut self, result: Outcome) -> Arrived {
        self.is_readable = match &result {
            Ok((len, may_be_more)) => *len > 0 && (*may_be_more || self.is_ending),
            Err(error) => error.kind() == ErrorKind::Interrupted,
        };
        // TLS may have been waiting to write until its handshake was over.
        self.is_full = false;
        let len = result.map(|(len, _)| Some(len));
        len.or_else(|error| if is_passing(&error) { Ok(None) } else { Err(error) })
    }

    /// Writes the start of `pieces`, and says how many bytes that was.
    #[inline]
    pub(super) fn write<'a>(
        &mut self,
        pieces: impl Iterator<Item = &'a [u8]>,
    ) -> io::Result<usize> {
        self.stream.write(pieces).or_else(|error| {
            self.is_full = error.kind() == ErrorKind::WouldBlock;
            if is_passing(&error) { Ok(0) } else { Err(error) }
        })
    }

    /// Writes `pieces` until the socket is full, and says how many bytes that was.
    pub(super) fn write_all<'a>(
        &mut self,
        pieces: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> io::Result<usize> {
        let (size, mut written) = (pieces.clone().map(<[u8]>::len).sum(), 0);
        while written < size && !self.is_full {
            let mut skipped = written;
            let rest = pieces.clone().filter_map(|piece| {
                let rest = piece.get(skipped..).filter(|rest| !rest.is_empty());
                skipped = skipped.saturating_sub(piece.len());
                rest
            });
            written += self.write(rest)?;
        }
        Ok(written)
    }
}
