//! Handing pending entries from one consumer to another.

use super::delivery::{Address, Turn, take_turn};
use super::groups::no_such_key_or_group;
use super::{ids, write_entries};
use crate::commands::prelude::*;
use crate::value::stream::{Delivery, Id, Position};

const DEFAULT_COUNT: usize = 100;
/// The greatest `COUNT` that Redis takes.
const MAX_COUNT: i64 = i64::MAX / 16;
/// `XAUTOCLAIM` looks at this many pending entries for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

/// The terms on which entries are claimed.
struct Claim {
    min_idle: i64,
    time: Timestamp,
    count: Option<u64>,
    is_forced: bool,
    gives_only_ids: bool,
}

impl Claim {
    fn new(min_idle: i64, now: Timestamp) -> Self {
        Self { min_idle, time: now, count: None, is_forced: false, gives_only_ids: false }
    }

    fn attempt(&self, turn: &mut Turn, id: Id) {
        if turn.group.entries.get(id).is_none() {
            return turn.drop_pending(id);
        }
        let is_idle = |since| self.min_idle <= 0 || turn.now.millis_since(since) >= self.min_idle;
        let last = match turn.group.view().find_pending(id) {
            Some(pending) if pending.is_released() || is_idle(pending.delivery.time) => {
                pending.delivery
            }
            None if self.is_forced => Delivery::first(turn.now),
            _ => return,
        };
        let delivery = match self.count {
            None if !self.gives_only_ids => last.repeated(self.time),
            count => Delivery { time: self.time, count: count.unwrap_or(last.count) },
        };
        turn.deliver(id, delivery);
    }

    fn finish(&self, turn: &mut Turn, reply: &mut Reply) {
        turn.mark_active();
        let claimed = turn.record.delivered.iter().map(|(id, _)| *id);
        if self.gives_only_ids {
            reply.bulks(claimed.map(Id::text));
        } else {
            write_entries(reply, claimed.filter_map(|id| turn.group.entries.get(id)));
        }
    }
}

fn address<'a>(args: &mut Args<'a>) -> Outcome<Address<'a>> {
    Ok(Address { key: args.bytes()?, group: args.bytes()?, consumer: args.bytes()? })
}

fn integer(args: &mut Args, what: &str, command: &str) -> Outcome<i64> {
    let invalid = || Error::general(format_args!("Invalid {what} argument for {command}"));
    parse_integer(args.bytes()?).ok_or_else(invalid)
}

pub fn xclaim(call: &mut Call, mut args: Args) -> Outcome {
    let address @ Address { key, group, .. } = address(&mut args)?;
    let stream = call.keys.read(Stream, key)?;
    stream.and_then(|it| it.group(group)).ok_or_else(|| no_such_key_or_group(key, group))?;

    let mut claim = Claim::new(integer(&mut args, "min-idle-time", "XCLAIM")?, call.keys.now());
    let count = args.take_while(|text| ids::parse(text).is_ok()).count();
    let ids = args.front(count).into_iter().flatten().flat_map(ids::parse);
    let last_id = parse_options(&call.keys, args, &mut claim)?;
    take_turn(&mut call.keys, address, |turn| {
        let position = turn.group.view().position;
        if last_id > position.last_id {
            turn.group.set_position(Position { last_id, ..position });
        }
        ids.for_each(|id| claim.attempt(turn, id));
        claim.finish(turn, call.reply);
    })?;
    Ok(())
}

/// Gives the `LASTID`, or the least ID.
fn parse_options(keys: &Keys, mut args: Args, claim: &mut Claim) -> Outcome<Id> {
    let (now, mut last_id) = (keys.now(), Id::MIN);
    while let (Some(text), Some(word)) = (args.peek(0), args.word()) {
        let has_value = !args.is_empty();
        let mut value = |what| integer(&mut args, what, "XCLAIM");
        match &*word {
            "FORCE" => claim.is_forced = true,
            "JUSTID" => claim.gives_only_ids = true,
            "IDLE" if has_value => claim.time.0 = now.0.saturating_sub(value("IDLE option")?),
            "TIME" if has_value => claim.time.0 = value("TIME option")?,
            "RETRYCOUNT" if has_value => claim.count = value("RETRYCOUNT option")?.try_into().ok(),
            "LASTID" if has_value => last_id = ids::parse(args.bytes()?)?,
            _ => {
                let option = error::excerpt(text);
                return Err(Error::general(format_args!("Unrecognized XCLAIM option '{option}'")));
            }
        }
    }
    // A propagated time stands even if the clock has since been set back.
    if claim.time.0 < 0 || (claim.time > now && !keys.is_replaying()) {
        claim.time = now;
    }
    Ok(last_id)
}

pub fn xautoclaim(call: &mut Call, mut args: Args) -> Outcome {
    let address = address(&mut args)?;
    let mut claim = Claim::new(integer(&mut args, "min-idle-time", "XAUTOCLAIM")?, call.keys.now());
    let (range, mut count) = (ids::parse_range(args.bytes()?, b"+")?, DEFAULT_COUNT);
    while let Some(word) = args.word() {
        match &*word {
            "COUNT" => count = args.integer_or(1..=MAX_COUNT, error::COUNT_NOT_POSITIVE)? as usize,
            "JUSTID" => claim.gives_only_ids = true,
            _ => return Err(error::SYNTAX),
        }
    }
    if let Some(Ok(stream)) = call.keys.peek(address.key).map(|object| object.view(Stream)) {
        let pending = stream.group(address.group).map_or(0, |group| group.pending_count());
        call.work_limit.check_elements(pending.min(count * ATTEMPTS_PER_CLAIM))?;
    }
    let outcome = take_turn(&mut call.keys, address, |turn| {
        let pending_from = |turn: &Turn, start| turn.group.view().next_pending(start);
        let mut cursor = pending_from(turn, *range.start());
        for _ in 0..count * ATTEMPTS_PER_CLAIM {
            let found = turn.record.delivered.len() + turn.record.dropped.len();
            let Some(id) = cursor.filter(|_| found < count) else { break };
            claim.attempt(turn, id);
            cursor = id.next().and_then(|start| pending_from(turn, start));
        }
        call.reply.array(3);
        call.reply.bulk(cursor.unwrap_or(Id::MIN).text());
        claim.finish(turn, call.reply);
        call.reply.bulks(turn.record.dropped.iter().map(|id| id.text()));
    });
    outcome?.ok_or_else(|| no_such_key_or_group(address.key, address.group))
}
