//! The process around the server: its directory, its log, its title and its supervisor.

use std::env;
use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};

use rustix::process::{Signal, getpid, kill_process, setsid};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

use crate::config::{Config, Supervised};
use crate::logging;
use crate::system::{affinity, oom_score, title};

/// Where Redis puts a daemon's pid if it is given no other place, and init scripts look for it.
const DEFAULT_PID_FILE: &str = "/var/run/redis.pid";

pub struct Process {
    supervised: Supervised,
    pid_file: Option<PathBuf>,
}

impl Process {
    /// Call before any thread is started.
    #[allow(unsafe_code)]
    pub fn prepare(config: &mut Config) -> Result<Self, String> {
        config.dir = enter(&config.dir)?;
        start_log(config)?;
        stop_on_panic();
        affinity::plan(config);
        if config.set_proc_title {
            // SAFETY: no thread has been started.
            unsafe { title::reserve() };
        }
        Ok(Self { supervised: find_supervisor(config.supervised), pid_file: None })
    }

    /// Goes into the background if that is asked for, and writes the pid file. Call once the ports
    /// are bound, so that a failure to bind still reaches the terminal, and before any thread.
    pub fn settle(&mut self, config: &Config) -> Result<(), String> {
        let is_daemon = config.daemonize && self.supervised == Supervised::No;
        let starter = is_daemon.then(detach).transpose();
        let starter = starter.map_err(|error| format!("cannot go into the background: {error}"))?;
        let path = config.pidfile.clone().or_else(|| is_daemon.then(|| DEFAULT_PID_FILE.into()));
        self.pid_file = path.filter(|path| {
            let written = std::fs::write(path, format!("{}\n", std::process::id()));
            written
                .inspect_err(|error| log::warn!("Cannot write the pid file {path:?}: {error}"))
                .is_ok()
        });
        title::show(config);
        adjust_oom_score(config);
        starter.into_iter().for_each(|mut pipe| _ = pipe.write_all(b"+"));
        self.notify("STATUS=Loading\n");
        Ok(())
    }

    pub fn announce_ready(&self) {
        self.notify("STATUS=Ready to accept connections\nREADY=1\n");
        if self.supervised == Supervised::Upstart {
            // Upstart takes a process that stops itself to be ready, and continues it.
            _ = kill_process(getpid(), Signal::STOP);
        }
    }

    pub fn remove_pid_file(&mut self) {
        self.pid_file.take().into_iter().for_each(|path| _ = std::fs::remove_file(path));
    }

    fn notify(&self, states: &str) {
        if self.supervised == Supervised::Systemd
            && let Err(error) = notify_systemd(states)
        {
            log::warn!("Cannot notify systemd: {error}");
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.notify("STOPPING=1\n");
        self.remove_pid_file();
    }
}

/// The server has become a primary, or a replica.
pub fn follow_role(config: &Config) {
    logging::configure(config);
    adjust_oom_score(config);
}

fn adjust_oom_score(config: &Config) {
    oom_score::apply(config).unwrap_or_else(|cause| log::warn!("{cause}"));
}

/// A name that starts with `@` is in the abstract namespace.
fn notify_systemd(states: &str) -> io::Result<()> {
    let name = env::var_os("NOTIFY_SOCKET").unwrap_or_default();
    let address = match name.as_encoded_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(name),
    };
    UnixDatagram::unbound()?.send_to_addr(states.as_bytes(), &address?).map(drop)
}

/// Makes `directory` the base of every relative path, and returns its absolute name.
fn enter(directory: &Path) -> Result<PathBuf, String> {
    env::set_current_dir(directory).and_then(|()| env::current_dir()).map_err(|error| {
        format!(
            "cannot use {directory:?} as the data directory: {error}. \
             Create it, or set 'dir' to one that this user can write."
        )
    })
}

fn start_log(config: &Config) -> Result<(), String> {
    logging::start(config).map_err(|error| {
        let path = config.logfile.clone().unwrap_or_default();
        format!(
            "cannot open the log file {path:?}: {error}. \
             Create its directory, or set 'logfile' to a path that this user can write."
        )
    })
}

fn find_supervisor(wanted: Supervised) -> Supervised {
    for (supervisor, variable) in
        [(Supervised::Systemd, "NOTIFY_SOCKET"), (Supervised::Upstart, "UPSTART_JOB")]
    {
        if [supervisor, Supervised::Auto].contains(&wanted) && env::var_os(variable).is_some() {
            return supervisor;
        }
        if wanted == supervisor {
            log::warn!("Running unsupervised, because {variable} is not set");
        }
    }
    Supervised::No
}

/// Returns in a new process, in a session of its own. The old one succeeds once a byte is written
/// to the result. Were it to exit at once, as in `daemon(3)`, its caller could look for the pid file
/// too early, or hang up on a server that has yet to leave the process group.
#[allow(unsafe_code)]
fn detach() -> io::Result<PipeWriter> {
    let (mut reader, writer) = io::pipe()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: the process has one thread, so the child inherits no lock that another one holds.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            setsid().and(dup2_stdin(&null)).and(dup2_stdout(&null)).and(dup2_stderr(&null))?;
            Ok(writer)
        }
        _ => {
            drop(writer);
            std::process::exit(reader.read_exact(&mut [0]).is_err().into())
        }
    }
}

/// A server that has lost a thread must not go on, least of all without the AOF's.
fn stop_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("Stopping after an internal error: {panic}");
        eprintln!("{panic}\n{}", std::backtrace::Backtrace::capture());
        std::process::abort();
    }));
}
