//! TLS for clients, and on the connections that a server opens.

use std::fs;

use crate::support::certificates::Certificates;
use crate::support::{Client, Port, Server, Value, Words, contents, populate, wait_until, words};

/// More than the buffers of a loopback socket hold.
const LARGE: usize = 12 << 20;

/// A server with a plain port and a TLS port.
struct Secured<'a> {
    server: Server,
    port: Port,
    certificates: &'a Certificates,
}

impl<'a> Secured<'a> {
    fn start(certificates: &'a Certificates, more: impl Into<Words>) -> Self {
        let port = Port::reserve();
        let arguments = words!["--tls-port", port.number()].and(certificates.arguments());
        let server = Server::launch().volatile().arguments(arguments.and(more)).start();
        Self { server, port, certificates }
    }

    fn client(&self) -> Client {
        self.certificates.client(self.port.number(), Some(self.certificates))
    }

    fn serves(&self, trusted: &Certificates, shown: Option<&Certificates>) -> bool {
        let reply = trusted.client(self.port.number(), shown).try_call("PING");
        reply.is_ok_and(|reply| reply.text() == "PONG")
    }
}

fn migrate_to(target: &Secured) -> Words {
    words!["MIGRATE", "127.0.0.1", target.port.number(), "k", 0, 20_000]
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[test]
fn the_plain_port_and_the_tls_port_serve_the_same_data() {
    let certificates = Certificates::generate();
    for version in ["TLSv1.2", "TLSv1.3"] {
        let secured = Secured::start(&certificates, words!["--tls-protocols", version]);
        secured.client().transcript("SET k v => +OK");
        secured.server.client().transcript(r#"GET k => "v""#);
    }
}

#[test]
fn client_certificates_are_required_optional_or_ignored() {
    let (ours, foreign) = (Certificates::generate(), Certificates::generate());
    for (mode, expected) in
        [("yes", [false, false, true]), ("optional", [true, false, true]), ("no", [true; 3])]
    {
        let secured = Secured::start(&ours, words!["--tls-auth-clients", mode]);
        let served = [None, Some(&foreign), Some(&ours)].map(|shown| secured.serves(&ours, shown));
        assert_eq!(served, expected, "with tls-auth-clients {mode}");
    }
}

#[test]
fn a_failed_handshake_ends_only_its_own_connection() {
    let (ours, foreign) = (Certificates::generate(), Certificates::generate());
    let secured = Secured::start(&ours, "");
    let mut bystander = secured.client();
    bystander.must("PING");
    assert!(!secured.serves(&foreign, Some(&ours)));
    let mut plain = Client::connect(secured.port.number());
    plain.send("SET k v");
    assert!(!plain.receive_until_closed().starts_with(b"+"));
    wait_until("the others to be forgotten", || bystander.info_number("connected_clients") == 1);
    bystander.transcript("GET k => nil");
}

#[test]
fn a_slow_reader_gets_large_replies_and_a_deep_pipeline_whole_even_after_quit() {
    const DEPTH: i64 = 3000;
    let (certificates, value) = (Certificates::generate(), noise(LARGE));
    let secured = Secured::start(&certificates, "");
    let (mut client, mut watcher) = (secured.client(), secured.server.client());
    client.must(words!["SET", "large", value]);
    let (get, count) = (Words::from("GET large").encode(), Words::from("INCR n").encode());
    let quit = Words::from("QUIT").encode();
    client.send_raw([get.clone(), count.repeat(DEPTH as usize), get, quit].concat());
    let all_done = Value::bulk(DEPTH.to_string());
    wait_until("the pipeline to run", || watcher.call("GET n") == all_done);
    assert!(client.receive().bytes() == value);
    (1..=DEPTH).for_each(|number| assert_eq!(client.receive().integer(), number));
    assert!(client.receive().bytes() == value);
    assert_eq!(client.receive_until_closed(), b"+OK\r\n");
}

#[test]
fn bad_files_stop_the_start_with_the_cause() {
    let (ours, foreign, port) =
        (Certificates::generate(), Certificates::generate(), Port::reserve());
    let damaged = ours.key.with_file_name("damaged.crt");
    fs::write(&damaged, "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n").unwrap();
    for (mistake, cause) in [
        (words!["--tls-cert-file", "missing.crt"], "missing.crt"),
        (words!["--tls-cert-file", ours.key], "holds no PEM certificate"),
        (words!["--tls-cert-file", damaged], "cannot use the certificate in"),
        (words!["--tls-ca-cert-file", damaged], "cannot trust the authority in"),
        (words!["--tls-key-file", ours.certificate], "cannot read a private key"),
        (words!["--tls-key-file", foreign.key], "does not belong to"),
        (words!["--tls-key-file", ""], "without a key file"),
        (words!["--tls-ca-cert-file", ""], "must name an authority"),
        (words!["--tls-protocols", "TLSv1.1"], "must include TLSv1.2 or TLSv1.3"),
    ] {
        let arguments = words!["--tls-port", port.number()].and(ours.arguments()).and(mistake);
        let output = Server::launch().arguments(arguments).try_start().unwrap_err().output();
        assert!(output.contains(cause), "expected {cause:?} in: {output}");
    }
}

#[test]
fn migrate_goes_over_tls_but_only_to_a_trusted_target() {
    let (ours, foreign, value) = (Certificates::generate(), Certificates::generate(), noise(LARGE));
    let source = Secured::start(&ours, "--tls-cluster yes");
    let (target, stranger) =
        (Secured::start(&ours, ""), Secured::start(&foreign, "--tls-auth-clients no"));
    let mut client = source.client();
    client.must(words!["SET", "k", value]);
    assert!(client.call(migrate_to(&stranger)).to_string().starts_with("-IOERR"));
    stranger.client().transcript("EXISTS k => 0");
    assert_eq!(client.call(migrate_to(&target)), Value::ok());
    client.transcript("EXISTS k => 0");
    assert!(target.client().call("GET k").bytes() == value);
}

#[test]
fn a_self_signed_certificate_passes_if_it_is_listed_and_has_not_expired() {
    let [ours, foreign, expired] = [3000, 3000, 2000].map(Certificates::self_signed);
    for (shown, served, trusted, is_accepted) in [
        (&ours, &ours, &ours, true),
        (&foreign, &ours, &ours, false),
        (&ours, &foreign, &ours, false),
        (&expired, &expired, &expired, false),
    ] {
        let trust = || words!["--tls-ca-cert-file", trusted.ca];
        let source = Secured::start(shown, trust().and("--tls-cluster yes"));
        let target = Secured::start(served, trust());
        let mut client = source.server.client();
        client.must("SET k v");
        let reply = client.call(migrate_to(&target));
        assert_eq!(reply == Value::ok(), is_accepted, "MIGRATE => {reply}");
    }
}

#[test]
fn a_replica_syncs_and_follows_over_tls() {
    let certificates = Certificates::generate();
    let primary = Secured::start(&certificates, "");
    let mut writer = primary.client();
    populate(&mut writer);
    writer.must(words!["SET", "large", noise(LARGE / 4)]);
    let follow = words!["--replicaof", "127.0.0.1", primary.port.number()];
    let replica = Secured::start(&certificates, follow.and("--tls-replication yes"));
    writer.transcript("WAIT 1 20000 => 1");
    writer.transcript("SET later 1 => +OK \n WAIT 1 20000 => 1");
    contents(&mut replica.client()).assert_same(&contents(&mut writer), "on the replica");
}

#[test]
fn config_set_rotates_certificates_for_new_connections_or_changes_nothing() {
    let (old, new) = (Certificates::generate(), Certificates::generate());
    let secured = Secured::start(&old, "--tls-auth-clients no");
    let mut client = secured.client();
    let half = words!["CONFIG", "SET", "tls-cert-file", new.certificate];
    assert!(client.call(&half).is_error(), "a certificate was taken without its key");
    assert!(secured.serves(&old, None));
    client.must(half.and(words!["tls-key-file", new.key]));
    assert!(secured.serves(&new, None) && !secured.serves(&old, None));

    // A renewal usually replaces the files, and keeps their names.
    fs::copy(&old.certificate, &new.certificate).unwrap();
    fs::copy(&old.key, &new.key).unwrap();
    client.must(words!["CONFIG", "SET", "tls-cert-file", new.certificate]);
    assert!(secured.serves(&old, None));
}

#[test]
fn a_config_set_that_fails_on_another_directive_leaves_tls_as_it_was() {
    let (certificates, owner, port) = (Certificates::generate(), Server::start(), Port::reserve());
    let arguments = words!["--tls-port", port.number()].and(certificates.arguments());
    let launch = Server::launch().volatile().directory(owner.directory()).arguments(arguments);
    let secured = Secured { server: launch.start(), port, certificates: &certificates };
    secured.client().transcript(
        "CONFIG SET tls-auth-clients no appendonly yes => -ERR ...'appendonly') - another process ...",
    );
    assert!(!secured.serves(&certificates, None), "a client needed no certificate");
}

#[test]
fn config_set_opens_and_moves_the_tls_port_or_changes_nothing() {
    let (certificates, server, port) =
        (Certificates::generate(), Server::volatile(), Port::reserve());
    let (plain, mut client) = (server.port(), server.client());
    let open = |port: u16| {
        words!["CONFIG", "SET", "tls-port", port, "tls-auth-clients", "no"].and(words![
            "tls-cert-file",
            certificates.certificate,
            "tls-key-file",
            certificates.key
        ])
    };
    client.transcript(format!("CONFIG SET tls-port {} => -ERR ...", port.number()));
    assert!(client.call(open(plain)).to_string().contains("already in use"));
    assert!(Client::try_connect(port.number()).is_err());
    client.must(open(port.number()));
    certificates.client(port.number(), None).transcript("PING => +PONG");

    client.must(words!["CONFIG", "SET", "port", port.number(), "tls-port", plain]);
    certificates.client(plain, None).transcript("PING => +PONG");
    Client::connect(port.number()).transcript("PING => +PONG");
}

#[test]
fn renewed_files_are_taken_up_by_themselves_once_they_are_whole() {
    let [used, new] = [(); 2].map(|()| Certificates::generate());
    let secured = Secured::start(&used, "--tls-auth-clients no --tls-auto-reload-interval 1");
    fs::copy(&new.certificate, &used.certificate).unwrap();
    secured.server.wait_for_output("Keeping the certificates from before");
    assert!(secured.serves(&used, None));
    fs::copy(&new.key, &used.key).unwrap();
    wait_until("the new certificate", || secured.serves(&new, None));
}

#[test]
fn an_idle_client_on_an_io_thread_keeps_no_room_for_its_next_large_request() {
    let certificates = Certificates::generate();
    let secured = Secured::start(&certificates, "--io-threads 2");
    let mut clients = [(); 8].map(|()| secured.client());
    for client in &mut clients {
        (0..3).for_each(|_| _ = client.must(words!["SET", "k", "x".repeat(3_000_000)]));
    }
    let mut observer = secured.server.client();
    wait_until("the memory to be freed", || observer.info_number("used_memory") < 10_000_000);
}
