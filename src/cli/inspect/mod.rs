//! `amberkv inspect`: what a snapshot holds, in memory that does not grow with its keys.

mod export;
mod json;
mod prefixes;
mod report;
mod summary;
mod table;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use clap::value_parser;

use self::prefixes::Prefixes;
use self::summary::Summary;
use super::Outcome;
use super::streaming::{Filter, STANDARD_OUTPUT, Source};
use crate::persist::DiskError;

/// Show what a snapshot holds, or export it as JSON Lines
#[derive(clap::Args)]
pub struct Arguments {
    /// A snapshot from amberkv, Redis or Valkey
    file: PathBuf,
    /// Give the summary as JSON
    #[arg(long)]
    json: bool,
    /// Write every key with its value as JSON Lines, to OUT or else to standard output
    #[arg(long, value_name = "OUT", num_args = 0..=1, default_missing_value = STANDARD_OUTPUT)]
    #[arg(conflicts_with_all = ["json", "top", "separator", "depth"])]
    export: Option<PathBuf>,
    /// How many of the largest keys and prefixes to list
    #[arg(long, value_name = "COUNT", default_value_t = 10)]
    top: u16,
    /// The ASCII characters that end a part of a key
    #[arg(long, value_name = "CHARACTERS", default_value = ":", value_parser = ascii)]
    separator: String,
    /// How many parts make a prefix
    #[arg(long, value_name = "PARTS", default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    depth: u8,
    #[command(flatten)]
    filter: Filter,
}

/// Keys are cut at bytes, and any other character would count as each of its bytes.
fn ascii(text: &str) -> Result<String, &'static str> {
    text.is_ascii().then(|| text.to_owned()).ok_or("only ASCII characters can be separators")
}

pub fn run(arguments: &Arguments) -> Outcome {
    let source = Source::open(&arguments.file)?;
    let result = match &arguments.export {
        Some(path) => source.write_to(path, |out| {
            source.for_each(&arguments.filter, |record| Ok(export::write(out, record)?))
        }),
        None => summarize(&source, arguments),
    };
    // A reader such as `head` has had all that it wants.
    result.or_else(|failure| match failure.downcast_ref::<DiskError>() {
        Some(error) if error.cause.kind() == ErrorKind::BrokenPipe => Ok(()),
        _ => Err(failure),
    })
}

fn summarize(source: &Source, arguments: &Arguments) -> Outcome {
    let prefixes = Prefixes::new(arguments.separator.as_bytes(), arguments.depth.into());
    let mut summary = Summary::new(source, arguments.top.into(), prefixes);
    source.for_each(&arguments.filter, |record| {
        summary.add(record);
        Ok(())
    })?;
    let text = if arguments.json { json::summary(&summary) } else { report::tables(&summary) };
    source.write_to(Path::new(STANDARD_OUTPUT), |out| Ok(writeln!(out, "{text}")?))
}
