//! Builds a server from its services, and runs its turns until it is told to stop.

mod load;
mod memory;
mod process;
mod sockets;
mod turn;

use std::rc::Rc;
use std::sync::Arc;

use self::process::Process;
use self::sockets::Sockets;
pub use self::turn::Server;
use crate::clock::Clock;
use crate::config::{Config, Fsync, Loaded};
use crate::net::Network;
use crate::persist::{Locks, RealDisk};
use crate::system::affinity::{self, Work};
use crate::workers::{Threads, Workers};

/// Serves until it is told to stop. An error says why it could not start or go on.
pub fn run(Loaded { mut config, inert, warnings }: Loaded) -> Result<(), String> {
    let mut process = Process::prepare(&mut config)?;
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    serve(config, &inert, &mut process).inspect_err(|cause| log::error!("{cause}"))
}

fn serve(mut config: Config, inert: &[String], process: &mut Process) -> Result<(), String> {
    let network = Network::open(&config)?;
    network.descriptors.lower_maxclients(&mut config);
    process.settle(&config)?;
    let addresses = network.addresses().join(", ");
    log::info!("amberkv {} is listening on {addresses}", env!("CARGO_PKG_VERSION"));
    log::info!("Data is in {:?}. {}", config.dir, promise(&config));
    if !inert.is_empty() {
        log::info!("These directives have no effect here: {}", inert.join(", "));
    }
    if !config.hash_seed.is_empty() {
        crate::pages::fix_seed(&config.hash_seed);
    }
    let seed = getrandom::u64().map_err(|error| format!("no source of randomness: {error}"))?;
    let threads = Threads::start().map_err(|error| format!("cannot start a thread: {error}"))?;
    let workers = Workers::new(Rc::new(threads), network.wake.clone());
    let (random, locks) = (fastrand::Rng::with_seed(seed), Locks::new(Arc::new(RealDisk)));
    let (clock, sockets) = (Clock::system(), &mut Sockets::new(network));
    let mut memory = memory::Memory::measure();
    let mut server = Server::start(config, clock, random, locks, &workers, sockets)?;
    if server.is_running() {
        affinity::enter(Work::EventLoop);
        for kind in sockets.network.connection_types() {
            log::info!("Ready to accept connections {kind}");
        }
        process.announce_ready();
    }
    while server.is_running() {
        server.turn(sockets);
        memory.follow_changes();
    }
    server.close();
    // Whoever sees its connection end may start the next server at once.
    sockets.network.stop_listening();
    process.remove_pid_file();
    sockets.write_last(&mut server.executor());
    let fatal = server.executor().aof.fatal_error();
    // Freeing the data key by key would only delay the exit.
    std::mem::forget(server);
    if let Some(cause) = fatal {
        return Err(format!(
            "Stopping, because the disk has failed: {cause}. No write was acknowledged on the \
             strength of that sync. Check the disk, then start again."
        ));
    }
    log::info!("Stopped");
    Ok(())
}

fn promise(config: &Config) -> &'static str {
    match (config.appendonly, config.appendfsync) {
        (true, Fsync::Always) => "Every write is synced to the log before it is acknowledged.",
        (true, Fsync::Everysec) => "A power cut can lose the last second of writes.",
        (true, Fsync::No) => "A power cut can lose the writes that the kernel has yet to sync.",
        (false, _) if config.save.is_empty() => "Nothing is saved unless a client asks.",
        (false, _) => "The AOF is off: a crash loses the writes since the last snapshot.",
    }
}
