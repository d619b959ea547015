//! `pgbft agent`: one replica's agent, beside a PostgreSQL server that something else runs.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::{care::CareOptions, files, logging, postgres::Installation, signals};

#[derive(clap::Args)]
pub struct Options {
    /// The cluster file
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// This replica's private key, which says which replica it is
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Where the agent keeps its own state
    #[arg(long, value_name = "DIR")]
    state_dir: PathBuf,
    /// The directory of PostgreSQL's Unix socket
    #[arg(long, value_name = "DIR")]
    pg_socket_dir: PathBuf,
    /// The port number in the name of that socket
    #[arg(long, value_name = "PORT", default_value_t = 5432)]
    pg_port: u16,
    /// The directory that holds that server's programs [default: search for it]
    #[arg(long, value_name = "DIR", env = "PGBFT_PG_BIN")]
    pg_bin: Option<PathBuf>,
    #[command(flatten)]
    care: CareOptions,
    #[command(flatten)]
    log: logging::LogOptions,
}

pub async fn run(options: Options) -> Result<()> {
    let stop = signals::stop_requested()?;
    logging::to_stderr(options.log.log_format.unwrap_or_default())?;
    let cluster = files::read_cluster(&options.cluster)?;
    let key = files::read_key(&options.key)?;
    ensure!(
        cluster.replica_with_key(key.public()).is_some(),
        "{:?} lists no replica with the key in {:?}; check --cluster and --key",
        options.cluster,
        options.key
    );
    files::create_private_directory(&options.state_dir)?;
    let config = pgbft_agent::Config {
        cluster: cluster.into(),
        key,
        directory: options.state_dir,
        postgres_socket_directory: std::path::absolute(options.pg_socket_dir)?,
        postgres_port: options.pg_port,
    };
    let bin = options.pg_bin.or_else(|| Some(Installation::find(None, None).ok()?.bin().into()));
    let pg_dump = bin.map(|bin| bin.join("pg_dump")).filter(|program| program.exists());
    pgbft_agent::run_with(config, options.care.care(pg_dump), stop).await
}
