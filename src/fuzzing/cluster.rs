//! The cluster bus, and the two texts in which a node keeps its slots.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::clock::Timestamp;
use crate::config::Config;
use crate::services::cluster::{Record, message, nodes_file};
use crate::simulation::{FakeDisk, Machine, config};

/// The node under test is the first: a primary with a slot on its way out and one on its way in.
pub const NODES: &str = "\
aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa 127.0.0.1:7000@17000,,tls-port=0,shard-id=1111111111111111111111111111111111111111 myself,master - 0 0 1 connected 0-8000 [5->-bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb] [9000-<-bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb]
bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb 127.0.0.1:7001@17001,b.example,nodename=b,tcp-port=7001 master - 0 0 2 connected 8001 8002-16383
cccccccccccccccccccccccccccccccccccccccc ::1:7002@17002 slave,nofailover aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa 0 0 1 connected
dddddddddddddddddddddddddddddddddddddddd 127.0.0.1:7003 slave,fail bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb 0 0 2 disconnected
vars currentEpoch 2 lastVoteEpoch 0
";

fn node_config() -> Config {
    Config { cluster_enabled: true, appendonly: false, port: 7000, ..config() }
}

fn read(text: &[u8]) -> Result<nodes_file::Contents, nodes_file::Damage> {
    nodes_file::read(text, Timestamp(1), &mut fastrand::Rng::with_seed(1), &node_config())
}

/// Starts a node from a file, has `meddle` work on it, and checks that it can start again.
fn run_node(text: &[u8], meddle: impl FnOnce(&mut Machine)) {
    let path = node_config().dir.join("nodes.conf");
    let disk =
        FakeDisk::holding(&node_config().dir, &BTreeMap::from([(path.clone(), text.to_vec())]));
    let mut machine = Machine::start(node_config(), &disk, 1).unwrap();
    meddle(&mut machine);
    machine.turn(Duration::from_secs(20));
    let client = machine.connect();
    machine.call(
        client,
        b"CLUSTER NODES\nCLUSTER SLOTS\nCLUSTER SHARDS\nCLUSTER INFO\nGET a\nSET b 1\n",
    );
    machine.close();
    let saved = &disk.files()[&path];
    if let Err(damage) = read(saved) {
        panic!("{damage} of\n{}", String::from_utf8_lossy(saved));
    }
}

/// A message that is read encodes to one that reads the same, and no messages leave a node in a
/// state that it cannot save and read back.
pub fn bus(data: &[u8]) {
    let mut rest = data;
    while let Ok(Some(bytes)) = message::split(&mut rest) {
        if let Ok((header, body)) = message::decode(bytes) {
            assert_eq!(message::decode(&message::encode(&header, &body)), Ok((header, body)));
        }
    }
    run_node(NODES.as_bytes(), |machine| {
        let mut rest = data;
        while let Ok(Some(bytes)) = message::split(&mut rest) {
            let link = machine.connect_node();
            machine.call(link, bytes);
        }
        let link = machine.connect_node();
        machine.call(link, rest);
    });
}

/// A damaged file is refused at a line that it has. Any other starts a node.
pub fn nodes_conf(data: &[u8]) {
    match read(data) {
        Ok(_) => run_node(data, |_| {}),
        Err(damage) => {
            assert!((1..=data.split(|&byte| byte == b'\n').count()).contains(&damage.line))
        }
    }
    if let Some(record) = Record::parse(data) {
        assert_eq!(Record::parse(record.to_string().as_bytes()), Some(record));
    }
}
