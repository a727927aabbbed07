//! Runs a write that is too large for the loop: on a worker, from frozen keys, and then installs its
//! result in one step. That step is its place among the other writes, and in the AOF.

use super::Executor;
use crate::commands::{Call, DataHandler, Finish, Later, Outcome, Query, TOO_MUCH_WORK, WorkLimit};
use crate::keyspace::Workspace;
use crate::pages::{ceiling, memory};
use crate::resp::chain::Offset;
use crate::services::clients::Client;
use crate::services::large_writes::Attempt;

/// After this many stale results the write runs on the loop, so that it is sure to end.
const MAX_ATTEMPTS: u32 = 3;

pub struct LargeWrite<'w, 'a> {
    pub executor: &'w mut Executor<'a>,
    pub client: &'w mut Client,
    pub query: Query<'w>,
    pub handler: DataHandler,
    pub later: &'w mut Option<Later>,
    pub reply_start: Offset,
}

impl LargeWrite<'_, '_> {
    /// Call when its handler has said that it is `TOO_MUCH_WORK`.
    #[cold]
    pub fn start(self, stale: Option<Attempt>) -> Outcome {
        let Self { executor, client, query, handler, later, reply_start } = self;
        client.output.truncate(reply_start);
        executor.keyspace.forget_lookups();
        // Keys that it has found expired are gone before it begins.
        executor.inform_observers(Some(client.id));
        let is_plenty = executor.config.maxmemory == 0 && ceiling::can_spare(2 * memory::used());
        if executor.observers.large_writes.must_wait(is_plenty) {
            *later = Some(Later::Retry);
            return Ok(());
        }
        let (db, now) = (client.session.db, executor.clock.micros());
        let (number, since) = stale.map_or((1, now), |stale| (stale.number + 1, stale.since));
        let is_propagated = executor.keyspace.keys(db).is_propagating();
        let attempt = Attempt { number, since, is_stale: false, is_propagated };
        executor.observers.large_writes.begin(client.id, db, query, attempt);

        let names = query.patterns().is_empty().then(|| query.keys());
        let mut workspace = Workspace::of(executor.keyspace, db, names);
        let call = executor.call(client, later);
        let (request, first) = (call.share(query.args), query.name_len.into());
        let (config, mut reply) = (call.config.clone(), call.reply.fork());
        let reads_all_keys = call.reads_all_keys;
        *later = Some(Later::Offload(Box::new(move || {
            let call = &mut Call {
                keys: workspace.keys(),
                reply: &mut reply,
                config: &config,
                reads_all_keys,
                work_limit: WorkLimit::None,
                later: None,
                shared_request: None,
            };
            let outcome = handler(call, request.args().at(first));
            let written = workspace.finish(config.notify_keyspace_events);
            Box::new(move |call, _| {
                written.install(&mut call.keys);
                outcome.map(|()| call.reply.append(reply))
            })
        })));
        Ok(())
    }

    /// Runs the last part of any command whose worker is done.
    #[cold]
    pub fn finish(self, finish: Finish) -> Outcome {
        let (executor, args) =
            (&mut *self.executor, self.query.args.at(self.query.name_len.into()));
        let is_propagated = executor.keyspace.keys(self.client.session.db).is_propagating();
        let attempt = executor.observers.large_writes.end(self.client.id);
        let Some(stale) = attempt.filter(|it| it.is_stale || it.is_propagated != is_propagated)
        else {
            return finish(&mut executor.call(self.client, self.later), args);
        };
        executor.keyspace.effects.garbage.push(Box::new(finish));
        let call = &mut executor.call(self.client, self.later);
        if stale.number == MAX_ATTEMPTS {
            call.work_limit = WorkLimit::None;
        }
        match (self.handler)(call, args) {
            Err(error) if error == TOO_MUCH_WORK => self.start(Some(stale)),
            outcome => outcome,
        }
    }
}
