//! `amberkv convert`: a snapshot rewritten for another server. Nothing is left out unless the user
//! asks for that, and then each loss is named.

mod snapshot;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use indicatif::HumanCount;

use self::snapshot::Rewriter;
use super::streaming::{Filter, Record, STANDARD_OUTPUT, Source};
use super::{Out, Outcome};
use crate::persist::Commands;
use crate::rdb::Version;

/// Rewrite a snapshot for another server, or as commands
#[derive(clap::Args)]
pub struct Arguments {
    /// A snapshot from amberkv, Redis or Valkey
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The file to write, or - for standard output
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// The server that is to load it, or resp for commands to give redis-cli --pipe
    #[arg(long = "for", value_name = "TARGET")]
    target: Target,
    /// Leave out what the target cannot hold, and list it
    #[arg(long)]
    drop_unsupported: bool,
    #[command(flatten)]
    filter: Filter,
}

#[derive(Clone, Copy, ValueEnum)]
enum Target {
    #[value(name = "redis-5")]
    Redis5,
    #[value(name = "redis-6", alias = "redis-6.2")]
    Redis6,
    #[value(name = "redis-7", alias = "redis-7.0")]
    Redis7,
    #[value(name = "redis-7.2")]
    Redis72,
    #[value(name = "redis-7.4")]
    Redis74,
    #[value(name = "redis-8", aliases = ["redis-8.0", "redis-8.2", "redis-8.4"])]
    Redis8,
    #[value(name = "redis-8.6")]
    Redis86,
    #[value(name = "redis-8.8")]
    Redis88,
    #[value(name = "valkey-7")]
    Valkey7,
    #[value(name = "valkey-8")]
    Valkey8,
    #[value(name = "valkey-9", alias = "valkey-9.1")]
    Valkey9,
    Resp,
}

impl Target {
    /// The version of the server's own snapshots.
    fn version(self) -> Option<Version> {
        match self {
            Self::Redis5 | Self::Redis6 => Some(Version::STREAMS),
            Self::Redis7 => Some(Version::REDIS_7),
            Self::Redis72 | Self::Valkey7 | Self::Valkey8 => Some(Version::ACTIVE_TIME),
            Self::Redis74 | Self::Redis8 => Some(Version::REDIS_FIELD_EXPIRY),
            Self::Redis86 => Some(Version::IDEMPOTENCE),
            Self::Redis88 => Some(Version::REDIS_8_8),
            Self::Valkey9 => Some(Version::VALKEY),
            Self::Resp => None,
        }
    }
}

/// What was written, and how many things were not.
#[derive(Default)]
struct Counts {
    keys: u64,
    losses: u64,
}

pub fn run(arguments: &Arguments) -> Outcome {
    if arguments.output == Path::new(STANDARD_OUTPUT) && io::stdout().is_terminal() {
        return Err("the output is binary, and not for a terminal: name a file, or pipe it".into());
    }
    let (source, mut counts) = (Source::open(&arguments.input)?, Counts::default());
    source.write_to(&arguments.output, |out| convert(&source, arguments, out, &mut counts))?;
    let (keys, losses) = (HumanCount(counts.keys), HumanCount(counts.losses));
    source.tell(format_args!("Keys written: {keys}. Things dropped: {losses}."));
    Ok(())
}

fn convert(source: &Source, arguments: &Arguments, out: Out, counts: &mut Counts) -> Outcome {
    let Some(version) = arguments.target.version() else {
        let mut commands = Commands::new(out);
        return source.for_each(&arguments.filter, |record| {
            counts.keys += u64::from(matches!(record, Record::Key { .. }));
            match record {
                Record::Key { db, object, .. } => Ok(commands.key(db, object)?),
                Record::Library(source) => Ok(commands.library(source)?),
                Record::ExpectedKeys { .. } | Record::Aux(..) => Ok(()),
            }
        });
    };
    let mut rewriter = Rewriter::new(out, version);
    source.for_each(&arguments.filter, |record| {
        if let Some(loss) = rewriter.loss(&record) {
            if !arguments.drop_unsupported {
                let advice = "Choose a newer target, or give --drop-unsupported";
                return Err(format!("the target cannot hold {loss}. {advice}").into());
            }
            source.tell(format_args!("Dropped {loss}"));
            counts.losses += 1;
        }
        counts.keys += u64::from(rewriter.write(record)?);
        Ok(())
    })?;
    Ok(rewriter.finish()?)
}
