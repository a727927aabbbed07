//! Child processes whose output is kept, and which never outlive the test that started them.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::Pid;
use tempfile::NamedTempFile;

use super::{Words, wait_for};

pub const AMBERKV: &str = env!("CARGO_BIN_EXE_amberkv");

/// How a process ended.
#[derive(Debug)]
pub struct Exit {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Exit {
    /// Standard output, then standard error.
    pub fn output(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }
}

/// A running program. It is killed on drop, with all that it started.
pub struct Process {
    child: Child,
    /// Leads the child's process group, and kills the group when its input closes. That also
    /// happens when the test process dies without unwinding.
    guard: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        let guard = Command::new("sh")
            .args(["-c", "read -r _; kill -s KILL 0"])
            .stdin(Stdio::piped())
            .process_group(0)
            .spawn()
            .expect("starting sh");
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("a temporary file"));
        let child = command
            .stdout(stdout.reopen().expect("opening a temporary file"))
            .stderr(stderr.reopen().expect("opening a temporary file"))
            .process_group(guard.id() as i32)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, guard, stdout, stderr }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Whether `pid` is this process or one that it started.
    pub fn includes(&self, pid: Pid) -> bool {
        let stat = fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_pid()));
        // After the name come the state, the parent and the process group.
        let group =
            stat.ok().and_then(|stat| stat.rsplit_once(") ")?.1.split(' ').nth(2)?.parse().ok());
        group == Some(self.guard.id())
    }

    /// Standard output, then standard error, so far.
    pub fn output(&self) -> String {
        text_of(&self.stdout) + &text_of(&self.stderr)
    }

    /// How the process ended, if it has.
    pub fn exit(&mut self) -> Option<Exit> {
        let status = self.child.try_wait().expect("asking after a child")?;
        Some(Exit { status, stdout: text_of(&self.stdout), stderr: text_of(&self.stderr) })
    }

    #[track_caller]
    pub fn wait(&mut self) -> Exit {
        wait_for("the process to exit", || self.exit())
    }

    /// Kills the process and all that it started.
    pub fn kill(&mut self) {
        // Waiting for the guard closes its input first.
        self.guard.wait().and(self.child.wait()).expect("waiting for a child");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

fn text_of(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).expect("reading a child's output")).into_owned()
}

/// The command for a program and its arguments, with no input.
pub(super) fn command(line: &Words) -> Command {
    let mut words = line.0.iter().map(|word| OsStr::from_bytes(word));
    let mut command = Command::new(words.next().expect("a program to run"));
    command.args(words).stdin(Stdio::null());
    command
}

/// Runs a program to its end: `run(words![peer_program("redis-cli"), "-p", port, "PING"])`.
#[track_caller]
pub fn run(line: impl Into<Words>) -> Exit {
    Process::spawn(&mut command(&line.into())).wait()
}

/// Runs an offline subcommand to its end: `amberkv(words!["check", path])`.
#[track_caller]
pub fn amberkv(arguments: impl Into<Words>) -> Exit {
    run(Words::from([AMBERKV]).and(arguments))
}
