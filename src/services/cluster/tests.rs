use std::collections::BTreeMap;

use super::message::{self, Body, Extensions, Fault, Greeting, Header, Signals};
use super::*;
use crate::output::Recorded;
use crate::simulation::{FakeDisk, Parts, config};

const PATH: &str = "/data/nodes.conf";
const INBOUND: ClientId = ClientId::SECOND;

fn id(letter: &str) -> NodeId {
    NodeId::parse(letter.repeat(NodeId::LEN)).unwrap()
}

/// `a` is this node, and `c` is a replica of `b`, which has failed.
fn file() -> String {
    let [a, b, c] = ["a", "b", "c"].map(id);
    format!(
        "{a} 127.0.0.1:7000@17000 myself,master - 0 0 1 connected 0-99\n\
         {b} 127.0.0.1:7001@17001 master,fail - 0 0 2 connected 100-16383\n\
         {c} 127.0.0.1:7002@17002 slave {b} 0 0 2 connected\n\
         vars currentEpoch 2 lastVoteEpoch 0\n"
    )
}

struct Bench {
    disk: FakeDisk,
    parts: Parts,
    config: Config,
    keyspace: Keyspace,
    net: Recorded,
    cluster: Cluster,
}

impl Bench {
    fn on(disk: &FakeDisk) -> Result<Self, String> {
        let (parts, random) = (Parts::on(disk), fastrand::Rng::with_seed(1));
        let config = Config { cluster_enabled: true, port: 7000, ..config() };
        let keyspace = Keyspace::new(&config, parts.clock.now(), random.clone());
        let cluster = Cluster::open(
            &config,
            parts.clock.clone(),
            random,
            Arc::new(disk.clone()),
            &parts.workers,
        )?;
        let mut bench =
            Self { disk: disk.clone(), parts, config, keyspace, net: Recorded::default(), cluster };
        bench.cluster.end_load();
        bench.cluster.observe(Standing {
            has_history: true,
            may_write: true,
            ..Standing::default()
        });
        bench.cluster.accept(INBOUND, &Endpoint::default());
        // Long enough to dial.
        bench.parts.clock.set(crate::clock::Micros(bench.parts.clock.micros().0 + 10_000_000));
        bench.turn();
        bench.save();
        Ok(bench)
    }

    fn with(text: &str) -> Result<Self, String> {
        Self::on(&FakeDisk::holding(
            "/data".as_ref(),
            &BTreeMap::from([(PATH.into(), text.into())]),
        ))
    }

    /// Returns the messages that it sends.
    fn turn(&mut self) -> Vec<Body> {
        let is_tick = self.cluster.advance(&mut self.keyspace, &mut self.net, &self.config);
        self.cluster.review(&self.config);
        self.cluster.flush(is_tick, &mut self.net, &self.config);
        let sent = self.net.take_bytes();
        let mut rest = &sent[..];
        std::iter::from_fn(|| Some(message::decode(message::split(&mut rest).unwrap()?).unwrap().1))
            .collect()
    }

    fn save(&mut self) -> Vec<Body> {
        self.parts.run_job(0);
        self.cluster.take_saved();
        self.turn()
    }

    fn receive(&mut self, bytes: &[u8]) -> Vec<Body> {
        self.cluster.receive(INBOUND, &mut &bytes[..], &self.keyspace, &self.config);
        self.turn()
    }

    fn nodes(&self) -> String {
        self.cluster.report(false, &self.config).nodes()
    }
}

fn header(sender: &str, role: Role, epoch: u64, slots: std::ops::Range<usize>) -> Header {
    Header {
        sender: id(sender),
        addresses: Addresses { ip: "127.0.0.1".into(), port: 7001, other_port: 0, bus_port: 17001 },
        role,
        never_stands: false,
        current_epoch: epoch,
        config_epoch: epoch,
        slots: slots.collect(),
        offset: 0,
        signals: Signals::READS_EXTENSIONS,
    }
}

fn vote_request(epoch: u64) -> Vec<u8> {
    message::encode(
        &header("c", Role::Replica(Some(id("b"))), epoch, 100..16384),
        &Body::VoteRequest,
    )
}

fn ping(header: &Header) -> Vec<u8> {
    let extensions = Extensions { shard: Some(header.sender), ..Extensions::default() };
    message::encode(header, &Body::Gossip(Greeting::Ping, Vec::new(), extensions))
}

#[test]
fn a_vote_leaves_only_once_it_is_synced_and_is_not_given_again_after_a_power_cut() {
    let mut bench = Bench::with(&file()).unwrap();
    assert_eq!(bench.receive(&vote_request(3)), []);
    assert_eq!(bench.save(), [Body::Vote]);
    let disk = bench.disk.clone();
    drop(bench);
    disk.cut_power();
    let mut bench = Bench::on(&disk).unwrap();
    assert_eq!([bench.receive(&vote_request(3)), bench.save()].concat(), []);
    assert_eq!([bench.receive(&vote_request(4)), bench.save()].concat(), [Body::Vote]);
}

#[test]
fn no_vote_leaves_while_the_disk_is_full() {
    let mut bench = Bench::with(&file()).unwrap();
    bench.disk.state().faults.stop_after = Some(0);
    assert_eq!([bench.receive(&vote_request(3)), bench.save(), bench.save()].concat(), []);
    assert!(bench.cluster.admin(&bench.config).is_err_and(|error| error.code() == "MISCONF"));
}

#[test]
fn only_a_firm_claim_takes_a_slot_from_this_node() {
    let mut bench = Bench::with(&file()).unwrap();
    let mut claim = header("b", Role::Primary, 5, 99..16384);
    claim.signals |= Signals::AMBERKV | Signals::PROVISIONAL;
    bench.receive(&ping(&claim));
    assert_eq!(bench.cluster.view().myself().slots().to_string(), "0-99");
    claim.signals -= Signals::PROVISIONAL;
    bench.receive(&ping(&claim));
    assert_eq!(bench.cluster.view().myself().slots().to_string(), "0-98");
}

#[test]
fn a_slot_that_has_just_been_imported_is_not_lost_to_its_source() {
    let mut bench = Bench::with(&file()).unwrap();
    let [a, b] = [id("a"), id("b")];
    for setting in [SlotSetting::Importing(b.as_ref()), SlotSetting::Node(a.as_ref())] {
        bench
            .cluster
            .admin(&bench.config)
            .unwrap()
            .set_slot(100, setting, &mut bench.keyspace)
            .unwrap();
    }
    bench.receive(&ping(&header("b", Role::Primary, 9, 100..16384)));
    assert_eq!(bench.cluster.view().myself().slots().to_string(), "0-100");
}

#[test]
fn a_bad_message_changes_nothing() {
    let good = ping(&header("b", Role::Primary, 5, 0..16384));
    let edited = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    for (bytes, fault) in [
        (edited(0, b"GET "), Fault::Signature),
        (edited(4, &[1, 0, 0, 0]), Fault::Length(1 << 24)),
        (edited(8, &[0, 2]), Fault::Version(2)),
        (edited(12, &[0, 9]), Fault::Type(9)),
        (edited(14, &[0, 1]), Fault::Field("node id")),
        (edited(16, &[255]), Fault::Field("epoch")),
        (edited(2168, b"a\nb"), Fault::Field("address")),
        (edited(2256, &[0, 0, 1, 0]), Fault::Layout),
    ] {
        let decoded = message::split(&mut &bytes[..]).and_then(|it| message::decode(it.unwrap()));
        assert_eq!(decoded.err(), Some(fault));
        let mut bench = Bench::with(&file()).unwrap();
        let before = bench.nodes();
        assert_eq!([bench.receive(&bytes), bench.save()].concat(), []);
        assert_eq!(bench.nodes(), before);
    }
}

#[test]
fn a_damaged_file_is_refused_with_its_line() {
    let [a, b, c] = ["a", "b", "c"].map(|letter| id(letter).to_string());
    for (old, new, line) in [
        ("7001@17001", "70010@17001", 2),
        ("master,fail", "master,fial", 2),
        ("100-16383", "100-16384", 2),
        ("100-16383", "99-16383", 2),
        ("0-99", "0-99 [5->-nobody]", 1),
        (" 0 0 2 connected\n", "\n", 3),
        (&c, &b, 3),
        (&a, "a", 1),
        ("myself,", "", 4),
        ("slave", "myself,slave", 3),
        ("lastVoteEpoch 0", "lastVoteEpoch", 4),
        ("vars currentEpoch 2 lastVoteEpoch 0\n", "", 3),
    ] {
        let refusal = Bench::with(&file().replacen(old, new, 1)).err().expect(old);
        assert!(refusal.contains(&format!("is damaged at line {line}: ")), "{old}: {refusal}");
    }
    assert!(Bench::with(&format!("\u{feff}{}\r\n", file().replace('\n', "\r\n"))).is_ok());
}
