//! Opens connections to other servers, each on a thread, since looking a name up can block.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use socket2::Socket;

use super::stream::tcp_socket;
use crate::client_id::ClientId;
use crate::output::Address;
use crate::workers::Wake;

/// For each of a name's addresses. Whoever dials has its own, usually shorter, time-out.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

type Dial = (ClientId, Address);
type Answer = (Dial, io::Result<mio::net::TcpStream>);

/// This server's end of a connection.
pub struct Origin {
    /// Empty for the kernel's choice.
    pub host: String,
    pub is_multipath: bool,
}

pub struct Dialer {
    sender: Sender<Answer>,
    answers: Receiver<Answer>,
    wake: Wake,
    pending: usize,
}

impl Dialer {
    pub fn new(wake: Wake) -> Self {
        let (sender, answers) = mpsc::channel();
        Self { sender, answers, wake, pending: 0 }
    }

    /// How many dials have yet to be answered. Each takes a descriptor.
    pub fn pending(&self) -> usize {
        self.pending
    }

    pub fn dial(&mut self, dial: Dial, origin: Origin) -> io::Result<()> {
        let (sender, wake) = (self.sender.clone(), self.wake.clone());
        let thread = std::thread::Builder::new().name("dialer".into()).spawn(move || {
            let result = connect(&dial.1, &origin);
            _ = sender.send((dial, result));
            wake();
            crate::pages::memory::leave_thread();
        });
        thread.map(|_| self.pending += 1)
    }

    pub fn next_answer(&mut self) -> Option<Answer> {
        self.answers.try_recv().ok().inspect(|_| self.pending -= 1)
    }
}

fn connect(target: &Address, origin: &Origin) -> io::Result<mio::net::TcpStream> {
    let mut failure = io::ErrorKind::AddrNotAvailable.into();
    for address in (&*target.host, target.port).to_socket_addrs()? {
        match connect_to(address, origin) {
            Ok(socket) => return Ok(mio::net::TcpStream::from_std(socket.into())),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn connect_to(address: SocketAddr, Origin { host, is_multipath }: &Origin) -> io::Result<Socket> {
    let socket = tcp_socket(address, *is_multipath)?;
    let bind = || {
        let source = (&**host, 0).to_socket_addrs()?.find(|it| it.is_ipv6() == address.is_ipv6());
        socket.bind(&source.ok_or(io::ErrorKind::AddrNotAvailable)?.into())
    };
    // As in Redis, a link from another address is better than none.
    if !host.is_empty()
        && let Err(error) = bind()
    {
        log::warn!("Cannot connect to {address} from bind-source-addr {host}: {error}");
    }
    socket.connect_timeout(&address.into(), CONNECT_TIMEOUT)?;
    socket.set_nonblocking(true).map(|()| socket)
}
