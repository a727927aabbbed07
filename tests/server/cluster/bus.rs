use super::{cluster, node};
use crate::support::certificates::Certificates;
use crate::support::cluster::{Node, wait_until_agreed};
use crate::support::{Client, Port, Server, wait_until, words};

#[test]
fn the_bus_listens_only_where_bind_says() {
    let node = Node::start();
    let is_open = |host| std::net::TcpStream::connect((host, node.bus_port())).is_ok();
    assert!(is_open("127.0.0.1") && !is_open("127.0.0.2"));
    node.client().must(["CONFIG", "SET", "bind", "127.0.0.1 127.0.0.2"]);
    assert!(is_open("127.0.0.2"));
}

#[test]
fn a_bad_message_is_logged_and_dropped() {
    let [node] = cluster(1, "");
    let before = node.client().must("CLUSTER NODES");
    let message = |len: u32, kind: u16| {
        let mut bytes =
            [&b"RCmb"[..], &len.to_be_bytes(), &[0, 1, 0, 0], &kind.to_be_bytes()].concat();
        bytes.resize(2256, 0);
        bytes[40..80].fill(b'a');
        bytes
    };
    let mut link = Client::connect(node.bus_port());
    link.send_raw(message(2256, 77));
    node.wait_for_output("Dropping a message from 127.0.0.1: it is of the unknown type 77");
    link.send_raw(message(2256, 3));
    node.wait_for_output("Dropping a message from 127.0.0.1: its length does not fit its contents");
    link.send_raw(message(1 << 30, 0));
    assert_eq!(link.receive_until_closed(), b"");
    node.wait_for_output("it claims a length of 1073741824 bytes");
    let mut link = Client::connect(node.bus_port());
    link.send("FLUSHALL");
    assert_eq!(link.receive_until_closed(), b"");
    node.wait_for_output("it does not begin as a message of the bus does");
    assert_eq!(node.client().must("CLUSTER NODES"), before);
}

#[test]
fn announced_addresses_are_what_clients_are_sent_to() {
    let [first, second] = cluster(2, "");
    second
        .client()
        .must("CONFIG SET cluster-announce-hostname two.example cluster-announce-port 999");
    first.client().must("CONFIG SET cluster-preferred-endpoint-type hostname");
    let mut client = first.client();
    wait_until("the new names", || {
        client.call("GET a").to_string() == "-MOVED 15495 two.example:999"
    });
    client.transcript(
        r#"
        CONFIG SET cluster-preferred-endpoint-type unknown-endpoint => +OK
        GET a                                        => -MOVED 15495 :999
        CONFIG SET cluster-announce-hostname "a b"   => -ERR CONFIG SET failed ...
        CONFIG SET cluster-announce-ip "1.2.3.4\nx"  => -ERR CONFIG SET failed ...
        "#,
    );
}

#[test]
fn a_node_that_comes_back_at_another_port_is_found() {
    let [first, mut second] = cluster(2, "");
    let bus = Port::reserve();
    second.restart_as(Server::launch().arguments(words!["--cluster-port", bus.number()]));
    wait_until("the new port", || {
        first.line_of(&second.id).unwrap()[1].ends_with(&format!("@{}", bus.number()))
    });
    wait_until_agreed([&first, &second]);
}

#[test]
fn nodes_talk_over_tls_and_the_bus_asks_for_a_certificate() {
    let (certificates, ports) = (Certificates::generate(), [(); 3].map(|()| Port::reserve()));
    let [first, second, replica] = ports.each_ref().map(|port| {
        let tls = "--tls-cluster yes --tls-replication yes --tls-auth-clients no";
        node(certificates.arguments().and(words!["--tls-port", port.number()]).and(tls))
    });
    first.client().must("CLUSTER ADDSLOTSRANGE 0 9999");
    second.client().must("CLUSTER ADDSLOTSRANGE 10000 16383");
    second.join([&first]);
    replica.join([&first, &second]);
    replica.client().must(words!["CLUSTER", "REPLICATE", &first.id]);
    wait_until_agreed([&first, &second, &replica]);
    let mut secure = certificates.client(ports[0].number(), None);
    secure.transcript(format!("GET a => -MOVED 15495 127.0.0.1:{}", ports[1].number()));
    first.client().transcript(format!("GET a => -MOVED 15495 {}", second.address()));
    second.client().must("SET a 1");
    secure.must("CLUSTER MIGRATION IMPORT 15495 15495");
    let mut reader = replica.client();
    reader.must("READONLY");
    wait_until("the key to reach the replica", || reader.call("GET a").to_string() == r#""1""#);
    for (shown, logs) in [(None, false), (Some(&certificates), true)] {
        let mut link = certificates.client(first.bus_port(), shown);
        assert!(link.try_call("PING").is_err());
        assert_eq!(first.output().contains("does not begin as a message"), logs);
    }
}
