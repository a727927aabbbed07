//! What the commands on hashes, sets and sorted sets share: a whole value, or a random part of it.

use foldhash::HashSet;

use super::prelude::*;

/// A reply made from more elements than this is written off the loop.
pub const HEAVY_ELEMENTS: usize = 32 * 1024;
/// A sample with repeats is as large as the client says, so it is refused past either of these.
const MAX_REPEATED_ELEMENTS: usize = 16 * 1024 * 1024;
const MAX_REPEATED_BYTES: usize = 512 * 1024 * 1024;
/// Up to this size, walking a collection is cheaper than drawing from it again and again.
const SHORT_WALK: usize = 512;

const SAMPLE_TOO_LARGE: Error =
    Error::fixed("ERR value is out of range, the reply would be too large");

/// Has `write` reply from the value of the first argument, which is empty if the key is missing.
pub fn reply_whole<S: ValueType + Send + 'static>(
    call: &mut Call,
    mut args: Args,
    shape: S,
    write: impl FnOnce(&mut Reply, S::View<'_>) + Send + 'static,
) -> Outcome
where
    for<'a> S::View<'a>: Default,
{
    match call.keys.object(args.bytes()?) {
        None => write(call.reply, Default::default()),
        Some(object) if object.len() <= HEAVY_ELEMENTS => write(call.reply, object.view(shape)?),
        Some(object) => {
            let held = Held::new(shape, object)?;
            return call.reply_from_view(args, true, move |reply| write(reply, held.view()));
        }
    }
    Ok(())
}

/// The count of a sample: of distinct elements, or if negative, of ones that may repeat.
pub fn read_count(args: &mut Args) -> Outcome<i64> {
    args.integer_between(-i64::MAX..=i64::MAX)
}

/// A collection to take a sample of.
pub trait Population<'a> {
    type Element: Copy;

    fn all(&self) -> impl ExactSizeIterator<Item = Self::Element>;
    fn draw(&self, random: &mut Rng) -> Option<Self::Element>;
    fn name(element: Self::Element) -> &'a [u8];
    /// Writes what goes with the name, if anything does.
    fn write_value(_: &mut Reply, _: Self::Element) {}
}

/// `HRANDFIELD` and `ZRANDMEMBER`, which give a value with each name if they are given `flag`.
pub fn random_pairs<S: ValueType>(call: &mut Call, mut args: Args, shape: S, flag: &str) -> Outcome
where
    for<'a> S::View<'a>: Population<'a> + Default,
{
    let (key, random) = (args.bytes()?, &mut call.keys.random());
    let count = (!args.is_empty()).then(|| read_count(&mut args)).transpose()?;
    let with_values = args.flag(flag);
    args.end()?;
    if with_values && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
        return Err(error::OUT_OF_RANGE);
    }
    let population = call.keys.read(shape, key)?.unwrap_or_default();
    let Some(count) = count else {
        return call.reply.with_bulk_or_nil(population.draw(random).map(S::View::name));
    };
    let width = if with_values && !call.reply.is_resp3() { 2 } else { 1 };
    reply_sample(call.reply, &population, count, random, width, |reply, element| {
        if with_values && reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(S::View::name(element));
        if with_values {
            S::View::write_value(reply, element);
        }
    })
}

/// Replies with an array of random elements, for each of which `write` makes `width` items.
pub fn reply_sample<'a, P: Population<'a>>(
    reply: &mut Reply,
    population: &P,
    count: i64,
    random: &mut Rng,
    width: usize,
    write: impl Fn(&mut Reply, P::Element),
) -> Outcome {
    let (len, wanted) = (population.all().len(), count.unsigned_abs() as usize);
    if count >= 0 || len == 0 {
        reply.array(wanted.min(len) * width);
        visit_distinct(population, wanted.min(len), random, |element| write(reply, element));
        return Ok(());
    }
    refuse_if(wanted > MAX_REPEATED_ELEMENTS, SAMPLE_TOO_LARGE)?;
    let is_listed = len <= wanted.max(SHORT_WALK);
    let listed: Vec<_> = if is_listed { population.all().collect() } else { Vec::new() };
    let limit = reply.chain.len() + MAX_REPEATED_BYTES;
    reply.array(wanted * width);
    for _ in 0..wanted {
        refuse_if(reply.chain.len() > limit, SAMPLE_TOO_LARGE)?;
        if reply.chain.has_overflowed() {
            break;
        }
        let drawn = random.choice(&listed).copied().or_else(|| population.draw(random));
        write(reply, drawn.expect("the collection is not empty"));
    }
    Ok(())
}

/// Visits `wanted` different elements, which the population must have.
fn visit_distinct<'a, P: Population<'a>>(
    population: &P,
    mut wanted: usize,
    random: &mut Rng,
    mut visit: impl FnMut(P::Element),
) {
    let mut left = population.all().len();
    if left <= SHORT_WALK.max(wanted * 3) {
        // Taking each with the chance `wanted / left` makes every subset as likely as any other.
        return population.all().for_each(|element| {
            if random.usize(..left) < wanted {
                visit(element);
                wanted -= 1;
            }
            left -= 1;
        });
    }
    let mut seen = HashSet::default();
    let draws = std::iter::from_fn(|| population.draw(random));
    draws.filter(|&element| seen.insert(P::name(element))).take(wanted).for_each(visit);
}
