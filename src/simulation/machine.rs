//! A server without sockets or threads. Each of its parts moves only when it is told to.

use std::time::Duration;

use super::{Contents, FakeDisk, Parts};
use crate::clock::{Micros, Timestamp};
use crate::commands::Flag;
use crate::config::Config;
use crate::engine::{ClientId, Endpoint, Engine, Environment, Host};
use crate::engine::{commands, connections, pipeline, storage, turn};
use crate::value::Object;

/// The defaults, with data in `/data`.
pub fn config() -> Config {
    Config { dir: "/data".into(), save: Vec::new(), ..Config::default() }
}

/// The name and syntax of each command that works on one database and never blocks.
pub fn commands_on_data() -> Vec<(&'static str, &'static str)> {
    let (table, handlers) = (commands::command_table(&[]).unwrap(), commands::handlers());
    let is_on_data = |id: usize| matches!(handlers[id], Some(commands::Handler::Data(_)));
    let rows = table.all().filter(|row| is_on_data(row.id()) && !row.is(Flag::Blocking));
    rows.map(|row| (row.name, row.syntax)).collect()
}

struct NoSockets;

impl Host for NoSockets {
    fn serve_meanwhile(&mut self, _: &mut Engine, _: Duration) {}

    fn reload_tls(&mut self, _: &Config) -> Result<(), String> {
        Err("a simulation has no TLS".into())
    }

    fn fit_clients(&mut self, _: usize) -> Result<(), String> {
        Ok(())
    }
}

pub struct Machine {
    pub(super) engine: Engine,
    disk: FakeDisk,
    pub(super) parts: Parts,
}

impl Machine {
    /// Starts on a disk, at the disk's time.
    pub fn start(config: Config, disk: &FakeDisk, seed: u64) -> Result<Self, String> {
        let parts = Parts::on(disk);
        let (clock, locks, workers) =
            (parts.clock.clone(), parts.locks.clone(), parts.workers.clone());
        let environment =
            Environment { clock, locks, workers, random: fastrand::Rng::with_seed(seed) };
        let mut engine = Engine::new(config, environment)?;
        storage::open(&mut engine, &mut NoSockets)?;
        Ok(Self { engine, disk: disk.clone(), parts })
    }

    pub fn connect(&mut self) -> ClientId {
        let endpoint = Endpoint { is_local: true, ..Endpoint::default() };
        connections::open(&mut self.engine, endpoint, true)
    }

    pub fn send(&mut self, client: ClientId, bytes: &[u8]) {
        pipeline::receive(&mut self.engine, client, bytes, &mut NoSockets);
    }

    /// The replies that the server would send now.
    pub fn receive(&mut self, client: ClientId) -> Vec<u8> {
        let mut received = Vec::new();
        connections::flush(&mut self.engine, client, |ready| {
            ready.for_each(|piece| received.extend_from_slice(piece.bytes()));
            received.len()
        });
        received
    }

    /// Ends a turn of the loop, lets time pass, and begins the next.
    pub fn turn(&mut self, pause: Duration) {
        turn::end(&mut self.engine, &mut NoSockets);
        self.engine.clients.slots.take_flushable(&mut Vec::new());
        let now = Micros(self.engine.clock.micros().0 + pause.as_micros() as u64);
        self.disk.state().now = now;
        self.engine.clock.set(now);
        turn::begin(&mut self.engine);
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
        self.engine.clock.now()
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.engine.keyspace.databases().iter().flat_map(|database| database.objects().iter())
    }

    pub fn contents(&self) -> Contents {
        Contents::of(&self.engine)
    }

    #[cfg(test)]
    pub fn has_failed(&self) -> bool {
        storage::fatal_error(&self.engine).is_some()
    }

    /// Closes the log, as a clean shutdown does.
    pub fn close(&mut self) {
        storage::close(&mut self.engine);
    }
}
