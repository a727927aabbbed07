//! A peer's own `redis-cli --cluster`, run without a terminal.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

use crate::support::cluster::{Node, wait_until_agreed};
use crate::support::{Exit, Peer, Process, Words, words};

#[derive(Clone, Copy)]
pub struct Cli(pub Peer);

impl Cli {
    /// Runs a subcommand, and agrees to whatever it asks.
    #[track_caller]
    pub fn run(self, arguments: Words) -> Exit {
        // `fix` asks before it covers a slot, even with `--cluster-yes`.
        let mut command = Command::new("sh");
        command.args(["-c", r#"echo yes | "$@" --cluster-yes"#, "sh"]).stdin(Stdio::null());
        command.arg(self.0.tool("redis-cli")).arg("--cluster");
        Process::spawn(command.args(arguments.0.iter().map(|it| OsStr::from_bytes(it)))).wait()
    }

    /// Like [`Cli::run`], for a subcommand that must succeed. Returns what it printed.
    #[track_caller]
    pub fn must(self, arguments: Words) -> String {
        let exit = self.run(arguments.clone());
        assert!(exit.status.success(), "--cluster {arguments}: {}\n{}", exit.status, exit.output());
        exit.output()
    }

    /// Waits until the nodes agree, and has `check` find them all and no fault.
    #[track_caller]
    pub fn check(self, nodes: &[Node]) {
        wait_until_agreed(nodes);
        let report = self.must(words!["check", nodes[0].address()]);
        for node in nodes {
            assert!(report.contains(&format!("{} {}", node.id, node.address())), "{report}");
        }
        assert!(report.contains("All nodes agree about slots configuration"), "{report}");
        assert!(report.contains("All 16384 slots covered"), "{report}");
    }

    /// Moves `slots`, which are the lowest that `source` has.
    #[track_caller]
    pub fn reshard(self, slots: Range<usize>, source: &Node, target: &Node) {
        let ends = words!["--cluster-from", source.id, "--cluster-to", target.id];
        self.must(words!["reshard", source.address(), "--cluster-slots", slots.len()].and(ends));
        wait_until_agreed([source, target]);
        for slot in slots {
            assert_eq!(source.owner_of(slot).as_ref(), Some(&target.id), "slot {slot}");
        }
    }
}
