//! `CONFIG SET`: passes the new settings to each service that does not read them afresh.

use super::{Executor, Io, commands};
use crate::commands::Outcome;
use crate::logging;
use crate::resp::Args;
use crate::services::clients::Client;
use crate::system::title;

impl Executor<'_> {
    pub(super) fn configure(&mut self, client: &mut Client, args: Args, io: Io) -> Outcome {
        let (config, is_loading) = (&*self.config, self.loading.since.is_some());
        let changed = commands::prepare_settings(config, self.aof, is_loading, io, client, args)?;
        let (old, config) = (std::mem::replace(self.config, changed), &*self.config);
        logging::configure(config);
        title::show(config);
        self.keyspace.configure(config);
        self.observers.tracking.set_max_keys(config.tracking_table_max_keys);
        if config.requirepass != old.requirepass {
            self.acl.set_default_password(config, &self.dispatcher.table);
        }
        self.clients.limits.configure(config, self.acl.requires_authentication());
        self.maxmemory.reconsider();
        self.cluster.iter_mut().for_each(|cluster| cluster.configure(config));
        self.aof.configure(&old, config, client.is_in_exec, &mut self.keyspace.effects);
        if config.dir != old.dir {
            let (old, new) = (&old.dir, &config.dir);
            log::warn!(
                "The data directory is now {new:?}. A start in {old:?} would find old data, so rewrite the config"
            );
        }
        // A replica gives its port only when it connects, and then resumes where it was.
        if config.announced_port() != old.announced_port() && !config.listens_as(&old) {
            self.replication.drop_link("this server has moved to another port", self.clients);
        }
        // A load takes the setting up when it ends.
        if !is_loading {
            self.storage().configure_quorum();
        }
        client.ok()
    }
}
