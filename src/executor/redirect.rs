//! `-REDIRECT`, by which a replica sends a client to its primary. Only a client that has said
//! `CLIENT CAPA redirect` gets it.

use crate::commands::{Flag, Flags};
use crate::config::Config;
use crate::resp::Error;
use crate::services::clients::Client;

pub const CODE: &str = "REDIRECT";

/// The error for a command with these flags, if it belongs on the primary.
#[cold]
pub fn to_primary(client: &Client, flags: Flags, config: &Config) -> Option<Error> {
    let (host, port) = config
        .replicaof
        .as_ref()
        .filter(|_| client.follows_redirects && !config.cluster_enabled)?;
    let is_unwanted_read = flags.has(Flag::Readonly) && !client.session.reads_from_replica;
    (flags.has(Flag::Write) || is_unwanted_read)
        .then(|| Error::new(format!("{CODE} {host}:{port}")))
}
