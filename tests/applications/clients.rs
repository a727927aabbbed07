//! Client libraries. Each program checks its own replies, and ends by setting the key `app:passed`.

use crate::programs::{program, succeed, url};
use crate::support::certificates::Certificates;
use crate::support::{Port, Server, words};

fn passes_its_scenario(path: &str, arguments: &[&str]) {
    let server = Server::start();
    succeed(program(path, &url(&server)).args(arguments));
    server.client().transcript(r#"GET app:passed => "yes""#);
}

#[test]
fn django_redis_serves_as_a_cache_and_a_session_store() {
    passes_its_scenario("python/django_cache.py", &[]);
}

#[test]
fn redis_py_works_in_resp2_and_resp3() {
    passes_its_scenario("python/redis_py.py", &["2"]);
    passes_its_scenario("python/redis_py.py", &["3"]);
}

#[test]
fn ioredis_works() {
    passes_its_scenario("javascript/ioredis_client.js", &[]);
}

#[test]
fn node_redis_works_over_tls_as_an_acl_user() {
    let (certificates, port) = (Certificates::generate(), Port::reserve());
    let server = Server::with(words!["--tls-port", port.number()].and(certificates.arguments()));
    let mut administrator = server.client();
    administrator.must("ACL SETUSER app on >secret ~app:* &app:* +@all -@dangerous");
    administrator.must("ACL SETUSER default resetpass >another");

    let url = format!("rediss://app:secret@127.0.0.1:{}/0", port.number());
    let files = [&certificates.ca, &certificates.certificate, &certificates.key];
    succeed(program("javascript/node_redis_client.js", &url).args(files));
    administrator.transcript(r#"GET app:passed => "yes""#);
}
