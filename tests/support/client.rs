//! A blocking client that hides nothing of the protocol and never waits without a deadline.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;

use socket2::SockRef;

use super::words::abridged;
use super::{DEADLINE, Value, Words, transcript, wait_until};

/// A pipeline goes out in pieces that fit a socket's buffer, so that writing never waits for a
/// server that is itself waiting for its replies to be read.
const PIPELINE_BYTES: usize = 32 * 1024;

/// A connection that a [`Client`] can run over.
pub trait Transport: Read + Write + Send {
    fn socket(&self) -> SockRef<'_>;
}

impl Transport for TcpStream {
    fn socket(&self) -> SockRef<'_> {
        self.into()
    }
}

impl Transport for UnixStream {
    fn socket(&self) -> SockRef<'_> {
        self.into()
    }
}

/// An error reply is a [`Value`]. A broken connection is a panic, except in the `try_` methods.
pub struct Client {
    stream: BufReader<Box<dyn Transport>>,
    bytes_sent: usize,
}

impl Client {
    /// Connects to `port` on loopback.
    #[track_caller]
    pub fn connect(port: u16) -> Self {
        Self::try_connect(port).expect("connecting to the server")
    }

    pub fn try_connect(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        Ok(Self::over(stream))
    }

    #[track_caller]
    pub fn unix(path: impl AsRef<Path>) -> Self {
        Self::over(UnixStream::connect(path).expect("connecting to the Unix socket"))
    }

    pub fn over(transport: impl Transport + 'static) -> Self {
        let socket = transport.socket();
        socket.set_read_timeout(Some(DEADLINE)).expect("setting a time-out");
        socket.set_write_timeout(Some(DEADLINE)).expect("setting a time-out");
        Self { stream: BufReader::new(Box::new(transport)), bytes_sent: 0 }
    }

    /// Switches to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Self {
        assert_eq!(self.call("HELLO 3").field("proto").integer(), 3);
        self
    }

    /// Sends a request and returns its reply.
    #[track_caller]
    pub fn call(&mut self, request: impl Into<Words>) -> Value {
        let request = request.into();
        self.send(&request);
        self.reply_to(&request)
    }

    pub fn try_call(&mut self, request: impl Into<Words>) -> io::Result<Value> {
        self.try_send_raw(request.into().encode())?;
        self.try_receive()
    }

    /// Like [`Client::call`], for a request that must not get an error.
    #[track_caller]
    pub fn must(&mut self, request: impl Into<Words>) -> Value {
        self.must_all([request]).remove(0)
    }

    /// Sends requests without waiting for each reply, and returns the replies.
    #[track_caller]
    pub fn pipeline(&mut self, requests: impl IntoIterator<Item: Into<Words>>) -> Vec<Value> {
        let mut requests = requests.into_iter().map(Into::<Words>::into).peekable();
        let mut replies = Vec::new();
        while requests.peek().is_some() {
            let (mut sent, mut bytes) = (Vec::new(), Vec::new());
            while let Some(request) = requests.next_if(|_| bytes.len() < PIPELINE_BYTES) {
                bytes.extend(request.encode());
                sent.push(request);
            }
            self.send_raw(bytes);
            for request in &sent {
                replies.push(self.reply_to(request));
            }
        }
        replies
    }

    /// Like [`Client::pipeline`], for requests that must not get an error.
    #[track_caller]
    pub fn must_all(&mut self, requests: impl IntoIterator<Item: Into<Words>>) -> Vec<Value> {
        let requests: Vec<Words> = requests.into_iter().map(Into::into).collect();
        let replies = self.pipeline(&requests);
        for (request, reply) in requests.iter().zip(&replies) {
            assert!(!reply.is_error(), "{} => {reply}", abridged(request));
        }
        replies
    }

    /// Checks lines of `REQUEST => reply`, as tests/README.md describes them.
    #[track_caller]
    pub fn transcript(&mut self, lines: impl AsRef<str>) {
        transcript::check(self, lines.as_ref());
    }

    #[track_caller]
    pub fn send(&mut self, request: impl Into<Words>) {
        self.send_raw(request.into().encode());
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_send_raw(bytes).expect("sending to the server");
    }

    pub fn try_send_raw(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        let stream = self.stream.get_mut();
        stream.write_all(bytes.as_ref())?;
        self.bytes_sent += bytes.as_ref().len();
        stream.flush()
    }

    #[track_caller]
    pub fn receive(&mut self) -> Value {
        self.try_receive().expect("a reply")
    }

    pub fn try_receive(&mut self) -> io::Result<Value> {
        Value::read(&mut self.stream)
    }

    #[track_caller]
    fn reply_to(&mut self, request: &Words) -> Value {
        match self.try_receive() {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {}: {error}", abridged(request)),
        }
    }

    /// The next `length` bytes, unparsed.
    #[track_caller]
    pub fn receive_raw(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes).expect("bytes from the server");
        bytes
    }

    /// Waits for the server to close the connection, and returns what it sent until then.
    #[track_caller]
    pub fn receive_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        match self.stream.read_to_end(&mut bytes) {
            Err(error) if error.kind() != ErrorKind::ConnectionReset => {
                panic!("the connection was not closed: {error}")
            }
            _ => bytes,
        }
    }

    /// Whether the server has dealt with all that this client sent, and has left it connected with
    /// nothing to read. `observer` is another client of that server. Only for plain TCP.
    #[track_caller]
    pub fn is_unanswered(&mut self, observer: &mut Client) -> bool {
        let address = self.stream.get_ref().socket().local_addr().expect("an address");
        let address = format!(" addr={} ", address.as_socket().expect("a TCP connection"));
        let all_read = format!(" tot-net-in={} ", self.bytes_sent);
        let mut shows = |text: &str| {
            let list = observer.must("CLIENT LIST");
            list.text().lines().any(|line| line.contains(&address) && line.contains(text))
        };
        wait_until("the server to read the requests", || shows(&all_read));
        // This takes a later turn of the loop, but an I/O thread may still have an earlier reply.
        wait_until("the server to send what it can", || shows(" events=r ") || !self.is_empty());
        self.is_empty()
    }

    fn is_empty(&mut self) -> bool {
        self.stream.get_ref().socket().set_nonblocking(true).expect("setting a socket option");
        let is_empty = self.stream.fill_buf().is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
        self.stream.get_ref().socket().set_nonblocking(false).expect("setting a socket option");
        is_empty
    }

    /// A field from any section of INFO, which must be there.
    #[track_caller]
    pub fn info_field(&mut self, name: &str) -> String {
        let info = self.must("INFO everything");
        match find_info_field(info.text(), name) {
            Some(value) => value.to_owned(),
            None => panic!("INFO has no field {name}:\n{}", info.text()),
        }
    }

    /// A number from one section of INFO. The keyspace section would wait for unsynced writes.
    #[track_caller]
    pub fn info_number_in(&mut self, section: &str, name: &str) -> i64 {
        let info = self.must(["INFO", section]);
        let field = find_info_field(info.text(), name).expect("a field of that section");
        field.parse().expect("an integer in INFO")
    }

    #[track_caller]
    pub fn info_number(&mut self, name: &str) -> i64 {
        self.info_field(name).parse().expect("an integer in INFO")
    }
}

pub(super) fn find_info_field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}
