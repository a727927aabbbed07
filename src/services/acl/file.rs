//! Users as the ACL file and `user` directives declare them. One fault refuses them all, and no
//! error repeats a rule that could be a password.

use std::path::Path;
use std::{fs, io};

use super::Profiles;
use super::rule::{Fault, Grammar, Source, join_selectors};
use super::user::{Profile, check_name};
use crate::commands::CommandTable;
use crate::config::{Config, read_text, replace_file};
use crate::resp::error::excerpt;

/// How many faulty lines an error names.
const MAX_FAULTS: usize = 20;
const TWO_SOURCES: &str = "users are declared both by 'aclfile' and by 'user' directives: keep one";

/// The users that a server starts with.
pub fn declared_users(config: &Config, table: &CommandTable) -> Result<Profiles, String> {
    match &config.aclfile {
        Some(_) if !config.users.is_empty() => Err(TWO_SOURCES.into()),
        Some(path) => read(path, config, table),
        None => {
            let grammar = Grammar::new(config, table, Source::File);
            let mut profiles = Profiles::new();
            for (name, words) in config.users.iter().filter_map(|user| user.split_first()) {
                declare(&mut profiles, name, words.iter().map(Vec::as_slice), grammar).map_err(
                    |fault| format!("in the directive 'user {}': {fault}", name.escape_ascii()),
                )?;
            }
            Ok(profiles)
        }
    }
}

pub fn read(path: &Path, config: &Config, table: &CommandTable) -> Result<Profiles, String> {
    let text =
        read_text(path).map_err(|cause| format!("cannot read the ACL file {path:?}: {cause}"))?;
    let (grammar, mut profiles) = (Grammar::new(config, table, Source::File), Profiles::new());
    let faults = text.split(|&byte| byte == b'\n').zip(1..).filter_map(|(line, number)| {
        let fault = read_line(&mut profiles, line, grammar).err()?;
        Some(format!("{}:{number}: {fault}", path.display()))
    });
    let faults: Vec<_> = faults.take(MAX_FAULTS).collect();
    if faults.is_empty() { Ok(profiles) } else { Err(faults.join(". ")) }
}

/// Words are parted by white space alone: a quote is part of its password or pattern.
fn read_line(profiles: &mut Profiles, line: &[u8], grammar: Grammar) -> Result<(), String> {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    match (words.next(), words.next()) {
        (None | Some([b'#', ..]), _) => Ok(()),
        (Some(keyword), Some(name)) if keyword.eq_ignore_ascii_case(b"user") => {
            declare(profiles, name, words, grammar)
        }
        _ => Err("should start with user keyword followed by the username".into()),
    }
}

fn declare<'a>(
    profiles: &mut Profiles,
    name: &[u8],
    words: impl Iterator<Item = &'a [u8]>,
    grammar: Grammar,
) -> Result<(), String> {
    check_name(name)?;
    if profiles.contains_key(name) {
        return Err(format!("Duplicate user '{}' found", excerpt(name).escape_debug()));
    }
    let rules = join_selectors(words).or(Err("Unmatched parenthesis in selector definition"))?;
    let mut profile = Profile::new(grammar);
    for (rule, number) in rules.iter().zip(1..) {
        profile.apply(rule, grammar).map_err(|fault| match fault {
            Fault::UnknownName => {
                format!("Error in applying operation '{}': {fault}", excerpt(rule).escape_debug())
            }
            _ => format!("Error in rule {number}: {fault}"),
        })?;
    }
    profiles.insert(name.to_vec(), profile);
    Ok(())
}

/// A crash leaves the old file or the new one. A new file is private to its owner.
pub fn write(path: &Path, lines: impl Iterator<Item = Vec<u8>>) -> io::Result<()> {
    // Through a symbolic link, it is the target that gets replaced.
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    replace_file(&path, &lines.flat_map(|line| line.into_iter().chain([b'\n'])).collect::<Vec<_>>())
}
