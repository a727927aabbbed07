//! The Redis protocol: requests in, replies out, and the numbers that both carry as text.

mod args;
pub mod chain;
pub mod error;
mod inbox;
pub mod long_double;
pub mod number;
mod parser;
mod reply;
mod response;
mod shared;
mod spliced;

pub use args::{Args, LARGE_ARGUMENT, Request, Span, Word, encode_command};
pub use error::Error;
pub use inbox::{HUGE_BUFFER, Inbox};
pub use parser::{Parsed, Parser, ProtocolError, RequestLimits};
pub use reply::{Bulks, Protocol, Reply};
pub use response::{MalformedResponse, Response};
pub use shared::{Bulk, Charge, SharedBytes, client_memory};
pub use spliced::Spliced;
