//! Intersections, unions and differences. A missing key is the empty set.

use foldhash::HashSet;

use crate::commands::prelude::*;
use crate::commands::unordered::HEAVY_ELEMENTS;
use crate::value::set;

#[derive(Clone, Copy)]
pub enum Operation {
    Intersection,
    Union,
    Difference,
}

type Members<'a> = Box<dyn Iterator<Item = &'a [u8]> + 'a>;

/// An operation on frozen views of at least one set.
struct Combination {
    operation: Operation,
    sets: Vec<Option<Held<Set>>>,
}

impl Combination {
    fn of(call: &mut Call, keys: Args, operation: Operation) -> Outcome<Self> {
        let sets = keys.map(|key| call.keys.hold(Set, key)).collect::<Result<_, _>>()?;
        Ok(Self { operation, sets })
    }

    fn views(&self) -> impl Iterator<Item = set::View<'_>> {
        self.sets.iter().map(|set| set.as_ref().map(Held::view).unwrap_or_default())
    }

    /// How many members are looked at.
    fn work(&self) -> usize {
        let mut sizes = self.views().map(|set| set.len());
        let (all, count) = (self.views().map(|set| set.len()).sum(), self.sets.len());
        match self.operation {
            Operation::Intersection => sizes.min().unwrap_or(0) * count.saturating_sub(1).max(1),
            Operation::Union => all,
            Operation::Difference => all.min(sizes.next().unwrap_or(0) * count),
        }
    }

    fn is_heavy(&self) -> bool {
        self.work() > HEAVY_ELEMENTS
    }

    /// Each member of the result, once.
    fn members(&self) -> Members<'_> {
        let mut sets: Vec<_> = self.views().collect();
        match self.operation {
            Operation::Intersection => {
                sets.sort_by_key(set::View::len);
                let members = sets.remove(0).iter();
                Box::new(members.filter(move |member| sets.iter().all(|set| set.contains(member))))
            }
            Operation::Union => {
                let mut seen = HashSet::default();
                seen.reserve(sets.iter().map(set::View::len).max().unwrap_or(0));
                let members = sets.into_iter().flat_map(|set| set.iter());
                Box::new(members.filter(move |&member| seen.insert(member)))
            }
            Operation::Difference => difference(sets.remove(0), sets),
        }
    }
}

/// Asks every other set about each member or, where that is more work, gathers them in one.
fn difference<'a>(first: set::View<'a>, others: Vec<set::View<'a>>) -> Members<'a> {
    let gathering: usize = others.iter().map(set::View::len).sum();
    if first.len().saturating_mul(others.len()) <= first.len() + 2 * gathering {
        let is_kept = move |member: &&[u8]| !others.iter().any(|set| set.contains(member));
        return Box::new(first.iter().filter(is_kept));
    }
    let excluded: HashSet<_> = others.iter().flat_map(set::View::iter).collect();
    Box::new(first.iter().filter(move |member| !excluded.contains(member)))
}

pub fn combine(call: &mut Call, args: Args, operation: Operation) -> Outcome {
    let combination = Combination::of(call, args, operation)?;
    call.reply_from_view(args, combination.is_heavy(), move |reply| {
        reply.counted(Reply::set, |reply| {
            combination.members().inspect(|member| reply.bulk(member)).count()
        });
    })
}

pub fn keep(call: &mut Call, mut args: Args, operation: Operation, event: &'static str) -> Outcome {
    call.keys.count_lookups();
    let (destination, limits) = (args.bytes()?, call.keys.limits());
    let combination = Combination::of(call, args, operation)?;
    let sample = || combination.views().find_map(|set| set.iter().next());
    call.work_limit.check_like(combination.work(), sample)?;
    let mut result = set::Builder::new(&limits);
    combination.members().for_each(|member| result.push(member));
    // If the destination is an input, its old value is then freed as any other is: off the loop.
    drop(combination);
    let result = result.finish(destination, None).expect("each member comes once");
    call.reply.with_integer(call.keys.store(destination, result, event))
}

pub fn sintercard(call: &mut Call, mut args: Args) -> Outcome {
    let count = args.integer_or(1..=i64::MAX, error::NUMKEYS_NOT_POSITIVE)?;
    let keys = args.front(count as usize).ok_or(error::TOO_FEW_KEYS)?;
    let mut limit = 0;
    while args.flag("LIMIT") {
        limit = args.integer_or(0..=i64::MAX, error::NEGATIVE_LIMIT)? as usize;
    }
    args.end()?;
    let limit = if limit == 0 { usize::MAX } else { limit };
    let combination = Combination::of(call, keys, Operation::Intersection)?;
    call.reply_from_view(args, limit > HEAVY_ELEMENTS && combination.is_heavy(), move |reply| {
        reply.integer(combination.members().take(limit).count());
    })
}
