//! Reads the config file with the files that it includes, then standard input, then the options.
//! A later line overrides an earlier one, and the first fault stops the load and says where it is.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use super::arguments::Arguments;
use super::directive::Role;
use super::index::{DIRECTIVES, Directive, find, is_lenient};
use super::syntax::{Refusal, WRONG_ARITY, utf8};
use super::text::{UNBALANCED, line_words, read_text_from};
use super::{Config, read_text};
use crate::glob::Glob;

/// How deep `include` may nest.
const MAX_INCLUDE_DEPTH: usize = 32;
/// A longer word is no misspelling of a directive.
const MAX_NAME_LEN: usize = 64;

const NO_SENTINEL: &str = "this server does not run as a Sentinel";

pub struct Loaded {
    pub config: Config,
    /// The directives that were given and have no effect, each once.
    pub inert: Vec<String>,
    /// The lines that were passed over, each with its place and its fault.
    pub warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read the config file {path:?}: {cause}")]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{place}: {reason}")]
    Invalid { place: Place, reason: String },
    #[error("{0}")]
    Conflict(String),
}

/// Where a directive was given. Both numbers count from one.
#[derive(Clone, Debug, derive_more::Display)]
pub enum Place {
    #[display("{}, line {_1}", _0.to_string_lossy().replace(char::is_control, " "))]
    Line(PathBuf, usize),
    #[display("command line, option {_0}")]
    CommandLine(usize),
}

impl Place {
    fn fault(&self, reason: impl Into<String>) -> ConfigError {
        ConfigError::Invalid { place: self.clone(), reason: reason.into() }
    }
}

/// `arguments` are those of `redis-server`, without the program's name.
pub fn load(arguments: &[OsString]) -> Result<Loaded, ConfigError> {
    let Arguments { file, reads_input, options } = Arguments::parse(arguments)
        .map_err(|(number, reason)| Place::CommandLine(number).fault(reason))?;
    // A Sentinel's file has other faults, which would hide this one.
    if let Some(index) =
        options.iter().position(|words| words.first().is_some_and(|it| it == b"sentinel"))
    {
        return Err(Place::CommandLine(index + 1).fault(NO_SENTINEL));
    }
    let mut loader = Loader::default();
    if let Some(path) = file {
        let unreadable = |cause| ConfigError::Unreadable { path: path.into(), cause };
        let text = read_text(path).map_err(unreadable)?;
        loader.config.file = Some(std::path::absolute(path).map_err(unreadable)?);
        loader.apply_text(path, &text)?;
    }
    if reads_input {
        let unreadable = |cause| ConfigError::Unreadable { path: "-".into(), cause };
        let text = read_text_from(io::stdin()).map_err(unreadable)?;
        loader.apply_text(Path::new("standard input"), &text)?;
    }
    for (index, words) in options.iter().enumerate() {
        loader.apply(words, &Place::CommandLine(index + 1))?;
    }
    if loader.config.cluster_enabled && loader.config.replicaof.is_some() {
        return Err(ConfigError::Conflict(
            "replicaof directive not allowed in cluster mode".into(),
        ));
    }
    loader.config.conflict().map_or(Ok(()), |conflict| Err(ConfigError::Conflict(conflict)))?;
    Ok(Loaded { config: loader.config, inert: loader.inert, warnings: loader.warnings })
}

#[derive(Default)]
struct Loader {
    config: Config,
    inert: Vec<String>,
    warnings: Vec<String>,
    /// The included files that are being read, outermost first.
    including: Vec<PathBuf>,
    has_save_line: bool,
    /// For each of `config.users`, whether an included file declared it.
    user_is_included: Vec<bool>,
}

impl Loader {
    fn apply_text(&mut self, path: &Path, text: &[u8]) -> Result<(), ConfigError> {
        for (index, line) in text.split(|&byte| byte == b'\n').enumerate() {
            let place = Place::Line(path.into(), index + 1);
            self.apply(&line_words(line).ok_or_else(|| place.fault(UNBALANCED))?, &place)?;
        }
        Ok(())
    }

    fn apply(&mut self, words: &[Vec<u8>], place: &Place) -> Result<(), ConfigError> {
        let Some((name, arguments)) = words.split_first() else { return Ok(()) };
        let name = name.to_ascii_lowercase();
        let outcome = match (&name[..], arguments) {
            (b"include", [pattern]) => return self.include(pattern, place),
            (b"rename-command", [old, new]) => self.rename_command(old, new),
            (b"user", [_, ..]) => self.declare_user(arguments),
            (b"include" | b"rename-command" | b"user", _) => Err(WRONG_ARITY.into()),
            (b"loadmodule", _) => Err("this server does not load modules".into()),
            (b"sentinel", _) => Err(NO_SENTINEL.into()),
            _ => match find(&name) {
                Some(directive) => self.set(directive, arguments).or_else(|reason| {
                    if !is_lenient(directive) {
                        return Err(reason);
                    }
                    self.warnings.push(format!("{place}: {} is ignored: {reason}", directive.name));
                    Ok(())
                }),
                None => return Err(place.fault(unknown(&name, !arguments.is_empty()))),
            },
        };
        outcome.map_err(|reason| place.fault(format!("{}: {reason}", name.escape_ascii())))
    }

    fn set(&mut self, directive: &'static Directive, words: &[Vec<u8>]) -> Result<(), Refusal> {
        let earlier_rules = self.config.save.clone();
        directive.setting.set_words(&mut self.config, words)?;
        // The first `save` line replaces the default rules, the rest add to it, and "" clears all.
        if directive.name == "save"
            && std::mem::replace(&mut self.has_save_line, true)
            && !self.config.save.is_empty()
        {
            self.config.save.splice(..0, earlier_rules);
        }
        if !self.including.is_empty() {
            self.config.included.insert(&directive.name);
        }
        let is_inert = matches!(directive.role, Role::Inert(_) | Role::Hidden(_));
        if is_inert && !self.inert.contains(&directive.name) {
            self.inert.push(directive.name.clone());
        }
        Ok(())
    }

    fn rename_command(&mut self, old: &[u8], new: &[u8]) -> Result<(), Refusal> {
        self.config.rename_command.push((utf8(old)?.into(), utf8(new)?.into()));
        Ok(())
    }

    /// A user is declared once, except that the main file overrides an included one: that is how a
    /// rewrite records a change to such a user.
    fn declare_user(&mut self, arguments: &[Vec<u8>]) -> Result<(), Refusal> {
        let is_included = !self.including.is_empty();
        let users = &mut self.config.users;
        if let Some(at) = users.iter().position(|user| user.first() == arguments.first()) {
            if is_included || !self.user_is_included.remove(at) {
                return Err("this user is already declared".into());
            }
            users.remove(at);
        }
        users.push(arguments.to_vec());
        self.user_is_included.push(is_included);
        if is_included {
            self.config.included.insert("user");
        }
        Ok(())
    }

    fn include(&mut self, pattern: &[u8], place: &Place) -> Result<(), ConfigError> {
        // Redis enters `dir` as soon as it reads that line, so a relative path starts there.
        for path in expand(&self.config.dir, Path::new(OsStr::from_bytes(pattern))) {
            let fault =
                |cause: &dyn fmt::Display| place.fault(format!("cannot include {path:?}: {cause}"));
            let text = read_text(&path).map_err(|cause| fault(&cause))?;
            let identity = fs::canonicalize(&path).map_err(|cause| fault(&cause))?;
            if self.including.contains(&identity) {
                return Err(fault(&"it includes itself"));
            }
            if self.including.len() == MAX_INCLUDE_DEPTH {
                return Err(fault(&format!("includes nest more than {MAX_INCLUDE_DEPTH} deep")));
            }
            self.including.push(identity);
            self.apply_text(&path, &text)?;
            self.including.pop();
        }
        Ok(())
    }
}

/// The paths that a shell would expand `pattern` to, in order. Wildcards may match nothing.
fn expand(base: &Path, pattern: &Path) -> Vec<PathBuf> {
    let has_wildcard = |text: &OsStr| text.as_bytes().iter().any(|byte| b"*?[".contains(byte));
    let mut paths = vec![base.to_path_buf()];
    for part in pattern {
        if !has_wildcard(part) {
            paths.iter_mut().for_each(|path| path.push(part));
            continue;
        }
        let glob = Glob::new(part.as_bytes());
        let is_hidden = |name: &OsStr| name.as_bytes().starts_with(b".");
        let is_wanted =
            |name: &OsStr| glob.matches(name.as_bytes()) && is_hidden(name) == is_hidden(part);
        let entries = paths.iter().flat_map(fs::read_dir).flatten().flatten();
        paths = entries.filter(|entry| is_wanted(&entry.file_name())).map(|e| e.path()).collect();
    }
    if has_wildcard(pattern.as_os_str()) {
        paths.retain(|path| path.is_file());
    }
    paths.sort();
    paths
}

/// A stray word may be a password on the wrong line, and `name=value` may hold one. So only the
/// leading name is repeated, and only if it is close to a directive or has arguments.
fn unknown(word: &[u8], has_arguments: bool) -> String {
    let in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
    let name: String =
        word.iter().take_while(in_name).take(MAX_NAME_LEN).map(|&byte| char::from(byte)).collect();
    let known = DIRECTIVES.iter().flat_map(Directive::names);
    let nearest = known
        .chain(["include", "rename-command", "user"])
        .map(|known| (strsim::damerau_levenshtein(&name, known), known))
        .min_by_key(|&(distance, _)| distance);
    match nearest {
        Some((0, known)) => format!("expected a space after '{known}'"),
        Some((distance, known)) if distance <= known.len().div_ceil(3) => {
            format!("unknown directive '{name}'; did you mean '{known}'?")
        }
        _ if name.is_empty() => "a stray character, perhaps invisible, starts the line".into(),
        _ if has_arguments => format!("unknown directive '{name}'"),
        _ => "unknown directive".into(),
    }
}
