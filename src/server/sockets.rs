//! Carries bytes between the network and the executor.
//!
//! These steps also run inside one another, while the server is busy with a load or a script. So
//! nothing here stays borrowed while the executor runs.

use std::io;
use std::time::Duration;

use crate::client_id::ClientId;
use crate::config::Config;
use crate::executor::{EventLoop, Executor};
use crate::net::{Accepted, Arrival, Arrived, Caller, Network, Origin, READ_BYTES, Signal, Stream};
use crate::pages::PREFETCH_GROUP;
use crate::services::clients::{Closing, Role};

const ACCEPTS_PER_TURN: usize = 128;

pub struct Sockets {
    pub network: Network,
    // These two are kept so that a turn need not allocate them.
    buffer: Vec<u8>,
    flushable: Vec<ClientId>,
}

impl Sockets {
    pub fn new(network: Network) -> Self {
        Self { network, buffer: Vec::new(), flushable: Vec::new() }
    }

    /// Waits for an event, unless there is input left to read.
    pub fn wait(&mut self, executor: &mut Executor, timeout: Duration, may_spin: bool) {
        let readable = &self.network.connections.readable;
        let has_input = readable.iter().any(|id| executor.clients.wants_input(*id));
        let timeout = if has_input { Duration::ZERO } else { timeout };
        let signal = self.network.wait(timeout, may_spin, |id| self.flushable.push(id));
        let slots = &mut executor.clients.slots;
        self.flushable.iter().for_each(|id| slots.prefetch(*id));
        self.flushable.drain(..).for_each(|id| slots.flush_soon(id));
        match signal {
            Some(Signal::Terminate) => executor.note_signal(executor.config.shutdown_on_sigterm),
            Some(Signal::Interrupt) => executor.note_signal(executor.config.shutdown_on_sigint),
            None => {}
        }
        executor.clock.synchronize();
        executor.heed_signal();
    }

    /// Opens the connections to other servers that have been asked for.
    pub fn dial(&mut self, executor: &mut Executor) {
        for (id, address) in executor.clients.take_dials() {
            let is_multipath =
                executor.config.repl_mptcp && has_role(executor, id, Role::SyncingPrimary);
            let origin = Origin { host: executor.config.bind_source_addr.clone(), is_multipath };
            let started = self.network.dial(id, address, origin);
            self.close_on_error(executor, id, started);
        }
        while let Some((id, stream)) = self.network.next_dialed(executor.config) {
            let Some(client) = executor.clients.slots.get_mut(id) else { continue };
            let stream = stream.inspect(|stream| client.endpoint = stream.endpoint());
            match stream {
                Ok(stream) => self.adopt(executor, id, stream),
                Err(error) => self.close(executor, id, &error.to_string()),
            }
            executor.clients.slots.flush_soon(id);
        }
    }

    /// A connection that is refused is closed at once, so that a burst of them takes one descriptor.
    pub fn accept(&mut self, executor: &mut Executor) {
        for listener in 0..self.network.listener_count() {
            for _ in 0..ACCEPTS_PER_TURN {
                let Some(accepted) = self.network.accept(listener, executor.config) else { break };
                let Accepted { stream, caller, has_room } = accepted;
                let connect = match caller {
                    Caller::Client => Executor::connect,
                    Caller::Scraper => Executor::connect_scrape,
                    Caller::Node => Executor::connect_node,
                };
                let id = connect(executor, stream.endpoint(), has_room);
                self.adopt(executor, id, stream);
                if executor.clients.slots.get(id).is_some_and(|it| it.closing != Closing::No) {
                    self.write(executor);
                }
            }
        }
    }

    fn adopt(&mut self, executor: &mut Executor, id: ClientId, stream: Stream) {
        let clients = &mut *executor.clients;
        let may_leave_loop = clients
            .slots
            .get(id)
            .is_some_and(|it| it.closing == Closing::No && it.role != Role::Bus);
        let threads = if may_leave_loop { executor.config.threads_beside_the_loop() } else { 0 };
        match self.network.adopt(id, stream, threads) {
            Ok(0) => {}
            Ok(thread) => {
                clients.assign_thread(id, thread);
                self.network.connections.lend(id, Box::new(clients.lend_inbox(id)));
            }
            Err(error) => self.close(executor, id, &error.to_string()),
        }
    }

    /// Takes what has arrived on each connection once, and has its requests executed.
    pub fn read(&mut self, executor: &mut Executor) {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.resize(READ_BYTES, 0);
        for index in 0..self.network.connections.readable.len() {
            executor.run_retries(self);
            let connections = &mut self.network.connections;
            if index % PREFETCH_GROUP == 0 && connections.use_threads() {
                executor.prefetch(connections.next_arrivals(PREFETCH_GROUP));
            }
            let Some(id) = connections.readable.pop_front() else { break };
            if !executor.clients.wants_input(id) || executor.shutdown.is_complete() {
                if connections.contains(id) {
                    connections.readable.push_back(id);
                }
                continue;
            }
            self.read_one(executor, id, &mut buffer);
            let connections = &mut self.network.connections;
            if executor.config.repl_disable_tcp_nodelay && has_role(executor, id, Role::Replica) {
                connections.join_small_writes(id);
            }
            if executor.clients.has_large_output(id) && connections.can_write(id) {
                self.write(executor);
            }
        }
        self.buffer = buffer;
    }

    #[inline]
    fn read_one(&mut self, executor: &mut Executor, id: ClientId, buffer: &mut [u8]) {
        let (connections, clients) = (&mut self.network.connections, &mut *executor.clients);
        let Some(connection) = connections.on_loop(id) else {
            let Some(Arrival { mut inbox, len }) = connections.take_arrival(id) else { return };
            clients.return_inbox(id, std::mem::take(&mut inbox));
            if let Some(len) = self.check_read(executor, id, len) {
                executor.receive_in_inbox(id, len, self);
                *inbox = executor.clients.lend_inbox(id);
                self.network.connections.lend(id, inbox);
            }
            return;
        };
        if connection.is_full() {
            // Its send buffer was full, but the peer is active again.
            clients.slots.flush_soon(id);
        }
        let is_large = clients.expects_large(id);
        let len = if is_large {
            let mut inbox = clients.lend_inbox(id);
            let len = connection.read_into(&mut inbox, buffer);
            clients.return_inbox(id, inbox);
            len
        } else {
            connection.read(buffer)
        };
        if connection.is_readable {
            connections.readable.push_back(id);
        }
        let Some(len) = self.check_read(executor, id, len) else { return };
        self.network.spin.note_read(len);
        match is_large {
            true => executor.receive_in_inbox(id, len, self),
            false => executor.receive(id, &buffer[..len], self),
        }
    }

    /// How many bytes a read has brought, if any.
    #[inline]
    fn check_read(&mut self, executor: &mut Executor, id: ClientId, len: Arrived) -> Option<usize> {
        match len {
            Ok(None) => {}
            Ok(Some(0)) => executor.clients.end_of_input(id),
            Ok(Some(len)) => {
                if let Some(names) = self.network.connections.take_certified_names(id) {
                    executor.certify(id, &names);
                }
                return Some(len);
            }
            Err(error) => self.close(executor, id, &error.to_string()),
        }
        None
    }

    /// Writes once to each connection that has output which is safe to send.
    pub fn write(&mut self, executor: &mut Executor) {
        let mut flushable = std::mem::take(&mut self.flushable);
        executor.clients.slots.take_flushable(&mut flushable);
        for id in flushable.drain(..) {
            let (mut written, mut has_more) = (Ok(()), false);
            let connections = &mut self.network.connections;
            let stays_open = executor.flush(id, |ready, is_awaited| {
                let size = ready.size();
                let sent = connections.write(id, ready, is_awaited);
                let sent = sent.map_err(|error| written = Err(error)).unwrap_or(0);
                self.network.spin.note_write(sent);
                has_more = sent < size && connections.can_write(id);
                sent
            });
            self.close_on_error(executor, id, written);
            if !stays_open {
                self.close(executor, id, "the connection was closed");
            } else if has_more {
                executor.clients.slots.flush_soon(id);
            }
        }
        self.flushable = flushable;
        self.network.connections.send_orders();
    }

    /// The last write of all. It comes behind those that I/O threads have yet to make.
    pub fn write_last(&mut self, executor: &mut Executor) {
        self.network.connections.await_writes(|id| executor.clients.slots.flush_soon(id));
        // The first takes in what the threads have written.
        self.write(executor);
        self.write(executor);
    }

    fn close_on_error(&mut self, executor: &mut Executor, id: ClientId, result: io::Result<()>) {
        if let Err(error) = result {
            self.close(executor, id, &error.to_string());
        }
    }

    fn close(&mut self, executor: &mut Executor, id: ClientId, cause: &str) {
        self.network.connections.close(id);
        executor.disconnect(id, cause);
    }
}

fn has_role(executor: &Executor, id: ClientId, role: Role) -> bool {
    executor.clients.slots.get(id).is_some_and(|client| client.role == role)
}

impl EventLoop for Sockets {
    fn serve_while_busy(&mut self, executor: &mut Executor, timeout: Duration) {
        self.dial(executor);
        self.wait(executor, timeout, false);
        self.write(executor);
        self.accept(executor);
        self.read(executor);
        self.write(executor);
    }

    fn reload_tls(&mut self, config: &Config) -> Result<(), String> {
        self.network.reload_tls(config)
    }

    fn move_listeners(&mut self, config: &Config, reloads_tls: bool) -> Result<(), String> {
        self.network.move_listeners(config, reloads_tls)?;
        match &*self.network.addresses().join(", ") {
            "" => log::warn!("Now listening nowhere: only the present clients are served"),
            addresses => log::info!("Now listening on {addresses}"),
        }
        Ok(())
    }

    fn fit_clients(&mut self, maxclients: usize) -> Result<(), String> {
        self.network.descriptors.fit(maxclients)
    }
}
