//! Joins `maxmemory` to the parts whose memory it leaves out.

use super::{Engine, dispatch};
pub use crate::pages::ceiling::room_for_write as room_for;
use crate::resp::Error;
use crate::services::maxmemory::Limit;
pub use crate::services::maxmemory::check_ceiling;

fn limit(engine: &Engine) -> Limit {
    let config = &engine.config;
    let is_exempt =
        config.maxmemory == 0 || engine.replication.is_replica() && config.replica_ignore_maxmemory;
    Limit {
        bytes: (!is_exempt).then_some(config.maxmemory),
        held_elsewhere: engine.storage.log.backlog() + engine.scripts.allocated(),
    }
}

pub fn not_counted(engine: &Engine) -> usize {
    limit(engine).not_counted(&engine.keyspace.effects)
}

pub fn check(engine: &Engine, bytes: usize) -> Result<(), Error> {
    engine.memory_limit.check(bytes, &engine.keyspace.effects, || limit(engine))
}

pub fn make_room(engine: &mut Engine, incoming: usize) {
    if incoming > 0 || !engine.memory_limit.is_settled(&engine.keyspace.effects) {
        let (limit, may_delete) = (limit(engine), dispatch::may_delete(engine));
        dispatch::in_background(engine, |engine| {
            engine.memory_limit.make_room(
                incoming,
                limit,
                may_delete,
                &mut engine.keyspace,
                &engine.config,
            )
        });
    }
}

pub fn catch_up(engine: &mut Engine) {
    if engine.config.maxmemory != 0 || engine.memory_limit.is_behind() {
        make_room(engine, 0);
    }
}
