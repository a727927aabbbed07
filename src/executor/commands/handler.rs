//! The kinds of handler. Each is given its client, its arguments, and only the parts named here.

use crate::client_id::ClientId;
use crate::clock::Clock;
use crate::commands::{CommandTable, DataHandler, Finish, Outcome};
use crate::config::Config;
use crate::executor::client_list::ClientList;
pub use crate::executor::info::Info;
use crate::executor::observers::Observers;
pub use crate::executor::storage::Storage;
use crate::keyspace::Keyspace;
use crate::resp::{Args, Error};
use crate::services::clients::{Client, Clients};
use crate::services::cluster::{self, Admin, Cluster};
use crate::services::metrics::{Metrics, Monitors};
use crate::services::scripting::{Invocation, Scripts};
use crate::services::{Acl, Aof, Replication, Snapshots};
use crate::workers::{Jobs, Sequence};

#[derive(Clone, Copy)]
pub enum Handler {
    Data(DataHandler),
    Plain(fn(&mut Client, Args) -> Outcome),
    Table(fn(&CommandTable, &mut Client, Args) -> Outcome),
    Settings(fn(&Config, &mut Client, Args) -> Outcome),
    /// Prepares the writing of a file, which a worker does. The reply is `OK`.
    Save(fn(&mut Config, &Acl) -> Outcome<FileWrite>),
    Observe(fn(&mut Observing, &mut Client, Args) -> Outcome),
    Stats(fn(&mut Monitoring, &mut Client, Args) -> Outcome),
    User(fn(&mut Users, &mut Client, Args) -> Outcome),
    Database(fn(&mut Databases, &mut Client, Args) -> Outcome),
    Replicate(fn(&mut Replicating, &mut Client, Args) -> Outcome),
    /// Is refused outside a cluster.
    Node(fn(&mut Clustering, &mut Client, Args) -> Outcome),
    /// The same, except in a replay.
    NodeOrReplay(fn(Option<&mut Clustering>, &mut Client, Args) -> Outcome),
    Persist(fn(&mut Storage, &mut Client, Args) -> Outcome),
    Report(fn(&mut Info, &mut Client, Args) -> Outcome),
    /// Either replies, or leaves that to a worker.
    Survey(fn(&mut Info, &mut Client, Args) -> Option<Work>),
    Script(fn(&mut Scripting, &mut Client, Args) -> Outcome),
    /// Finds a script, which the executor then runs.
    Eval(FindScript),
    // The executor runs these itself.
    Exec,
    Migrate,
    ConfigSet,
    ResetStat,
}

pub type FileWrite = Box<dyn FnOnce() -> Outcome + Send>;
pub type Work = Box<dyn FnOnce() -> Finish + Send>;
pub type FindScript = for<'a> fn(&mut Scripting, &Client, Args<'a>) -> Found<'a>;
pub type Found<'a> = Result<Invocation<'a>, Error>;

/// For `WATCH`, pub/sub and tracking.
pub struct Observing<'a> {
    pub config: &'a Config,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a mut Clients,
    pub observers: &'a mut Observers,
    pub cluster: Option<&'a mut Cluster>,
}

pub struct Monitoring<'a> {
    pub clock: &'a Clock,
    pub config: &'a Config,
    pub table: &'a CommandTable,
    pub metrics: &'a mut Metrics,
}

/// For the commands on users and their connections.
pub struct Users<'a> {
    pub clock: &'a Clock,
    pub config: &'a Config,
    pub table: &'a CommandTable,
    pub acl: &'a mut Acl,
    pub clients: &'a mut Clients,
    pub observers: &'a mut Observers,
    pub monitors: &'a mut Monitors,
    pub file_writes: &'a Sequence,
    pub is_replica: bool,
}

impl Users<'_> {
    pub fn client_list(&self) -> ClientList<'_> {
        let Self { clock, clients, observers, acl, .. } = self;
        ClientList { now: clock.now(), clients, observers, acl }
    }
}

pub struct Databases<'a> {
    pub config: &'a Config,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a mut Clients,
    pub snapshots: &'a mut Snapshots,
    pub jobs: &'a Jobs<(ClientId, Option<Finish>)>,
}

pub struct Replicating<'a> {
    pub config: &'a Config,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a mut Clients,
    pub observers: &'a Observers,
    pub aof: &'a mut Aof,
    pub replication: &'a mut Replication,
    pub cluster: Option<&'a mut Cluster>,
}

pub struct Clustering<'a> {
    pub config: &'a Config,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a Clients,
    pub cluster: &'a mut Cluster,
}

impl Clustering<'_> {
    pub fn admin(&mut self) -> Outcome<Admin<'_>> {
        self.cluster.admin(self.config)
    }

    pub fn report(&self, client: &Client) -> cluster::Report<'_> {
        self.cluster.report(client.endpoint.is_tls, self.config)
    }
}

pub struct Scripting<'a> {
    pub clock: &'a Clock,
    pub config: &'a Config,
    pub keyspace: &'a mut Keyspace,
    pub scripts: &'a mut Scripts,
}
