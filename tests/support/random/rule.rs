//! When two servers' replies to one request count as the same. Errors must always be equal.

use std::mem::discriminant;
use std::time::Duration;

use crate::support::Value;

/// How far apart two servers may run the same request.
pub const CLOCK_SLACK: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub enum Rule {
    Exact,
    /// The same elements in any order. In a SCAN reply, this is about the elements.
    Unordered,
    /// Like `Unordered`, for a map or a flat array of pairs.
    UnorderedPairs,
    /// The same types and lengths, with any strings and numbers.
    Shape,
    /// Numbers may be this far apart, except negative integers, which are codes.
    Within(f64),
}

impl Rule {
    pub fn accepts(self, ours: &Value, theirs: &Value) -> bool {
        match self {
            Self::Exact => ours == theirs,
            Self::Unordered => in_order(ours, 1) == in_order(theirs, 1),
            Self::UnorderedPairs => in_order(ours, 2) == in_order(theirs, 2),
            Self::Shape => leaves_agree(ours, theirs, &|_, _| true),
            Self::Within(tolerance) => leaves_agree(ours, theirs, &|ours, theirs| {
                let both = number(ours).zip(number(theirs));
                both.is_some_and(|(ours, theirs)| (ours - theirs).abs() <= tolerance)
            }),
        }
    }
}

/// `reply` with its groups of `width` elements sorted.
fn in_order(reply: &Value, width: usize) -> Value {
    let Value::Array(items) = reply else { return reply.clone().sorted() };
    if let [cursor @ Value::Bulk(_), elements @ Value::Array(_)] = items.as_slice() {
        return Value::Array(vec![cursor.clone(), in_order(elements, width)]);
    }
    let mut groups: Vec<_> = items.chunks(width).collect();
    groups.sort();
    Value::Array(groups.concat())
}

/// Whether the replies have one structure, and `agree` accepts each pair of unequal leaves.
fn leaves_agree(ours: &Value, theirs: &Value, agree: &impl Fn(&Value, &Value) -> bool) -> bool {
    fn children(value: &Value) -> Option<Vec<&Value>> {
        match value {
            Value::Array(items) | Value::Set(items) => Some(items.iter().collect()),
            Value::Map(pairs) => Some(pairs.iter().flat_map(|(key, value)| [key, value]).collect()),
            _ => None,
        }
    }
    discriminant(ours) == discriminant(theirs)
        && match children(ours).zip(children(theirs)) {
            Some((ours, theirs)) => {
                ours.len() == theirs.len()
                    && ours
                        .iter()
                        .zip(theirs)
                        .all(|(ours, theirs)| leaves_agree(ours, theirs, agree))
            }
            None => ours == theirs || (!ours.is_error() && agree(ours, theirs)),
        }
}

fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(number @ 0..) => Some(*number as f64),
        Value::Bulk(_) | Value::Double(_) => str::from_utf8(value.bytes()).ok()?.parse().ok(),
        _ => None,
    }
}
