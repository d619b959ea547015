//! `pgbft archive`: adds the newest history to a directory.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use pgbft_agent::ledger::{Historian, archive};
use pgbft_protocol::View;
use pgbft_proxy::Observer;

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
            (Err(error), Some(_)) if may_pass(&observer).await => {
                complain!("{error:#}")
            }
            (Err(error), _) => return Err(error),
        }
        let Some(seconds) = watch else { return Ok(()) };
        tokio::time::sleep(Duration::from_secs(seconds.into())).await;
    }
}

/// Whether a failure may be due to replicas that are down, or have yet to catch up.
async fn may_pass(observer: &Observer) -> bool {
    let is_serving = |view: &Option<View>| view.as_ref().is_some_and(|view| !view.catching_up);
    let serving = observer.links().views().borrow().iter().filter(|it| is_serving(it)).count();
    serving < observer.links().endpoint().cluster().witnesses()
        || observer.status().await.epoch.is_none()
}
