//! `CONFIG`: reads and changes the settings of a running server.

use super::prelude::*;
use crate::config::{Allowed, SetError};
use crate::engine::settings;
use crate::keyspace::Counts;
use crate::services::clients::Client;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::container("config", "Commands on the server's settings."),
    Command::new("config|get", -3, Server(get)).flags(ADMINISTRATIVE)
        .doc("parameter [parameter ...]", "Gives the directives that match any of the patterns."),
    Command::new("config|set", -4, Server(set)).flags(ADMINISTRATIVE)
        .doc("parameter value [parameter value ...]", "Changes all of the directives, or none."),
    Command::new("config|resetstat", 2, Server(resetstat)).flags(ADMINISTRATIVE)
        .doc("", "Sets the counts of INFO to zero."),
    Command::new("config|rewrite", 2, Server(rewrite)).flags(ADMINISTRATIVE)
        .doc("", "Brings the config file into line with the present settings."),
    Command::help("config|help"),
]};

/// Whether an `enable-*` directive lets this client through.
pub(super) fn is_allowed(setting: Allowed, client: &Client) -> bool {
    match setting {
        Allowed::No => false,
        Allowed::Local => client.endpoint.is_local,
        Allowed::Yes => true,
    }
}

fn get(context: &mut Context, patterns: Args) -> Outcome {
    let found = context.engine.config.get(patterns);
    context.reply().map(found.len());
    for (name, value) in found {
        context.reply().field(&name).bulk(value);
    }
    Ok(())
}

fn set(context: &mut Context, args: Args) -> Outcome {
    let Context { engine, client, host } = context;
    let refusal = |cause: SetError| Error::new(cause.to_string());
    let pairs: Vec<_> = args.pairs().ok_or(error::SYNTAX)?.collect();
    let allows_protected = is_allowed(engine.config.enable_protected_configs, client);
    let changed = engine.config.with_changes(&pairs, allows_protected).map_err(refusal)?;
    let refuse = |name: &str, reason| refusal(SetError::Refused { name: name.into(), reason });
    // The setting chose which files are being loaded.
    if engine.storage.loading.since.is_some() && changed.appendonly != engine.config.appendonly {
        return Err(refuse("appendonly", "can't be changed while data is loading".into()));
    }
    // New TLS settings take effect at once, so whatever else can fail comes before them.
    if changed.appendonly && !engine.config.appendonly {
        engine
            .storage
            .log
            .claim(&engine.config)
            .map_err(|cause| refuse("appendonly", cause.to_string()))?;
    }
    if changed.maxclients > engine.config.maxclients {
        host.fit_clients(changed.maxclients).map_err(|reason| refuse("maxclients", reason))?;
    }
    // Naming the same file again is how a renewed certificate is taken up.
    let is_tls =
        |name: &[u8]| name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"tls-"));
    if let Some((name, _)) = pairs.iter().find(|(name, _)| is_tls(name)) {
        host.reload_tls(&changed).map_err(|reason| refuse(&error::excerpt(name), reason))?;
    }
    settings::apply(engine, changed);
    context.ok()
}

fn resetstat(context: &mut Context, _: Args) -> Outcome {
    let engine = &mut *context.engine;
    let counts = &mut engine.keyspace.effects.counts;
    *counts = Counts { changes: counts.changes, ..Counts::default() };
    let replicas = &mut engine.replication.replicas;
    (replicas.full_syncs, replicas.partial_syncs, replicas.refused_partial_syncs) = (0, 0, 0);
    engine.metrics.reset();
    engine.clients.counts = Default::default();
    engine.clients.limits.disconnections = Default::default();
    context.ok()
}

/// Runs on the loop, so that of two rewrites the later one is the one that stays.
fn rewrite(context: &mut Context, _: Args) -> Outcome {
    let engine = &mut *context.engine;
    if engine.config.aclfile.is_none() {
        engine.config.users = engine.acl.directives();
    }
    engine.config.rewrite().map_err(|cause| Error::new(cause.to_string()))?;
    log::info!("The config file was rewritten");
    context.ok()
}
