//! Reads a row's `syntax`, in the notation of the Redis manual, into a tree of arguments.
//!
//! `[a]` is optional, `<a | b>` is a choice, `a b [a b ...]` repeats, and a word with no lower-case
//! letter stands for itself. The text comes from the table, never from a client.

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Shape {
    /// The token is all there is.
    #[default]
    Nothing,
    Value(&'static str),
    Sequence(Vec<Argument>),
    Choice(Vec<Argument>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Argument {
    /// The word that introduces it.
    pub token: Option<&'static str>,
    pub shape: Shape,
    pub is_optional: bool,
    pub repeats: bool,
    /// Whether each repetition has the token again.
    pub repeats_token: bool,
}

impl Argument {
    fn of(shape: Shape) -> Self {
        Self { shape, ..Self::default() }
    }

    pub fn name(&self) -> String {
        match (&self.shape, self.token) {
            (Shape::Value(name), _) => (*name).into(),
            (Shape::Sequence(parts) | Shape::Choice(parts), None) => {
                parts.iter().map(Self::name).collect::<Vec<_>>().join("-")
            }
            (_, token) => token.unwrap_or_default().to_ascii_lowercase(),
        }
    }

    /// Makes one argument of several. A leading token introduces the rest.
    fn join(mut parts: Vec<Self>) -> Self {
        if parts.len() == 1 {
            return parts.remove(0);
        }
        let Some(&Self { token, shape: Shape::Nothing, is_optional: false, .. }) = parts.first()
        else {
            return Self::of(Shape::Sequence(parts));
        };
        match parts.split_off(1) {
            rest if matches!(rest[..], [Self { token: None, is_optional: false, .. }]) => {
                Self { token, ..Self::join(rest) }
            }
            rest => Self { token, ..Self::of(Shape::Sequence(rest)) },
        }
    }

    fn repeated(self) -> Self {
        Self { repeats: true, repeats_token: self.token.is_some(), ..self }
    }
}

pub fn parse(syntax: &'static str) -> Vec<Argument> {
    Reader(syntax).group().0
}

/// The text that is left.
struct Reader(&'static str);

impl Reader {
    fn word(&mut self) -> Option<&'static str> {
        let text = self.0.trim_start();
        let len = text.find([' ', '[', ']', '<', '>', '|']).map_or(text.len(), |at| at.max(1));
        let (word, rest) = text.split_at(len);
        self.0 = rest;
        (len > 0).then_some(word)
    }

    /// Reads up to a closing bracket or the end, and says whether the group ended in `...`.
    fn group(&mut self) -> (Vec<Argument>, bool) {
        let (mut choices, mut parts, mut repeats) = (Vec::new(), Vec::new(), false);
        while let Some(word) = self.word() {
            match word {
                "]" | ">" => break,
                "..." => repeats = true,
                "|" => choices.push(Argument::join(std::mem::take(&mut parts))),
                "<" => parts.push(Argument::join(self.group().0)),
                "[" => self.optional(&mut parts),
                _ if word.contains(char::is_lowercase) => {
                    parts.push(Argument::of(Shape::Value(word)));
                }
                _ => parts.push(Argument { token: Some(word), ..Argument::default() }),
            }
        }
        if !choices.is_empty() {
            choices.push(Argument::join(parts));
            parts = vec![Argument::of(Shape::Choice(choices))];
        }
        (parts, repeats)
    }

    /// Reads what follows a `[`, which may only say that the parts before it repeat.
    fn optional(&mut self, before: &mut Vec<Argument>) {
        let (parts, repeats) = self.group();
        let is_required = repeats && before.ends_with(&parts);
        if is_required {
            before.truncate(before.len() - parts.len());
        }
        let joined = Argument::join(parts);
        let argument = if repeats { joined.repeated() } else { joined };
        before.push(Argument { is_optional: !is_required, ..argument });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::executor::command_table;

    /// Writes `?` after what is optional, `+` after what repeats, and `*` if its token does too.
    fn outline(arguments: &[Argument], separator: &str) -> String {
        let one = |argument: &Argument| {
            let body = match &argument.shape {
                Shape::Nothing => String::new(),
                Shape::Value(name) => format!("({name})"),
                Shape::Sequence(parts) => format!("({})", outline(parts, " ")),
                Shape::Choice(parts) => format!("({})", outline(parts, "|")),
            };
            let marks = [
                (argument.repeats, "+"),
                (argument.repeats_token, "*"),
                (argument.is_optional, "?"),
            ];
            let marks: String = marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect();
            format!("{}{body}{marks}", argument.token.unwrap_or_default())
        };
        arguments.iter().map(one).collect::<Vec<_>>().join(separator)
    }

    #[test]
    fn the_notation_gives_options_choices_and_repetitions() {
        for (syntax, expected) in [
            ("", ""),
            ("key [NX | EX seconds]", "(key) (NX|EX(seconds))?"),
            ("field value [field value ...]", "((field) (value))+"),
            ("[LIMIT offset count] <LEFT|RIGHT>", "LIMIT((offset) (count))? (LEFT|RIGHT)"),
            ("[KEYS key [key ...]]", "KEYS(key)+?"),
            ("[GET pattern [GET pattern ...]]", "GET(pattern)+*?"),
            ("[arg ...]", "(arg)+?"),
        ] {
            assert_eq!(outline(&parse(syntax), " "), expected);
        }
    }

    #[test]
    fn every_row_has_a_summary_and_closes_its_brackets() {
        for row in command_table(&[]).unwrap().all() {
            let count = |bracket| row.syntax.matches(bracket).count();
            assert_eq!([count('['), count('<')], [count(']'), count('>')], "{}", row.name);
            assert!(row.summary.ends_with('.'), "{}", row.name);
        }
    }
}
