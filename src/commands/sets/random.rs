//! Members at random. What is popped is propagated by name.

use super::members::reply_members;
use crate::commands::prelude::*;
use crate::commands::unordered::{Population, read_count, reply_sample};
use crate::value::elements::Element;
use crate::value::set;

impl<'a> Population<'a> for set::View<'a> {
    type Element = &'a [u8];

    fn all(&self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        self.iter()
    }

    fn draw(&self, random: &mut Rng) -> Option<&'a [u8]> {
        self.random(random)
    }

    fn name(member: &'a [u8]) -> &'a [u8] {
        member
    }
}

pub fn srandmember(call: &mut Call, mut args: Args) -> Outcome {
    let (key, mut random) = (args.bytes()?, call.keys.random());
    let count = has_count(args)?.then(|| read_count(&mut args)).transpose()?;
    let set = call.keys.read(Set, key)?.unwrap_or_default();
    let Some(count) = count else { return call.reply.with_bulk_or_nil(set.random(&mut random)) };
    reply_sample(call.reply, &set, count, &mut random, 1, |reply, member| reply.bulk(member))
}

pub fn spop(call: &mut Call, mut args: Args) -> Outcome {
    let (key, mut random) = (args.bytes()?, call.keys.random());
    if has_count(args)? {
        return pop_many(call, key, args.size()?, random);
    }
    let popped = call.keys.update(Set, key, "spop", |set| Ok(set.pop(&mut random)))?.flatten();
    if let Some(member) = &popped {
        call.keys.propagate_as(&[b"SREM", key, member.key()]);
    }
    call.reply.with_bulk_or_nil(popped.as_ref().map(Element::key))
}

fn pop_many(call: &mut Call, key: &[u8], count: usize, mut random: Rng) -> Outcome {
    let set = call.keys.read(Set, key)?.unwrap_or_default();
    call.work_limit.check_like(count.min(set.len()), || set.iter().next())?;
    if count >= set.len() {
        reply_members(call.reply, set);
        if call.keys.remove(key, Event::of(Kind::Set, "spop")).is_some() {
            call.keys.announce(key, Event::DEL);
            call.keys.propagate_as(&[b"DEL", key]);
        }
        return Ok(());
    }
    let pop = |set: &mut Editor<Set>| Ok((0..count).map_while(|_| set.pop(&mut random)).collect());
    let popped: Vec<_> = call.keys.update(Set, key, "spop", pop)?.unwrap_or_default();
    call.keys.propagate_in_parts(&[b"SREM", key], popped.iter().map(|member| [member.key()]));
    call.reply.set(popped.len());
    popped.iter().for_each(|member| call.reply.bulk(member.key()));
    Ok(())
}

fn has_count(rest: Args) -> Outcome<bool> {
    if rest.len() > 1 { Err(error::SYNTAX) } else { Ok(!rest.is_empty()) }
}
