//! Carries bytes between the network and the executor.
//!
//! These steps also run inside one another, while the server is busy with a load or a script. So
//! nothing here stays borrowed while the executor runs.

use std::io;
use std::time::Duration;

use crate::client_id::ClientId;
use crate::config::Config;
use crate::executor::{EventLoop, Executor};
use crate::net::{Accepted, Network, Origin, Signal};
use crate::services::clients::{Closing, Role};

/// The most that is read from one connection in a turn.
const READ_BYTES: usize = 128 * 1024;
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
        let has_input = self.network.readable.iter().any(|id| executor.clients.wants_input(*id));
        let timeout = if has_input { Duration::ZERO } else { timeout };
        match self.network.wait(timeout, may_spin, |id| executor.clients.slots.flush_soon(id)) {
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
            let adopted = stream.and_then(|stream| self.network.adopt(id, stream));
            self.close_on_error(executor, id, adopted);
            executor.clients.slots.flush_soon(id);
        }
    }

    /// A connection that is refused is closed at once, so that a burst of them takes one descriptor.
    pub fn accept(&mut self, executor: &mut Executor) {
        for listener in 0..self.network.listener_count() {
            for _ in 0..ACCEPTS_PER_TURN {
                let Some(accepted) = self.network.accept(listener, executor.config) else { break };
                let Accepted { stream, is_scrape, has_room } = accepted;
                let connect = if is_scrape { Executor::connect_scrape } else { Executor::connect };
                let id = connect(executor, stream.endpoint(), has_room);
                let adopted = self.network.adopt(id, stream);
                self.close_on_error(executor, id, adopted);
                if executor.clients.slots.get(id).is_some_and(|it| it.closing != Closing::No) {
                    self.write(executor);
                }
            }
        }
    }

    /// Reads each connection once, and has its requests executed.
    pub fn read(&mut self, executor: &mut Executor) {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.resize(READ_BYTES, 0);
        for _ in 0..self.network.readable.len() {
            executor.run_retries(self);
            let Some(id) = self.network.readable.pop_front() else { break };
            let Some(connection) = self.network.connection(id) else { continue };
            if !executor.clients.wants_input(id) || executor.shutdown.is_complete() {
                self.network.readable.push_back(id);
                continue;
            }
            if connection.is_full() {
                // Its send buffer was full, but the peer is active again.
                executor.clients.slots.flush_soon(id);
            }
            match self.network.read(id, &mut buffer) {
                Ok(None) => {}
                Ok(Some(0)) => executor.clients.end_of_input(id),
                Ok(Some(len)) => {
                    let connection = self.network.connection(id);
                    if let Some(names) = connection.and_then(|it| it.take_certified_names()) {
                        executor.certify(id, &names);
                    }
                    executor.receive(id, &buffer[..len], self);
                }
                Err(error) => self.close(executor, id, &error.to_string()),
            }
            if executor.config.repl_disable_tcp_nodelay
                && has_role(executor, id, Role::Replica)
                && let Some(connection) = self.network.connection(id)
            {
                connection.join_small_writes();
            }
            if executor.clients.has_large_output(id)
                && self.network.connection(id).is_some_and(|it| !it.is_full())
            {
                self.write(executor);
            }
        }
        self.buffer = buffer;
    }

    /// Writes once to each connection that has output which is safe to send.
    pub fn write(&mut self, executor: &mut Executor) {
        let mut flushable = std::mem::take(&mut self.flushable);
        executor.clients.slots.take_flushable(&mut flushable);
        for id in flushable.drain(..) {
            let (mut written, mut has_more) = (Ok(()), false);
            let connection = self.network.connection(id).filter(|it| !it.is_full());
            let stays_open = executor.flush(id, |ready| {
                let Some(connection) = connection else { return 0 };
                let size = ready.size();
                let sent =
                    connection.write(ready).map_err(|error| written = Err(error)).unwrap_or(0);
                has_more = sent < size && !connection.is_full();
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
    }

    fn close_on_error(&mut self, executor: &mut Executor, id: ClientId, result: io::Result<()>) {
        if let Err(error) = result {
            self.close(executor, id, &error.to_string());
        }
    }

    fn close(&mut self, executor: &mut Executor, id: ClientId, cause: &str) {
        self.network.close(id);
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
