//! The command line.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use crate::{config, server};

const EXAMPLES: &str = "\
Examples:
  amberkv                            Serve on 127.0.0.1:6379, with data in this directory
  amberkv /etc/redis/redis.conf      Serve with a Redis config file
  amberkv --port 7000 --dir data     Give any directive as --name value";

/// A durable replacement for Redis
#[derive(Parser)]
#[command(version, after_help = EXAMPLES, override_usage = "amberkv [CONFIG_FILE] [--DIRECTIVE VALUE]...")]
struct Arguments {
    /// A config file, and directives that override it
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, hide = true)]
    settings: Vec<OsString>,
}

/// Runs the `amberkv` program with this process's arguments.
pub fn main() -> ExitCode {
    match serve(&Arguments::parse().settings) {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            eprintln!("amberkv: {cause}");
            ExitCode::FAILURE
        }
    }
}

fn serve(settings: &[OsString]) -> Result<(), String> {
    let (file, overrides) = match settings {
        [file, rest @ ..] if !file.as_encoded_bytes().starts_with(b"--") => {
            (Some(Path::new(file)), rest)
        }
        all => (None, all),
    };
    server::run(config::load(file, overrides).map_err(|error| error.to_string())?)
}
