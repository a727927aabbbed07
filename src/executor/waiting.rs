//! Parks a client whose request cannot be answered yet, and takes it up again: when a pause changes,
//! a key is ready, a worker is done or its wait is ended.
//!
//! A request that runs again passes admission like any other.

use std::sync::Arc;

use super::{Dispatcher, Executor, Io, copies};
use crate::client_id::ClientId;
use crate::commands::{Flag, Later, Outcome};
use crate::resp::Args;
use crate::services::clients::{Client, Closing, Ending, Wait};

impl Executor<'_> {
    /// Has a request wait until the pauses change. A client that is blocked on keys stays so.
    #[cold]
    pub(super) fn postpone(&mut self, client: &mut Client, args: Args) {
        self.review_pauses();
        self.dispatcher.postponed_by = Some(self.pauses());
        if client.wait.is_none() {
            client.input.keep(args);
            self.clients.waits.begin(client, Wait::Postponed, None);
        }
    }

    /// Lets the requests that wait for admission try again, if a pause has changed since they did.
    #[inline(always)]
    pub fn review_pauses(&mut self) {
        let Dispatcher { postponed_by, busy, .. } = &*self.dispatcher;
        if postponed_by.is_some_and(|old| busy.is_none() && old != self.pauses()) {
            self.retry_postponed();
        }
    }

    pub fn retry_postponed(&mut self) {
        self.dispatcher.postponed_by = None;
        self.clients.retry_postponed();
        self.observers.blocked.retry_deferred();
    }

    /// Has a command that has not replied wait for its keys or for its worker.
    #[cold]
    pub(super) fn block_or_offload(&mut self, client: &mut Client, args: Args, later: Later) {
        client.input.keep(args);
        match later {
            // A client that was woken for nothing keeps its place and its deadline.
            Later::Block(block) if client.wait.is_some() => {
                self.observers.blocked.set_alarm(client.id, block.alarm);
            }
            Later::Block(mut block) => {
                client.input.next = block.request.take().map(Arc::new).or(client.input.next.take());
                self.clients.waits.begin(client, Wait::Keys, block.deadline);
                self.observers.blocked.add(client.id, client.session.db, block);
            }
            Later::Retry => {
                client.input.has_begun = true;
                self.postpone(client, args);
            }
            Later::Offload(work) => {
                let id = client.id;
                client.input.has_begun = true;
                self.clients.waits.begin(client, Wait::Work, None);
                self.dispatcher.offloaded.run(move || (id, Some(work())));
            }
        }
    }

    /// Queues each client whose worker is done. The rest of its command is admitted afresh.
    pub fn take_offloaded(&mut self) {
        while let Some((id, finish)) = self.dispatcher.offloaded.next_result() {
            match (self.clients.slots.get_mut(id), finish) {
                (_, None) => self.clients.waits.end(id, Ending::Ok),
                (None, finish) => self.keyspace.effects.garbage.push(Box::new(finish)),
                (Some(client), finish) => {
                    client.input.finish = finish;
                    self.clients.waits.wake(client);
                }
            }
        }
    }

    /// Runs again the commands that are blocked on keys which have changed, in order of arrival.
    pub fn serve_blocked(&mut self, io: Io) {
        while self.dispatcher.depth == 0
            && let Some(mut ready) = self.observers.blocked.next_ready()
        {
            let mut is_postponed = false;
            while let Some(id) = self.observers.next_waiter(&mut ready, self.keyspace) {
                let Some(mut client) = self.clients.slots.check_out(id) else { continue };
                // No later waiter may take what one that is postponed has a claim to.
                let takes = client.activity.last_command.is_some_and(|it| it.is(Flag::Write));
                let may_run = client.closing == Closing::No && !(is_postponed && takes);
                if let Some(request) = client.input.next.clone().filter(|_| may_run) {
                    is_postponed |= self.execute(&mut client, request.args(), io);
                }
                if client.wait.is_none() {
                    client.input.end_next();
                    self.clients.waits.requeue(&mut client);
                }
                self.clients.check_in(client);
            }
            if is_postponed {
                self.observers.blocked.defer(ready);
            }
        }
    }

    /// Answers the clients whose waits have been ended by something other than their own command.
    #[inline]
    pub fn answer_waiters(&mut self) {
        while let Some((id, ending)) = self.clients.waits.next_ending() {
            let Some(wait) = self.clients.slots.wait_of(id) else { continue };
            self.resume(id, |executor, client| {
                if let (Wait::Keys, Some(command)) = (wait, client.activity.last_command) {
                    executor.metrics.count_unblocked(command);
                    if matches!(ending, Ending::Error(_)) {
                        executor.metrics.count_failure(command);
                    }
                }
                match (ending, wait) {
                    (Ending::Error(error), _) => return Err(error),
                    (Ending::Ok, _) => client.reply().ok(),
                    (_, Wait::Copies(copies)) => {
                        let Self { config, aof, replication, .. } = executor;
                        copies::answer(copies, true, config, aof, replication, client.reply());
                    }
                    (Ending::DefaultReply, _) => client.reply().nil_array(),
                }
                Ok(())
            });
        }
    }

    /// Ends a client's wait with the reply that `finish` gives, as a unit of its own.
    pub(super) fn resume(
        &mut self,
        id: ClientId,
        finish: impl FnOnce(&mut Self, &mut Client) -> Outcome,
    ) {
        let Some(mut client) = self.clients.slots.check_out(id) else { return };
        let reply_start = client.output.end();
        self.cancel_wait(&mut client);
        client.input.end_next();
        self.begin_unit(client.role);
        if let Err(error) = finish(self, &mut client) {
            self.fail(&mut client, &error);
        }
        self.inform_observers(Some(id));
        self.commit(&mut client, reply_start);
        self.clients.waits.requeue(&mut client);
        self.clients.check_in(client);
    }

    /// Gives up what a worker has done for a client, or is doing.
    pub(super) fn drop_finish(&mut self, client: &mut Client) {
        self.observers.large_writes.end(client.id);
        if let Some(finish) = client.input.finish.take() {
            self.keyspace.effects.garbage.push(Box::new(finish));
        }
    }

    pub(super) fn cancel_wait(&mut self, client: &mut Client) {
        if self.clients.cancel_wait(client) == Some(Wait::Keys) {
            self.observers.blocked.remove(client.id);
        }
    }
}
