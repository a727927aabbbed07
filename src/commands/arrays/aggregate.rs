//! `AROP`: one figure for a range. An element that is not a number has no part in a numeric one.

use std::cmp::Ordering;
use std::ops::{BitAnd, BitOr, BitXor};

use super::indexes::Span;
use crate::commands::prelude::*;
use crate::resp::long_double::LongDouble;

const UNKNOWN: Error = Error::fixed("ERR unknown operation");
const NO_VALUE: Error = Error::fixed("ERR MATCH requires a value argument");

enum Operation {
    Sum,
    /// The first number which no later one compares to in this way.
    Extreme(Ordering),
    Bits(fn(i64, i64) -> i64),
    Match(Vec<u8>),
    Used,
}

impl Operation {
    fn read(mut args: Args) -> Outcome<Self> {
        let operation = match &*Word::new(args.bytes()?) {
            "SUM" => Self::Sum,
            "MIN" => Self::Extreme(Ordering::Less),
            "MAX" => Self::Extreme(Ordering::Greater),
            "AND" => Self::Bits(BitAnd::bitand),
            "OR" => Self::Bits(BitOr::bitor),
            "XOR" => Self::Bits(BitXor::bitxor),
            "MATCH" if args.len() == 1 => Self::Match(args.bytes()?.to_vec()),
            "MATCH" => return Err(NO_VALUE),
            "USED" => Self::Used,
            _ => return Err(UNKNOWN),
        };
        refuse_if(!args.is_empty(), Error::wrong_arity("arop")).map(|()| operation)
    }
}

pub fn arop(call: &mut Call, mut args: Args) -> Outcome {
    let (key, span) = (args.bytes()?, Span::read(&mut args)?);
    let operation = Operation::read(args)?;
    let array = call.keys.hold(Array, key)?.unwrap_or_default();
    let is_heavy = !matches!(operation, Operation::Used) && span.is_heavy(array.view(), usize::MAX);
    call.reply_from_view(args, is_heavy, move |reply| {
        let values = span.elements(array.view()).map(|(_, value)| value);
        match operation {
            Operation::Sum => {
                let mut numbers = values.filter_map(number);
                let sum = numbers.next().map(|first| numbers.try_fold(first, LongDouble::add));
                let text = |sum: Option<_>| sum.map_or(b"nan".into(), LongDouble::to_short_text);
                reply.bulk_or_nil(sum.map(text));
            }
            Operation::Extreme(order) => {
                let choose =
                    |best, next: LongDouble| if next.compare(best) == order { next } else { best };
                reply.bulk_or_nil(
                    values.filter_map(number).reduce(choose).map(LongDouble::to_short_text),
                );
            }
            Operation::Bits(combine) => {
                let integer = |text| parse_integer(text).or_else(|| number(text)?.to_integer());
                reply.or_nil(values.filter_map(integer).reduce(combine), Reply::integer);
            }
            Operation::Match(wanted) => reply.integer(values.filter(|&it| it == wanted).count()),
            Operation::Used => reply.integer(array.view().count_in(&span.ascending())),
        }
    })
}

fn number(text: &[u8]) -> Option<LongDouble> {
    parse_integer(text).map(LongDouble::from).or_else(|| LongDouble::parse(text))
}
