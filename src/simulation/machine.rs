//! A server without sockets or threads. Each of its parts moves only when it is told to.

use std::time::Duration;

use super::{Contents, FakeDisk, Parts};
use crate::client_id::{ClientId, Endpoint};
use crate::clock::{Micros, Timestamp};
use crate::commands::{CommandRef, CommandTable, Flag};
use crate::config::Config;
use crate::executor::{EventLoop, Executor, command_table};
use crate::keyspace::Keyspace;
use crate::server::Server;
use crate::value::Object;

/// The defaults, with data in `/data`.
pub fn config() -> Config {
    Config { dir: "/data".into(), save: Vec::new(), ..Config::default() }
}

/// The name and syntax of each command that works on one database and never blocks.
pub fn commands_on_data() -> Vec<(&'static str, &'static str)> {
    let (table, on_data) = (command_table(&[]).unwrap(), CommandTable::of_data().len());
    let reads = |row: &CommandRef| row.is(Flag::Readonly) && !row.is(Flag::NoScript);
    let writes = |row: &CommandRef| row.is(Flag::Write) && row.id() < on_data;
    let rows = table.all().filter(|row| (reads(row) || writes(row)) && !row.is(Flag::Blocking));
    rows.map(|row| (row.name, row.syntax)).collect()
}

struct NoSockets;

impl EventLoop for NoSockets {
    fn serve_while_busy(&mut self, _: &mut Executor, _: Duration) {}

    fn reload_tls(&mut self, _: &Config) -> Result<(), String> {
        Err("a simulation has no TLS".into())
    }

    fn move_listeners(&mut self, _: &Config, _: bool) -> Result<(), String> {
        Err("a simulation has no listeners".into())
    }

    fn fit_clients(&mut self, _: usize) -> Result<(), String> {
        Ok(())
    }
}

pub struct Machine {
    server: Server,
    disk: FakeDisk,
    pub parts: Parts,
}

impl Machine {
    /// Starts on a disk, at the disk's time.
    pub fn start(config: Config, disk: &FakeDisk, seed: u64) -> Result<Self, String> {
        let parts = Parts::on(disk);
        let (clock, random) = (parts.clock.clone(), fastrand::Rng::with_seed(seed));
        let Parts { locks, workers, .. } = &parts;
        let server = Server::start(config, clock, random, locks.clone(), workers, &mut NoSockets)?;
        Ok(Self { server, disk: disk.clone(), parts })
    }

    /// For a look at the services, or a call that the event loop would make.
    pub fn executor(&mut self) -> Executor<'_> {
        self.server.executor()
    }

    pub fn connect(&mut self) -> ClientId {
        let endpoint = Endpoint { is_local: true, ..Endpoint::default() };
        self.executor().connect(endpoint, true)
    }

    /// A connection to the cluster bus.
    pub fn connect_node(&mut self) -> ClientId {
        let address = || "127.0.0.1:1".into();
        self.executor().connect_node(
            Endpoint { remote: address(), local: address(), ..Endpoint::default() },
            true,
        )
    }

    pub fn send(&mut self, client: ClientId, bytes: &[u8]) {
        self.executor().receive(client, bytes, &mut NoSockets);
    }

    /// The replies that the server would send now.
    pub fn receive(&mut self, client: ClientId) -> Vec<u8> {
        self.flush(client).0
    }

    /// Those replies, and whether the connection stays open after them.
    pub fn flush(&mut self, client: ClientId) -> (Vec<u8>, bool) {
        let mut received = Vec::new();
        let stays_open = self.executor().flush(client, |ready, _| {
            ready.for_each(|piece| received.extend_from_slice(piece.bytes()));
            received.len()
        });
        (received, stays_open)
    }

    /// Ends a turn of the loop, lets time pass, and begins the next.
    pub fn turn(&mut self, pause: Duration) {
        self.end_turn();
        self.begin_turn(Micros(self.parts.clock.micros().0 + pause.as_micros() as u64));
    }

    pub fn end_turn(&mut self) {
        self.server.end_turn(&mut NoSockets);
        self.executor().clients.slots.take_flushable(&mut Vec::new());
    }

    pub fn begin_turn(&mut self, now: Micros) {
        self.disk.state().now = now;
        self.parts.clock.set(now);
        self.server.take_results(&mut NoSockets);
    }

    /// Lets every part do all that it can.
    pub fn settle(&mut self) {
        for _ in 0..6 {
            self.turn(Duration::from_millis(1));
            self.parts.run_job(0);
            self.parts.step_writer();
        }
    }

    /// Sends requests and returns their replies.
    pub fn call(&mut self, client: ClientId, requests: &[u8]) -> Vec<u8> {
        self.send(client, requests);
        self.settle();
        self.receive(client)
    }

    pub fn now(&self) -> Timestamp {
        self.parts.clock.now()
    }

    pub fn objects(&mut self) -> impl Iterator<Item = &Object> {
        let databases = Keyspace::databases(self.executor().keyspace);
        databases.iter().flat_map(|database| database.objects().iter())
    }

    pub fn contents(&mut self) -> Contents {
        Contents::of(self.executor().keyspace)
    }

    #[cfg(test)]
    pub fn has_failed(&mut self) -> bool {
        self.executor().aof.fatal_error().is_some()
    }

    /// Closes the AOF, as a clean shutdown does.
    pub fn close(&mut self) {
        self.server.close();
    }
}
