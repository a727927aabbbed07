//! Unions, intersections and differences. A plain set counts as one whose scores are all 1.

use foldhash::HashMap;

use super::propagation::is_hexadecimal;
use super::{Layout, Propagate, store};
use crate::commands::prelude::*;
use crate::value::set;
use crate::value::sorted_set::{self, Scored, compare};

const BAD_WEIGHT: Error = Error::fixed("ERR weight value is not a float");

type Inputs = [Option<Object>];

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq)]
enum Output {
    Reply,
    Key,
    Count,
}

#[derive(Clone, Copy, PartialEq)]
enum Aggregate {
    Sum,
    /// The sum of the weights alone.
    Count,
    Min,
    Max,
}

impl Aggregate {
    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum | Self::Count => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

/// Infinity times zero, and infinity less itself, count as zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// One of the two views is always empty.
#[derive(Clone, Copy)]
struct Operand<'a> {
    sorted: sorted_set::View<'a>,
    plain: set::View<'a>,
    weight: f64,
    /// Whether each member's score is taken for 1, as `AGGREGATE COUNT` has it.
    only_counts: bool,
}

impl<'a> Operand<'a> {
    fn new(object: Option<&'a Object>) -> Outcome<Self> {
        let (sorted, plain) = Default::default();
        let mut operand = Self { sorted, plain, weight: 1.0, only_counts: false };
        match object {
            Some(object) if object.is(Kind::Set) => operand.plain = object.view(Set)?,
            Some(object) => operand.sorted = object.view(SortedSet)?,
            None => {}
        }
        Ok(operand)
    }

    fn len(self) -> usize {
        self.sorted.len() + self.plain.len()
    }

    fn weighted_score(self, member: &[u8]) -> Option<f64> {
        let score =
            self.sorted.score(member).or_else(|| self.plain.contains(member).then_some(1.0));
        score.map(|score| self.weigh(score))
    }

    fn weigh(self, score: f64) -> f64 {
        if self.only_counts { self.weight } else { score * self.weight }
    }

    fn weighted_members(self) -> impl Iterator<Item = Scored<'a>> {
        let members = self.sorted.iter().chain(self.plain.iter().map(|member| (member, 1.0)));
        members.map(move |(member, score)| (member, zero_if_nan(self.weigh(score))))
    }
}

struct Query<'a> {
    operation: Operation,
    operands: Vec<Operand<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

/// Reads `numkeys` and that many keys, and freezes their values.
fn hold_inputs(call: &mut Call, args: &mut Args) -> Outcome<Vec<Option<Object>>> {
    let Ok(count @ 1..) = usize::try_from(args.integer()?) else {
        let needed = format!("at least 1 input key is needed for '{}'", args.command_name());
        return Err(Error::general(needed + " command"));
    };
    let keys = args.front(count).ok_or(error::SYNTAX)?;
    let hold = |key| {
        let object = call.keys.object(key);
        Operand::new(object).map(|_| object.cloned())
    };
    keys.map(hold).collect()
}

impl<'a> Query<'a> {
    fn read(inputs: &'a Inputs, mut args: Args, operation: Operation, to: Output) -> Outcome<Self> {
        let operands = inputs.iter().map(|input| Operand::new(input.as_ref()));
        let mut operands = operands.collect::<Result<Vec<_>, _>>()?;
        let (mut aggregate, mut with_scores, mut limit) = (Aggregate::Sum, false, 0);
        let combines_scores = operation != Operation::Difference && to != Output::Count;
        while let Some(word) = args.word() {
            match &*word {
                "WEIGHTS" if combines_scores && args.len() >= operands.len() => {
                    for operand in &mut operands {
                        operand.weight = parse_double(args.bytes()?).ok_or(BAD_WEIGHT)?;
                    }
                }
                "AGGREGATE" if combines_scores => {
                    aggregate = match args.word().as_deref() {
                        Some("SUM") => Aggregate::Sum,
                        Some("COUNT") => Aggregate::Count,
                        Some("MIN") => Aggregate::Min,
                        Some("MAX") => Aggregate::Max,
                        _ => return Err(error::SYNTAX),
                    }
                }
                "WITHSCORES" if to == Output::Reply => with_scores = true,
                "LIMIT" if to == Output::Count => {
                    limit = args.integer_or(0..=i64::MAX, error::NEGATIVE_LIMIT)? as usize;
                }
                _ => return Err(error::SYNTAX),
            }
        }
        for operand in &mut operands {
            operand.only_counts = aggregate == Aggregate::Count;
        }
        // Smallest first, as Redis has them: the order decides how a sum is rounded.
        if operation != Operation::Difference {
            operands.sort_by_key(|operand| operand.len());
        }
        let limit = if limit == 0 { usize::MAX } else { limit };
        Ok(Self { operation, operands, aggregate, with_scores, limit })
    }

    /// How many members are looked at.
    fn work(&self) -> usize {
        let mut sizes = self.operands.iter().map(|operand| operand.len());
        match self.operation {
            Operation::Union => sizes.sum(),
            _ => sizes.next().unwrap_or(0) * self.operands.len(),
        }
    }

    /// The result, in no particular order.
    fn members(&self) -> Vec<Scored<'a>> {
        let Some((first, others)) = self.operands.split_first() else { return Vec::new() };
        match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => {
                let common = first.weighted_members().filter_map(|(member, score)| {
                    let total = others.iter().try_fold(score, |total, other| {
                        Some(self.aggregate.apply(total, other.weighted_score(member)?))
                    });
                    Some((member, total?))
                });
                common.take(self.limit).collect()
            }
            Operation::Difference => {
                let mut members: Vec<_> = first.weighted_members().collect();
                for other in others.iter().filter(|other| other.len() > 0) {
                    members.retain(|(member, _)| other.weighted_score(member).is_none());
                }
                members
            }
        }
    }

    fn union(&self) -> Vec<Scored<'a>> {
        let mut totals = HashMap::default();
        totals.reserve(self.operands.last().map_or(0, |largest| largest.len()));
        for (member, score) in self.operands.iter().flat_map(|it| it.weighted_members()) {
            let aggregate = |total: &mut f64| *total = self.aggregate.apply(*total, score);
            totals.entry(member).and_modify(aggregate).or_insert(score);
        }
        totals.into_iter().collect()
    }

    /// Whether any server would give `members`, which are the result, the same scores. Peers take
    /// operands of one size in any order, and may round a product and a sum in one step.
    fn is_portable(&self, members: &[Scored]) -> bool {
        let operands = || self.operands.iter().filter(|operand| operand.len() > 0);
        // Zero times infinity counts as zero in the first operand, but not always in a later one.
        if operands().any(|operand| !operand.weight.is_normal()) {
            return false;
        }
        if self.operation == Operation::Difference || self.aggregate != Aggregate::Sum {
            return true;
        }
        if operands().count() <= 2 && operands().all(|operand| operand.weight == 1.0) {
            return true;
        }
        // Whole numbers add up without rounding, in any order, while the total stays below 2^53.
        let limit = (1u64 << f64::MANTISSA_DIGITS) as f64 / (operands().count() + 1) as f64;
        operands().all(|operand| {
            let is_exact =
                |score: f64| score.fract() == 0.0 && (score * operand.weight).abs() < limit;
            let scores_are_exact = || match self.operation {
                Operation::Union => operand.sorted.iter().all(|(_, score)| is_exact(score)),
                _ => members.iter().filter_map(|it| operand.sorted.score(it.0)).all(is_exact),
            };
            operand.weight.fract() == 0.0 && is_exact(1.0) && scores_are_exact()
        })
    }
}

/// Whether some peer would refuse a request with this word among its options.
fn is_unknown_to_some(word: &[u8]) -> bool {
    is_hexadecimal(word) || word.eq_ignore_ascii_case(b"COUNT")
}

pub fn list(call: &mut Call, mut args: Args, operation: Operation) -> Outcome {
    let inputs = hold_inputs(call, &mut args)?;
    let query = Query::read(&inputs, args, operation, Output::Reply)?;
    let mut members = query.members();
    members.sort_unstable_by(|left, right| compare(*left, *right));
    Layout::of(call.reply, query.with_scores).write(call.reply, members.into_iter());
    Ok(())
}

pub fn keep(call: &mut Call, mut args: Args, operation: Operation) -> Outcome {
    call.keys.count_lookups();
    let (destination, inputs) = (args.bytes()?, hold_inputs(call, &mut args)?);
    let query = Query::read(&inputs, args, operation, Output::Key)?;
    let sample = || query.operands.iter().find_map(|it| Some(it.weighted_members().next()?.0));
    call.work_limit.check_like(query.work(), sample)?;
    let members = query.members();
    let is_portable = || !args.into_iter().any(is_unknown_to_some) && query.is_portable(&members);
    let needs_result = call.keys.is_propagating() && !is_portable();
    let propagate = if needs_result { Propagate::Result } else { Propagate::Command };
    let members = members.into_iter().collect();
    // If the destination is an input, its old value is then freed as any other is: off the loop.
    drop(inputs);
    let event = match operation {
        Operation::Union => "zunionstore",
        Operation::Intersection => "zinterstore",
        Operation::Difference => "zdiffstore",
    };
    store(call, destination, members, event, propagate)
}

pub fn zintercard(call: &mut Call, mut args: Args) -> Outcome {
    let inputs = hold_inputs(call, &mut args)?;
    let query = Query::read(&inputs, args, Operation::Intersection, Output::Count)?;
    call.reply.with_integer(query.members().len())
}
