//! The fuzzers' first inputs, made by our own writer. Each must pass, and `AMBERKV_CORPUS` names a
//! directory to save them in.

use std::path::PathBuf;

use super::commands::WORDS;
use super::*;
use crate::simulation::{FakeDisk, Machine, config, small_directory};

const LINES: &[&str] = &[
    "set a 300",
    "append a b",
    "setbit a 7 1",
    "pfadd g a b",
    "rpush b a b c 1 2 3",
    "sadd c 1 2 3",
    "sadd 1 a b c g 1",
    "hset 2 a 1 b 2 c 3 g 7",
    "hpexpireat 2 1900000000000 FIELDS 1 a",
    "hset 3 a b",
    "zadd 7 1 a 0.5 b inf c 2 g",
    "xadd 0 1-1 a b",
    "xadd 0 2-* a c",
    "xadd 0 * b c",
    "xgroup|create 0 g 0",
    "xclaim 0 g c 0 1-1 FORCE",
    "xnack 0 g FAIL IDS 1 1-1",
    "xadd 0 IDMP a b * a b",
    "xdel 0 1-1",
    "arset km 1 a 0.5",
    "arring km 3 a b c g",
    "armset km 300 a",
    "argrep km - + RE a",
    "sort b ALPHA STORE 300",
    "geoadd - 1 2 a",
    "pexpireat a 1900000000000",
];

fn offer(target: &str, run: fn(&[u8]), seeds: impl IntoIterator<Item = Vec<u8>>) {
    for (number, seed) in seeds.into_iter().enumerate() {
        run(&seed);
        if let Some(root) = std::env::var_os("AMBERKV_CORPUS") {
            let directory = PathBuf::from(root).join(target);
            std::fs::create_dir_all(&directory).unwrap();
            std::fs::write(directory.join(format!("seed-{number}")), seed).unwrap();
        }
    }
}

/// The reverse of `commands::requests`.
fn as_choices(line: &&str) -> Vec<u8> {
    let index = |all: &[&str], word| all.iter().position(|known| *known == word).expect(word) as u8;
    let (name, arguments) = line.split_once(' ').unwrap();
    let arguments: Vec<_> = arguments.split(' ').map(|word| index(&WORDS.1, word)).collect();
    [vec![index(&WORDS.0, name), arguments.len() as u8], arguments].concat()
}

#[test]
fn every_seed_passes_its_target() {
    assert!(WORDS.0.len() <= 256 && WORDS.1.len() < 240, "a byte no longer reaches every choice");
    let disk = FakeDisk::new(&config().dir, 1);
    let mut machine = Machine::start(config(), &disk, 1).unwrap();
    let client = machine.connect();
    let script =
        LINES.join("\n").replace('|', " ") + &format!("\nSET long {}\nSAVE\n", "ab".repeat(40));
    machine.call(client, script.as_bytes());
    let without_checksum = |bytes: Vec<u8>| bytes[..bytes.len() - 8].to_vec();
    let payloads = machine.objects().map(|object| crate::rdb::dump(object, (&config()).into()));
    let negative_zero = b"\x03\x04\x01a\x02-0\x01b\x011\x01c\x012\x01d\x013\x06\x00".to_vec();
    let payloads = payloads.map(without_checksum).chain([negative_zero]);
    offer("restore_payload", restore_payload, payloads);
    let up_to =
        |end: usize| LINES[end.saturating_sub(6)..end].iter().flat_map(as_choices).collect();
    offer("dump_round_trip", dump_round_trip, (1..=LINES.len()).map(up_to));
    let files = || disk.files().into_values().chain(small_directory().0.into_values());
    let snapshots = files().filter(|file| file.starts_with(b"REDIS"));
    offer("rdb_file", rdb_file, snapshots.map(without_checksum));
    let foreign =
        b"*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$1\r\na\r\n*1\r\n$4\r\nEXEC\r\n#TS:1\r\n";
    let edits = (0..5).map(|kind| vec![0, kind, 200, 0, 9]);
    let aofs = files().filter(|file| file.starts_with(b"#")).chain([foreign.to_vec()]);
    offer("log_recovery", log_recovery, aofs.chain(edits));
    let inline = b"\x00SET 'a' \"\\x41\"\r\n%1\r\n=5\r\ntxt:a\r\n,1.5\r\n".to_vec();
    offer("resp", resp, [[&[2], &foreign[..]].concat(), inline]);
    let patterns = [&b"\x0ba*[^c-e]\\??abx?z"[..], b"\x03*b*abc", b"\x03[a-a"];
    offer("glob", glob, patterns.map(<[u8]>::to_vec));
}

#[test]
fn every_seed_of_the_handshake_passes_and_so_do_its_variations() {
    const GREETED: &str = "+OK ; +OK ; +OK ; +OK ; +OK ; TURN";
    const MEMBER: &str =
        "REPLCONF capa psync2 acknowledge 1 epoch 2 ; REPLCONF history-epoch 2 group 3 ;";
    const OTHER: &str = "7777777777777777777777777777777777777777";
    let incr = super::handshake::WORDS[27];
    let conversations = [
        (1, format!("{GREETED} +GATHERING ; +JOIN 2 ; TURN +LEAD 3 2 0 ; +CONTINUE {OTHER} ; {incr}")),
        (1, format!("{GREETED} +JOIN 1 ; TURN +JOIN 3 ; TURN +FETCH ID 0 ; TURN HANG-UP TURN")),
        (1, format!("{GREETED} +LEAD 3 2 21 ; +FULLRESYNC {OTHER} 22 ; SNAPSHOT TURN {incr}")),
        (0, format!("{MEMBER} PSYNC ID 22 ; TURN REPLCONF JOINED 3 ; TURN +CONTINUE ; {incr}")),
        (0, format!("{MEMBER} PSYNC {OTHER} 22 ; TURN REPLCONF JOINED 3 ; TURN +FULLRESYNC {OTHER} 21 ; SNAPSHOT")),
        (0, "REPLCONF epoch 0 ; PSYNC ID 1 ; TURN REPLCONF JOINED 1 ; TURN REPLCONF ACK 38 FACK 38 ;".into()),
    ];
    let choice = |word: &str| {
        let word = if word == ";" { "\r\n" } else { word };
        super::handshake::WORDS.iter().position(|known| *known == word).expect(word) as u8
    };
    let seeds = conversations
        .map(|(side, text)| Vec::from_iter([side].into_iter().chain(text.split(' ').map(choice))));
    let mut random = fastrand::Rng::with_seed(1);
    for mut seed in seeds.iter().cycle().take(300).cloned() {
        let at = random.usize(1..seed.len());
        seed[at] = random.u8(..50);
        handshake(&seed);
    }
    offer("handshake", handshake, seeds);
}

#[test]
fn every_seed_of_a_cluster_passes_and_so_do_its_variations() {
    use crate::services::cluster::message::{self, *};
    use crate::services::cluster::{Addresses, NodeId, Role};

    let [a, b, c, d, e] = ["a", "b", "c", "d", "e"].map(|it| NodeId::parse(it.repeat(40)).unwrap());
    let addresses =
        Addresses { ip: "127.0.0.1".into(), port: 7001, other_port: 0, bus_port: 17001 };
    let header = |sender, role, slots: std::ops::Range<usize>| Header {
        sender,
        addresses: addresses.clone(),
        role,
        never_stands: false,
        current_epoch: 3,
        config_epoch: 3,
        slots: slots.collect(),
        offset: 1,
        signals: Signals::READS_EXTENSIONS | Signals::AMBERKV | Signals::FORCED,
    };
    let headers = [
        header(b, Role::Primary, 5..16384),
        header(c, Role::Primary, 0..8001),
        header(c, Role::Replica(Some(a)), 0..8001),
        header(d, Role::Replica(Some(b)), 8001..16384),
        header(b, Role::Replica(Some(d)), 8001..16384),
    ];
    let flags = NodeFlags::PRIMARY | NodeFlags::SUSPECTED;
    let entry = |id| GossipEntry {
        id,
        addresses: addresses.clone(),
        flags,
        ping_sent: 1,
        pong_received: 2,
    };
    let (hostname, nodename, shard) = ("h".into(), "n".into(), NodeId::parse("1".repeat(40)));
    let extensions = Extensions { hostname, nodename, forgotten: vec![(d, 60)], shard };
    let step = |step| Body::Migration { ticket: 1, slots: [6, 9000].into_iter().collect(), step };
    let bodies = [
        Body::Gossip(Greeting::Ping, vec![entry(c), entry(e)], extensions),
        Body::Gossip(Greeting::Meet, Vec::new(), Extensions::default()),
        Body::Fail(b),
        Body::Publish { is_shard: true, channel: b"c".into(), message: b"m".into() },
        Body::VoteRequest,
        Body::ManualFailover,
        Body::Update { node: d, config_epoch: 9, slots: (0..16384).collect() },
        step(Step::Request(e)),
        step(Step::Handover),
        step(Step::Cancel),
    ];
    let messages =
        headers.iter().flat_map(|it| bodies.iter().map(|body| message::encode(it, body)));
    let messages = Vec::from_iter(messages);
    let mut random = fastrand::Rng::with_seed(1);
    let mut draw = || messages[random.usize(..messages.len())].clone();
    let talks = Vec::from_iter((0..100).map(|_| [draw(), draw(), draw()].concat()));
    offer("bus", bus, messages.into_iter().chain(talks));
    let nodes = super::cluster::NODES.as_bytes();
    for _ in 0..500 {
        let mut text = nodes.to_vec();
        text[random.usize(..nodes.len())] = random.choice(*b"0a9 ,:@-[]=\n").unwrap();
        nodes_conf(&text);
    }
    let record = format!("{a} 1 2;0-9 11;migrating:{b} 9;dropping 20-30");
    offer("nodes_conf", nodes_conf, [nodes.to_vec(), record.into_bytes()]);
}
