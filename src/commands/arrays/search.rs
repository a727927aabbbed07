//! `ARGREP`: the elements of a range that pass some tests.

use memchr::memmem::Finder;
use regex::bytes::Regex;

use super::expression;
use super::indexes::{Span, parse_index, read_limit, reply_element, reply_index};
use crate::commands::prelude::*;
use crate::glob::Glob;

const MAX_PREDICATES: usize = 250;
const MAX_EXPRESSION_LEN: usize = 2048;
/// The memory that one request's regular expressions may take between them, once compiled.
const MAX_COMPILED_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Test {
    Exact,
    Contains,
    Glob,
    Expression,
}

enum Predicate {
    Exact(Vec<u8>),
    Contains(Box<Finder<'static>>),
    Glob(Glob),
    Expression(Regex),
}

#[derive(Default)]
struct Search {
    predicates: Vec<Predicate>,
    needs_all: bool,
    ignores_case: bool,
    with_values: bool,
    limit: Option<usize>,
}

impl Search {
    fn read(mut args: Args) -> Outcome<Self> {
        let (mut search, mut tests) = (Self::default(), Vec::new());
        while let Some(word) = args.word() {
            match &*word {
                "EXACT" => tests.push((Test::Exact, args.bytes()?)),
                "MATCH" => tests.push((Test::Contains, args.bytes()?)),
                "GLOB" => tests.push((Test::Glob, args.bytes()?)),
                "RE" => tests.push((Test::Expression, args.bytes()?)),
                "AND" | "OR" => search.needs_all = &*word == "AND",
                "NOCASE" => search.ignores_case = true,
                "WITHVALUES" => search.with_values = true,
                "LIMIT" => search.limit = Some(read_limit(&mut args)?),
                _ => return Err(error::SYNTAX),
            }
            check_limits(&tests)?;
        }
        refuse_if(tests.is_empty(), error::SYNTAX)?;
        let share = MAX_COMPILED_BYTES / tests.len();
        let predicates = tests.iter().map(|&(test, text)| search.compile(test, text, share));
        search.predicates = predicates.collect::<Outcome<_>>()?;
        Ok(search)
    }

    fn compile(&self, test: Test, text: &[u8], room: usize) -> Outcome<Predicate> {
        let folded = || if self.ignores_case { text.to_ascii_lowercase() } else { text.to_vec() };
        Ok(match test {
            Test::Exact => Predicate::Exact(folded()),
            Test::Contains => Predicate::Contains(Finder::new(&folded()).into_owned().into()),
            Test::Glob if self.ignores_case => Predicate::Glob(Glob::ignoring_case(text)),
            Test::Glob => Predicate::Glob(Glob::new(text)),
            Test::Expression => {
                Predicate::Expression(expression::compile(text, self.ignores_case, room)?)
            }
        })
    }

    /// `folded` is room for the value in lower case.
    fn accepts(&self, value: &[u8], folded: &mut Vec<u8>) -> bool {
        if self.ignores_case {
            value.clone_into(folded);
            folded.make_ascii_lowercase();
        }
        let plain = if self.ignores_case { folded } else { value };
        let passes = |predicate: &Predicate| match predicate {
            Predicate::Exact(wanted) => plain == wanted,
            Predicate::Contains(finder) => finder.find(plain).is_some(),
            Predicate::Glob(glob) => glob.matches(value),
            Predicate::Expression(regex) => regex.is_match(value),
        };
        let mut predicates = self.predicates.iter();
        if self.needs_all { predicates.all(passes) } else { predicates.any(passes) }
    }
}

fn check_limits(tests: &[(Test, &[u8])]) -> Outcome {
    match tests.last() {
        _ if tests.len() > MAX_PREDICATES => {
            Err(Error::general(format_args!("too many predicates, maximum is {MAX_PREDICATES}")))
        }
        Some((Test::Expression, text)) if text.len() > MAX_EXPRESSION_LEN => Err(Error::general(
            format_args!("regular expression is too long, maximum is {MAX_EXPRESSION_LEN} bytes"),
        )),
        _ => Ok(()),
    }
}

/// An index, or `None` for the array's last.
fn read_bound(args: &mut Args) -> Outcome<Option<u64>> {
    match args.bytes()? {
        b"-" => Ok(Some(0)),
        b"+" => Ok(None),
        text => parse_index(text).map(Some),
    }
}

pub fn argrep(call: &mut Call, mut args: Args) -> Outcome {
    let (key, from, to) = (args.bytes()?, read_bound(&mut args)?, read_bound(&mut args)?);
    let search = Search::read(args)?;
    let Some(array) = call.keys.hold(Array, key)? else { return call.reply.with_array(0) };
    let last = array.view().length() - 1;
    let span = Span { from: from.unwrap_or(last), to: to.unwrap_or(last) };
    call.reply_from_view(args, span.is_heavy(array.view(), usize::MAX), move |reply| {
        let mut folded = Vec::new();
        let found = span.elements(array.view()).filter(|(_, it)| search.accepts(it, &mut folded));
        reply.counted(Reply::array, |reply| {
            let write = |element: (u64, _)| match search.with_values {
                true => reply_element(reply, element),
                false => reply_index(reply, element.0),
            };
            found.take(search.limit.unwrap_or(usize::MAX)).map(write).count()
        });
    })
}
