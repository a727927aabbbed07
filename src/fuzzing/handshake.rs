//! The handshake between members of a group, from either side.

use std::sync::LazyLock;

use crate::client_id::ClientId;
use crate::config::Config;
use crate::services::replication::{Epoch, report};
use crate::simulation::{FakeDisk, Machine, config, small_directory};

/// Each byte of the input below their number stands for one of these. `ID` is the server's own
/// replication id, and at `TURN` it gets all that came before and time passes.
#[rustfmt::skip]
pub(super) const WORDS: [&str; 40] = [
    "\r\n", "TURN", "ID", "SNAPSHOT", "HANG-UP", "SWITCH",
    "+OK", "-ERR", "+GATHERING", "+JOIN", "+FETCH", "+LEAD", "+CONTINUE", "+FULLRESYNC",
    "REPLCONF", "PSYNC", "acknowledge", "epoch", "history-epoch", "group", "JOINED", "ACK", "FACK",
    "capa", "psync2", "?", "7777777777777777777777777777777777777777",
    "*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n",
    "-1", "0", "1", "2", "3", "21", "22", "38", "1000",
    "4611686018427387903", "9223372036854775807", "18446744073709551616",
];
const MAX_INPUT: usize = 200;

/// A member, and its connection to a peer that says whatever the input does.
struct Conversation {
    machine: Machine,
    is_primary: bool,
    peers: [Option<ClientId>; 2],
    /// The newest epoch that it has said that it has joined.
    promised: u64,
}

fn epoch(machine: &mut Machine) -> Epoch {
    let (executor, mut epoch) = (machine.executor(), 0);
    report::section(executor.replication, executor.config, executor.clients, &mut |name, value| {
        if name == "epoch" {
            epoch = value.to_string().parse().unwrap();
        }
    });
    Epoch(epoch)
}

impl Conversation {
    fn connect(&mut self) -> Option<ClientId> {
        if self.peers[0].is_none() {
            self.peers[0] = match self.is_primary {
                true => Some(self.machine.connect()),
                false => self.machine.executor().clients.take_dials().pop().map(|(id, _)| id),
            };
        }
        self.peers[0]
    }

    fn hang_up(&mut self) {
        let peer = self.peers[0].take();
        peer.into_iter().for_each(|id| self.machine.executor().disconnect(id, "it has hung up"));
    }

    fn say(&mut self, bytes: &[u8]) {
        let before = epoch(&mut self.machine);
        let peer = self.connect();
        peer.into_iter().for_each(|peer| self.machine.send(peer, bytes));
        for _ in 0..4 {
            self.machine.turn(std::time::Duration::from_millis(40));
            self.machine.parts.step_writer();
            if !self.machine.executor().replication.is_receiving_snapshot() {
                self.machine.parts.run_job(0);
            }
        }
        assert!(epoch(&mut self.machine) >= before, "it has gone back to an older epoch");
        let Some((answer, stays_open)) = peer.map(|peer| self.machine.flush(peer)) else { return };
        for promise in String::from_utf8_lossy(&answer).split("$6\r\nJOINED\r\n").skip(1) {
            let epoch = promise.lines().nth(1).and_then(|it| it.parse().ok());
            // A primary may repeat these words in an error.
            let Some(epoch) = epoch.filter(|_| !self.is_primary) else { continue };
            assert!(epoch > self.promised, "it has joined an epoch twice, or an older one");
            self.promised = epoch;
        }
        if !stays_open {
            self.hang_up();
        }
    }
}

/// Whatever its peer says, a member never goes back to an older epoch, not even by a power cut, and
/// it goes on answering. The first byte chooses whether it is the primary.
pub fn handshake(data: &[u8]) {
    static SNAPSHOT: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let file = small_directory().0.remove(&config().dir.join("dump.rdb")).unwrap();
        [format!("${}\r\n", file.len()).as_bytes(), &file].concat()
    });
    let Some((side, choices)) = data[..data.len().min(MAX_INPUT)].split_first() else { return };
    let is_primary = side % 2 == 0;
    let replicaof = (!is_primary).then(|| ("primary".into(), 1));
    let config = Config {
        min_replicas_to_acknowledge: 1,
        min_replicas_ack_timeout: 100,
        replicaof,
        ..config()
    };
    let disk = FakeDisk::new(&config.dir, 1);
    let mut machine = Machine::start(config.clone(), &disk, 1).unwrap();
    machine.settle();
    let mut talk = Conversation { machine, is_primary, peers: [None; 2], promised: 0 };
    let mut bytes = Vec::new();
    for &choice in choices.iter().chain(&[1]) {
        let id = talk.machine.executor().replication.stream.position().id.to_string();
        let word = match WORDS.get(usize::from(choice)).copied() {
            Some(action @ ("TURN" | "HANG-UP" | "SWITCH")) => {
                talk.say(&std::mem::take(&mut bytes));
                match action {
                    "HANG-UP" => talk.hang_up(),
                    "SWITCH" if is_primary => talk.peers.reverse(),
                    _ => {}
                }
                continue;
            }
            Some("ID") => id.as_bytes(),
            Some("SNAPSHOT") => &SNAPSHOT,
            Some(word) => word.as_bytes(),
            // No letters, which could spell a command that reaches beyond the simulation.
            None => &[if choice.is_ascii_alphabetic() { b'\n' } else { choice }],
        };
        if usize::from(choice) < WORDS.len()
            && choice > 0
            && bytes.last().is_some_and(u8::is_ascii_graphic)
        {
            bytes.push(b' ');
        }
        bytes.extend_from_slice(word);
    }
    let client = talk.machine.connect();
    talk.machine.send(client, b"PING\r\n");
    assert!(!talk.machine.receive(client).is_empty(), "it does not answer");
    drop(talk.machine);
    disk.cut_power();
    let stored = epoch(&mut Machine::start(config, &disk, 2).unwrap());
    assert!(stored >= Epoch(talk.promised), "it has forgotten an epoch that it had joined");
}
