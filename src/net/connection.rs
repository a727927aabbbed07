//! One socket, and what is known of its readiness. It knows no command and no client, and can move
//! to another thread.

use std::io::{self, ErrorKind};

use mio::event::Event;

use super::stream::Stream;
use crate::resp::chain::Pieces;

pub struct Connection {
    stream: Stream,
    /// Whether a read may find something, without a further event.
    pub(super) is_readable: bool,
    /// The peer has hung up, so reading goes on until the end is seen.
    is_ending: bool,
    /// The socket took less than it was offered, and has yet to say that it has room.
    is_full: bool,
}

const _: fn(Connection) -> Box<dyn Send> = |connection| Box::new(connection);

fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl Connection {
    pub(super) fn new(stream: Stream) -> Self {
        Self { stream, is_readable: false, is_ending: false, is_full: false }
    }

    pub fn is_full(&self) -> bool {
        self.is_full
    }

    pub fn join_small_writes(&self) {
        self.stream.join_small_writes();
    }

    /// The users that its certificate names, the first time that this is asked after a read.
    #[inline]
    pub fn take_certified_names(&mut self) -> Option<Vec<Vec<u8>>> {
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

    /// Reads once. Zero bytes are the end of the input, and `None` is nothing for now.
    #[inline]
    pub(super) fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let result = self.stream.read(buffer);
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
    pub fn write(&mut self, pieces: Pieces) -> io::Result<usize> {
        self.stream.write(pieces).or_else(|error| {
            self.is_full = error.kind() == ErrorKind::WouldBlock;
            if is_passing(&error) { Ok(0) } else { Err(error) }
        })
    }
}
