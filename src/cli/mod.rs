//! The command line: the server, and the commands that work on its files without it.

mod check;
mod convert;
mod inspect;
mod locate;
mod machine;
mod manual;
mod moment;
mod recover;
mod repair;
mod streaming;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand, ValueHint};

use crate::commands::REDIS_VERSION;
use crate::persist::{Disk, RealDisk};
use crate::{config, fatal, server};

/// Why a command did not do its job, in words for the user.
type Failure = Box<dyn std::error::Error>;

type Outcome = Result<(), Failure>;
type Out<'a> = &'a mut dyn std::io::Write;

const DISK: &dyn Disk = &RealDisk;

const EXAMPLES: &str = "\
Examples:
  amberkv                          Serve on 127.0.0.1:6379, with the data here
  amberkv /etc/redis/redis.conf    Serve with a Redis config file
  amberkv --port 7000 --dir data   Give any directive as --name value
  amberkv check data               Verify a data directory
  amberkv inspect dump.rdb         See what takes up a snapshot";

/// A durable replacement for Redis
#[derive(Parser)]
#[command(version, disable_version_flag = true, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
#[command(
    override_usage = "amberkv [CONFIG_FILE] [--DIRECTIVE VALUE]... [-]\n       amberkv <COMMAND>\n       \
                      amberkv --check-system | --test-memory MEGABYTES"
)]
struct Arguments {
    /// A config file, and directives that override it
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, hide = true)]
    #[arg(value_hint = ValueHint::FilePath)]
    settings: Vec<OsString>,
    #[command(subcommand)]
    command: Option<Command>,
    /// Print the version, and that of Redis which it stands in for
    #[arg(short = 'v', short_alias = 'V', long)]
    version: bool,
}

#[derive(Subcommand)]
enum Command {
    Check(check::Arguments),
    Recover(recover::Arguments),
    Inspect(inspect::Arguments),
    Convert(convert::Arguments),
}

/// Runs the `amberkv` program with this process's arguments.
pub fn main() -> ExitCode {
    fatal::explain_signals();
    let Err(failure) = run(std::env::args_os().collect()) else { return ExitCode::SUCCESS };
    eprintln!("amberkv: {failure}");
    ExitCode::FAILURE
}

fn run(mut line: Vec<OsString>) -> Outcome {
    // Packages link these names to the server's binary, which must not then start a server.
    let program = line.first().map(|it| it.to_string_lossy()).unwrap_or_default();
    if program.ends_with("-sentinel") {
        line.splice(1.., ["--sentinel".into()]);
    } else if program.ends_with("-check-rdb") || program.ends_with("-check-aof") {
        line.insert(1, "check".into());
    }
    let arguments = Arguments::parse_from(line);
    match arguments.command {
        None if arguments.version => {
            // Scripts take Redis's version from the third word, or from after `v=`.
            println!("amberkv {} v={REDIS_VERSION}", env!("CARGO_PKG_VERSION"));
            Ok(())
        }
        None => run_without_command(&arguments.settings),
        Some(Command::Check(arguments)) => check::run(&arguments),
        Some(Command::Recover(arguments)) => recover::run(&arguments),
        Some(Command::Inspect(arguments)) => inspect::run(&arguments),
        Some(Command::Convert(arguments)) => convert::run(&arguments),
    }
}

fn run_without_command(words: &[OsString]) -> Outcome {
    match words {
        [flag, share] if flag == manual::FLAG => {
            Ok(manual::write(Arguments::command(), Path::new(share))?)
        }
        [flag] if flag == "--check-system" => machine::check_system(),
        [flag, size @ ..] if flag == "--test-memory" => {
            machine::test_memory(&size.join(" ".as_ref()))
        }
        _ => Ok(server::run(config::load(words)?)?),
    }
}
