//! The event loop: the only code that touches a socket.

mod dialer;
mod limits;
mod listeners;
mod network;
mod process;
mod spin;
mod stream;
mod tls;

use std::sync::Arc;

use self::network::Network;
use crate::clock::Clock;
use crate::config::{Config, Fsync, Loaded};
use crate::engine::{Engine, Environment, Threads, shutdown, storage, turn};
use crate::persist::RealDisk;

/// Serves until it is told to stop. An error says why it could not start or go on.
pub fn run(Loaded { mut config, inert }: Loaded) -> Result<(), String> {
    let mut process = process::Process::prepare(&mut config)?;
    serve(config, &inert, &mut process).inspect_err(|cause| log::error!("{cause}"))
}

fn serve(
    mut config: Config,
    inert: &[String],
    process: &mut process::Process,
) -> Result<(), String> {
    let mut network = Network::open(&mut config)?;
    process.settle(&config)?;
    log::info!("amberkv {} is listening on {}", env!("CARGO_PKG_VERSION"), network.addresses());
    log::info!("Data is in {:?}. {}", config.dir, promise(&config));
    if !inert.is_empty() {
        log::info!("These directives have no effect here: {}", inert.join(", "));
    }
    let seed = getrandom::u64().map_err(|error| format!("no source of randomness: {error}"))?;
    let environment = Environment {
        clock: Clock::system(),
        random: fastrand::Rng::with_seed(seed),
        locks: crate::persist::Locks::new(Arc::new(RealDisk)),
        workers: crate::workers::Workers::new(
            std::rc::Rc::new(
                Threads::start().map_err(|error| format!("cannot start a thread: {error}"))?,
            ),
            network.wake(),
        ),
    };
    let mut memory = limits::Memory::measure();
    let mut engine = Engine::new(config, environment)?;
    storage::open(&mut engine, &mut network)?;
    if !shutdown::is_complete(&engine) {
        log::info!("Ready to accept connections");
        process.announce_ready();
    }
    while !shutdown::is_complete(&engine) && storage::fatal_error(&engine).is_none() {
        let timeout = turn::timeout(&engine);
        network.turn(&mut engine, timeout);
        memory.follow_changes();
    }
    storage::close(&mut engine);
    // Whoever sees its connection end may start the next server at once.
    network.stop_listening();
    process.remove_pid_file();
    network.flush(&mut engine);
    let fatal = storage::fatal_error(&engine);
    // Freeing the data key by key would only delay the exit.
    std::mem::forget(engine);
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
        (false, _) => "The log is off: a crash loses the writes since the last snapshot.",
    }
}
