//! Messages for the local syslog, in the form that the C library gives them. Unlike the C library,
//! this never waits: a message that syslog has no room for is dropped.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use jiff::ZonedDateTime;
use log::Level;
use socket2::{Domain, SockAddr, Socket, Type};

use super::line::printable;
use crate::config::{Config, Facility};

pub struct Syslog {
    path: PathBuf,
    ident: String,
    facility: i32,
    link: Option<Link>,
}

struct Link {
    socket: Socket,
    /// What ends a message.
    terminator: &'static str,
}

impl Syslog {
    pub fn new(config: &Config) -> Self {
        let facility = match config.syslog_facility {
            Facility::User => libc::LOG_USER,
            Facility::Local0 => libc::LOG_LOCAL0,
            Facility::Local1 => libc::LOG_LOCAL1,
            Facility::Local2 => libc::LOG_LOCAL2,
            Facility::Local3 => libc::LOG_LOCAL3,
            Facility::Local4 => libc::LOG_LOCAL4,
            Facility::Local5 => libc::LOG_LOCAL5,
            Facility::Local6 => libc::LOG_LOCAL6,
            Facility::Local7 => libc::LOG_LOCAL7,
        };
        let ident = printable(&String::from_utf8_lossy(&config.syslog_ident));
        Self { path: config.syslog_socket.clone(), ident, facility, link: None }
    }

    /// Some daemons listen on a stream socket.
    pub fn connect(&mut self) -> io::Result<()> {
        let address = SockAddr::unix(&self.path)?;
        let open = |kind: Type, terminator| {
            let socket = Socket::new(Domain::UNIX, kind.nonblocking(), None)?;
            socket.connect(&address).map(|()| Link { socket, terminator })
        };
        self.link = None;
        self.link = Some(match open(Type::DGRAM, "") {
            Err(error) if error.raw_os_error() == Some(libc::EPROTOTYPE) => {
                open(Type::STREAM, "\0")
            }
            outcome => outcome,
        }?);
        Ok(())
    }

    pub fn send(&mut self, now: &ZonedDateTime, level: Level, message: &str) {
        let priority = self.facility
            | match level {
                Level::Error | Level::Warn => libc::LOG_WARNING,
                Level::Info => libc::LOG_NOTICE,
                Level::Debug => libc::LOG_INFO,
                Level::Trace => libc::LOG_DEBUG,
            };
        let (time, pid) = (now.strftime("%b %e %H:%M:%S"), std::process::id());
        let record = format!("<{priority}>{time} {}[{pid}]: {message}", self.ident);
        // The daemon may have been restarted since the last message.
        if self.write(&record).is_err_and(|error| error.kind() != ErrorKind::WouldBlock) {
            _ = self.connect().and_then(|()| self.write(&record));
        }
    }

    fn write(&self, record: &str) -> io::Result<()> {
        let Link { socket, terminator } = self.link.as_ref().ok_or(ErrorKind::NotConnected)?;
        let record = [record, terminator].concat();
        // Half a record would run into the next one on the same connection.
        let is_whole = socket.send(record.as_bytes())? == record.len();
        if is_whole { Ok(()) } else { Err(ErrorKind::WriteZero.into()) }
    }
}
