//! Runs requests for clients, without touching a socket.
//!
//! A request goes from `pipeline`, which parses and prefetches, through `gate`, which may refuse
//! or postpone it, to `dispatch`, which runs its handler from `commands` and settles what follows.
//! Everything that no request asks for happens in `turn`.

mod blocking;
mod call;
pub mod commands;
pub mod connections;
mod dispatch;
mod gate;
mod health;
mod memory_limit;
mod migration;
mod monitoring;
mod observers;
pub mod pipeline;
mod replication;
mod script;
mod settings;
pub mod shutdown;
pub mod storage;
pub mod turn;
mod waiting;
mod workers;

use std::time::Duration;

pub use self::commands::command_table;
pub use crate::client_id::{ClientId, Endpoint};
use crate::clock::Clock;
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::persist::Locks;
use crate::services::{acl, clients, metrics, reclaim, scripting};
pub use crate::workers::{Threads, Wake};

/// What the engine takes from the world outside. A simulation supplies its own.
pub struct Environment {
    pub clock: Clock,
    pub random: fastrand::Rng,
    pub locks: Locks,
    pub workers: crate::workers::Workers,
}

/// Whoever owns the sockets. Work that cannot be interrupted lends it the thread now and then.
pub trait Host {
    /// Reads and answers what has arrived, waiting at most `timeout` for something to arrive.
    fn serve_meanwhile(&mut self, engine: &mut Engine, timeout: Duration);
    /// Reads certificates and keys afresh, for new connections. On failure the old ones stay.
    fn reload_tls(&mut self, config: &Config) -> Result<(), String>;
    /// Says why there are not enough descriptors for this many clients, if there are not.
    fn fit_clients(&mut self, maxclients: usize) -> Result<(), String>;
}

/// Why clients are being served from within other work, which decides what they are told.
#[derive(Clone, Copy, PartialEq)]
enum Interlude {
    Loading,
    /// A script has run past its time.
    Script(scripting::Kind),
    /// A transaction or script is waiting for another server. Clients wait too.
    Link,
}

/// The parts of a server, each of which owns its state. Commands on data see none of them but
/// the keyspace.
pub struct Engine {
    pub config: Config,
    pub clock: Clock,
    random: fastrand::Rng,
    pub keyspace: Keyspace,
    pub table: crate::commands::CommandTable,
    handlers: Vec<Option<commands::Handler>>,
    pub clients: clients::Clients,
    workers: workers::Workers,
    pub storage: storage::Storage,
    replication: replication::Replication,
    conversations: std::collections::BTreeMap<ClientId, Box<dyn connections::Conversation>>,
    observers: observers::Observers,
    pub acl: acl::Acl,
    pub scripts: scripting::Scripts,
    migrations: migration::Migrations,
    metrics: metrics::Metrics,
    peak_memory: usize,
    stand_in: Option<Box<clients::Client>>,
    memory_limit: crate::services::maxmemory::MaxMemory,
    reclaim: reclaim::Reclaim,
    shutdown: crate::services::shutdown::Shutdown,
    schedule: turn::Schedule,
    scratch: pipeline::Scratch,
    /// How many commands are running inside one another.
    depth: usize,
    interlude: Option<Interlude>,
}

impl Engine {
    /// An engine with no data. `storage::open` loads it.
    pub fn new(config: Config, environment: Environment) -> Result<Self, String> {
        let Environment { clock, mut random, locks, workers } = environment;
        let now = clock.read();
        let table = command_table(&config.rename_command)?;
        let mut engine = Self {
            keyspace: Keyspace::new(&config, now.timestamp(), random.fork()),
            clients: clients::Clients::new(clock.clone()),
            workers: workers::Workers::new(&workers),
            storage: storage::Storage::new(locks, &clock, &workers),
            replication: replication::Replication::new(&config, &mut random),
            conversations: Default::default(),
            observers: observers::Observers::new(&config, random.fork()),
            acl: acl::Acl::new(&config, &table)?,
            scripts: Default::default(),
            migrations: Default::default(),
            metrics: metrics::Metrics::new(table.len(), clock.clone(), &mut random),
            peak_memory: 0,
            stand_in: None,
            memory_limit: crate::services::maxmemory::MaxMemory::new(
                clock.clone(),
                workers.clone(),
            ),
            reclaim: reclaim::Reclaim::new(&workers),
            shutdown: Default::default(),
            schedule: Default::default(),
            scratch: Default::default(),
            handlers: commands::handlers(),
            depth: 0,
            interlude: None,
            config,
            clock,
            random,
            table,
        };
        engine.clients.limits.configure(&engine.config, engine.acl.requires_authentication());
        Ok(engine)
    }

    /// Lets the host serve other clients in the middle of some work.
    fn interlude(&mut self, why: Interlude, host: &mut dyn Host, timeout: Duration) {
        let outer = self.interlude.replace(why);
        host.serve_meanwhile(self, timeout);
        self.interlude = outer;
    }
}
