//! The Byzantine-fault-tolerant engine.

use crate::{Config, Error, Running};

/// Starts the engine on a thread of its own.
pub fn start(_config: Config) -> Result<Running, Error> {
    Err(Error::Engine("the engine is not built yet".into()))
}
