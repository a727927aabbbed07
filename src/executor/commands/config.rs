//! `CONFIG`: reads and changes the settings of a running server.

use rustix::fs::{Access, access};

use super::prelude::*;
use crate::config::{Allowed, Config, SetError};
use crate::executor::Io;
use crate::persist::{Claim, Layout, Locks};
use crate::services::{Acl, Aof};
use crate::system::oom_score;

/// How many addresses `CONFIG SET bind` takes, as in Redis. Each may cost a look-up and two sockets.
const MAX_ADDRESSES: usize = 16;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::container("config", "Commands on the server's settings."),
    Command::new("config|get", -3, Settings(get)).flags(ADMINISTRATIVE)
        .doc("parameter [parameter ...]", "Gives the directives that match any of the patterns."),
    Command::new("config|set", -4, ConfigSet).flags(ADMINISTRATIVE)
        .doc("parameter value [parameter value ...]", "Changes all of the directives, or none."),
    Command::new("config|resetstat", 2, ResetStat).flags(ADMINISTRATIVE)
        .doc("", "Sets the counts of INFO to zero."),
    Command::new("config|rewrite", 2, Save(rewrite)).flags(ADMINISTRATIVE)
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

fn get(config: &Config, client: &mut Client, patterns: Args) -> Outcome {
    let found = config.get(patterns);
    client.reply().map(found.len());
    found.into_iter().for_each(|(name, value)| client.reply().field(&name).bulk(value));
    Ok(())
}

/// The settings that a `CONFIG SET` asks for, once all that could fail about them has been done.
pub fn prepare_settings(
    config: &Config,
    aof: &Aof,
    is_loading: bool,
    io: Io,
    client: &Client,
    args: Args,
) -> Outcome<Config> {
    let refusal = |cause: SetError| Error::new(cause.to_string());
    let pairs: Vec<_> = args.pairs().ok_or(error::SYNTAX)?.collect();
    let allows_protected = is_allowed(config.enable_protected_configs, client);
    let mut changed = config.with_changes(&pairs, allows_protected).map_err(refusal)?;
    let refuse = |name: &str, reason| refusal(SetError::Refused { name: name.into(), reason });
    // The setting chose which files are being loaded.
    if is_loading && changed.appendonly != config.appendonly {
        return Err(refuse("appendonly", "can't be changed while data is loading".into()));
    }
    if changed.bind != config.bind && changed.bind.len() > MAX_ADDRESSES {
        return Err(refuse("bind", "Too many bind addresses specified.".into()));
    }
    if changed.dir != config.dir {
        refuse_if(is_loading, refuse("dir", "can't be changed while data is loading".into()))?;
        prepare_move(config, &mut changed, aof.locks()).map_err(|cause| refuse("dir", cause))?;
    }
    if changed.appendonly && !config.appendonly {
        aof.claim(&changed).map_err(|cause| refuse("appendonly", cause.to_string()))?;
    }
    if changed.maxclients > config.maxclients {
        io.fit_clients(changed.maxclients).map_err(|reason| refuse("maxclients", reason))?;
    }
    let named = |is_wanted: fn(&str) -> bool| {
        pairs.iter().map(|(name, _)| error::excerpt(name).to_lowercase()).find(|it| is_wanted(it))
    };
    let score = named(|name| name.starts_with("oom-score-adj"));
    if let Some(name) = &score {
        oom_score::apply(&changed).map_err(|reason| refuse(name, reason))?;
    }
    // The sockets cannot be changed back, so they come last. Naming the same file again is how a
    // renewed certificate is taken up.
    let tls = named(|name| name.starts_with("tls-"));
    let outcome =
        match (named(|name| ["bind", "port", "tls-port", "tls-cluster"].contains(&name)), tls) {
            (Some(name), tls) if !changed.listens_as(config) => {
                io.move_listeners(&changed, tls.is_some()).map_err(|reason| refuse(&name, reason))
            }
            (_, Some(name)) => io.reload_tls(&changed).map_err(|reason| refuse(&name, reason)),
            (_, None) => Ok(()),
        };
    if outcome.is_err() && score.is_some() {
        _ = oom_score::apply(config);
    }
    outcome.map(|()| changed)
}

/// Makes sure that the `new` directory can be used, and that no other path changes its meaning.
fn prepare_move(old: &Config, new: &mut Config, locks: &Locks) -> Result<(), String> {
    new.dir = old.dir.join(&new.dir).canonicalize().map_err(|cause| cause.to_string())?;
    if new.dir == old.dir {
        return Ok(());
    }
    // Only a directory has this entry.
    access(new.dir.join("."), Access::WRITE_OK | Access::EXEC_OK).map_err(|it| it.to_string())?;
    new.anchor_paths(&old.dir);
    let claims = [(Claim::Aof, new.appendonly), (Claim::Snapshot, !new.save.is_empty())];
    let mut needed = claims.into_iter().filter(|(_, is_needed)| *is_needed);
    needed
        .try_for_each(|(claim, _)| locks.probe(claim, &Layout::from(&*new)))
        .map_err(|it| it.to_string())
}

fn rewrite(config: &mut Config, acl: &Acl) -> Outcome<FileWrite> {
    if config.aclfile.is_none() {
        config.users = acl.directives();
    }
    let config = config.clone();
    Ok(Box::new(move || {
        config.rewrite().map_err(|cause| Error::new(cause.to_string()))?;
        log::info!("The config file was rewritten");
        Ok(())
    }))
}
