//! The language of random commands, such as `ZADD <key> [NX|XX] [CH] (<score> <member>)+`.
//!
//! | Form | Gives |
//! | --- | --- |
//! | `<name>` | A placeholder. It joins the text next to it: `m<0..99>` |
//! | `(A\|B C)` | One of the alternatives |
//! | `[A\|B C]` | The same, or as often nothing |
//! | `(A & [B] & C D)` | All of the parts, in any order |
//! | `X+` | `X` one to four times |
//! | `X{200}` | `X` that many times |
//! | `<n>`, `X{n}` | A count from one to three, and `X` that many times |
//! | `'(1'` | Text as it stands |
//!
//! Plain text in capitals is a keyword, and now and then comes in another case.

use super::Rule;
use super::placeholders::Placeholders;
use crate::support::{Peer, Words};

const USUAL_WEIGHT: usize = 8;
const OTHER_CASE_SHARE: f64 = 0.2;

pub struct Template {
    text: &'static str,
    pub(super) rule: Rule,
    pub(super) weight: usize,
    pub(super) allows_mistakes: bool,
    pub(super) oracle: Peer,
    pub(super) realignment: &'static [&'static str],
}

pub const fn exact(text: &'static str) -> Template {
    Template::new(text, Rule::Exact)
}

pub const fn unordered(text: &'static str) -> Template {
    Template::new(text, Rule::Unordered)
}

pub const fn unordered_pairs(text: &'static str) -> Template {
    Template::new(text, Rule::UnorderedPairs)
}

pub const fn shape(text: &'static str) -> Template {
    Template::new(text, Rule::Shape)
}

pub const fn within(tolerance: f64, text: &'static str) -> Template {
    Template::new(text, Rule::Within(tolerance))
}

impl Template {
    const fn new(text: &'static str, rule: Rule) -> Self {
        let (weight, oracle) = (USUAL_WEIGHT, Peer::Redis88);
        Self { text, rule, weight, oracle, allows_mistakes: true, realignment: &[] }
    }

    /// For what only Valkey has, which then gives the right replies.
    pub const fn of_valkey(self) -> Self {
        Self { oracle: Peer::Valkey91, ..self }
    }

    /// For commands that build up the values which the others work on.
    pub const fn often(self) -> Self {
        Self { weight: USUAL_WEIGHT * 4, ..self }
    }

    /// For bulk fills, and commands that wipe out much.
    pub const fn rarely(self) -> Self {
        Self { weight: 1, ..self }
    }

    /// For a command that a dropped or spoilt argument would make unpredictable.
    pub const fn without_mistakes(self) -> Self {
        Self { allows_mistakes: false, ..self }
    }

    /// For a command with a random effect on its first argument: commands to run on that key
    /// afterwards, which leave two servers equal again.
    pub const fn realigned_by(self, commands: &'static [&'static str]) -> Self {
        Self { realignment: commands, ..self }
    }

    pub(super) fn expand(&self, pool: &str, placeholders: &mut Placeholders) -> Words {
        let mut rest = self.text;
        let nodes = sequence(&mut rest).filter(|_| rest.is_empty());
        let nodes = nodes.unwrap_or_else(|| panic!("bad template at {rest:?}: {}", self.text));
        let count = placeholders.random.usize(1..=3);
        let mut expansion = Expansion { pool, placeholders, count, words: Vec::new() };
        nodes.iter().for_each(|node| expansion.add(node));
        Words(expansion.words)
    }
}

enum Node {
    Word(Vec<Piece>),
    Choice(Vec<Vec<Node>>),
    AnyOrder(Vec<Vec<Node>>),
    Optional(Box<Node>),
    Repeat(Box<Node>, Times),
}

enum Piece {
    Text(&'static str),
    Keyword(&'static str),
    Placeholder(&'static str),
}

enum Times {
    Few,
    Counted,
    Exactly(usize),
}

fn skip(text: &mut &'static str, mark: char) -> bool {
    text.strip_prefix(mark).map(|rest| *text = rest).is_some()
}

fn take_until(text: &mut &'static str, end: char) -> Option<&'static str> {
    let (taken, rest) = text.split_once(end)?;
    *text = rest;
    Some(taken)
}

fn sequence(text: &mut &'static str) -> Option<Vec<Node>> {
    let mut nodes = Vec::new();
    loop {
        *text = text.trim_start();
        if text.is_empty() || text.starts_with([')', ']', '|', '&']) {
            return Some(nodes);
        }
        let node = if skip(text, '(') {
            choice(text, ')')?
        } else if skip(text, '[') {
            Node::Optional(choice(text, ']')?.into())
        } else {
            word(text)?
        };
        nodes.push(if skip(text, '+') {
            Node::Repeat(node.into(), Times::Few)
        } else if skip(text, '{') {
            let times = match take_until(text, '}')? {
                "n" => Times::Counted,
                number => Times::Exactly(number.parse().ok()?),
            };
            Node::Repeat(node.into(), times)
        } else {
            node
        });
    }
}

fn choice(text: &mut &'static str, end: char) -> Option<Node> {
    let mut alternatives = vec![sequence(text)?];
    let separator = if text.starts_with('&') { '&' } else { '|' };
    while skip(text, separator) {
        alternatives.push(sequence(text)?);
    }
    let node = if separator == '&' { Node::AnyOrder } else { Node::Choice };
    skip(text, end).then(|| node(alternatives))
}

fn word(text: &mut &'static str) -> Option<Node> {
    let mut pieces = Vec::new();
    loop {
        pieces.push(if skip(text, '<') {
            Piece::Placeholder(take_until(text, '>')?)
        } else if skip(text, '\'') {
            Piece::Text(take_until(text, '\'')?)
        } else {
            let end = text.find(|c: char| c.is_whitespace() || "()[]|<{+'".contains(c));
            let (plain, rest) = text.split_at(end.unwrap_or(text.len()));
            if plain.is_empty() {
                return (!pieces.is_empty()).then_some(Node::Word(pieces));
            }
            *text = rest;
            let is_keyword = plain.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'-');
            if is_keyword { Piece::Keyword(plain) } else { Piece::Text(plain) }
        });
    }
}

struct Expansion<'a> {
    pool: &'a str,
    placeholders: &'a mut Placeholders,
    /// What `<n>` and `{n}` stand for.
    count: usize,
    words: Vec<Vec<u8>>,
}

impl Expansion<'_> {
    fn add(&mut self, node: &Node) {
        match node {
            Node::Word(pieces) => {
                let word = pieces.iter().flat_map(|piece| self.spell(piece)).collect();
                self.words.push(word);
            }
            Node::Choice(alternatives) => {
                let index = self.placeholders.random.usize(..alternatives.len());
                alternatives[index].iter().for_each(|node| self.add(node));
            }
            Node::AnyOrder(parts) => {
                let mut parts = Vec::from_iter(parts);
                self.placeholders.random.shuffle(&mut parts);
                parts.into_iter().flatten().for_each(|node| self.add(node));
            }
            Node::Optional(node) => {
                if self.placeholders.random.bool() {
                    self.add(node);
                }
            }
            Node::Repeat(node, times) => {
                let times = match times {
                    Times::Few => self.placeholders.random.usize(1..=4),
                    Times::Counted => self.count,
                    Times::Exactly(times) => *times,
                };
                (0..times).for_each(|_| self.add(node));
            }
        }
    }

    fn spell(&mut self, piece: &Piece) -> Vec<u8> {
        match *piece {
            Piece::Keyword(text) if self.placeholders.chance(OTHER_CASE_SHARE) => {
                let random = &mut self.placeholders.random;
                let recase =
                    |byte: u8| if random.bool() { byte.to_ascii_lowercase() } else { byte };
                text.bytes().map(recase).collect()
            }
            Piece::Text(text) | Piece::Keyword(text) => text.into(),
            Piece::Placeholder("n") => self.count.to_string().into(),
            Piece::Placeholder("key") => self.placeholders.key(self.pool),
            Piece::Placeholder(name) => self.placeholders.draw(name),
        }
    }
}
