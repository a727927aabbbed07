//! Random commands announce the same keyspace events in amberkv as in Redis 8.8, in the same order.

use crate::support::random::{self, Family};
use crate::support::{Peer, Server, Words, abridged, words};

const STEPS: usize = 2000;

crate::test_each_family!(
    announces_what_redis_does; strings bitmaps hyperloglog keys lists hashes sets sorted_sets geo
);

fn announces_what_redis_does(families: &[Family]) {
    for seed in random::seeds() {
        let steps = random::steps_for(Peer::Redis88, families, seed).take(STEPS);
        let requests: Vec<_> =
            steps.flat_map(|step| [step.request].into_iter().chain(step.realignment)).collect();
        let [ours, theirs] = [Server::launch(), Peer::Redis88.launch()]
            .map(|launch| events_of(&launch.volatile().start(), &requests));
        for ((request, ours), theirs) in requests.iter().zip(ours).zip(theirs) {
            assert_eq!(ours, theirs, "{} in AMBERKV_SEED={seed}", abridged(request));
        }
    }
}

/// For each request, the channel and the key of each of its events.
fn events_of(server: &Server, requests: &[Words]) -> Vec<Vec<String>> {
    let (mut client, mut subscriber) = (server.client(), server.client());
    client.must("CONFIG SET notify-keyspace-events EAnoc");
    subscriber.must("PSUBSCRIBE *");
    let end = words!["PUBLISH", "end", "-"];
    client.pipeline(requests.iter().flat_map(|request| [request, &end]));
    let mut next_event = || {
        let message = subscriber.receive();
        let [.., channel, key] = message.items() else { panic!("{message} is no message") };
        (channel.text() != "end").then(|| format!("{} {key}", channel.text()))
    };
    requests.iter().map(|_| std::iter::from_fn(&mut next_event).collect()).collect()
}
