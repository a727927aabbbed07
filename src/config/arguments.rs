//! The server's command line, in every form that `redis-server` takes: `[file] [options] [-]`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::index::find;
use super::text::{UNBALANCED, split_words};

/// The words of one option, as a line of a file would have them.
type Words = Vec<Vec<u8>>;

#[derive(Default)]
pub struct Arguments<'a> {
    pub file: Option<&'a Path>,
    /// Whether a `-` asks for standard input to be read, after the file.
    pub reads_input: bool,
    pub options: Vec<Words>,
}

impl<'a> Arguments<'a> {
    /// An error has the number of the option, from one.
    pub fn parse(mut words: &'a [OsString]) -> Result<Self, (usize, &'static str)> {
        let mut parsed = Self::default();
        if let [file, rest @ ..] = words
            && file != "-"
            && !file.as_bytes().starts_with(b"--")
        {
            // A script may pass a variable that is empty.
            parsed.file = (!file.is_empty()).then(|| Path::new(file));
            words = rest;
        }
        for (index, word) in words.iter().enumerate() {
            let number = parsed.options.len() + 1;
            let is_last = index + 1 == words.len();
            parsed.take(word.as_bytes(), is_last).map_err(|reason| (number, reason))?;
        }
        for option in parsed.options.iter_mut().filter(|option| is_bare_save(option)) {
            option.push(Vec::new());
        }
        Ok(parsed)
    }

    fn take(&mut self, word: &[u8], is_last: bool) -> Result<(), &'static str> {
        let is_dash = word == b"-";
        match (self.options.last_mut(), word.strip_prefix(b"--")) {
            // The first value may itself be a dash, or start with two, as a password might.
            (Some(option), _) if option.len() == 1 && !is_bare_save(option) => {
                option.push(word.into());
            }
            (_, Some(line)) => self.options.push(split_words(line).ok_or(UNBALANCED)?),
            (Some(_), None) if is_dash && is_last => self.reads_input = true,
            (Some(option), None) => option.push(word.into()),
            (None, None) if is_dash => self.reads_input = true,
            // The first option may do without its dashes.
            (None, None) if find(word).is_some() => self.options.push(vec![word.into()]),
            (None, None) => return Err("expected an option, such as --port 7000"),
        }
        Ok(())
    }
}

/// `--save` with no value turns snapshots off.
fn is_bare_save(option: &Words) -> bool {
    matches!(&option[..], [name] if name.eq_ignore_ascii_case(b"save"))
}
