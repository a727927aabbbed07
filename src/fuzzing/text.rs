//! Requests and glob patterns.

use crate::glob::Glob;
use crate::resp::{Args, Parsed, Parser, ProtocolError, Request, RequestLimits, Response};

/// The same requests come out however the bytes are cut up, and each encodes to itself.
pub fn resp(data: &[u8]) {
    let Some((&step, stream)) = data.split_first() else { return };
    assert_eq!(requests(stream, usize::from(step) + 1), requests(stream, usize::MAX));
    let mut replies = stream;
    while let Ok(Some(_)) = Response::read(&mut replies) {}
}

fn requests(stream: &[u8], step: usize) -> (Vec<Vec<Vec<u8>>>, Option<ProtocolError>) {
    let (mut parser, mut found, mut start, mut arrived) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        let (input, mut spans) = (&stream[start..arrived], Vec::new());
        let words = |args: Args| Vec::from_iter(args.map(<[u8]>::to_vec));
        let (len, request) = match parser.parse(input, RequestLimits::new(1 << 20), &mut spans) {
            Ok(Some(Parsed::Array { len })) => {
                let request = words(Args::new(&input[..len], &spans));
                let encoded = Request::new(&request);
                assert!(request.is_empty() || encoded.args().encoded() == &input[..len]);
                (len, request)
            }
            Ok(Some(Parsed::Loose { len, request })) => (len, words(request.args())),
            Ok(None) if arrived < stream.len() => {
                arrived = arrived.saturating_add(step).min(stream.len());
                continue;
            }
            ended => return (found, ended.err()),
        };
        found.push(request);
        start += len;
    }
}

/// The compiled matcher agrees with one that tracks every position that the text could be at.
pub fn glob(data: &[u8]) {
    let Some((&len, rest)) = data.split_first() else { return };
    let (pattern, text) = rest.split_at(rest.len().min(len.into()));
    let expected =
        if text.is_empty() { matches!(pattern, b"" | b"*") } else { plain_match(pattern, text) };
    assert_eq!(Glob::new(pattern).matches(text), expected);
}

fn plain_match(pattern: &[u8], text: &[u8]) -> bool {
    let (mut reached, mut at) = (vec![0], 0);
    while at < pattern.len() && !reached.is_empty() {
        if pattern[at] == b'*' {
            reached = (reached[0]..=text.len()).collect();
            at += 1;
            continue;
        }
        reached.retain(|&position| {
            text.get(position).is_some_and(|&byte| accepts(&pattern[at..], byte).0)
        });
        reached.iter_mut().for_each(|position| *position += 1);
        at += accepts(&pattern[at..], 0).1;
    }
    reached.contains(&text.len())
}

/// Whether the pattern's first element accepts `byte`, and how long that element is.
fn accepts(pattern: &[u8], byte: u8) -> (bool, usize) {
    match pattern[0] {
        b'?' => return (true, 1),
        b'\\' if pattern.len() > 1 => return (pattern[1] == byte, 2),
        b'[' => {}
        literal => return (literal == byte, 1),
    }
    let is_negated = pattern.get(1) == Some(&b'^');
    let (mut at, mut is_member) = (1 + usize::from(is_negated), false);
    while at < pattern.len() && pattern[at] != b']' {
        let (ends, len) = if pattern[at] == b'\\' && at + 1 < pattern.len() {
            ([pattern[at + 1]; 2], 2)
        } else if at + 2 < pattern.len() && pattern[at + 1] == b'-' {
            ([pattern[at], pattern[at + 2]], 3)
        } else {
            ([pattern[at]; 2], 1)
        };
        // Redis orders the bytes of a range as signed.
        let [from, to] = ends.map(|end| end as i8);
        is_member |= (from.min(to)..=from.max(to)).contains(&(byte as i8));
        at += len;
    }
    (is_member != is_negated, pattern.len().min(at + 1))
}
