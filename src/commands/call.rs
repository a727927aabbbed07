//! What the handler of a command on data is given.

use std::sync::Arc;

use super::block::Block;
use super::work_limit::WorkLimit;
use crate::config::Config;
use crate::keyspace::Keys;
use crate::resp::{Args, Error, Reply, Request};

pub type Outcome<T = ()> = Result<T, Error>;

/// The last part of a command, which runs on the loop once its worker is done.
pub type Finish = Box<dyn FnOnce(&mut Call, Args) -> Outcome + Send>;

/// Why a command has not replied yet.
pub enum Later {
    Block(Block),
    Offload(Box<dyn FnOnce() -> Finish + Send>),
    /// It has changed nothing, and is admitted afresh when a pause changes.
    Retry,
}

/// For a command on data: one database, and the reply.
pub struct Call<'a> {
    pub keys: Keys<'a>,
    pub reply: &'a mut Reply,
    pub config: &'a Config,
    /// Whether the client's user may read every key, as commands that make up key names need.
    pub reads_all_keys: bool,
    pub work_limit: WorkLimit,
    /// Absent inside a transaction or a script, where nothing can wait.
    pub later: Option<&'a mut Option<Later>>,
    /// The request, if it already lives apart from the connection's buffer.
    pub shared_request: Option<&'a Arc<Request>>,
}

impl Call<'_> {
    pub fn can_wait(&self) -> bool {
        self.later.is_some()
    }

    /// Waits until one of some keys changes, and then runs the command again. Where nothing can
    /// wait, the reply is `otherwise`.
    pub fn block(&mut self, block: Block, otherwise: fn(&mut Reply)) -> Outcome {
        match &mut self.later {
            Some(later) => **later = Some(Later::Block(block)),
            None => otherwise(self.reply),
        }
        Ok(())
    }

    /// Runs `work` off the loop, and then `finish` on it, with the request's arguments afresh.
    /// Other clients may change anything in between. Where nothing can wait, both run now.
    pub fn offload<T: Send + 'static>(
        &mut self,
        args: Args,
        work: impl FnOnce() -> T + Send + 'static,
        finish: fn(&mut Call, Args, T) -> Outcome,
    ) -> Outcome {
        let Some(later) = &mut self.later else { return finish(self, args.at(1), work()) };
        **later = Some(Later::Offload(Box::new(move || {
            let result = work();
            Box::new(move |call, args| finish(call, args, result))
        })));
        Ok(())
    }

    /// Has `write` produce the reply from frozen views, off the loop if it is `heavy`.
    pub fn reply_from_view(
        &mut self,
        args: Args,
        heavy: bool,
        write: impl FnOnce(&mut Reply) + Send + 'static,
    ) -> Outcome {
        if !heavy {
            write(self.reply);
            return Ok(());
        }
        let mut reply = self.reply.fork();
        let work = move || {
            write(&mut reply);
            reply
        };
        self.offload(args, work, |call, _, reply| {
            call.reply.append(reply);
            Ok(())
        })
    }

    /// The request, for a worker. A large one is shared, not copied.
    pub fn share(&self, args: Args) -> Arc<Request> {
        self.shared_request.cloned().unwrap_or_else(|| Arc::new(args.to_request()))
    }
}
