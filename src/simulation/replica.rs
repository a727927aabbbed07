//! A simulated replica, for moments that a test over sockets cannot choose.

use std::time::Duration;

use crate::client_id::ClientId;
use crate::config::{Config, SaveRule};
use crate::simulation::{FakeDisk, Machine, config, small_directory};

/// A replica that holds the key `old`, with a client and its latest link.
struct Replica {
    machine: Machine,
    client: ClientId,
    link: ClientId,
}

/// No connection of a simulation is ever closed, so each has the slot after the last one's.
fn next(id: ClientId) -> ClientId {
    ClientId { number: id.number + 1, slot: id.slot + 1 }
}

impl Replica {
    fn start(config: Config, disk: &FakeDisk) -> Self {
        let mut machine = Machine::start(config, disk, 1).unwrap();
        let client = machine.connect();
        let replies = machine.call(client, b"SET old 1\r\nREPLICAOF 127.0.0.1 1\r\n");
        assert_eq!(replies, b"+OK\r\n+OK\r\n");
        Self { machine, client, link: next(client) }
    }

    /// Sends a snapshot that holds the key `b`, at offset 1000. Its load is left waiting.
    fn send_snapshot(&mut self) {
        let snapshot = small_directory().0.remove(&config().dir.join("dump.rdb")).unwrap();
        let (id, len) = ("7".repeat(40), snapshot.len());
        let head = format!("+OK\r\n+OK\r\n+OK\r\n+FULLRESYNC {id} 1000\r\n${len}\r\n");
        self.machine.send(self.link, &[head.as_bytes(), &snapshot].concat());
    }

    fn has_acknowledged_the_snapshot(&mut self) -> bool {
        let sent = self.machine.receive(self.link);
        memchr::memmem::find(&sent, b"ACK\r\n$4\r\n10").is_some()
    }
}

#[test]
fn a_power_cut_at_any_step_of_a_swap_leaves_the_old_data_or_all_that_was_acknowledged() {
    const STATES: [&[u8]; 3] =
        [b":1\r\n:0\r\n:0\r\n", b":0\r\n:1\r\n:0\r\n", b":0\r\n:1\r\n:1\r\n"];
    for steps in 0.. {
        let mut was_cut_short = false;
        for seed in 0..8 {
            let disk = FakeDisk::new(&config().dir, seed);
            let mut replica = Replica::start(config(), &disk);
            disk.state().faults.stop_after = Some(steps);
            replica.send_snapshot();
            replica.machine.send(replica.link, b"*2\r\n$4\r\nINCR\r\n$5\r\nlater\r\n");
            (0..3).for_each(|_| replica.machine.settle());
            let is_acknowledged = replica.has_acknowledged_the_snapshot();
            was_cut_short |= disk.has_stopped();
            assert!(is_acknowledged || disk.has_stopped());
            disk.cut_power();
            disk.state().faults = Default::default();

            let mut machine = Machine::start(config(), &disk, 2).unwrap();
            let client = machine.connect();
            let found = machine.call(client, b"EXISTS old\r\nEXISTS b\r\nEXISTS later\r\n");
            let allowed = &STATES[usize::from(is_acknowledged)..];
            assert!(allowed.contains(&&found[..]), "{} at step {steps}", found.escape_ascii());
        }
        if !was_cut_short {
            return assert!(steps > 5, "the swap did not reach the disk");
        }
    }
}

#[test]
fn a_snapshot_that_finishes_loading_during_a_shutdown_does_not_hold_it_up() {
    let save = vec![SaveRule { seconds: 3600, changes: 1 }];
    let disk = FakeDisk::new(&config().dir, 1);
    let mut replica = Replica::start(Config { appendonly: false, save, ..config() }, &disk);
    replica.send_snapshot();
    replica.machine.send(replica.client, b"SHUTDOWN\r\n");
    (0..3).for_each(|_| replica.machine.settle());
    let operator = replica.machine.connect();
    let reply = replica.machine.call(operator, b"SHUTDOWN ABORT\r\n");
    assert_eq!(String::from_utf8_lossy(&reply), "-ERR No shutdown in progress.\r\n");
}

#[test]
fn the_wait_before_connecting_again_doubles_up_to_two_seconds() {
    let mut replica = Replica::start(config(), &FakeDisk::new(&config().dir, 1));
    let waits = [(); 7].map(|()| {
        replica.machine.send(replica.link, b"+OK\r\n+OK\r\n+OK\r\n-LOADING\r\n");
        let (refused_at, mut tried_at) = (replica.machine.now(), replica.machine.now());
        replica.link = next(replica.link);
        while replica.machine.receive(replica.link).is_empty() {
            tried_at = replica.machine.now();
            assert!(tried_at.seconds_since(refused_at) < 60, "it has given up");
            replica.machine.turn(Duration::from_millis(50));
        }
        tried_at.millis_since(refused_at)
    });
    assert_eq!(waits, [100, 200, 400, 800, 1600, 2000, 2000]);
}
