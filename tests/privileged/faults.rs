//! System calls that go wrong.

use crate::support::{Process, Server, wait_until};

/// Tampers with some of the server's system calls, until the process that this returns is dropped.
pub fn tamper(server: &Server, calls: &str, how: &str) -> Process {
    let tracer = Process::spawn(
        std::process::Command::new("strace")
            .args(["-f", "-o", "/dev/null", "-e", &format!("trace={calls}"), "-e"])
            .arg(format!("inject={calls}:{how}"))
            .args(["-p", &server.pid().as_raw_nonzero().to_string()]),
    );
    wait_until("strace to attach", || tracer.output().contains("attached"));
    tracer
}
