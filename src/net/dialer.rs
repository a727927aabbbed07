//! Opens connections to other servers, each on a thread, since looking a name up can block.

use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use crate::client_id::ClientId;
use crate::output::Address;
use crate::workers::Wake;

/// For each of a name's addresses. Whoever dials has its own, usually shorter, time-out.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

type Dial = (ClientId, Address);
type Answer = (Dial, io::Result<mio::net::TcpStream>);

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

    pub fn dial(&mut self, dial: Dial) -> io::Result<()> {
        let (sender, wake) = (self.sender.clone(), self.wake.clone());
        let thread = std::thread::Builder::new().name("dialer".into()).spawn(move || {
            let result = connect(&dial.1);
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

fn connect(dial: &Address) -> io::Result<mio::net::TcpStream> {
    let mut failure = io::ErrorKind::AddrNotAvailable.into();
    for address in (&*dial.host, dial.port).to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
            Ok(it) => return it.set_nonblocking(true).map(|()| mio::net::TcpStream::from_std(it)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
