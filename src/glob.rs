//! Redis's glob patterns: `?`, `*`, `[ae]`, `[^e]`, `[a-z]` and `\`.
//!
//! Every byte string is a valid pattern. A match takes time bounded by the pattern's length times
//! the text's, and neither recurses nor allocates.

use memchr::memmem::Finder;

/// A pattern, compiled once to be matched against many texts.
#[derive(Clone, Debug)]
pub struct Glob(Shape);

#[derive(Clone, Debug)]
enum Shape {
    Everything,
    Literal(Box<[u8]>),
    /// `prefix*suffix`, where one of the two may be empty.
    Ends {
        prefix: Box<[u8]>,
        suffix: Box<[u8]>,
    },
    /// `*infix*`.
    Infix(Box<Finder<'static>>),
    General(Box<[Token]>),
}

#[derive(Clone, Debug)]
enum Token {
    Star,
    Any,
    Byte(u8),
    /// A letter in either case.
    Letter(u8),
    Class(Box<ByteSet>),
}

impl Glob {
    pub fn new(pattern: &[u8]) -> Self {
        Self::compile(pattern, false)
    }

    /// A pattern that takes upper and lower case ASCII letters to be the same.
    pub fn ignoring_case(pattern: &[u8]) -> Self {
        Self::compile(pattern, true)
    }

    fn compile(pattern: &[u8], fold_case: bool) -> Self {
        if pattern == b"*" {
            return Self(Shape::Everything);
        }
        let tokens = tokenize(pattern, fold_case);
        Self(common_shape(&tokens).unwrap_or_else(|| Shape::General(tokens.into())))
    }

    #[inline]
    pub fn matches(&self, text: &[u8]) -> bool {
        match &self.0 {
            Shape::Everything => true,
            Shape::Literal(literal) => text == &**literal,
            Shape::Ends { prefix, suffix } => {
                text.strip_prefix(&**prefix).is_some_and(|rest| rest.ends_with(suffix))
            }
            Shape::Infix(infix) => infix.find(text).is_some(),
            // In Redis a lone `*` finds the empty key, and `**` does not.
            Shape::General(tokens) => !text.is_empty() && match_tokens(tokens, text),
        }
    }
}

fn tokenize(mut pattern: &[u8], fold_case: bool) -> Vec<Token> {
    let mut tokens = Vec::new();
    loop {
        let (token, rest) = match pattern {
            [] => return tokens,
            [b'*', b'*', ..] => {
                pattern = &pattern[1..];
                continue;
            }
            [b'*', rest @ ..] => (Token::Star, rest),
            [b'?', rest @ ..] => (Token::Any, rest),
            [b'[', rest @ ..] => {
                let (class, rest) = parse_class(rest, fold_case);
                (Token::Class(Box::new(class)), rest)
            }
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                let folds = fold_case && byte.is_ascii_alphabetic();
                (if folds { Token::Letter(*byte) } else { Token::Byte(*byte) }, rest)
            }
        };
        tokens.push(token);
        pattern = rest;
    }
}

/// Reads what follows a `[`. A class that is never closed runs to the end of the pattern.
fn parse_class(pattern: &[u8], fold_case: bool) -> (ByteSet, &[u8]) {
    let negated = pattern.first() == Some(&b'^');
    let mut pattern = &pattern[usize::from(negated)..];
    let mut class = ByteSet::default();
    let rest = loop {
        pattern = match pattern {
            [] => break pattern,
            [b']', rest @ ..] => break rest,
            // An escaped member keeps its case even where case is ignored, as in Redis.
            [b'\\', byte, rest @ ..] => {
                class.insert(*byte);
                rest
            }
            [from, b'-', to, rest @ ..] => {
                class.insert_range(*from, *to, fold_case);
                rest
            }
            [byte, rest @ ..] => {
                class.insert_range(*byte, *byte, fold_case);
                rest
            }
        };
    };
    (if negated { ByteSet(class.0.map(|word| !word)) } else { class }, rest)
}

/// The shapes that need no more than a comparison or a substring search.
fn common_shape(tokens: &[Token]) -> Option<Shape> {
    let literal = |tokens: &[Token]| -> Option<Box<[u8]>> {
        let byte = |token: &Token| if let Token::Byte(byte) = token { Some(*byte) } else { None };
        tokens.iter().map(byte).collect()
    };
    let pieces: Vec<_> = tokens.splitn(4, |token| matches!(token, Token::Star)).collect();
    match pieces[..] {
        [whole] => Some(Shape::Literal(literal(whole)?)),
        [[], []] => None,
        [prefix, suffix] => {
            Some(Shape::Ends { prefix: literal(prefix)?, suffix: literal(suffix)? })
        }
        [[], infix, []] => Some(Shape::Infix(Box::new(Finder::new(&literal(infix)?).into_owned()))),
        _ => None,
    }
}

/// Each piece between stars has a fixed length, so its leftmost match leaves the most text for the
/// pieces after it. No choice is ever undone, which is what bounds the time.
fn match_tokens(tokens: &[Token], text: &[u8]) -> bool {
    let mut pieces = tokens.split(|token| matches!(token, Token::Star));
    let first = pieces.next().unwrap_or_default();
    let Some((head, text)) = text.split_at_checked(first.len()) else { return false };
    if !fits(first, head) {
        return false;
    }
    let Some(last) = pieces.next_back() else { return text.is_empty() };
    let Some(middle_len) = text.len().checked_sub(last.len()) else { return false };
    let (middle, tail) = text.split_at(middle_len);
    fits(last, tail) && pieces.try_fold(middle, text_after).is_some()
}

/// What follows the leftmost match of `piece`.
fn text_after<'a>(mut text: &'a [u8], piece: &[Token]) -> Option<&'a [u8]> {
    loop {
        if let Some(Token::Byte(first)) = piece.first() {
            text = &text[memchr::memchr(*first, text)?..];
        }
        let (window, rest) = text.split_at_checked(piece.len())?;
        if fits(piece, window) {
            return Some(rest);
        }
        text = text.get(1..)?;
    }
}

fn fits(piece: &[Token], window: &[u8]) -> bool {
    piece.iter().zip(window).all(|(token, byte)| match token {
        Token::Star | Token::Any => true,
        Token::Byte(wanted) => wanted == byte,
        Token::Letter(wanted) => wanted.eq_ignore_ascii_case(byte),
        Token::Class(class) => class.contains(*byte),
    })
}

#[derive(Clone, Debug, Default)]
struct ByteSet([u64; 4]);

impl ByteSet {
    fn insert(&mut self, byte: u8) {
        self.0[usize::from(byte / 64)] |= 1 << (byte % 64);
    }

    /// The ends come in either order, and compare as signed bytes, as they do in Redis on x86.
    fn insert_range(&mut self, from: u8, to: u8, fold_case: bool) {
        let fold = |byte: u8| if fold_case { byte.to_ascii_lowercase() } else { byte };
        let (low, high) = if (from as i8) <= (to as i8) { (from, to) } else { (to, from) };
        for byte in (fold(low) as i8..=fold(high) as i8).map(|signed| signed as u8) {
            if fold(byte) == byte {
                self.insert(byte);
                if fold_case {
                    self.insert(byte.to_ascii_uppercase());
                }
            }
        }
    }

    fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] >> (byte % 64) & 1 == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matching(pattern: &[u8], keys: &str) -> String {
        let glob = Glob::new(pattern);
        keys.split(' ').filter(|key| glob.matches(key.as_bytes())).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn ranges_run_either_way_and_only_a_caret_negates() {
        assert_eq!(matching(b"[c-a]", "a b c d !"), "a b c");
        assert_eq!(matching(b"[!a]", "a b c d !"), "a !");
        assert_eq!(matching(b"h[^e]llo", "hello hallo hllo"), "hallo");
    }

    #[test]
    fn malformed_patterns_mean_what_they_do_in_redis() {
        let keys = r"a b c - ] ^ \ [";
        for (pattern, found) in [
            (&b"["[..], ""),
            (b"[^", keys),
            (b"[a", "a"),
            (b"[a-", "a -"),
            (b"[a-]", "a ] ^"),
            (b"[]", ""),
            (b"[^]", keys),
            (b"[]a]", ""),
            (br"\", r"\"),
            (br"[\", r"\"),
            (br"[\a-c]", "a c -"),
            (b"[a-\xff]", r"a - ] ^ \ ["),
        ] {
            assert_eq!(matching(pattern, keys), found, "{}", pattern.escape_ascii());
        }
    }

    #[test]
    fn only_a_lone_star_or_no_pattern_finds_the_empty_key() {
        let finds = |pattern: &str| Glob::new(pattern.as_bytes()).matches(b"");
        assert_eq!(["*", "", "**", "?", "a*"].map(finds), [true, true, false, false, false]);
    }

    #[test]
    fn many_stars_neither_backtrack_nor_recurse() {
        for stars in [30, 100_000] {
            let key = "a".repeat(2 * stars);
            for (ending, found) in [("b", false), ("b*", false), ("a", true)] {
                let pattern = "a*".repeat(stars) + ending;
                assert_eq!(Glob::new(pattern.as_bytes()).matches(key.as_bytes()), found);
            }
        }
    }

    /// A piece of a pattern, with the bytes of `ALPHABET` that it stands for. `None` is a star.
    type Piece = (&'static str, Option<&'static str>);

    const ALPHABET: &[u8] = b"abA*";
    const PIECES: [Piece; 12] = [
        ("*", None),
        ("*", None),
        ("*", None),
        ("a", Some("a")),
        ("a", Some("a")),
        ("b", Some("b")),
        ("A", Some("A")),
        ("\\*", Some("*")),
        ("?", Some("abA*")),
        ("[A*]", Some("A*")),
        ("[^b]", Some("aA*")),
        ("[c-a]", Some("ab")),
    ];

    fn plain_match(pieces: &[Piece], text: &[u8], same: fn(&u8, &u8) -> bool) -> bool {
        match pieces {
            [] => text.is_empty(),
            [(_, None), rest @ ..] => (0..=text.len()).any(|n| plain_match(rest, &text[n..], same)),
            [(_, Some(members)), rest @ ..] => text.split_first().is_some_and(|(byte, text)| {
                members.bytes().any(|member| same(&member, byte)) && plain_match(rest, text, same)
            }),
        }
    }

    #[test]
    fn every_shape_agrees_with_a_plain_matcher() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let pieces: Vec<_> = (0..rng.usize(..7)).filter_map(|_| rng.choice(PIECES)).collect();
            let pattern: String = pieces.iter().map(|piece| piece.0).collect();
            let exact = Glob::new(pattern.as_bytes());
            let folded = Glob::ignoring_case(pattern.as_bytes());
            for len in 1..8 {
                let text: Vec<u8> =
                    (0..len).filter_map(|_| rng.choice(ALPHABET)).copied().collect();
                let expected = [u8::eq, u8::eq_ignore_ascii_case]
                    .map(|same| plain_match(&pieces, &text, same));
                let found = [exact.matches(&text), folded.matches(&text)];
                assert_eq!(found, expected, "{pattern} on {}", text.escape_ascii());
            }
        }
    }
}
