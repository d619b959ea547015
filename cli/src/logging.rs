//! Where `tracing` output goes, in what form, and how much of it.

mod json;

use std::{
    fs::File,
    io::{IsTerminal, stderr},
    sync::OnceLock,
};

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use tracing_subscriber::{EnvFilter, fmt::writer::BoxMakeWriter};

/// `PGBFT_LOG` adds to this. The ordering engine reports routine events as warnings.
const FILTER_DEFAULT: &str = "info,commonware=error,tokio_postgres=warn";
const FORMAT_VARIABLE: &str = "PGBFT_LOG_FORMAT";

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    /// Lines for people
    #[default]
    Text,
    /// One object a line
    Json,
}

#[derive(clap::Args)]
pub struct LogOptions {
    /// The form of the log [default: text]
    #[arg(long, value_name = "FORMAT", value_enum, ignore_case = true, env = FORMAT_VARIABLE)]
    pub log_format: Option<LogFormat>,
}

pub fn to_stderr(format: LogFormat) -> Result<()> {
    start(BoxMakeWriter::new(stderr), format, stderr().is_terminal())
}

pub fn to_file(file: File, format: LogFormat) -> Result<()> {
    start(BoxMakeWriter::new(file), format, false)
}

/// The variable that has a child process log in this one's format.
pub fn environment() -> Option<(&'static str, String)> {
    Some((FORMAT_VARIABLE, FORMAT.get()?.to_possible_value()?.get_name().into()))
}

fn start(writer: BoxMakeWriter, format: LogFormat, colours: bool) -> Result<()> {
    let chosen = std::env::var("PGBFT_LOG").unwrap_or_default();
    let filter =
        EnvFilter::builder().parse(format!("{FILTER_DEFAULT},{chosen}")).map_err(|_| {
            anyhow!("PGBFT_LOG={chosen:?} is not a filter; try \"debug\" or \"pgbft_proxy=trace\"")
        })?;
    let subscriber = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer);
    let started = match FORMAT.get_or_init(|| format) {
        LogFormat::Text => subscriber.with_ansi(colours).try_init(),
        LogFormat::Json => {
            let json = subscriber.json().flatten_event(true).with_span_list(false);
            json.map_event_format(json::QuotingOnce).try_init()
        }
    };
    started.map_err(|error| anyhow!(error))
}
