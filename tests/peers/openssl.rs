//! Certificates, keys and cipher lists as OpenSSL makes them, with OpenSSL at the other end.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::support::certificates::Certificates;
use crate::support::{Exit, Launch, Peer, Port, Server, Words, peer_program, run, words};

const EC: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";
const VERSIONS: [&str; 2] = ["-tls1_2", "-tls1_3"];

/// A directory with `ca.crt`, and `server.crt` that it has signed. Each `.crt` has its `.key`.
struct Site(TempDir);

/// A server with a TLS port.
struct Secured {
    server: Server,
    port: Port,
}

impl Site {
    fn new() -> Self {
        let site = Self(TempDir::new().unwrap());
        site.issue("ca", "");
        site.issue("server", "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE");
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a shell script here, with the `openssl` that Redis 8.8 comes with.
    fn try_shell(&self, script: &str) -> Exit {
        let bin = fs::canonicalize(peer_program("redis-8.8")).unwrap().with_file_name("");
        let script = format!(r#"set -e; cd "$0"; PATH=$1:$PATH; {script}"#);
        run(words!["sh", "-c", script, self.0.path(), bin])
    }

    #[track_caller]
    fn shell(&self, script: &str) {
        let exit = self.try_shell(script);
        assert!(exit.status.success(), "{script}: {}", exit.output());
    }

    /// Unless the options say otherwise, it signs itself and calls itself an authority.
    #[track_caller]
    fn issue(&self, name: &str, options: &str) {
        let key = if options.contains("-newkey") { "" } else { EC };
        let files = format!("-subj /CN={name} -keyout {name}.key -out {name}.crt");
        self.shell(&format!("openssl req -x509 -noenc {key} {files} {options}"));
    }

    /// What `openssl x509 -req` makes without `-extfile`, before OpenSSL 3.2.
    #[track_caller]
    fn issue_version_one(&self, name: &str, issuer: &str, options: &str) {
        let issuer = match issuer {
            "" => String::new(),
            _ => format!("-CA {issuer}.crt -CAkey {issuer}.key"),
        };
        self.issue(name, &format!("-config /dev/null -x509v1 {issuer} {options}"));
        self.shell(&format!("openssl x509 -in {name}.crt -text | grep 'Version: 1'"));
    }

    fn try_start(
        &self,
        launch: Launch,
        own: &str,
        more: impl Into<Words>,
    ) -> Result<Secured, Exit> {
        let port = Port::reserve();
        let arguments =
            words!["--tls-port", port.number(), "--tls-ca-cert-file", self.path("ca.crt")]
                .and(words!["--tls-cert-file", self.path(&format!("{own}.crt"))])
                .and(words!["--tls-key-file", self.path(&format!("{own}.key"))]);
        Ok(Secured { server: launch.volatile().arguments(arguments.and(more)).try_start()?, port })
    }

    #[track_caller]
    fn start(&self, own: &str, more: impl Into<Words>) -> Secured {
        self.try_start(Server::launch(), own, more).unwrap()
    }

    /// What `openssl s_client` prints of a connection that sends one request.
    fn ask(&self, secured: &Secured, shown: &str, options: &str, request: &str) -> String {
        let client =
            format!("openssl s_client -connect 127.0.0.1:{} -ign_eof", secured.port.number());
        let files =
            format!("-CAfile ca.crt -verify_return_error -cert {shown}.crt -key {shown}.key");
        self.try_shell(&format!(r"printf '{request}\r\nQUIT\r\n' | {client} {files} {options}"))
            .stdout
    }

    fn serves(&self, secured: &Secured, shown: &str, options: &str) -> bool {
        self.ask(secured, shown, options, "PING").contains("+PONG")
    }
}

#[test]
fn a_client_certificate_passes_or_fails_as_it_does_with_redis() {
    let site = Site::new();
    let signed = "-CA ca.crt -CAkey ca.key";
    let past = "-not_before 20000101000000Z -not_after 20010101000000Z";
    site.issue_version_one("ec", "ca", "");
    site.issue_version_one("rsa", "ca", "-newkey rsa:2048 -days 36500");
    site.issue_version_one("ed25519", "ca", "-newkey ed25519");
    site.issue_version_one("expired", "ca", past);
    site.issue_version_one("early", "ca", "-not_before 29000101000000Z -not_after 29010101000000Z");
    site.issue_version_one("self-signed", "", "");
    site.issue("namesake", "-subj /CN=ca");
    site.issue_version_one("forged", "namesake", "");
    site.shell("openssl x509 -in ec.crt -badsig -out damaged.crt; cp ec.key damaged.key");
    site.issue("authority", signed);
    site.issue("servers-only", &format!("{signed} -addext extendedKeyUsage=serverAuth"));
    site.issue("demanding", &format!("{signed} -addext 1.2.3.4=critical,ASN1:NULL"));
    site.issue("old-authority", &format!("{signed} {past}"));
    site.issue("last-authority", &format!("{signed} -addext basicConstraints=CA:TRUE,pathlen:0"));
    site.issue("too-deep", "-CA last-authority.crt -CAkey last-authority.key");
    site.issue("no-signer", &format!("{signed} -addext keyUsage=digitalSignature"));
    site.shell("cat last-authority.crt >> too-deep.crt");

    let valid = ["ec", "rsa", "ed25519", "authority"].map(|name| (name, true));
    let invalid =
        ["expired", "early", "self-signed", "forged", "damaged", "servers-only", "demanding"];
    let cases = valid.into_iter().chain(invalid.map(|name| (name, false)));
    let mut cases =
        Vec::from_iter(cases.map(|(name, passes)| (name.into(), String::new(), passes)));
    for (issuer, passes) in [
        ("authority", true),
        ("last-authority", true),
        ("old-authority", false),
        ("too-deep", false),
        ("no-signer", false),
        ("namesake", false),
        ("server", false),
        ("ec", false),
    ] {
        let name = format!("under-{issuer}");
        site.issue_version_one(&name, issuer, "");
        cases.push((name, format!("-cert_chain {issuer}.crt"), passes));
    }
    for launch in [Peer::Redis88.launch(), Server::launch()] {
        let secured = site.try_start(launch, "server", "").unwrap();
        for ((name, chain, passes), version) in
            cases.iter().flat_map(|it| VERSIONS.map(|v| (it, v)))
        {
            let has_passed = site.serves(&secured, name, &format!("{version} {chain}"));
            assert_eq!(has_passed, *passes, "{name} with {version} on {:?}", secured.server);
        }
    }
}

#[test]
fn a_listed_certificate_signs_others_only_as_it_does_with_redis() {
    let site = Site::new();
    let no_authority = "-addext basicConstraints=CA:FALSE";
    site.issue("pinned", no_authority);
    site.issue("expired", "-not_before 20000101000000Z -not_after 20010101000000Z");
    site.issue("for-servers", "-addext extendedKeyUsage=serverAuth");
    site.issue("shallow", "-addext basicConstraints=CA:TRUE,pathlen:0");
    site.issue("too-deep", "-CA shallow.crt -CAkey shallow.key");
    site.issue("upper", "-CA ca.crt -CAkey ca.key");
    site.issue("lower", "-CA upper.crt -CAkey upper.key");
    site.shell("cat pinned.crt expired.crt for-servers.crt shallow.crt >> ca.crt");
    site.shell("cat upper.crt too-deep.crt lower.crt > unordered.crt");
    let mut cases = vec![("pinned".to_owned(), true), ("for-servers".to_owned(), false)];
    let refused = ["pinned", "expired", "for-servers", "too-deep"].map(|issuer| (issuer, false));
    for (issuer, passes) in refused.into_iter().chain([("shallow", true), ("lower", true)]) {
        let [old, new] = [1, 3].map(|version| format!("v{version}-under-{issuer}"));
        site.issue_version_one(&old, issuer, "");
        site.issue(&new, &format!("-CA {issuer}.crt -CAkey {issuer}.key {no_authority}"));
        cases.extend([(old, passes), (new, passes)]);
    }
    for launch in [Peer::Redis88.launch(), Server::launch()] {
        let secured = site.try_start(launch, "server", "").unwrap();
        for (name, passes) in &cases {
            let has_passed = site.serves(&secured, name, "-cert_chain unordered.crt");
            assert_eq!(has_passed, *passes, "{name} on {:?}", secured.server);
        }
    }
}

#[test]
fn a_version_one_certificate_is_worth_nothing_without_its_key() {
    let (site, mut files) = (Site::new(), Certificates::generate());
    site.issue_version_one("client", "ca", "");
    let own = words!["--tls-cert-file", files.certificate, "--tls-key-file", files.key];
    files.certificate = site.path("client.crt");
    for version in ["TLSv1.2", "TLSv1.3"] {
        let secured = site.start("server", own.clone().and(["--tls-protocols", version]));
        for (key, passes) in [("client.key", true), ("server.key", false)] {
            files.key = site.path(key);
            let reply = files.client(secured.port.number(), Some(&files)).try_call("PING");
            assert_eq!(reply.is_ok(), passes, "{key} with {version}");
        }
    }
}

#[test]
fn a_version_one_certificate_serves_as_our_own_and_as_a_primarys() {
    let site = Site::new();
    site.issue_version_one("ca", "", "-newkey rsa:2048");
    site.issue_version_one("own", "ca", "");
    site.issue_version_one("expired", "ca", "-not_before 000101000000Z -not_after 010101000000Z");
    site.issue("namesake", "-subj /CN=ca");
    site.issue_version_one("forged", "namesake", "");
    assert!(site.serves(&site.start("ca", ""), "ca", ""));
    for (shown, version, outcome) in [
        ("own", "TLSv1.2", "took the primary's"),
        ("own", "TLSv1.3", "took the primary's"),
        ("expired", "TLSv1.3", "Expired"),
        ("forged", "TLSv1.3", "UnknownIssuer"),
    ] {
        let more = words!["--repl-diskless-sync-delay", 0, "--tls-protocols", version];
        let primary = site.try_start(Peer::Redis88.launch(), shown, more).unwrap();
        primary.server.client().must("SET k v");
        let follow = words!["--replicaof", "127.0.0.1", primary.port.number()];
        site.start("own", follow.and("--tls-replication yes")).server.wait_for_output(outcome);
    }
    let mismatch = words!["--tls-key-file", site.path("forged.key")];
    let exit = site.try_start(Server::launch(), "own", mismatch).err().unwrap();
    assert!(exit.output().contains("does not belong to"), "{exit:?}");
}

#[test]
fn a_key_is_read_in_each_form_that_openssl_writes() {
    let site = Site::new();
    site.issue("rsa", "-newkey rsa:2048 -CA ca.crt -CAkey ca.key");
    site.issue("p384", "-newkey ec -pkeyopt ec_paramgen_curve:P-384 -CA ca.crt -CAkey ca.key");
    site.issue("ed25519", "-newkey ed25519 -CA ca.crt -CAkey ca.key");
    for (own, conversion) in [
        ("rsa", "openssl rsa -traditional"),
        ("rsa", "openssl rsa -text"),
        ("rsa", "openssl rsa -traditional -des3 $pass"),
        ("rsa", "openssl rsa -traditional -aes128 $pass | sed 's/$/\\r/'"),
        ("rsa", "openssl pkey -des3 $pass"),
        ("rsa", "openssl pkcs8 -topk8 $pass"),
        ("rsa", "cat rsa.crt - ca.crt"),
        ("server", "openssl ecparam -name prime256v1; openssl ec"),
        ("server", "openssl ec -aes256 $pass"),
        ("server", "openssl pkcs8 -topk8 -v2 aes128 -v2prf hmacWithSHA1 $pass"),
        ("p384", "openssl ec -aes192 $pass"),
        ("p384", "openssl pkcs8 -topk8 -v2 aes192 -v2prf hmacWithSHA512 -iter 10 $pass"),
        ("ed25519", "openssl pkey -aes256 $pass"),
    ] {
        site.shell(&format!("pass='-passout pass:secret'; ({conversion}) <{own}.key >form.key"));
        let form = words!["--tls-key-file", site.path("form.key"), "--tls-key-file-pass", "secret"];
        let secured = site.start(own, form);
        assert!(site.serves(&secured, "server", ""), "{conversion}");
        if conversion.contains("$pass") {
            secured.server.client().transcript(
                r#"
                CONFIG SET tls-key-file-pass other => -ERR ...form.key": the passphrase is wrong
                CONFIG SET tls-key-file-pass ""    => -ERR ...form.key": it is encrypted, and needs ...
                "#,
            );
        }
    }
}

#[test]
fn the_key_for_outgoing_connections_has_its_own_passphrase() {
    let site = Site::new();
    site.shell("openssl pkey -in server.key -aes256 -passout pass:secret -out client.key");
    let primary = site.start("server", "--repl-diskless-sync-delay 0");
    let more =
        words!["--replicaof", "127.0.0.1", primary.port.number(), "--tls-replication", "yes"]
            .and(words!["--tls-client-cert-file", site.path("server.crt")])
            .and(words!["--tls-client-key-file", site.path("client.key")]);
    let _replica = site.start("server", more.and("--tls-client-key-file-pass secret"));
    primary.server.client().transcript("SET k v => +OK \n WAIT 1 20000 => 1");
}

#[test]
fn a_key_that_cannot_be_used_is_refused_with_what_can() {
    let site = Site::new();
    for (script, cause) in [
        ("openssl pkcs8 -topk8 -scrypt -passout pass:x -in server.key", "'openssl pkey -aes256'"),
        ("openssl ecparam -name secp521r1 -genkey", "P-256 or P-384"),
    ] {
        site.shell(&format!("{script} -out odd.key"));
        let odd = words!["--tls-key-file", site.path("odd.key"), "--tls-key-file-pass", "x"];
        let exit = site.try_start(Server::launch(), "server", odd).err().unwrap();
        assert!(exit.output().contains(cause), "{exit:?}");
    }
}

#[test]
fn cipher_lists_choose_the_suite_that_they_do_in_redis() {
    let site = Site::new();
    let servers = [Peer::Redis88.launch(), Server::launch()];
    let servers = servers.map(|launch| site.try_start(launch, "server", "").unwrap());
    let older = "-tls1_2 -cipher ECDHE+AES128+AESGCM:ECDHE+CHACHA20:ECDHE+AESGCM";
    for (settings, client, expected) in [
        ("tls-ciphers DEFAULT:!MEDIUM", older, "ECDHE-ECDSA-AES128-GCM-SHA256"),
        ("tls-ciphers HIGH:!AES128", older, "ECDHE-ECDSA-CHACHA20-POLY1305"),
        ("tls-prefer-server-ciphers yes", older, "ECDHE-ECDSA-AES256-GCM-SHA384"),
        ("tls-ciphers ALL:+AES256", older, "ECDHE-ECDSA-CHACHA20-POLY1305"),
        ("tls-ciphers EECDH+AES128:ALL", older, "ECDHE-ECDSA-AES128-GCM-SHA256"),
        ("tls-ciphers AES128:CHACHA20:@STRENGTH", older, "ECDHE-ECDSA-CHACHA20-POLY1305"),
        ("tls-ciphers ALL:-AES:!CHACHA20:CHACHA20:AES128", older, "ECDHE-ECDSA-AES128-GCM-SHA256"),
        ("tls-ciphers ECDHE-ECDSA-AES256-GCM-SHA384", older, "ECDHE-ECDSA-AES256-GCM-SHA384"),
        ("tls-ciphers aRSA", older, "(NONE)"),
        (
            "tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256",
            "-tls1_3",
            "TLS_CHACHA20_POLY1305_SHA256",
        ),
    ] {
        for secured in &servers {
            secured.server.client().must(format!("CONFIG SET {settings}"));
            let output = site.ask(secured, "server", client, "PING");
            let is_chosen = output.contains(&format!("Cipher is {expected}\n"));
            assert!(is_chosen, "{settings} on {:?}: {output}", secured.server);
        }
    }
}

#[test]
fn lists_with_no_suite_of_ours_are_a_warning() {
    let site = Site::new();
    let secured = site.start("server", "--tls-ciphers AES256-SHA");
    assert!(secured.server.output().contains("tls-ciphers names no cipher suite of this server"));
    assert!(site.serves(&secured, "server", "-tls1_2"));
}

#[test]
fn a_session_resumes_only_while_it_is_cached() {
    let site = Site::new();
    for (settings, others, resumes) in [
        ("", 1, true),
        ("--tls-session-caching no", 0, false),
        ("--tls-session-cache-timeout 0", 0, false),
        ("--tls-session-cache-size 1", 0, true),
        ("--tls-session-cache-size 1", 1, false),
    ] {
        let secured = site.start("server", settings);
        for version in VERSIONS {
            site.shell("rm -f session");
            assert!(site.serves(&secured, "server", &format!("{version} -sess_out session")));
            (0..others).for_each(|_| assert!(site.serves(&secured, "server", version)));
            let again =
                site.ask(&secured, "server", &format!("{version} -sess_in session"), "PING");
            assert_eq!(again.contains("Reused, "), resumes, "{settings} with {version}: {again}");
        }
    }
}

#[test]
fn a_certificate_logs_its_user_in_once_if_that_user_is_on() {
    let site = Site::new();
    for name in ["app", "retired", "stranger"] {
        site.issue_version_one(name, "ca", "");
    }
    site.issue("workload", "-CA ca.crt -CAkey ca.key -addext subjectAltName=URI:a:b,URI:urn:app");
    let users = "--user app on +@all --user urn:app on +@all --user retired off +@all";
    for (peer, field, shown, request, reply) in [
        (Peer::Redis88, "CN", "app", "ACL WHOAMI", "$3\r\napp\r\n"),
        (Peer::Redis88, "CN", "app", r"RESET\r\nPING", "-NOAUTH"),
        (Peer::Valkey91, "CN", "retired", "PING", "-NOAUTH"),
        (Peer::Redis88, "CN", "stranger", "PING", "-NOAUTH"),
        (Peer::Redis88, "CN", "stranger", r"AUTH secret\r\nACL LOG", "tls-cert"),
        (Peer::Redis88, "off", "app", "PING", "-NOAUTH"),
        (Peer::Valkey91, "URI", "workload", "ACL WHOAMI", "$7\r\nurn:app\r\n"),
        (Peer::Valkey91, "URI", "app", "PING", "-NOAUTH"),
    ] {
        for launch in [peer.launch(), Server::launch()] {
            let more = format!("{users} --requirepass secret --tls-auth-clients-user {field}");
            let secured = site.try_start(launch, "server", more).unwrap();
            let output = site.ask(&secured, shown, "-quiet", request);
            assert!(output.contains(reply), "{field} of {shown} on {:?}: {output}", secured.server);
        }
    }
}
