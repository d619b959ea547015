//! Where `tracing` output goes, and how much of it.

use std::{
    fs::File,
    io::{IsTerminal, stderr},
};

use anyhow::{Result, anyhow};
use tracing_subscriber::{EnvFilter, fmt::writer::BoxMakeWriter};

/// `PGBFT_LOG` adds to this. The ordering engine reports routine events as warnings.
const FILTER_DEFAULT: &str = "info,commonware=error";

pub fn to_stderr() -> Result<()> {
    start(BoxMakeWriter::new(stderr), stderr().is_terminal())
}

pub fn to_file(file: File) -> Result<()> {
    start(BoxMakeWriter::new(file), false)
}

fn start(writer: BoxMakeWriter, colours: bool) -> Result<()> {
    let chosen = std::env::var("PGBFT_LOG").unwrap_or_default();
    let filter =
        EnvFilter::builder().parse(format!("{FILTER_DEFAULT},{chosen}")).map_err(|_| {
            anyhow!("PGBFT_LOG={chosen:?} is not a filter; try \"debug\" or \"pgbft_proxy=trace\"")
        })?;
    let subscriber = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer);
    subscriber.with_ansi(colours).try_init().map_err(|error| anyhow!(error))
}
