//! `pgbft archive`: adds the newest history to a directory.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use pgbft_agent::ledger::{Historian, archive};

use crate::{files, host::Host, lock};

#[derive(clap::Args)]
pub struct Options {
    /// The archive's directory, new or from an earlier run
    directory: PathBuf,
    /// Add to it again and again, until Ctrl-C
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "10")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    watch: Option<u32>,
    #[command(flatten)]
    host: Host,
}

pub async fn run(Options { directory, watch, host }: Options) -> Result<()> {
    let (observer, _) = super::connect(host).await?;
    files::create_private_directory(&directory)?;
    let claim = lock::open(&directory.join("lock"))?;
    let free = lock::take_within(&claim, lock::PROBE_TIME_MAX).await?;
    ensure!(free, "another \"pgbft archive\" is writing to {directory:?}");
    loop {
        let historian = Historian::new(observer.links(), &directory);
        match (archive::extend(&historian, &directory).await, watch) {
            (Ok(Some([first, last])), _) => say!("Archived positions {first} to {last}."),
            (Ok(None), None) => say!("The archive is up to date."),
            (Ok(None), Some(_)) => {}
            (Err(error), Some(_)) if observer.status().await.epoch.is_none() => {
                complain!("{error:#}")
            }
            (Err(error), _) => return Err(error),
        }
        let Some(seconds) = watch else { return Ok(()) };
        tokio::time::sleep(Duration::from_secs(seconds.into())).await;
    }
}
