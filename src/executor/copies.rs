//! The answer to `WAIT` and `WAITAOF`: where a client's last write is by now.

use crate::config::Config;
use crate::resp::{Error, Reply};
use crate::services::clients::Copies;
use crate::services::{Aof, Replication};

pub const NO_AOF: Error =
    Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

/// Replies if there are enough copies, or if the client `gives_up`. Says whether it has replied.
pub fn answer(
    wanted: Copies,
    gives_up: bool,
    config: &Config,
    aof: &Aof,
    replication: &Replication,
    reply: &mut Reply,
) -> bool {
    let online = replication.stream.replicas.online();
    match wanted {
        Copies::Applied { replicas, offset } => {
            let count = online.filter(|replica| replica.applied >= offset).count() as i64;
            let is_over = gives_up || count >= replicas;
            if is_over {
                reply.integer(count);
            }
            is_over
        }
        Copies::Synced { needs_local: true, .. } if !config.appendonly => {
            reply.error(&NO_AOF);
            true
        }
        Copies::Synced { replicas, offset, needs_local, batch } => {
            let is_local = aof.synced() >= Some(batch);
            let count = online.filter(|replica| replica.synced >= offset).count();
            let is_over = gives_up || (is_local || !needs_local) && count >= replicas;
            if is_over {
                reply.array(2);
                reply.bit(is_local);
                reply.integer(count);
            }
            is_over
        }
    }
}
