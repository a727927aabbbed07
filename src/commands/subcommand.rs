//! Refuses a subcommand's surplus arguments, where its arity is only a lower bound.

use super::call::Outcome;
use crate::resp::{Args, Error, error};

pub fn at_most(args: Args, most: usize) -> Outcome {
    if args.len() <= most {
        return Ok(());
    }
    let [container, name] = [0, 1].map(|at| args.at(at).next().unwrap_or_default());
    let container = error::excerpt(container).to_ascii_uppercase();
    Err(Error::new(format!("{} Try {container} HELP.", Error::misused_subcommand(name))))
}
