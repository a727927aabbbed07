//! Every client's connection, whether the loop reads and writes it or an I/O thread does.
//!
//! A thread has one write of a connection at a time. Its bytes count as unsent until the thread has
//! reported, and the next call of `write` then says how many were taken. So output keeps its order,
//! and its limits bind just as without threads.

use std::collections::VecDeque;
use std::io;
use std::mem::replace;
use std::sync::mpsc::{self, Receiver, Sender};

use mio::Poll;
use mio::event::Event;

use super::connection::Connection;
use super::io_thread::{Arrival, IoThread, Order, Report, Reports};
use super::stream::{Stream, WRITE_BYTES};
use crate::client_id::ClientId;
use crate::pages::memory::prefetch_all;
use crate::resp::chain::Pieces;
use crate::resp::{Bulk, Inbox};
use crate::workers::Wake;

/// About the most that is copied for one write of a thread. Large values are shared with it.
const COPIED_BYTES: usize = 128 * 1024;
/// Up to this size, output that has been written may stay with its client until the next turn.
const SMALL_WRITE: usize = 16 * 1024;

enum Place {
    Loop(Connection),
    Thread(OnThread),
}

/// What the loop knows of a connection that a thread has.
#[derive(Default)]
struct OnThread {
    index: usize,
    arrival: Option<Arrival>,
    certified_names: Option<Vec<Vec<u8>>>,
    writing: Writing,
    is_full: bool,
}

#[derive(Default)]
enum Writing {
    #[default]
    Nothing,
    Ordered,
    Reported(io::Result<usize>),
}

pub struct Connections {
    slots: Vec<Option<(ClientId, Place)>>,
    /// Sockets that are open, some of which a thread may be about to close.
    count: usize,
    /// Those that may have input, in the order of their turns.
    pub readable: VecDeque<ClientId>,
    /// Each with the number of its connections.
    threads: Vec<(IoThread, usize)>,
    reports: (Sender<Reports>, Receiver<Reports>),
}

impl Default for Connections {
    fn default() -> Self {
        let (readable, reports) = (VecDeque::new(), mpsc::channel());
        Self { slots: Vec::new(), count: 0, readable, threads: Vec::new(), reports }
    }
}

fn place_of(slots: &mut [Option<(ClientId, Place)>], id: ClientId) -> Option<&mut Place> {
    let (owner, place) = slots.get_mut(id.slot)?.as_mut()?;
    (*owner == id).then_some(place)
}

impl Connections {
    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn thread_count(&self) -> usize {
        self.threads.len()
    }

    pub(super) fn start_thread(&mut self, wake: Wake) -> io::Result<()> {
        let thread = IoThread::start(self.threads.len() + 1, self.reports.0.clone(), wake)?;
        self.threads.push((thread, 0));
        Ok(())
    }

    /// Whether any is on a thread.
    pub fn use_threads(&self) -> bool {
        self.threads.iter().any(|(_, connections)| *connections > 0)
    }

    /// Gives a stream to the least busy of the first few `threads`, and returns its number from 1.
    /// With none, it stays on the loop, whose number is 0.
    pub(super) fn adopt(
        &mut self,
        id: ClientId,
        stream: Stream,
        poll: &Poll,
        threads: usize,
    ) -> io::Result<usize> {
        let threads = self.threads.iter_mut().take(threads).enumerate();
        let (place, number) = match threads.min_by_key(|(_, (_, connections))| *connections) {
            Some((index, (thread, connections))) => {
                *connections += 1;
                thread.orders.list.push((id, Order::Adopt(stream)));
                (Place::Thread(OnThread { index, ..OnThread::default() }), index + 1)
            }
            None => (Place::Loop(Connection::new(id, stream, poll)?), 0),
        };
        self.slots.resize_with(self.slots.len().max(id.slot + 1), || None);
        self.slots[id.slot] = Some((id, place));
        self.count += 1;
        Ok(number)
    }

    /// Tells `writable` if the connection was full, and can be written again.
    #[inline]
    pub(super) fn take_event(&mut self, event: &Event, writable: impl FnOnce(ClientId)) {
        let Some(Some((id, Place::Loop(connection)))) = self.slots.get_mut(event.token().0) else {
            return;
        };
        let was_readable = connection.is_readable;
        if connection.take_event(event) {
            writable(*id);
        }
        if connection.is_readable && !was_readable {
            self.readable.push_back(*id);
        }
    }

    /// Tells `writable` of each connection for which `write` has news, or room.
    #[inline]
    pub(super) fn take_reports(&mut self, mut writable: impl FnMut(ClientId)) {
        while !self.threads.is_empty()
            && let Ok(reports) = self.reports.1.try_recv()
        {
            self.note(reports, &mut writable);
        }
    }

    /// Like `take_reports`, but waits for those of all the writes that have been ordered.
    pub fn await_writes(&mut self, mut writable: impl FnMut(ClientId)) {
        self.send_orders();
        let is_ordered = |(_, place): &(ClientId, Place)| {
            matches!(place, Place::Thread(OnThread { writing: Writing::Ordered, .. }))
        };
        while self.slots.iter().flatten().any(is_ordered)
            && let Ok(reports) = self.reports.1.recv()
        {
            self.note(reports, &mut writable);
        }
    }

    fn note(&mut self, reports: Reports, mut writable: impl FnMut(ClientId)) {
        for (id, report) in reports {
            let Some(Place::Thread(known)) = place_of(&mut self.slots, id) else {
                self.count -= usize::from(matches!(report, Report::Closed));
                continue;
            };
            match report {
                Report::Certified(names) => known.certified_names = Some(names),
                Report::Arrival(arrival) => {
                    prefetch_all(std::slice::from_ref(&*arrival.inbox));
                    known.arrival = Some(arrival);
                    self.readable.push_back(id);
                }
                Report::Written { len, is_full } => {
                    known.writing = Writing::Reported(len);
                    known.is_full = is_full;
                    writable(id);
                }
                Report::Room => {
                    known.is_full = false;
                    writable(id);
                }
                Report::Closed => unreachable!("the loop forgets a connection as it closes it"),
            }
        }
    }

    pub fn send_orders(&mut self) {
        self.threads.iter_mut().for_each(|(thread, _)| thread.send_orders());
    }

    pub fn contains(&mut self, id: ClientId) -> bool {
        place_of(&mut self.slots, id).is_some()
    }

    /// A connection that the loop reads. Put it back on `readable` while it `is_readable`.
    #[inline]
    pub fn on_loop(&mut self, id: ClientId) -> Option<&mut Connection> {
        let Place::Loop(connection) = place_of(&mut self.slots, id)? else { return None };
        Some(connection)
    }

    /// What a thread has read. It reads no more until `lend`.
    pub fn take_arrival(&mut self, id: ClientId) -> Option<Arrival> {
        let Place::Thread(known) = place_of(&mut self.slots, id)? else { return None };
        known.arrival.take()
    }

    /// What threads have read for those that come first in `readable`.
    pub fn next_arrivals(&self, count: usize) -> impl Iterator<Item = (ClientId, &Inbox)> + Clone {
        self.readable.iter().take(count).filter_map(|id| match self.slots.get(id.slot)? {
            Some((id, Place::Thread(known))) => Some((*id, &*known.arrival.as_ref()?.inbox)),
            _ => None,
        })
    }

    /// Has a thread read a connection once more, if a thread has it.
    pub fn lend(&mut self, id: ClientId, inbox: Box<Inbox>) {
        if let Some(Place::Thread(known)) = place_of(&mut self.slots, id) {
            self.threads[known.index].0.orders.list.push((id, Order::Read(inbox)));
        }
    }

    /// The users that its certificate names, the first time that this is asked after a read.
    #[inline]
    pub fn take_certified_names(&mut self, id: ClientId) -> Option<Vec<Vec<u8>>> {
        match place_of(&mut self.slots, id)? {
            Place::Loop(connection) => connection.take_certified_names(),
            Place::Thread(known) => known.certified_names.take(),
        }
    }

    pub fn join_small_writes(&mut self, id: ClientId) {
        match place_of(&mut self.slots, id) {
            Some(Place::Loop(connection)) => connection.join_small_writes(),
            Some(Place::Thread(known)) => {
                self.threads[known.index].0.orders.list.push((id, Order::JoinSmallWrites));
            }
            None => {}
        }
    }

    /// Whether a write now would get anywhere.
    #[inline]
    pub fn can_write(&mut self, id: ClientId) -> bool {
        place_of(&mut self.slots, id).is_some_and(|place| match place {
            Place::Loop(connection) => !connection.is_full(),
            Place::Thread(known) => !known.is_full && !matches!(known.writing, Writing::Ordered),
        })
    }

    /// Says how many bytes at the start of `ready` have been written. The rest must be offered
    /// again. If it `is_awaited`, a thread reports at once.
    #[inline]
    pub fn write(&mut self, id: ClientId, ready: Pieces, is_awaited: bool) -> io::Result<usize> {
        match place_of(&mut self.slots, id) {
            Some(Place::Loop(it)) if !it.is_full() => it.write(ready.map(Bulk::bytes)),
            Some(Place::Thread(known)) => {
                let thread = &mut self.threads[known.index].0;
                known.write(id, thread, ready, is_awaited)
            }
            _ => Ok(0),
        }
    }

    pub fn close(&mut self, id: ClientId) {
        match place_of(&mut self.slots, id) {
            Some(Place::Loop(_)) => self.count -= 1,
            Some(Place::Thread(known)) => {
                let (thread, connections) = &mut self.threads[known.index];
                thread.orders.list.push((id, Order::Close));
                *connections -= 1;
            }
            None => return,
        }
        self.slots[id.slot] = None;
    }
}

impl OnThread {
    fn write(
        &mut self,
        id: ClientId,
        thread: &mut IoThread,
        ready: Pieces,
        is_awaited: bool,
    ) -> io::Result<usize> {
        let orders = &mut thread.orders;
        match replace(&mut self.writing, Writing::Nothing) {
            Writing::Reported(len) => return len,
            Writing::Nothing if self.is_full => return Ok(0),
            Writing::Nothing => {
                orders.are_awaited |= is_awaited || ready.size() > SMALL_WRITE;
                let (start, mut room) = (orders.output.copied.len(), WRITE_BYTES);
                for piece in ready {
                    let copied = orders.output.copied.len() - start;
                    if room == 0 || copied >= COPIED_BYTES {
                        break;
                    }
                    let piece = match piece {
                        Bulk::Shared(buffer, from, to) => {
                            Bulk::Shared(buffer, from, to.min(from + room))
                        }
                        Bulk::Copied(bytes) => {
                            Bulk::Copied(&bytes[..bytes.len().min(room).min(COPIED_BYTES)])
                        }
                    };
                    room -= piece.bytes().len();
                    orders.output.push(piece);
                }
                orders.list.push((id, Order::Write(start..orders.output.copied.len())));
            }
            // There is more to say to this client, once its last write is out of the way.
            Writing::Ordered => orders.are_awaited = true,
        }
        self.writing = Writing::Ordered;
        Ok(0)
    }
}
