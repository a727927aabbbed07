//! A cluster node's part of admission: whether the slot of a request is served here.

use crate::commands::{Flag, Query, refuse_if};
use crate::config::Config;
use crate::hash_slot::{self, SlotSet};
use crate::keyspace::Keyspace;
use crate::resp::Error;
use crate::services::Migrations;
use crate::services::clients::{Client, Closing};
use crate::services::cluster::{Asker, Cluster, Detour, Route, slot_of};
use crate::services::migrate::Order;
use crate::services::scripting::{Invocation, ScriptFlag, Scripts};

const FENCED: Error =
    Error::fixed("TRYAGAIN A later connection has taken over the migration of this slot");
const OTHER_SLOT: Error =
    Error::fixed("ERR Script attempted to access keys that do not hash to the same slot");
const NOT_IMPORTED: Error =
    Error::fixed("ERR The command is not for the slots that are being imported");

pub struct Routing<'a> {
    pub cluster: &'a mut Cluster,
    pub keyspace: &'a mut Keyspace,
    pub scripts: &'a Scripts,
    pub migrations: &'a Migrations,
    pub config: &'a Config,
}

/// Whether an error sends a client elsewhere, or tells it to come back.
pub fn is_detour(error: &Error) -> bool {
    matches!(error.code(), "MOVED" | "ASK" | "TRYAGAIN" | "CROSSSLOT" | "CLUSTERDOWN")
}

/// If its slot is in doubt, makes an order say which copy of a key is to stay. That is the one here,
/// which clients have seen, unless it may be outdated.
pub fn resolve_doubt(cluster: &mut Cluster, order: &mut Order, config: &Config) {
    let again =
        order.slot.and_then(|slot| cluster.doubts().second_try(slot, &order.target, config));
    let Some(again) = again else { return };
    order.is_second_try = true;
    order.yields = again.is_outdated && !order.replaces;
    order.replaces = !order.yields;
    order.fences = again.can_fence;
}

impl Routing<'_> {
    fn check<'q>(
        &mut self,
        client: &Client,
        slot: usize,
        queries: impl Iterator<Item = Query<'q>> + Clone,
    ) -> Result<(), Detour> {
        if self.cluster.is_plain(slot) {
            return Ok(());
        }
        let asker = Asker {
            writes: queries
                .clone()
                .any(|it| it.is(Flag::Write) || self.scripts.declares_writes(it) == Some(true)),
            is_asking: client.session.is_asking,
            reads_from_replica: client.session.reads_from_replica,
            uses_tls: client.endpoint.is_tls,
        };
        let keys = self.keyspace.keys(client.session.next_db());
        let (is_in_flight, config) = (&|key: &[u8]| self.migrations.is_in_flight(key), self.config);
        let verdict =
            self.cluster.route(Route { slot, queries, asker, keys, is_in_flight, config });
        self.cluster.hold(client.id, false);
        verdict
    }

    /// For a client's own request. `EXEC` has the keys of all that it has queued.
    #[inline(never)]
    pub fn check_request(&mut self, client: &mut Client, query: &Query) -> Result<(), Detour> {
        let session = &mut client.session;
        session.is_asking = session.asking_for == Some(client.activity.commands_run)
            || session.is_asking && session.transaction.is_some();
        if query.has_one_key() {
            let slot = hash_slot::of(query.args.peek(query.first_key.into()).unwrap_or_default());
            return self.check(client, slot, [*query].into_iter());
        }
        match session.transaction.as_ref().filter(|_| query.name == "exec") {
            // A client may always leave a channel.
            None if query.name == "sunsubscribe" => Ok(()),
            None => self.check_all(client, [*query].into_iter()),
            Some(_) => self
                .check_all(client, client.session.transaction.iter().flat_map(|it| it.queries())),
        }
    }

    fn check_all<'q>(
        &mut self,
        client: &Client,
        queries: impl Iterator<Item = Query<'q>> + Clone,
    ) -> Result<(), Detour> {
        let is_script = |query: Query| query.is(Flag::MayReplicate) && query.is(Flag::NoScript);
        // A script may use keys that it has not named.
        refuse_if(
            self.cluster.is_handing_off() && queries.clone().any(is_script),
            Detour::Handoff,
        )?;
        slot_of(queries.clone())?.map_or(Ok(()), |slot| self.check(client, slot, queries))
    }

    /// A `RESTORE-ASKING` that was sent before its source gave up on it must not land now.
    pub fn check_fence(&mut self, client: &mut Client, query: &Query) -> Result<(), Error> {
        if query.keys().any(|key| self.cluster.doubts().is_fenced(hash_slot::of(key), client.id)) {
            // If its source does still use it, that will open another.
            client.closing = Closing::AfterOutput;
            return Err(FENCED);
        }
        Ok(())
    }

    pub fn check_blocked(&mut self, client: &Client) -> Result<(), Detour> {
        let (Some(command), Some(request)) = (client.activity.last_command, &client.input.next)
        else {
            return Ok(());
        };
        self.check_all(client, [Query { command, args: request.args() }].into_iter())
    }

    /// A script that declares flags keeps to one slot, unless it says otherwise. That is `script_slot`,
    /// which is that of its keys or else the first that it uses.
    pub fn check_in_script(
        &mut self,
        client: &mut Client,
        query: &Query,
        run: &Invocation,
    ) -> Result<(), Error> {
        let in_script = |detour: Detour| detour.error_in_script(query.name);
        let queries = [*query].into_iter();
        let Some(slot) = slot_of(queries.clone()).map_err(in_script)? else { return Ok(()) };
        self.check(client, slot, queries).map_err(in_script)?;
        let keeps_to_one = run.flags().is_some() && !run.declares(ScriptFlag::AllowCrossSlotKeys);
        refuse_if(keeps_to_one && *client.script_slot.get_or_insert(slot) != slot, OTHER_SLOT)
    }

    /// For the connection that brings the slots of an import.
    pub fn check_import(&mut self, source: &Client, query: &Query) -> Result<(), Error> {
        let is_wanted = |slots: &SlotSet| match slot_of([*query].into_iter()) {
            Ok(Some(slot)) => {
                (query.is(Flag::Write) || query.name == "pfcount") && slots.contains(slot)
            }
            _ => matches!(query.name, "select" | "client|reply" | "function|load"),
        };
        refuse_if(
            !self.cluster.transfer().slots_from(source.id).is_some_and(is_wanted),
            NOT_IMPORTED,
        )
    }
}
