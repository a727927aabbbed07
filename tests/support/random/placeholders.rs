//! What the placeholders of a template stand for: few enough values that commands meet each
//! other's data, and now and then a value at an edge.
//!
//! `<key>` is nearly always from the family's own pool, `<key:set>` from the named one, and
//! `<-5..5>` is an integer in that range, ends included. [`Placeholders::draw`] has the rest.

use fastrand::Rng;

use crate::support::Word;

/// The keys of a pool are `list:0`, `list:1` and so on.
pub const POOLS: &[&str] =
    &["string", "bitmap", "hll", "list", "hash", "set", "zset", "geo", "stream", "array"];

const KEYS_PER_POOL: u32 = 4;
const FOREIGN_KEY_SHARE: f64 = 0.04;
const EDGE_SHARE: f64 = 0.1;
/// The year 2100, in Unix seconds: later than any relative expiry time drawn here.
const FAR_FUTURE: i64 = 4_102_444_800;

const EDGE_INTEGERS: &[&str] = &[
    "127",
    "-129",
    "32768",
    "2147483647",
    "-2147483649",
    "4294967296",
    "9223372036854775807",
    "-9223372036854775807",
    "-9223372036854775808",
    "9223372036854775808",
    "007",
    "+1",
    "-0",
];
const EDGE_FLOATS: &[&str] =
    &["inf", "-inf", "+inf", "nan", "0.1", "1e-7", "3.0e3", ".5", "1e17", "9007199254740993"];
const EDGE_TEXTS: &[&[u8]] = &[b"", b"\xff\x00\r\n", b"two words", b"caf\xc3\xa9", b"1.5", b"A"];
const BAD_DURATIONS: &[&str] = &["0", "-1", "-100000", "9223372036854775807"];
const PATTERNS: &[&str] =
    &["*", "?", "[a-c]", "[^a]*", "m1*", "*:[01]", "s*t:?", "*1", "\\a", "*a*", "nothing"];
const EDGE_INDEXES: &[&str] = &[
    "-1",
    "+1",
    "007",
    "4096",
    "9223372036854775808",
    "18446744073709551613",
    "18446744073709551614",
    "18446744073709551615",
];
/// Regular expressions are made of a few of these.
#[rustfmt::skip]
const EXPRESSION_PARTS: &[&str] = &[
    "a", "x*", "A", "1+", ".", ".?", "\\.", "\\d{2}", "\\W", "\\s", "[a-c]", "[^0-9]{1,3}", "[]-]",
    "[[:alpha:]]", "(a|1)+", "(?i)", "(?:x)", "\\<", "\\x61", "^", "$", "|", "(", "a**",
];

pub struct Placeholders {
    pub(super) random: Rng,
    /// The time part of the latest `<next-id>`.
    stream_time: i64,
}

impl Placeholders {
    pub(super) fn new(seed: u64) -> Self {
        Self { random: Rng::with_seed(seed), stream_time: 0 }
    }

    pub(super) fn chance(&mut self, share: f64) -> bool {
        self.random.f64() < share
    }

    pub(super) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    pub(super) fn key(&mut self, pool: &str) -> Vec<u8> {
        assert!(pool == "any" || POOLS.contains(&pool), "there is no key pool {pool}");
        let is_foreign = pool == "any" || self.chance(FOREIGN_KEY_SHARE);
        let pool = if is_foreign { self.pick(POOLS) } else { pool };
        format!("{pool}:{}", self.random.u32(..KEYS_PER_POOL)).into()
    }

    /// A value for the placeholder `<name>`.
    pub fn draw(&mut self, name: &str) -> Vec<u8> {
        let at_edge = self.chance(EDGE_SHARE);
        match name {
            "integer" | "index" if at_edge => self.pick(EDGE_INTEGERS).into(),
            "integer" => self.draw("-20..100"),
            "index" => self.draw_any(&["-4..4", "-4..4", "0..0", "-1..-1", "-200..200"]),
            // Never huge, since a negative count asks for that many elements.
            "count" => self.draw_any(&["0..3", "1..3", "1..10", "-3..3", "-200..200"]),
            "float" | "score" if at_edge => self.pick(EDGE_FLOATS).into(),
            "float" | "score" => (f64::from(self.random.i32(-8..24)) / 4.0).to_word(),
            "member" if at_edge => self.draw_any(&["edge-text", "edge-text", "integer", "long"]),
            "member" => self.draw_any(&["letter", "letter", "0..5"]),
            "value" => self.draw_any(&["member", "member", "integer", "float"]),
            "letter" => vec![self.random.u8(b'a'..=b'f')],
            "edge-text" => self.pick(EDGE_TEXTS).into(),
            // At and past the longest element of a packed collection.
            "long" => vec![b'x'; self.pick(&[64, 65, 300])],
            "array-index" if at_edge => self.pick(EDGE_INDEXES).into(),
            "array-index" => self.draw_any(&["0..3", "0..12", "0..12", "60..70", "0..300"]),
            "expression" => {
                let parts = (0..self.random.usize(1..5)).map(|_| self.pick(EXPRESSION_PARTS));
                String::from_iter(parts).into()
            }
            "pattern" => self.pick(PATTERNS).into(),
            "score-bound" if at_edge => self.pick(&["-inf", "+inf", "(-inf", "(inf"]).into(),
            "score-bound" => [self.pick(&["", "", "("]).into(), self.draw("score")].concat(),
            "lex-bound" if self.chance(0.3) => self.pick(&["-", "+"]).into(),
            "lex-bound" => [self.pick(&["[", "("]).into(), self.draw("member")].concat(),
            // Spread so widely that GT and LT never compare two times that are near each other.
            "seconds" | "milliseconds" if at_edge => self.pick(BAD_DURATIONS).into(),
            "seconds" => self.draw("1000000..1000000000"),
            "milliseconds" => self.draw("1000000000..1000000000000"),
            "unix-seconds" | "unix-milliseconds" if at_edge => self.draw("-1..2"),
            "unix-seconds" => (FAR_FUTURE + self.random.i64(0..5) * 1000).to_word(),
            "unix-milliseconds" => (FAR_FUTURE * 1000 + self.random.i64(0..5) * 500_250).to_word(),
            // A stream ID later than all before it, and one among the latest of those.
            "next-id" => {
                self.stream_time += 1;
                let sequence = self.pick(&["0", "0", "1", "*"]);
                format!("{}-{sequence}", self.stream_time).into()
            }
            "id" => {
                let time = (self.stream_time - self.random.i64(0..25)).max(0);
                format!("{time}{}", self.pick(&["", "-0", "-0", "-1"])).into()
            }
            _ => match name.strip_prefix("key:") {
                Some(pool) => self.key(pool),
                None => self.in_range(name).unwrap_or_else(|| panic!("no placeholder <{name}>")),
            },
        }
    }

    fn draw_any(&mut self, names: &[&str]) -> Vec<u8> {
        let name = self.pick(names);
        self.draw(name)
    }

    fn in_range(&mut self, range: &str) -> Option<Vec<u8>> {
        let (low, high) = range.split_once("..")?;
        Some(self.random.i64(low.parse::<i64>().ok()?..=high.parse().ok()?).to_word())
    }
}
