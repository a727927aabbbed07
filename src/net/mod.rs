//! Listeners, sockets, TLS and signals. It moves bytes, and knows a client only by its id.

mod connection;
mod connections;
mod descriptors;
mod dialer;
mod group;
mod io_thread;
mod listeners;
mod moderation;
mod spin;
mod stream;
mod tls;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token, Waker};
use signal_hook::consts::{SIGHUP, SIGINT, SIGIO, SIGTERM, SIGXFSZ};
use signal_hook_mio::v1_0::Signals;

pub use self::connection::{Arrived, READ_BYTES};
use self::connections::Connections;
use self::descriptors::Descriptors;
pub use self::descriptors::limit_on;
use self::dialer::Dialer;
pub use self::dialer::Origin;
pub use self::io_thread::Arrival;
pub use self::listeners::Caller;
use self::listeners::Listener;
use self::spin::{SPIN, Spin};
pub use self::stream::Stream;
use self::stream::tuned;
use self::tls::Tls;
use crate::client_id::ClientId;
use crate::config::Config;
use crate::output::Address;
use crate::workers::Wake;

// A connection's token is its client's slot. The others count down from the top.
const WAKER: Token = Token(usize::MAX);
const SIGNALS: Token = Token(usize::MAX - 1);
const LISTENERS: Token = Token(usize::MAX - 2);

const WARN_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum Backlog {
    Empty,
    Waiting,
    /// Accepting has failed. It is tried again in later turns, but keeps none from resting.
    Stuck,
}

/// A signal to stop.
#[derive(Clone, Copy)]
pub enum Signal {
    Terminate,
    Interrupt,
}

pub struct Accepted {
    pub stream: Stream,
    pub caller: Caller,
    /// If there are no descriptors to spare, it must be closed before the next is accepted.
    pub has_room: bool,
}

pub struct Network {
    poll: Poll,
    events: Events,
    pub spin: Spin,
    pub wake: Wake,
    signals: Signals,
    listeners: Vec<(Listener, Backlog)>,
    warned_at: Option<Instant>,
    dialer: Dialer,
    tls: Tls,
    pub connections: Connections,
    pub descriptors: Descriptors,
    /// Given up for a moment when there is no other descriptor, to tell a client so.
    spare: Option<File>,
}

impl Network {
    pub fn open(config: &Config) -> Result<Self, String> {
        let (tls, listeners) = (Tls::load(config)?, listeners::open(config)?);
        let network = Self::register(listeners, tls);
        let mut network = network.map_err(|it| format!("cannot start the event loop: {it}"))?;
        network.descriptors.reserve_for_threads(config.threads_beside_the_loop());
        Ok(network)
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
            listeners: listeners.into_iter().map(|listener| (listener, Backlog::Empty)).collect(),
            tls,
            warned_at: None,
            connections: Connections::default(),
            descriptors: Descriptors::measure(),
            spare: open_spare(),
        })
    }

    pub fn addresses(&self) -> Vec<String> {
        self.listeners.iter().map(|(listener, _)| listener.address()).collect()
    }

    /// The kinds of connection that clients can make, each once.
    pub fn connection_types(&self) -> Vec<&'static str> {
        let mut types = Vec::from_iter(self.listeners.iter().flat_map(|it| it.0.connection_type()));
        types.dedup();
        types
    }

    pub fn listener_count(&self) -> usize {
        self.listeners.len()
    }

    pub fn stop_listening(&mut self) {
        self.listeners.clear();
    }

    pub fn reload_tls(&mut self, config: &Config) -> Result<(), String> {
        Tls::load(config).map(|tls| self.tls = tls)
    }

    pub fn renew_tls(&mut self, config: &Config) {
        self.tls.renew(config);
    }

    /// Listens where `bind`, `port` and `tls-port` say, with TLS set up afresh if it `reloads_tls`.
    /// On failure nothing changes. Connections that were accepted stay in either case.
    pub fn move_listeners(&mut self, config: &Config, reloads_tls: bool) -> Result<(), String> {
        let tls = reloads_tls.then(|| Tls::load(config)).transpose()?;
        let old = Vec::from_iter(self.listeners.iter().filter_map(|(listener, _)| listener.port()));
        let mut new = listeners::open_ports(config, &old)?;
        // An old and a new listener may be one socket, which closing alone would leave registered.
        let registry = self.poll.registry();
        let unregister = |listener: &mut Listener| _ = registry.deregister(listener.source());
        let register =
            |it: &mut Listener| registry.register(it.source(), LISTENERS, Interest::READABLE);
        if let Err(error) = new.iter_mut().try_for_each(register) {
            new.iter_mut().for_each(unregister);
            return Err(format!("cannot wait for connections: {error}"));
        }
        self.descriptors.replace_listeners(old.len(), new.len());
        let retired = self.listeners.extract_if(.., |(listener, _)| listener.port().is_some());
        retired.for_each(|(mut listener, _)| unregister(&mut listener));
        self.listeners.splice(..0, new.into_iter().map(|listener| (listener, Backlog::Waiting)));
        if let Some(tls) = tls {
            self.tls = tls;
        }
        Ok(())
    }

    fn has_room(&self) -> bool {
        self.descriptors.has_room_beside(self.connections.count() + self.dialer.pending())
    }

    /// Waits for events, and tells `writable` of each connection that is worth writing again.
    pub fn wait(
        &mut self,
        timeout: Duration,
        spins: bool,
        mut writable: impl FnMut(ClientId),
    ) -> Option<Signal> {
        let may_accept = self.listeners.iter().any(|(_, backlog)| *backlog == Backlog::Waiting);
        let timeout = if may_accept { Duration::ZERO } else { timeout };
        self.connections.send_orders();
        if timeout.is_zero() || !spins || self.connections.use_threads() || !self.spin() {
            self.poll(timeout);
        }
        let mut signal = None;
        for event in &self.events {
            match event.token() {
                WAKER => {}
                LISTENERS => self.listeners.iter_mut().for_each(|it| it.1 = Backlog::Waiting),
                SIGNALS => self.signals.pending().for_each(|number| match number {
                    SIGTERM => signal = Some(Signal::Terminate),
                    SIGINT => signal = Some(Signal::Interrupt),
                    _ => {}
                }),
                _ => self.connections.take_event(event, &mut writable),
            }
        }
        self.connections.take_reports(writable);
        signal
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

    /// The next connection that waits at the listener of this index.
    pub fn accept(&mut self, index: usize, config: &Config) -> Option<Accepted> {
        let (listener, _) = self.listeners.get(index).filter(|it| it.1 != Backlog::Empty)?;
        let (mut has_room, caller) = (self.has_room(), listener.caller());
        self.spare = self.spare.take().or_else(open_spare);
        let mut accepted = listener.accept(config, &self.tls);
        let is_short =
            |error: &io::Error| matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE));
        if accepted.as_ref().is_err_and(is_short) && self.spare.take().is_some() {
            has_room = false;
            let shortage = std::mem::replace(&mut accepted, listener.accept(config, &self.tls));
            shortage.err().filter(|_| accepted.is_ok()).inspect(|error| self.warn_of(error));
        }
        self.listeners[index].1 = match accepted {
            Ok(stream) => return Some(Accepted { stream, caller, has_room }),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Backlog::Empty,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => Backlog::Waiting,
            Err(error) => {
                self.warn_of(&error);
                Backlog::Stuck
            }
        };
        self.spare = self.spare.take().or_else(open_spare);
        None
    }

    fn warn_of(&mut self, error: &io::Error) {
        const ADVICE: &str = "Raise the limit on open files ('ulimit -n'), or lower maxclients.";
        self.warn(format_args!("Cannot accept connections: {error}. {ADVICE}"));
    }

    fn warn(&mut self, message: std::fmt::Arguments) {
        if self.warned_at.is_none_or(|warned| warned.elapsed() >= WARN_EVERY) {
            self.warned_at = Some(Instant::now());
            log::warn!("{message}");
        }
    }

    /// Starts connecting to another server. `next_dialed` gives the outcome.
    pub fn dial(&mut self, id: ClientId, address: Address, origin: Origin) -> io::Result<()> {
        if !self.has_room() {
            return Err(io::Error::from_raw_os_error(libc::EMFILE));
        }
        self.dialer.dial((id, address), origin)
    }

    pub fn next_dialed(&mut self, config: &Config) -> Option<(ClientId, io::Result<Stream>)> {
        let ((id, address), socket) = self.dialer.next_answer()?;
        let secure = |socket| match address.tls {
            true => self.tls.connect(socket, &address.host).map(Stream::from),
            false => Ok(Stream::Tcp(socket)),
        };
        Some((id, socket.map(|socket| tuned(socket, config.tcp_keepalive)).and_then(secure)))
    }

    /// Makes a stream the connection of a client, on one of so many I/O threads. Returns the number
    /// of that, or 0 for the loop.
    pub fn adopt(&mut self, id: ClientId, stream: Stream, threads: usize) -> io::Result<usize> {
        if self.connections.thread_count() < threads {
            self.start_threads(threads);
        }
        self.connections.adopt(id, stream, &self.poll, threads)
    }

    /// Those that can be started do the work of those that cannot.
    fn start_threads(&mut self, count: usize) {
        while self.connections.thread_count() < count && self.has_room() {
            if let Err(error) = self.connections.start_thread(self.wake.clone()) {
                return self.warn(format_args!("Cannot start an I/O thread: {error}"));
            }
            self.descriptors.reserve_for_threads(self.connections.thread_count());
        }
    }
}

fn open_spare() -> Option<File> {
    File::open("/dev/null").ok()
}
