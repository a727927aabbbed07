use std::collections::BTreeMap;

use super::message::{
    self, Body, Extensions, Fault, GossipEntry, Greeting, Header, NodeFlags, Signals,
};
use super::*;
use crate::clock::Micros;
use crate::output::{Address, Output, Purpose, Traffic};
use crate::simulation::{FakeDisk, Parts, config};

const PATH: &str = "/data/nodes.conf";
const INBOUND: ClientId = ClientId::FIRST;
const OTHER_INBOUND: ClientId = ClientId::SECOND;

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

/// The same nodes, all well, of which this one is `c`.
fn replica_file() -> String {
    file().replace("myself,", "").replace(",fail", "").replace("slave", "myself,slave")
}

/// The links that a node has opened and closed, and what it has sent on any.
#[derive(Default)]
struct Net {
    dialed: Vec<(u16, ClientId)>,
    closed: Vec<ClientId>,
    sent: Vec<(ClientId, Body)>,
}

impl Net {
    fn links_to(&self, bus_port: u16) -> Vec<ClientId> {
        self.dialed.iter().filter(|(port, _)| *port == bus_port).map(|(_, id)| *id).collect()
    }
}

impl Connections for Net {
    fn dial(&mut self, address: Address, _: Purpose) -> ClientId {
        let slot = OTHER_INBOUND.slot + 1 + self.dialed.len();
        let id = ClientId { number: slot as u64 + 1, slot };
        self.dialed.push((address.port, id));
        id
    }

    fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Output)) {
        let mut output = Output::default();
        write(&mut output);
        self.sent.push((id, message::decode(output.reply.chain.flatten()).unwrap().1));
    }

    fn enforce_limit(&mut self, _: ClientId) {}

    fn close(&mut self, id: ClientId) {
        self.closed.push(id);
    }

    fn close_when_sent(&mut self, id: ClientId) {
        self.close(id);
    }

    fn traffic(&self, _: ClientId) -> Option<Traffic> {
        None
    }

    fn loops_back(&self, _: ClientId) -> bool {
        false
    }
}

struct Bench {
    disk: FakeDisk,
    parts: Parts,
    config: Config,
    keyspace: Keyspace,
    net: Net,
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
            Self { disk: disk.clone(), parts, config, keyspace, net: Net::default(), cluster };
        bench.cluster.recording().end_load();
        bench.cluster.observe(Standing {
            has_history: true,
            may_write: true,
            ..Standing::default()
        });
        bench.cluster.accept(INBOUND, &Endpoint::default());
        bench.cluster.accept(OTHER_INBOUND, &Endpoint::default());
        // Long enough to dial.
        bench.wait(10_000);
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
        let earlier = self.net.sent.len();
        let is_tick = self.cluster.advance(&mut self.keyspace, &mut self.net, &self.config);
        self.cluster.review(&self.config);
        self.cluster.flush(is_tick, &mut self.net, &self.config);
        self.net.sent[earlier..].iter().map(|(_, body)| body.clone()).collect()
    }

    fn wait(&mut self, millis: i64) {
        self.parts.clock.set(Micros(self.parts.clock.micros().0 + millis as u64 * 1000));
        self.turn();
        self.save();
    }

    fn save(&mut self) -> Vec<Body> {
        self.parts.run_job(0);
        self.cluster.take_saved();
        self.turn()
    }

    fn receive(&mut self, bytes: &[u8]) -> Vec<Body> {
        self.receive_on(INBOUND, bytes)
    }

    fn receive_on(&mut self, link: ClientId, bytes: &[u8]) -> Vec<Body> {
        self.cluster.receive(link, &mut &bytes[..], &self.keyspace, &self.config);
        self.turn()
    }

    fn nodes(&self) -> String {
        self.cluster.report(false, &self.config).nodes()
    }

    fn is_up(&self) -> bool {
        self.cluster.state.is_up
    }

    fn last_question_on(&self, link: ClientId) -> Option<Greeting> {
        self.net.sent.iter().rev().find_map(|(id, body)| match body {
            Body::Gossip(greeting, ..) if *id == link && *greeting != Greeting::Pong => {
                Some(*greeting)
            }
            _ => None,
        })
    }

    fn is_connected_to(&self, letter: &str) -> bool {
        self.cluster.view().get(id(letter)).unwrap().contact.is_connected
    }

    /// Meets `d`, and hears of it from `b` before it has answered. Returns the handshake's link.
    fn meet_and_hear_of_a_node(&mut self) -> ClientId {
        self.cluster.admin(&self.config).unwrap().meet(newcomer().addresses);
        self.wait(TICK_MILLIS);
        let entry = GossipEntry {
            id: id("d"),
            addresses: newcomer().addresses,
            flags: NodeFlags::PRIMARY,
            ping_sent: 0,
            pong_received: 0,
        };
        let gossip = Body::Gossip(Greeting::Ping, vec![entry], Extensions::default());
        self.receive(&message::encode(&header("b", Role::Primary, 2, 100..16384), &gossip));
        self.net.links_to(newcomer().addresses.bus_port)[0]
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

/// The header of `d`, which is not in the file.
fn newcomer() -> Header {
    let addresses =
        Addresses { ip: "127.0.0.1".into(), port: 7003, other_port: 0, bus_port: 17003 };
    Header { addresses, ..header("d", Role::Primary, 0, 0..0) }
}

fn ping(header: &Header) -> Vec<u8> {
    greeting(Greeting::Ping, header)
}

fn pong(header: &Header) -> Vec<u8> {
    greeting(Greeting::Pong, header)
}

fn greeting(greeting: Greeting, header: &Header) -> Vec<u8> {
    let extensions = Extensions { shard: Some(header.sender), ..Extensions::default() };
    message::encode(header, &Body::Gossip(greeting, Vec::new(), extensions))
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
fn a_vote_reaches_a_replica_that_this_node_has_no_link_to() {
    let mut bench = Bench::with(&file()).unwrap();
    bench.cluster.forget(bench.net.links_to(17002)[0], "the connection was closed");
    bench.receive(&vote_request(3));
    bench.save();
    assert_eq!(bench.net.sent.last(), Some(&(INBOUND, Body::Vote)));
}

#[test]
fn a_handshake_that_gossip_has_overtaken_gives_the_node_its_link() {
    let mut bench = Bench::with(&file()).unwrap();
    let handshake = bench.meet_and_hear_of_a_node();
    bench.receive_on(OTHER_INBOUND, &ping(&newcomer()));
    bench.receive_on(handshake, &pong(&newcomer()));
    bench.wait(TICK_MILLIS);
    assert!(bench.is_connected_to("d"));
    assert_eq!(bench.net.links_to(17003), [handshake]);
    assert_eq!(bench.net.closed, []);
}

#[test]
fn a_handshake_with_a_node_that_has_been_dialed_since_leaves_its_links_alone() {
    let mut bench = Bench::with(&file()).unwrap();
    let handshake = bench.meet_and_hear_of_a_node();
    bench.wait(TICK_MILLIS);
    bench.receive_on(OTHER_INBOUND, &ping(&newcomer()));
    bench.receive_on(handshake, &pong(&newcomer()));
    assert_eq!(bench.net.closed, [handshake]);
    assert!(!bench.is_connected_to("d"));
    bench.receive_on(bench.net.links_to(17003)[1], &pong(&newcomer()));
    assert!(bench.is_connected_to("d"));
}

#[test]
fn both_ends_keep_the_newer_of_two_links() {
    let mut bench = Bench::with(&file()).unwrap();
    let known = header("b", Role::Primary, 2, 100..16384);
    bench.cluster.admin(&bench.config).unwrap().meet(known.addresses.clone());
    bench.wait(TICK_MILLIS);
    let [older, handshake] = bench.net.links_to(17001)[..] else { panic!("not two links") };
    bench.receive_on(handshake, &pong(&known));
    assert_eq!(bench.net.closed, [older]);
    assert!(bench.is_connected_to("b"));

    bench.receive_on(OTHER_INBOUND, &ping(&known));
    bench.receive_on(INBOUND, &ping(&known));
    assert_eq!(bench.net.closed, [older]);
}

#[test]
fn a_node_is_met_again_until_it_has_opened_a_link_of_its_own() {
    let mut bench = Bench::with(&file()).unwrap();
    let link = bench.meet_and_hear_of_a_node();
    let next_greeting = |bench: &mut Bench| {
        bench.receive_on(link, &pong(&newcomer()));
        bench.net.sent.clear();
        bench.wait(bench.config.cluster_node_timeout);
        bench.last_question_on(link).unwrap()
    };
    assert_eq!([(); 2].map(|()| next_greeting(&mut bench)), [Greeting::Meet; 2]);
    bench.receive_on(OTHER_INBOUND, &ping(&newcomer()));
    assert_eq!(next_greeting(&mut bench), Greeting::Ping);
}

#[test]
fn a_manual_failover_is_asked_for_until_the_primary_answers() {
    let mut bench = Bench::with(&replica_file()).unwrap();
    let (link, mut primary) =
        (bench.net.links_to(17001)[0], header("b", Role::Primary, 2, 100..16384));
    bench.receive_on(link, &pong(&primary));
    bench.cluster.admin(&bench.config).unwrap().fail_over(FailoverMode::Coordinated).unwrap();
    let requests =
        |bench: &Bench| bench.net.sent.iter().filter(|it| it.1 == Body::ManualFailover).count();
    bench.wait(TICK_MILLIS);
    assert_eq!(requests(&bench), 2);
    primary.signals |= Signals::PAUSED;
    bench.receive(&ping(&primary));
    bench.wait(TICK_MILLIS);
    assert_eq!(requests(&bench), 2);
}

#[test]
fn a_primary_that_has_missed_an_epoch_waits_to_hear_of_a_successor_before_it_serves() {
    for (current_epoch, serves_at_once) in [(2, true), (3, false)] {
        let mut bench = Bench::with(&file().replace(",fail", "")).unwrap();
        assert!(!bench.is_up());
        let answer = Header { current_epoch, ..header("b", Role::Primary, 2, 100..16384) };
        bench.receive_on(bench.net.links_to(17001)[0], &pong(&answer));
        assert_eq!(bench.is_up(), serves_at_once);
        bench.wait(2100);
        assert!(bench.is_up());
    }
}

#[test]
fn keys_that_a_stock_primary_was_importing_go_only_if_their_source_still_has_the_slot() {
    let mut bench = Bench::with(&replica_file()).unwrap();
    let task = b"task:source:target:import:wait-stream-eof:98-99";
    bench.cluster.recording().inherit_snapshot(&[(b"cluster-asm-task".into(), task.into())]);
    bench.cluster.admin(&bench.config).unwrap().fail_over(FailoverMode::Takeover).unwrap();
    bench.cluster.observe(Standing { has_history: true, may_write: true, ..Standing::default() });
    bench.wait(TICK_MILLIS);
    assert_eq!(bench.cluster.hidden_slots(), SlotSet::parse("98-99"));
    assert_eq!(bench.cluster.recording().dropping(), None);

    bench.receive(&ping(&header("a", Role::Primary, 1, 0..99)));
    assert_eq!(bench.cluster.recording().dropping(), SlotSet::parse("98").as_ref());
    assert_eq!(bench.cluster.hidden_slots(), SlotSet::parse("98"));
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
