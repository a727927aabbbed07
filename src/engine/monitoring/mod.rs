//! What an operator can see: `INFO`, `CLIENT LIST` and the Prometheus endpoint.

mod clients;
pub mod info;
mod metrics;

pub use self::clients::{client_memory, connected, describe};
pub use self::metrics::Scrape;
pub use crate::commands::REDIS_VERSION;
pub use crate::services::metrics::process::{self, resident_bytes};
