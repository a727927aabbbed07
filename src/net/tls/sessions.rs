//! The sessions that clients may resume, which spares them the costly part of a handshake.

use std::sync::Arc;
use std::time::Instant;

use rustls::ServerConfig;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, StoresServerSessions};

use crate::config::Config;

/// Each holds its client's certificates, in memory that `maxmemory` counts.
const MAX_SESSIONS: usize = 1024;

pub fn configure(server: &mut ServerConfig, config: &Config) {
    if !config.tls_session_caching {
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        return;
    }
    let size = Some(config.tls_session_cache_size).filter(|size| (1..MAX_SESSIONS).contains(size));
    server.session_storage = Arc::new(Sessions {
        cache: ServerSessionMemoryCache::new(size.unwrap_or(MAX_SESSIONS)),
        began: Instant::now(),
        lifetime_millis: u128::from(config.tls_session_cache_timeout) * 1000,
    });
}

/// rustls's cache, with the time of its expiry after each session.
#[derive(Debug)]
struct Sessions {
    cache: Arc<ServerSessionMemoryCache>,
    began: Instant,
    lifetime_millis: u128,
}

impl Sessions {
    fn unless_expired(&self, stored: Vec<u8>) -> Option<Vec<u8>> {
        let (session, &expiry) = stored.split_last_chunk()?;
        (self.began.elapsed().as_millis() < u128::from_le_bytes(expiry)).then(|| session.into())
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, id: Vec<u8>, mut session: Vec<u8>) -> bool {
        session.extend((self.began.elapsed().as_millis() + self.lifetime_millis).to_le_bytes());
        self.cache.put(id, session)
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.unless_expired(self.cache.get(id)?)
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.unless_expired(self.cache.take(id)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}
