//! A small data directory, for tests that spoil it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::{Contents, FakeDisk, Machine, config};

pub type Files = BTreeMap<PathBuf, Vec<u8>>;

const BASE: &[u8] = b"SET a 12345\r\nRPUSH l x y\r\nHSET h f v\r\nZADD z 1.5 m\r\nSADD s 1 b\r\nPEXPIREAT a 9000000000000\r\n";
const UNITS: [&[u8]; 4] = [
    b"INCR a\r\n",
    b"MULTI\r\nRPUSH l z\r\nDEL h\r\nSET b 777\r\nEXEC\r\n",
    b"SELECT 1\r\nSET c \"\\r\\n*1\\r\\n$8\\r\\nFLUSHALL\\r\\n\"\r\n",
    b"MULTI\r\nINCR n\r\nINCR m\r\nEXEC\r\n",
];

/// A cleanly closed directory with a base and an increment, and its data after each unit.
pub fn small_directory() -> (Files, Vec<Contents>) {
    let disk = FakeDisk::new(&config().dir, 1);
    let mut machine = Machine::start(config(), &disk, 1).unwrap();
    let client = machine.connect();
    machine.call(client, BASE);
    machine.call(client, b"BGREWRITEAOF\r\n");
    let mut states = vec![machine.contents()];
    for unit in UNITS {
        machine.call(client, unit);
        states.push(machine.contents());
    }
    machine.call(client, b"SAVE\r\n");
    machine.close();
    (disk.files(), states)
}
