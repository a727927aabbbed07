//! A thread that reads, decrypts, parses and writes for its own connections, and runs no command.
//!
//! The loop sends it orders and it sends reports, each in lists that take one wake-up. It reads a
//! connection only while it has that client's inbox, so a client that the loop is behind with is
//! slowed down just as without threads. It is given only output that is safe to send.

use std::io::{self, ErrorKind};
use std::mem::{replace, take};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token, Waker};

use super::connection::{Arrived, Connection, READ_BYTES};
use super::moderation::{DELAY, Moderation};
use super::stream::Stream;
use crate::client_id::ClientId;
use crate::pages::memory;
use crate::resp::{Bulk, Charge, Inbox, Spliced};
use crate::system::affinity::Work;
use crate::workers::{self, Wake};

const WAKER: Token = Token(usize::MAX);
/// After this long without work, the thread gives up its free memory and sleeps until there is some.
const IDLE: Duration = Duration::from_millis(200);

pub enum Order {
    Adopt(Stream),
    Read(Box<Inbox>),
    /// What lies between these places in the output.
    Write(Range<usize>),
    JoinSmallWrites,
    Close,
}

#[derive(Default)]
pub struct Orders {
    pub list: Vec<(ClientId, Order)>,
    pub output: Spliced,
    /// Otherwise the report of a whole write waits for the loop's next turn.
    pub are_awaited: bool,
    charge: Charge,
}

pub struct Arrival {
    pub inbox: Box<Inbox>,
    pub len: Arrived,
}

pub enum Report {
    /// The users that its certificate names. This comes before its first arrival.
    Certified(Vec<Vec<u8>>),
    Arrival(Arrival),
    Written {
        len: io::Result<usize>,
        is_full: bool,
    },
    Room,
    Closed,
}

pub type Reports = Vec<(ClientId, Report)>;

/// The loop's end. When it is dropped, the thread follows the orders that it has been sent, and ends.
pub struct IoThread {
    /// Those that have yet to be sent.
    pub orders: Orders,
    waker: Waker,
    is_asleep: Arc<AtomicBool>,
    running: Option<(Sender<Orders>, JoinHandle<()>)>,
}

impl IoThread {
    pub fn start(number: usize, outgoing: Sender<Reports>, wake: Wake) -> io::Result<Self> {
        let (poll, is_asleep) = (Poll::new()?, Arc::new(AtomicBool::new(false)));
        let (waker, (sender, incoming)) = (Waker::new(poll.registry(), WAKER)?, mpsc::channel());
        let thread = Thread {
            poll,
            events: Events::with_capacity(1024),
            is_asleep: is_asleep.clone(),
            incoming,
            outgoing,
            wake,
            slots: Vec::new(),
            readable: Vec::new(),
            reports: Vec::new(),
            must_wake: false,
            moderation: Moderation::new(Instant::now()),
        };
        let name = format!("io-{number}");
        let handle = workers::spawn(&name, Work::EventLoop, || thread.run())?;
        Ok(Self { orders: Orders::default(), waker, is_asleep, running: Some((sender, handle)) })
    }

    pub fn send_orders(&mut self) {
        let Orders { list, output, are_awaited, charge } = &mut self.orders;
        let Some((sender, _)) = self.running.as_ref().filter(|_| !list.is_empty() || *are_awaited)
        else {
            return;
        };
        let next = Orders {
            list: Vec::with_capacity(list.len()),
            output: Spliced::with_capacity(output.copied.len().min(READ_BYTES)),
            ..Orders::default()
        };
        charge.set(output.copied.capacity());
        sender.send(replace(&mut self.orders, next)).expect("the thread outlives its sender");
        // Either the thread finds these orders before it sleeps, or this finds it asleep.
        fence(SeqCst);
        if self.is_asleep.swap(false, SeqCst) {
            _ = self.waker.wake();
        }
    }
}

impl Drop for IoThread {
    fn drop(&mut self) {
        self.send_orders();
        if let Some((sender, handle)) = self.running.take() {
            drop(sender);
            _ = self.waker.wake();
            _ = handle.join();
        }
    }
}

struct Served {
    id: ClientId,
    connection: Connection,
    inbox: Option<Box<Inbox>>,
    /// For `Moderation`.
    last_window: u64,
}

struct Thread {
    poll: Poll,
    events: Events,
    is_asleep: Arc<AtomicBool>,
    incoming: Receiver<Orders>,
    outgoing: Sender<Reports>,
    wake: Wake,
    slots: Vec<Option<Box<Served>>>,
    /// The slots that may have both input and an inbox for it.
    readable: Vec<usize>,
    reports: Reports,
    must_wake: bool,
    moderation: Moderation,
}

impl Thread {
    fn run(mut self) {
        let (mut scratch, mut timeout) = (vec![0; READ_BYTES], Some(IDLE));
        loop {
            self.is_asleep.store(true, SeqCst);
            fence(SeqCst);
            match self.incoming.try_recv() {
                Ok(orders) => {
                    self.is_asleep.store(false, SeqCst);
                    self.follow(orders);
                    self.poll(Some(Duration::ZERO));
                    timeout = Some(IDLE);
                }
                Err(TryRecvError::Empty) => {
                    self.poll(if self.readable.is_empty() {
                        timeout
                    } else {
                        Some(Duration::ZERO)
                    });
                    self.is_asleep.store(false, SeqCst);
                    timeout = (!self.events.is_empty()).then_some(IDLE);
                }
                Err(TryRecvError::Disconnected) => return,
            }
            self.read(&mut scratch);
            let arrivals = self.reports.iter().filter(|it| matches!(it.1, Report::Arrival(_)));
            if self.moderation.is_due(arrivals.count(), Instant::now()) {
                std::thread::sleep(DELAY);
                self.poll(Some(Duration::ZERO));
                self.read(&mut scratch);
            }
            self.send_reports();
            if timeout.is_none() {
                memory::collect();
            }
        }
    }

    fn poll(&mut self, timeout: Option<Duration>) {
        match self.poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() != ErrorKind::Interrupted => {
                panic!("cannot wait for events: {error}")
            }
            _ => {}
        }
        for event in &self.events {
            let Some(Some(served)) = self.slots.get_mut(event.token().0) else { continue };
            if served.connection.take_event(event) {
                self.reports.push((served.id, Report::Room));
                self.must_wake = true;
            }
            if served.connection.is_readable {
                self.readable.push(served.id.slot);
            }
        }
    }

    fn follow(&mut self, Orders { list, output, are_awaited, charge: _charge }: Orders) {
        self.must_wake |= are_awaited;
        for (id, order) in list {
            self.slots.resize_with(self.slots.len().max(id.slot + 1), || None);
            match (order, &mut self.slots[id.slot]) {
                (Order::Adopt(stream), slot) => match Connection::new(id, stream, &self.poll) {
                    Ok(connection) => {
                        *slot =
                            Some(Box::new(Served { id, connection, inbox: None, last_window: 0 }))
                    }
                    Err(error) => {
                        let arrival = Arrival { inbox: Box::default(), len: Err(error) };
                        self.reports.push((id, Report::Arrival(arrival)));
                        self.must_wake = true;
                    }
                },
                (Order::Close, slot) => {
                    *slot = None;
                    self.reports.push((id, Report::Closed));
                }
                (_, None) => {}
                (Order::Read(inbox), Some(served)) => {
                    served.inbox = Some(inbox);
                    self.readable.extend(served.connection.is_readable.then_some(id.slot));
                }
                (Order::Write(range), Some(served)) => {
                    let pieces = output.pieces_of(range).map(Bulk::bytes);
                    let len = served.connection.write_all(pieces);
                    let is_full = served.connection.is_full();
                    self.must_wake |= is_full || len.is_err();
                    self.reports.push((id, Report::Written { len, is_full }));
                }
                (Order::JoinSmallWrites, Some(served)) => served.connection.join_small_writes(),
            }
        }
    }

    fn read(&mut self, scratch: &mut [u8]) {
        let mut readable = take(&mut self.readable);
        readable.retain(|&slot| {
            let Some(served) = self.slots[slot].as_deref_mut() else { return false };
            let Served { id, connection, inbox, last_window } = served;
            let Some(mut lent) = inbox.take() else { return false };
            let (was_full, count) = (connection.is_full(), self.reports.len());
            let arrival = Arrival { len: connection.read_into(&mut lent, scratch), inbox: lent };
            self.reports.extend(was_full.then_some((*id, Report::Room)));
            if matches!(arrival.len, Ok(None)) {
                *inbox = Some(arrival.inbox);
            } else {
                self.moderation.note_arrival(last_window);
                let names = arrival.len.is_ok().then(|| connection.take_certified_names());
                self.reports.extend(names.flatten().map(|names| (*id, Report::Certified(names))));
                self.reports.push((*id, Report::Arrival(arrival)));
            }
            self.must_wake |= self.reports.len() > count;
            inbox.is_some() && connection.is_readable
        });
        self.readable = readable;
    }

    fn send_reports(&mut self) {
        if !self.reports.is_empty() {
            let next = Vec::with_capacity(self.reports.len());
            // If the loop has gone, the process is on its way out.
            _ = self.outgoing.send(replace(&mut self.reports, next));
        }
        if take(&mut self.must_wake) {
            (self.wake)();
        }
    }
}
