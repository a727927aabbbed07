//! Stock Sentinels.

use super::{Launch, Server, peer_program, wait_until};

/// Starts three for the primary at this port, and waits until they have found each other and this many replicas.
pub fn watch(port: u16, replicas: usize) -> [Server; 3] {
    let config = format!(
        "sentinel monitor main 127.0.0.1 {port} 2
         sentinel down-after-milliseconds main 2000
         sentinel failover-timeout main 5000\n"
    );
    let sentinels =
        [(); 3].map(|()| Launch::of(peer_program("redis-sentinel")).config(&config).start());
    let found = format!("slaves={replicas},sentinels=3");
    for sentinel in &sentinels {
        wait_until("the Sentinels to find the replicas and each other", || {
            sentinel.client().must("INFO sentinel").text().contains(&found)
        });
    }
    sentinels
}

pub fn primary_port(sentinel: &Server) -> u16 {
    let address = sentinel.client().must("SENTINEL GET-MASTER-ADDR-BY-NAME main");
    address.items()[1].text().parse().unwrap()
}
