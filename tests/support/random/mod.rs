//! Seeded random commands. A family of commands is a list of templates, one per line of its
//! manual page; [`template`] has their language and [`placeholders`] the values that fill them.
//!
//! Two correct servers must agree on every sequence, so a template uses only expiry times that
//! are far off or already past, and has a [`Rule`] for whatever Redis leaves open.

pub mod placeholders;
pub mod rule;
pub mod template;

pub mod arrays;
pub mod bitmaps;
pub mod geo;
pub mod hashes;
pub mod hyperloglog;
pub mod keys;
pub mod lists;
pub mod sets;
pub mod sorted_sets;
pub mod streams;
pub mod strings;
pub mod ties;

use std::env;
use std::ops::Range;

use super::{Peer, Words, words};
use placeholders::Placeholders;
pub use rule::{CLOCK_SLACK, Rule};
pub use template::{Template, exact, shape, unordered, unordered_pairs, within};

pub struct Family {
    /// The pool that `<key>` draws from: one of [`placeholders::POOLS`], or `any`.
    pub pool: &'static str,
    pub templates: &'static [Template],
}

pub const ALL: &[Family] = &[
    strings::FAMILY,
    bitmaps::FAMILY,
    hyperloglog::FAMILY,
    keys::FAMILY,
    lists::FAMILY,
    hashes::FAMILY,
    sets::FAMILY,
    sorted_sets::FAMILY,
    geo::FAMILY,
    streams::FAMILY,
    arrays::FAMILY,
];

/// Mixed into every sequence, so that keys of other types exist and no key keeps one for good.
const BACKGROUND: Family = Family {
    pool: "any",
    templates: &[
        exact("SET <key:string> <value>"),
        exact("RPUSH <key:list> <member>+"),
        exact("HSET <key:hash> (<member> <value>)+"),
        exact("SADD <key:set> <member>+"),
        exact("ZADD <key:zset> (<score> <member>)+"),
        exact("PEXPIREAT <key> <unix-milliseconds>"),
        exact("DEL <key>+"),
    ],
};

const BACKGROUND_SHARE: f64 = 0.1;
const MISTAKE_SHARE: f64 = 0.05;
/// None of these is a number, so a mistake never makes an expiry time that is near.
const JUNK: &[&str] = &["junk", "1x", "1 ", "99999999999999999999x"];

/// One random request, and how to judge its reply.
pub struct Step {
    pub request: Words,
    pub rule: Rule,
    /// What brings two servers back in step after a request with a random effect.
    pub realignment: Vec<Words>,
}

/// The seeds to run: `AMBERKV_ROUNDS` of them, counting from `AMBERKV_SEED`.
pub fn seeds() -> Range<u64> {
    let setting = |name, default| match env::var(name) {
        Ok(text) => text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")),
        Err(_) => default,
    };
    let first = setting("AMBERKV_SEED", 1);
    first..first + setting("AMBERKV_ROUNDS", 2)
}

/// The endless sequence of `seed`, drawn from `families`.
pub fn steps(families: &[Family], seed: u64) -> impl Iterator<Item = Step> {
    steps_from(lottery(families), seed)
}

/// The same, from the templates whose right replies `oracle` gives.
pub fn steps_for(oracle: Peer, families: &[Family], seed: u64) -> impl Iterator<Item = Step> {
    let mut tickets = lottery(families);
    tickets.retain(|(_, template)| template.oracle == oracle);
    steps_from(tickets, seed)
}

/// A template with the pool of its keys.
type Ticket = (&'static str, &'static Template);

fn steps_from(foreground: Vec<Ticket>, seed: u64) -> impl Iterator<Item = Step> {
    let background = lottery(&[BACKGROUND]);
    assert!(!foreground.is_empty(), "these families have no templates");
    let mut placeholders = Placeholders::new(seed);
    std::iter::repeat_with(move || {
        let tickets = if placeholders.chance(BACKGROUND_SHARE) { &background } else { &foreground };
        let (pool, template) = placeholders.pick(tickets);
        let mut request = template.expand(pool, &mut placeholders);
        if template.allows_mistakes && placeholders.chance(MISTAKE_SHARE) {
            make_mistake(&mut request.0, &mut placeholders);
        }
        let realignment = (template.realignment.iter())
            .filter_map(|command| Some(words![command, request.0.get(1)?]))
            .collect();
        Step { request, rule: template.rule, realignment }
    })
}

/// A ticket for each template, as many times as its weight.
fn lottery(families: &[Family]) -> Vec<Ticket> {
    let mut tickets = Vec::new();
    for family in families {
        for template in family.templates {
            tickets.extend(std::iter::repeat_n((family.pool, template), template.weight));
        }
    }
    tickets
}

/// Drops, adds or spoils an argument. The command's name and first argument are not spoilt.
fn make_mistake(words: &mut Vec<Vec<u8>>, placeholders: &mut Placeholders) {
    let junk = placeholders.pick(JUNK).into();
    match placeholders.random.u8(..3) {
        0 if words.len() > 1 => drop(words.pop()),
        1 if words.len() > 2 => {
            let index = placeholders.random.usize(2..words.len());
            words[index] = junk;
        }
        _ => words.push(junk),
    }
}

/// Defines a test for each family and one for all together, which call `$check(&[Family])`.
#[macro_export]
macro_rules! test_each_family {
    ($check:expr) => {
        $crate::test_each_family!(
            $check; strings bitmaps hyperloglog keys lists hashes sets sorted_sets geo streams arrays
        );

        #[test]
        fn all_families() {
            $check($crate::support::random::ALL);
        }
    };
    ($check:expr; $($family:ident)*) => {
        $(#[test]
        fn $family() {
            $check(&[$crate::support::random::$family::FAMILY]);
        })*
    };
}
