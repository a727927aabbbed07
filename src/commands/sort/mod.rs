//! `SORT` and `SORT_RO`. What `STORE` stores follows from the data alone, never from the layout of
//! a set or from a locale, so a request in an AOF replays to the same list.

mod order;
mod pattern;
mod propagation;

use self::order::{Elements, Ranking, number_rank, text_rank};
use self::pattern::Pattern;
use self::propagation::{are_portable_options, has_ties, is_portable_number, propagate_list};
use super::prelude::*;
use super::strings::check_room;
use crate::value::Draft;
use crate::value::list::End;

/// The most elements that are sorted on the loop, unless other keys are involved.
const SORTED_IN_PLACE: usize = 4096;
const CATEGORIES: &[Category] =
    &[Category::Set, Category::SortedSet, Category::List, Category::Dangerous];

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "generic", categories: CATEGORIES, commands: &[
    Command::write("sort", -2, |call, args| sort(call, args, true)).grows()
        .key(1, READ).keys(KeySpec::after("STORE", 2, OVERWRITE)).keys_found_by(find_keys)
        .patterns_found_by(find_patterns)
        .doc("key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] \
              [ALPHA] [STORE destination]",
            "Sorts a list, set or sorted set, and gives or stores the result."),
    Command::read("sort_ro", -2, |call, args| sort(call, args, false))
        .key(1, READ).keys_found_by(|_| vec![(1, READ)])
        .doc("key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] \
              [ALPHA]",
            "Sorts a list, set or sorted set, and gives the result."),
]};

/// Each option but the last word, with the rest of the request, which starts with its operands.
fn operands(args: Args) -> impl Iterator<Item = (Word, Args)> {
    let mut rest = args.at(2);
    std::iter::from_fn(move || {
        let (word, operands) = (rest.word()?, rest);
        let count = match &*word {
            "STORE" | "BY" | "GET" => 1,
            "LIMIT" => 2,
            _ => 0,
        };
        rest = rest.at(rest.index() + count);
        Some((word, operands))
    })
    .filter(|(_, operands)| !operands.is_empty())
}

/// The source, and the destination of the last `STORE`.
fn find_keys(args: Args) -> Vec<(usize, Access)> {
    let store = operands(args).filter(|(word, _)| &**word == "STORE").last();
    [(1, READ)].into_iter().chain(store.map(|(_, at)| (at.index(), OVERWRITE))).collect()
}

fn find_patterns(args: Args<'_>) -> Vec<[&[u8]; 2]> {
    let options = operands(args).filter(|(word, _)| matches!(&**word, "BY" | "GET"));
    let ends = options.filter_map(|(_, mut operands)| match Pattern::new(operands.next()?) {
        Pattern::Key { prefix, suffix, .. } => Some([prefix, suffix]),
        Pattern::Itself | Pattern::Nothing => None,
    });
    ends.collect()
}

/// What is asked of the order, whatever the elements are weighed by.
#[derive(Clone, Copy, Default)]
struct Order {
    as_text: bool,
    descending: bool,
    offset: usize,
    count: Option<usize>,
}

impl Order {
    /// The wanted positions among `len` elements in ascending order.
    fn window(self, len: usize) -> Range<usize> {
        let start = self.offset.min(len);
        let end = self.count.map_or(len, |count| start.saturating_add(count).min(len));
        if self.descending { len - end..len - start } else { start..end }
    }

    fn rank(self, weight: &[u8]) -> Outcome<u64> {
        if self.as_text { Ok(text_rank(weight)) } else { number_rank(weight) }
    }

    fn directed<T>(self, mut ascending: Vec<T>) -> Vec<T> {
        if self.descending {
            ascending.reverse();
        }
        ascending
    }
}

#[derive(Default)]
struct Options<'a> {
    order: Order,
    by: Option<Pattern<'a>>,
    is_unsorted: bool,
    gets: Vec<Pattern<'a>>,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn read(call: &Call, mut args: Args<'a>, may_store: bool) -> Outcome<Self> {
        let denied =
            |it| format!("ERR {it} option of SORT denied due to insufficient ACL permissions.");
        let source = args.at(1).bytes()?;
        let check_access = |option, text: &[u8]| {
            if call.config.cluster_enabled && !pattern::stays_in_slot_of(source, text) {
                return Err(Error::general(format_args!(
                    "{option} option of SORT denied in Cluster mode when keys formed by the pattern \
                     may be in different slots."
                )));
            }
            if call.reads_all_keys { Ok(()) } else { Err(Error::new(denied(option))) }
        };
        let mut options = Self::default();
        while let Some(word) = args.word() {
            match &*word {
                "ASC" => options.order.descending = false,
                "DESC" => options.order.descending = true,
                "ALPHA" => options.order.as_text = true,
                "LIMIT" if args.len() >= 2 => {
                    options.order.offset = args.integer()?.try_into().unwrap_or(0);
                    options.order.count = args.integer()?.try_into().ok();
                }
                "STORE" if may_store => options.destination = Some(args.bytes()?),
                "BY" => match args.bytes().map(|text| (Pattern::new(text), text))? {
                    (Pattern::Itself | Pattern::Nothing, _) => options.is_unsorted = true,
                    (pattern, text) => {
                        options.by = check_access("BY", text).map(|()| Some(pattern))?
                    }
                },
                "GET" => {
                    let text = args.bytes()?;
                    check_access("GET", text)?;
                    options.gets.push(Pattern::new(text));
                }
                _ => return Err(error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// A set has no order to keep. Where its elements are stored, or may be by a script, they are
    /// sorted as text all the same.
    fn adapt_to_set(&mut self, may_be_stored: bool) {
        if self.is_unsorted && may_be_stored {
            self.is_unsorted = false;
            self.by = None;
            self.order.as_text = true;
        } else if self.is_unsorted {
            self.order.descending = false;
        }
    }
}

fn sort(call: &mut Call, mut args: Args, may_store: bool) -> Outcome {
    call.keys.count_lookups();
    let (key, mut options) = (args.bytes()?, Options::read(call, args, may_store)?);
    let source = call.keys.object(key).cloned().unwrap_or_else(|| Object::empty(key, Kind::List));
    if source.is(Kind::Set) {
        options.adapt_to_set(options.destination.is_some() || !call.can_wait());
    }
    let Options { order, by, is_unsorted, gets, destination } = options;
    if destination.is_some() {
        let stored = order.window(source.len()).len();
        let ranked = if is_unsorted { 0 } else { source.len() };
        let count = ranked.max(stored.saturating_mul(gets.len().max(1)));
        let sample = || elements(&source, 0..1).ok()?.first().copied();
        call.work_limit.check_like(count, sample)?;
    }
    let is_propagated = destination.is_some() && call.keys.is_propagating();
    // Stays true for as long as the request is known to do the same on any replica.
    let mut is_portable = is_propagated && are_portable_options(args);
    let sorted = match by {
        _ if is_unsorted => order.directed(elements(&source, order.window(source.len()))?),
        Some(pattern) => sort_by(&mut call.keys, &source, pattern, order, &mut is_portable)?,
        None if gets.is_empty() && destination.is_none() && source.len() > SORTED_IN_PLACE => {
            return sort_off_the_loop(call, args, source, order);
        }
        None => in_order(&source, order, &mut is_portable)?,
    };
    match destination {
        Some(destination) => {
            let list = list_of(&mut call.keys, destination, &sorted, &gets)?;
            if is_propagated && !is_portable {
                propagate_list(&mut call.keys, destination, list.as_ref());
            }
            call.reply.integer(call.keys.store(destination, list, "sortstore"));
        }
        None if gets.is_empty() => call.reply.bulks(sorted),
        None => {
            call.reply.array(sorted.len() * gets.len());
            fetch(&mut call.keys, &sorted, &gets, |value| {
                call.reply.value_or_nil(value);
                Ok(())
            })?;
        }
    }
    Ok(())
}

fn elements(source: &Object, positions: Range<usize>) -> Outcome<Elements<'_>> {
    Ok(match source.kind() {
        Kind::Set => source.view(Set)?.iter().take(positions.end).skip(positions.start).collect(),
        Kind::SortedSet => source.view(SortedSet)?.range(positions).map(|it| it.0).collect(),
        _ => source.view(List)?.range(positions).collect(),
    })
}

fn in_order<'a>(source: &'a Object, order: Order, is_portable: &mut bool) -> Outcome<Elements<'a>> {
    let elements = elements(source, 0..source.len())?;
    *is_portable =
        *is_portable && (order.as_text || elements.iter().all(|it| is_portable_number(it)));
    let ranking = Ranking::new(&elements, |element| order.rank(element))?;
    Ok(order.directed(ranking.select(order.window(elements.len()), |_| ())))
}

fn sort_off_the_loop(call: &mut Call, args: Args, source: Object, order: Order) -> Outcome {
    let mut reply = call.reply.fork();
    let work = move || {
        reply.bulks(in_order(&source, order, &mut false)?);
        Ok(reply)
    };
    call.offload(args, work, |call, _, sorted| sorted.map(|reply| call.reply.append(reply)))
}

/// A missing weight counts as zero, or as less than any text.
fn sort_by<'a>(
    keys: &mut Keys,
    source: &'a Object,
    pattern: Pattern,
    order: Order,
    is_portable: &mut bool,
) -> Outcome<Elements<'a>> {
    let (elements, mut name, mut texts) = (elements(source, 0..source.len())?, vec![], vec![]);
    let is_replaying = keys.is_replaying();
    let ranking = Ranking::new(&elements, |element| {
        let weight = pattern.look_up(keys, element, &mut name).map(Bulk::bytes);
        if order.as_text {
            // Many elements can lead to the same value, so the copies' sum has no bound.
            check_room(weight.unwrap_or_default().len(), is_replaying)?;
            texts.push(weight.map(<[u8]>::to_vec));
        } else {
            *is_portable = *is_portable && weight.is_none_or(is_portable_number);
        }
        order.rank(weight.unwrap_or_default())
    })?;
    *is_portable = *is_portable && !has_ties(&elements, &texts);
    Ok(order.directed(ranking.select(order.window(elements.len()), |index| texts.get(index))))
}

/// Visits what each pattern gives for each element.
fn fetch(
    keys: &mut Keys,
    elements: &[&[u8]],
    patterns: &[Pattern],
    mut visit: impl FnMut(Option<Bulk>) -> Outcome,
) -> Outcome {
    let mut name = Vec::new();
    elements.iter().try_for_each(|element| {
        patterns.iter().try_for_each(|pattern| visit(pattern.look_up(keys, element, &mut name)))
    })
}

fn list_of(
    keys: &mut Keys,
    key: &[u8],
    sorted: &[&[u8]],
    gets: &[Pattern],
) -> Outcome<Option<Object>> {
    let (mut draft, is_replaying) = (Draft::new(List, key, &keys.limits()), keys.is_replaying());
    let mut list = draft.edit();
    if gets.is_empty() {
        list.extend(End::Back, sorted);
    } else {
        fetch(keys, sorted, gets, |value| {
            let value = value.map(Bulk::bytes).unwrap_or_default();
            check_room(value.len(), is_replaying).map(|()| list.push_back(value))
        })?;
    }
    Ok(draft.finish())
}
