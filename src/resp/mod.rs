//! The Redis protocol: requests in, replies out, and the numbers that both carry as text.

mod args;
pub mod chain;
pub mod error;
pub mod long_double;
pub mod number;
mod parser;
mod reply;
mod response;
mod shared;

pub use args::{Args, Request, Span, Word, encode_command, encode_command_around};
pub use error::Error;
pub use parser::{Parsed, Parser, ProtocolError, RequestLimits};
pub use reply::{Bulks, Protocol, Reply};
pub use response::{MalformedResponse, Response};
pub use shared::{Bulk, Charge, SharedBytes, client_memory};
