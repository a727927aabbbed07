//! A connected socket of any kind.

use std::io::{self, IoSlice, Read, Write};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

use arrayvec::ArrayVec;
use mio::event::Source;
use mio::net::{TcpStream, UnixStream};
use rustix::buffer::spare_capacity;
use socket2::{Domain, Protocol, SockRef, Socket, TcpKeepalive, Type};

use super::tls::TlsStream;
use crate::client_id::Endpoint;

/// The most that is written to one connection in a flush, and the most pieces.
pub(super) const WRITE_BYTES: usize = 1024 * 1024;
const WRITE_PIECES: usize = 256;

/// How many bytes were read, and whether more may be there without a further event.
pub(super) type Outcome = io::Result<(usize, bool)>;

#[derive(derive_more::From)]
pub enum Stream {
    Tcp(TcpStream),
    #[from(TlsStream)]
    Tls(Box<TlsStream>),
    Unix(UnixStream),
}

/// A socket for this address. Multipath TCP talks to any peer, so plain TCP can stand in for it.
pub fn tcp_socket(address: SocketAddr, is_multipath: bool) -> io::Result<Socket> {
    let open = |protocol| Socket::new(Domain::for_address(address), Type::STREAM, protocol);
    match open(is_multipath.then_some(Protocol::MPTCP)) {
        Err(error) if is_multipath => open(None)
            .inspect(|_| log::warn!("Using plain TCP, as the kernel refuses MPTCP: {error}")),
        outcome => outcome,
    }
}

/// These settings only tune a connection, and fail only if it has already ended.
pub fn tuned(socket: TcpStream, keepalive_seconds: u64) -> TcpStream {
    _ = socket.set_nodelay(true);
    if keepalive_seconds > 0 {
        let idle = Duration::from_secs(keepalive_seconds);
        let interval = (idle / 3).max(Duration::from_secs(1));
        let keepalive = TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3);
        _ = SockRef::from(&socket).set_tcp_keepalive(&keepalive);
    }
    socket
}

impl Stream {
    pub fn source(&mut self) -> &mut dyn Source {
        match self {
            Self::Tcp(socket) => socket,
            Self::Tls(stream) => &mut stream.socket,
            Self::Unix(socket) => socket,
        }
    }

    pub fn endpoint(&self) -> Endpoint {
        match self {
            Self::Tcp(socket) => tcp_endpoint(socket),
            Self::Tls(stream) => Endpoint { is_tls: true, ..tcp_endpoint(&stream.socket) },
            Self::Unix(socket) => {
                let address = socket.local_addr().ok();
                let path = address.as_ref().and_then(|address| address.as_pathname());
                let local = format!("{}:0", path.unwrap_or("?".as_ref()).display());
                let descriptor = socket.as_raw_fd();
                Endpoint {
                    remote: local.clone(),
                    local,
                    descriptor,
                    is_local: true,
                    is_unix: true,
                    is_tls: false,
                }
            }
        }
    }

    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> Outcome {
        let len = match self {
            Self::Tcp(socket) => socket.read(buffer),
            Self::Tls(stream) => return stream.read(buffer).map(|len| (len, true)),
            Self::Unix(socket) => socket.read(buffer),
        }?;
        Ok((len, len == buffer.len()))
    }

    /// Like `read`, into the spare capacity of `buffer`. TLS passes through `scratch`.
    pub fn read_onto(&mut self, buffer: &mut Vec<u8>, scratch: &mut [u8]) -> Outcome {
        let room = buffer.capacity() - buffer.len();
        let len = match self {
            Self::Tcp(socket) => rustix::io::read(socket, spare_capacity(buffer)),
            Self::Unix(socket) => rustix::io::read(socket, spare_capacity(buffer)),
            Self::Tls(_) => {
                let room = room.min(scratch.len());
                let outcome = self.read(&mut scratch[..room]);
                return outcome.inspect(|(len, _)| buffer.extend_from_slice(&scratch[..*len]));
            }
        }?;
        Ok((len, len == room))
    }

    /// Writes the start of `pieces`, and says how many bytes that was.
    #[inline]
    pub fn write<'a>(&mut self, pieces: impl Iterator<Item = &'a [u8]>) -> io::Result<usize> {
        let (mut slices, mut room) = (ArrayVec::<_, WRITE_PIECES>::new(), WRITE_BYTES);
        for piece in pieces {
            let len = piece.len().min(room);
            slices.push(IoSlice::new(&piece[..len]));
            room -= len;
            if room == 0 || slices.is_full() {
                break;
            }
        }
        match (self, &slices[..]) {
            (Self::Tcp(socket), [only]) => socket.write(only),
            (Self::Tcp(socket), all) => socket.write_vectored(all),
            (Self::Tls(stream), all) => stream.write(all),
            (Self::Unix(socket), [only]) => socket.write(only),
            (Self::Unix(socket), all) => socket.write_vectored(all),
        }
    }

    /// Lets TCP hold a small write back, to send it with the next.
    pub fn join_small_writes(&self) {
        _ = match self {
            Self::Tcp(socket) => socket.set_nodelay(false),
            Self::Tls(stream) => stream.socket.set_nodelay(false),
            Self::Unix(_) => Ok(()),
        };
    }

    /// The socket has room again.
    #[inline]
    pub fn resume(&mut self) {
        if let Self::Tls(stream) = self {
            // A lasting failure shows again in the next read or write.
            _ = stream.send_records();
        }
    }
}

fn tcp_endpoint(socket: &TcpStream) -> Endpoint {
    let (remote, local) = (socket.peer_addr().ok(), socket.local_addr().ok());
    let text = |address: Option<SocketAddr>| address.map_or("?:0".into(), |it| it.to_string());
    Endpoint {
        remote: text(remote),
        local: text(local),
        descriptor: socket.as_raw_fd(),
        is_local: remote.is_some_and(|address| address.ip().to_canonical().is_loopback()),
        is_unix: false,
        is_tls: false,
    }
}
