//! One turn of the loop: wait for events, read each connection once, let the engine finish the
//! turn, and write each connection once. Only a large reply goes out earlier.
//!
//! A turn can run inside another, when a long load or script lends its thread. So nothing here
//! stays borrowed while the engine runs.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token, Waker};
use signal_hook::consts::{SIGHUP, SIGINT, SIGIO, SIGTERM, SIGXFSZ};
use signal_hook_mio::v1_0::Signals;

use super::dialer::Dialer;
use super::limits::Descriptors;
use super::listeners::{self, Listener};
use super::spin::{SPIN, Spin};
use super::stream::{Stream, tuned};
use super::tls::Tls;
use crate::config::Config;
use crate::engine::{ClientId, Engine, Host, Wake, connections, pipeline, shutdown, turn};

// A connection's token is its client's slot. The others count down from the top.
const WAKER: Token = Token(usize::MAX);
const SIGNALS: Token = Token(usize::MAX - 1);
const LISTENERS: Token = Token(usize::MAX - 2);

/// The most that is read from one connection in a turn.
const READ_BYTES: usize = 128 * 1024;
const ACCEPTS_PER_TURN: usize = 128;
const WARN_EVERY: Duration = Duration::from_secs(10);

struct Connection {
    id: ClientId,
    stream: Stream,
    /// Whether it is in `Network::readable`.
    is_readable: bool,
    /// The peer has hung up, so reading goes on until the end is seen.
    is_ending: bool,
    /// The socket took less than it was offered, and has yet to say that it has room.
    is_full: bool,
}

pub struct Network {
    poll: Poll,
    events: Events,
    spin: Spin,
    wake: Wake,
    signals: Signals,
    listeners: Vec<Listener>,
    may_accept: bool,
    /// If so, it is tried again in later turns, but not waited for.
    has_accept_failed: bool,
    warned_at: Option<Instant>,
    dialer: Dialer,
    tls: Tls,
    /// By slot.
    connections: Vec<Option<Connection>>,
    connection_count: usize,
    descriptors: Descriptors,
    /// Given up for a moment when there is no other descriptor, to tell a client so.
    spare: Option<File>,
    readable: VecDeque<ClientId>,
    flushable: Vec<ClientId>,
    buffer: Vec<u8>,
}

impl Network {
    /// Lowers `maxclients` to what the descriptors allow.
    pub fn open(config: &mut Config) -> Result<Self, String> {
        let (tls, listeners) = (Tls::load(config)?, listeners::open(config)?);
        Self::register(listeners, tls)
            .inspect(|network| network.descriptors.lower_maxclients(config))
            .map_err(|error| format!("cannot start the event loop: {error}"))
    }

    fn register(mut listeners: Vec<Listener>, tls: Tls) -> io::Result<Self> {
        let poll = Poll::new()?;
        let waker = Waker::new(poll.registry(), WAKER)?;
        let wake: Wake = Arc::new(move || _ = waker.wake());
        // The last three are caught only so that they do not end the process.
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ, SIGIO])?;
        poll.registry().register(&mut signals, SIGNALS, Interest::READABLE)?;
        for listener in &mut listeners {
            poll.registry().register(listener.source(), LISTENERS, Interest::READABLE)?;
        }
        Ok(Self {
            poll,
            events: Events::with_capacity(1024),
            dialer: Dialer::new(wake.clone()),
            spin: Spin::default(),
            wake,
            signals,
            listeners,
            tls,
            may_accept: false,
            has_accept_failed: false,
            warned_at: None,
            connections: Vec::new(),
            connection_count: 0,
            descriptors: Descriptors::measure(),
            spare: open_spare(),
            readable: VecDeque::new(),
            flushable: Vec::new(),
            buffer: Vec::new(),
        })
    }

    pub fn wake(&self) -> Wake {
        self.wake.clone()
    }

    pub fn addresses(&self) -> String {
        self.listeners.iter().map(Listener::address).collect::<Vec<_>>().join(", ")
    }

    pub fn stop_listening(&mut self) {
        self.listeners.clear();
    }

    fn has_room(&self) -> bool {
        self.descriptors.has_room_beside(self.connection_count + self.dialer.pending())
    }

    pub fn turn(&mut self, engine: &mut Engine, timeout: Duration) {
        self.dial(engine);
        let has_work = self.readable.iter().any(|&id| engine.clients.wants_input(id))
            || self.may_accept && !self.has_accept_failed;
        self.wait(engine, if has_work { Duration::ZERO } else { timeout });
        turn::begin(engine);
        // Replies that the disk has just released go out first, so their clients can get going.
        self.flush(engine);
        if self.may_accept {
            self.accept(engine);
        }
        self.read(engine);
        turn::end(engine, self);
        self.flush(engine);
    }

    /// Says whether there are events.
    fn poll(&mut self, timeout: Duration) -> bool {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => {
                panic!("cannot wait for events: {error}")
            }
            _ => !self.events.is_empty(),
        }
    }

    /// Polls without sleeping for a moment, if that has been worth it, and says whether events came.
    fn spin(&mut self) -> bool {
        if !self.spin.is_worth_trying() {
            return false;
        }
        // Events that are there already say nothing about spinning.
        if self.poll(Duration::ZERO) {
            return true;
        }
        let (started, mut found) = (Instant::now(), false);
        while !found && started.elapsed() < SPIN {
            found = self.poll(Duration::ZERO);
        }
        self.spin.record(found);
        found
    }

    fn wait(&mut self, engine: &mut Engine, timeout: Duration) {
        if timeout.is_zero() || !turn::has_the_processor_to_itself(engine) || !self.spin() {
            self.poll(timeout);
        }
        for event in &self.events {
            match event.token() {
                WAKER => {}
                LISTENERS => self.may_accept = true,
                SIGNALS => {
                    for _ in
                        self.signals.pending().filter(|signal| [SIGTERM, SIGINT].contains(signal))
                    {
                        log::warn!("Stopping on a signal");
                        shutdown::request(engine);
                    }
                }
                Token(slot) => {
                    let Some(Some(connection)) = self.connections.get_mut(slot) else { continue };
                    connection.is_ending |= event.is_read_closed() || event.is_error();
                    let has_input = event.is_readable() || connection.is_ending;
                    if has_input && !std::mem::replace(&mut connection.is_readable, true) {
                        self.readable.push_back(connection.id);
                    }
                    if event.is_writable() {
                        connection.stream.resume();
                    }
                    if (event.is_writable() || event.is_error())
                        && std::mem::take(&mut connection.is_full)
                    {
                        engine.clients.slots.flush_soon(connection.id);
                    }
                }
            }
        }
    }

    fn accept(&mut self, engine: &mut Engine) {
        self.may_accept = false;
        for index in 0..self.listeners.len() {
            for left in (0..ACCEPTS_PER_TURN).rev() {
                match self.accept_one(engine, index) {
                    Ok(()) => self.may_accept |= left == 0,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) if error.kind() == ErrorKind::ConnectionAborted => {
                        self.may_accept = true
                    }
                    Err(error) => return self.defer_accepting(&error),
                }
            }
        }
        self.has_accept_failed = false;
    }

    /// A connection that is refused is closed at once, so that a burst of them takes one descriptor.
    fn accept_one(&mut self, engine: &mut Engine, index: usize) -> io::Result<()> {
        let (listener, mut has_room) = (&self.listeners[index], self.has_room());
        let mut accepted = listener.accept(&engine.config, &self.tls);
        let mut is_short = false;
        let errno = accepted.as_ref().err().and_then(io::Error::raw_os_error);
        if matches!(errno, Some(libc::EMFILE | libc::ENFILE)) && self.spare.take().is_some() {
            has_room = false;
            is_short = true;
            accepted = listener.accept(&engine.config, &self.tls);
        }
        let is_scrape = matches!(listener, Listener::Metrics(_));
        let outcome = accepted.map(|stream| {
            let open = if is_scrape { connections::open_scrape } else { connections::open };
            let id = open(engine, stream.endpoint(), has_room);
            self.adopt(engine, id, stream);
            if connections::is_refused(engine, id) {
                self.flush(engine);
            }
        });
        self.spare = self.spare.take().or_else(open_spare);
        if is_short && outcome.is_ok() {
            self.warn_of(&io::Error::from_raw_os_error(errno.unwrap_or_default()));
        }
        outcome
    }

    fn defer_accepting(&mut self, error: &io::Error) {
        self.may_accept = true;
        self.has_accept_failed = true;
        self.warn_of(error);
    }

    fn warn_of(&mut self, error: &io::Error) {
        if self.warned_at.is_none_or(|warned| warned.elapsed() >= WARN_EVERY) {
            self.warned_at = Some(Instant::now());
            log::warn!(
                "Cannot accept connections: {error}. Raise the limit on open files ('ulimit -n'), or lower maxclients."
            );
        }
    }

    fn dial(&mut self, engine: &mut Engine) {
        for dial in connections::take_dials(engine) {
            let id = dial.0;
            let no_room = || Err(io::Error::from_raw_os_error(libc::EMFILE));
            if let Err(error) = if self.has_room() { self.dialer.dial(dial) } else { no_room() } {
                connections::close(engine, id, &error.to_string());
            }
        }
        while let Some(((id, dial), result)) = self.dialer.next_answer() {
            let secure = |socket| match dial.tls {
                true => self.tls.connect(socket, &dial.host).map(Stream::from),
                false => Ok(Stream::Tcp(socket)),
            };
            match result.map(|socket| tuned(socket, engine.config.tcp_keepalive)).and_then(secure) {
                Ok(stream) if connections::connected(engine, id, stream.endpoint()) => {
                    self.adopt(engine, id, stream);
                    engine.clients.slots.flush_soon(id);
                }
                Ok(_) => {}
                Err(error) => connections::close(engine, id, &error.to_string()),
            }
        }
    }

    fn adopt(&mut self, engine: &mut Engine, id: ClientId, mut stream: Stream) {
        let interest = Interest::READABLE | Interest::WRITABLE;
        if let Err(error) = self.poll.registry().register(stream.source(), Token(id.slot), interest)
        {
            return connections::close(engine, id, &error.to_string());
        }
        if self.connections.len() <= id.slot {
            self.connections.resize_with(id.slot + 1, || None);
        }
        let connection =
            Connection { id, stream, is_readable: false, is_ending: false, is_full: false };
        self.connections[id.slot] = Some(connection);
        self.connection_count += 1;
    }

    #[inline]
    fn connection(&mut self, id: ClientId) -> Option<&mut Connection> {
        self.connections.get_mut(id.slot)?.as_mut().filter(|connection| connection.id == id)
    }

    fn read(&mut self, engine: &mut Engine) {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.resize(READ_BYTES, 0);
        for _ in 0..self.readable.len() {
            let Some(id) = self.readable.pop_front() else { break };
            let Some(connection) = self.connection(id) else { continue };
            if !engine.clients.wants_input(id) || shutdown::is_complete(engine) {
                self.readable.push_back(id);
                continue;
            }
            let result = connection.stream.read(&mut buffer);
            connection.is_readable = match &result {
                Ok((len, may_be_more)) => *len > 0 && (*may_be_more || connection.is_ending),
                Err(error) => error.kind() == ErrorKind::Interrupted,
            };
            // A TLS link may have been waiting to write until its handshake was over.
            if std::mem::take(&mut connection.is_full) {
                engine.clients.slots.flush_soon(id);
            }
            if connection.is_readable {
                self.readable.push_back(id);
            }
            match result {
                Ok((0, _)) => engine.clients.end_of_input(id),
                Ok((len, _)) => {
                    self.spin.note_read(len);
                    pipeline::receive(engine, id, &buffer[..len], self);
                    if engine.clients.has_large_output(id)
                        && self.connection(id).is_some_and(|connection| !connection.is_full)
                    {
                        self.flush(engine);
                    }
                }
                Err(error) if is_passing(&error) => {}
                Err(error) => self.close(engine, id, &error.to_string()),
            }
        }
        self.buffer = buffer;
    }

    pub fn flush(&mut self, engine: &mut Engine) {
        let mut flushable = std::mem::take(&mut self.flushable);
        engine.clients.slots.take_flushable(&mut flushable);
        for id in flushable.drain(..) {
            let (mut failure, mut has_more) = (None, false);
            let connection = self.connection(id).filter(|connection| !connection.is_full);
            let stays_open = connections::flush(engine, id, |ready| {
                let Some(connection) = connection else { return 0 };
                let size = ready.size();
                let result = connection.stream.write(ready);
                connection.is_full =
                    matches!(&result, Err(error) if error.kind() == ErrorKind::WouldBlock);
                let sent = result.unwrap_or_else(|error| {
                    failure = Some(error).filter(|error| !is_passing(error));
                    0
                });
                has_more = sent < size && !connection.is_full;
                sent
            });
            match failure {
                Some(error) => self.close(engine, id, &error.to_string()),
                None if !stays_open => self.close(engine, id, "the connection was closed"),
                None if has_more => engine.clients.slots.flush_soon(id),
                None => {}
            }
        }
        self.flushable = flushable;
    }

    fn close(&mut self, engine: &mut Engine, id: ClientId, cause: &str) {
        if self.connection(id).is_some() {
            self.connections[id.slot] = None;
            self.connection_count -= 1;
        }
        connections::close(engine, id, cause);
    }
}

fn open_spare() -> Option<File> {
    File::open("/dev/null").ok()
}

fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl Host for Network {
    fn serve_meanwhile(&mut self, engine: &mut Engine, timeout: Duration) {
        self.turn(engine, timeout);
    }

    fn reload_tls(&mut self, config: &Config) -> Result<(), String> {
        Tls::load(config).map(|tls| self.tls = tls)
    }

    fn fit_clients(&mut self, maxclients: usize) -> Result<(), String> {
        self.descriptors.fit(maxclients)
    }
}
