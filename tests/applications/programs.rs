//! Starts the programs that are kept beside these tests, each pointed at one server and no other.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::{Signal, kill_process};

use crate::support::{Exit, Process, Server};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A path inside what `scripts/applications` has installed.
#[track_caller]
pub fn installed(path: &str) -> PathBuf {
    let path = Path::new(ROOT).join("target/applications").join(path);
    assert!(path.exists(), "{} is missing: run scripts/applications", path.display());
    path
}

/// A command that inherits only `PATH`, since a variable such as `CELERY_BROKER_URL` would send
/// it to some other server.
pub fn isolated(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    command.env_clear().envs(env::var_os("PATH").map(|path| ("PATH", path))).stdin(Stdio::null());
    command
}

pub fn url(server: &Server) -> String {
    format!("redis://127.0.0.1:{}/0", server.port())
}

/// The command for one of our programs, such as `python/redis_py.py`. It reads `REDIS_URL`.
pub fn program(path: &str, url: &str) -> Command {
    let mut command = match path.split_once('/') {
        Some(("python", _)) => isolated(installed("python/bin/python")),
        Some(("javascript", _)) => isolated("node"),
        Some(("ruby", _)) => isolated("/usr/bin/ruby"),
        _ => panic!("{path} is in no language's folder"),
    };
    command.arg(Path::new(ROOT).join("tests/applications").join(path)).env("REDIS_URL", url);
    command.env("NODE_PATH", installed("javascript/node_modules"));
    command
}

/// Runs a command, which must succeed, and returns its standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let exit = Process::spawn(command).wait();
    assert!(exit.status.success(), "{command:?} failed:\n{}", exit.output());
    exit.stdout
}

/// A program that runs until it is stopped. Its output is shown if the test has failed.
pub struct Service(Process);

impl Service {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        Self(Process::spawn(command))
    }

    /// What it has printed so far. It must still be running.
    #[track_caller]
    pub fn output(&mut self) -> String {
        assert!(self.0.exit().is_none(), "the program has ended");
        self.0.output()
    }

    /// Sends SIGTERM and waits for the exit.
    #[track_caller]
    pub fn terminate(&mut self) -> Exit {
        assert!(self.0.exit().is_none(), "the program has ended");
        kill_process(self.0.pid(), Signal::TERM).expect("signalling the program");
        self.0.wait()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "---- output of process {} ----\n{}",
                self.0.pid().as_raw_pid(),
                self.0.output()
            );
        }
    }
}
