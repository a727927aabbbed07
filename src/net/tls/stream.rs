//! A socket with TLS over it.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use mio::net::TcpStream;
use rustls::Connection;

use super::certificate::Certificate;
use crate::config::CertificateField;

pub struct TlsStream {
    pub socket: TcpStream,
    session: Connection,
    /// Bytes that are encrypted and have not all reached the socket. They are reported as written
    /// only when they have, so that a connection is never closed with part of a reply inside.
    in_transit: usize,
    /// Where the peer's certificate names its user, until that has been asked for.
    user_field: CertificateField,
}

impl TlsStream {
    pub(super) fn new(
        socket: TcpStream,
        session: Connection,
        user_field: CertificateField,
    ) -> Self {
        Self { socket, session, in_transit: 0, user_field }
    }

    /// The users that the peer's certificate names, once only. Call when data has been read, which
    /// shows that the certificate has passed.
    pub fn take_certified_names(&mut self) -> Option<Vec<Vec<u8>>> {
        let field = std::mem::replace(&mut self.user_field, CertificateField::Off);
        if field == CertificateField::Off {
            return None;
        }
        let peer = Certificate::parse(self.session.peer_certificates()?.first()?)?;
        Some(peer.names(field).into_iter().map(Vec::from).collect())
    }

    /// Sends whatever records are waiting, such as those of the handshake.
    pub fn send_records(&mut self) -> io::Result<()> {
        while self.session.wants_write() {
            self.session.write_tls(&mut self.socket)?;
        }
        Ok(())
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.session.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Many clients hang up without a closing alert.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(0),
                result => return result,
            }
            self.session.read_tls(&mut self.socket)?;
            let processed = self.session.process_new_packets();
            // If the socket is full, it will say when it has room.
            _ = self.send_records();
            processed.map_err(io::Error::other)?;
        }
    }

    /// After `WouldBlock`, must be called again with the same bytes first.
    pub fn write(&mut self, bytes: &[IoSlice]) -> io::Result<usize> {
        if self.in_transit == 0 {
            // Records left from the handshake would take up the session's room.
            self.send_records()?;
            self.in_transit = self.session.writer().write_vectored(bytes)?;
        }
        self.send_records()?;
        match std::mem::take(&mut self.in_transit) {
            0 => Err(ErrorKind::WouldBlock.into()),
            written => Ok(written),
        }
    }
}

impl Drop for TlsStream {
    fn drop(&mut self) {
        self.session.send_close_notify();
        _ = self.send_records();
    }
}
