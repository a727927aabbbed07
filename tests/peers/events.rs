//! Random commands announce the same keyspace events in amberkv as in Redis 8.8, in the same order.

use crate::support::random::{self, Family};
use crate::support::{Peer, Server, Words, abridged, words};

const STEPS: usize = 2000;

crate::test_each_family!(
    |families| announces_what_redis_does(families, "EAnoc");
    strings bitmaps hyperloglog lists hashes sets sorted_sets geo arrays
);

#[test]
fn the_fields_of_hashes() {
    announces_what_redis_does(&[random::hashes::FAMILY], "KghSTIV");
}

/// Around `RENAME`, `MOVE` and `COPY`, Redis has `new` and `overwritten` in another order, and
/// calls a key new even when it is overwritten.
#[test]
fn keys() {
    announces_what_redis_does(&[random::keys::FAMILY], "EA");
}

fn announces_what_redis_does(families: &[Family], classes: &str) {
    for seed in random::seeds() {
        let steps = random::steps_for(Peer::Redis88, families, seed).take(STEPS);
        // Redis neither announces nor propagates the padding that a failed `BITFIELD` write adds.
        let may_fail = |word: &Vec<u8>| word.eq_ignore_ascii_case(b"FAIL");
        let steps = steps.filter(|step| !step.request.0.iter().any(may_fail));
        let requests: Vec<_> =
            steps.flat_map(|step| [step.request].into_iter().chain(step.realignment)).collect();
        let [ours, theirs] = [Server::launch(), Peer::Redis88.launch()]
            .map(|launch| events_of(&launch.volatile().start(), classes, &requests));
        for ((request, ours), theirs) in requests.iter().zip(ours).zip(theirs) {
            assert_eq!(ours, theirs, "{} in AMBERKV_SEED={seed}", abridged(request));
        }
    }
}

/// For each request, the channel and the key of each of its events.
fn events_of(server: &Server, classes: &str, requests: &[Words]) -> Vec<Vec<String>> {
    let (mut client, mut subscriber) = (server.client(), server.client());
    client.must(words!["CONFIG", "SET", "notify-keyspace-events", classes]);
    subscriber.must("PSUBSCRIBE *");
    let end = words!["PUBLISH", "end", "-"];
    client.pipeline(requests.iter().flat_map(|request| [request, &end]));
    let mut next_event = || {
        let message = subscriber.receive();
        let [.., channel, key] = message.items() else { panic!("{message} is no message") };
        (channel.bytes() != b"end").then(|| format!("{channel} {key}"))
    };
    requests.iter().map(|_| std::iter::from_fn(&mut next_event).collect()).collect()
}
