//! The command line: the server, and the commands that work on its files without it.

mod check;
mod convert;
mod inspect;
mod locate;
mod manual;
mod moment;
mod recover;
mod repair;
mod streaming;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand, ValueHint};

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
#[command(version, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
#[command(
    override_usage = "amberkv [CONFIG_FILE] [--DIRECTIVE VALUE]...\n       amberkv <COMMAND>"
)]
struct Arguments {
    /// A config file, and directives that override it
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, hide = true)]
    #[arg(value_hint = ValueHint::FilePath)]
    settings: Vec<OsString>,
    #[command(subcommand)]
    command: Option<Command>,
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
    let arguments = Arguments::parse();
    let result = match arguments.command {
        None => match &arguments.settings[..] {
            [flag, share] if flag == manual::FLAG => {
                manual::write(Arguments::command(), Path::new(share)).map_err(Failure::from)
            }
            settings => serve(settings),
        },
        Some(Command::Check(arguments)) => check::run(&arguments),
        Some(Command::Recover(arguments)) => recover::run(&arguments),
        Some(Command::Inspect(arguments)) => inspect::run(&arguments),
        Some(Command::Convert(arguments)) => convert::run(&arguments),
    };
    let Err(failure) = result else { return ExitCode::SUCCESS };
    eprintln!("amberkv: {failure}");
    ExitCode::FAILURE
}

fn serve(settings: &[OsString]) -> Outcome {
    let is_option = |word: &OsString| word.as_encoded_bytes().starts_with(b"--");
    let (file, overrides) = match settings {
        [file, rest @ ..] if !is_option(file) => (Some(Path::new(file)), rest),
        all => (None, all),
    };
    Ok(server::run(config::load(file, overrides)?)?)
}
