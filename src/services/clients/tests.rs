use super::*;
use crate::config::Config;

#[test]
fn a_message_is_sent_only_once_the_batch_that_it_shows_is_released() {
    let mut clients = Clients::new(Clock::stopped());
    clients.limits.configure(&Config::default(), false);
    let id = clients.add(Client::new(Role::Subscriber, Endpoint::default()));
    clients.outbox.post([id], |reply| reply.ok());
    clients.deliver_messages(None, Batch(2));
    for released in [1, 2] {
        let mut unsynced = Unsynced::default();
        unsynced.store(Batch(released));
        clients.flush(id, Some(&unsynced), false, &mut Vec::new(), |ready, _| ready.size());
        assert_eq!(clients.counts.bytes_sent, if released < 2 { 0 } else { 5 });
    }
}
