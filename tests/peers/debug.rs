//! `DEBUG` against Redis 8.8's.

use crate::support::{Peer, Server, populate, random, words};

fn servers() -> [Server; 2] {
    [Server::launch(), Peer::Redis88.launch()]
        .map(|launch| launch.volatile().arguments("--enable-debug-command yes").start())
}

#[test]
fn the_same_data_has_the_same_digest() {
    let families = [random::hashes::FAMILY, random::sorted_sets::FAMILY, random::lists::FAMILY];
    let steps = random::steps_for(Peer::Redis88, &families, 1).take(500);
    let requests =
        Vec::from_iter(steps.filter(|it| it.realignment.is_empty()).map(|it| it.request));
    let [ours, theirs] = servers().map(|server| {
        let mut client = server.client();
        let empty = client.must("DEBUG DIGEST");
        client.pipeline(&requests);
        populate(&mut client);
        client.must_all(["XADD s 1-2 a b c d", "XADD s 3 e f", "ARMSET a 1 x 700 1.5"]);
        client.must_all(["ZADD z 1e10 a -1e17 b", "DEBUG POPULATE 3", "DEBUG POPULATE 5 key 9"]);
        let keys = client.must("KEYS *").sorted();
        let each = keys.items().iter().map(|key| words!["DEBUG", "DIGEST-VALUE", key.bytes(), "-"]);
        (
            empty,
            Vec::from_iter(keys.items().iter().cloned().zip(client.must_all(each))),
            client.must("DEBUG DIGEST"),
        )
    });
    ours.1.iter().zip(&theirs.1).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    assert_eq!(ours, theirs);
}

#[test]
fn each_type_of_reply_has_its_sample() {
    let kinds = "string integer double bignum null array set map attrib push verbatim true false x";
    for protocol in [2, 3] {
        let [ours, theirs] = servers().map(|server| {
            let mut client = server.client();
            client.must(words!["HELLO", protocol]);
            kinds.split(' ').for_each(|kind| client.send(words!["DEBUG", "PROTOCOL", kind]));
            client.send_raw("DEBUG ERROR \"OOPS it broke\"\r\nDEBUG JMAP\r\nQUIT\r\n");
            client.receive_until_closed().escape_ascii().to_string()
        });
        assert_eq!(ours, theirs);
    }
}
