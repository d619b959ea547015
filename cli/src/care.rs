//! The options that say how an agent looks after its replica.

use std::{path::PathBuf, time::Duration};

use clap::value_parser;
use pgbft_agent::Care;

#[derive(Clone, clap::Args)]
pub struct CareOptions {
    /// Audit this often, and on suspicion; 0 leaves audits to "pgbft audit"
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, env = "PGBFT_AUDIT_INTERVAL")]
    audit_interval: u32,
    /// Repair a replica as soon as it is fenced, keeping a copy of what that overwrites
    #[arg(long, env = "PGBFT_AUTO_REPAIR", value_parser = clap::builder::FalseyValueParser::new())]
    auto_repair: bool,
    /// How much of the log to keep; a replica that lags further copies the others' state
    #[arg(long, value_name = "MIB", default_value_t = 128, env = "PGBFT_LOG_KEPT", value_parser = value_parser!(u32).range(1..))]
    log_kept: u32,
    /// The most memory for the tables that opt in to reads with a proof
    #[arg(long, value_name = "MIB", default_value_t = 64, env = "PGBFT_PROOF_MEMORY")]
    proof_memory: u32,
}

impl CareOptions {
    pub fn care(&self, pg_dump: Option<PathBuf>) -> Care {
        let mut care = Care::default();
        care.pg_dump = pg_dump.unwrap_or(care.pg_dump);
        care.audit_interval =
            (self.audit_interval > 0).then(|| Duration::from_secs(self.audit_interval.into()));
        care.repairs_itself = self.auto_repair;
        care.log_bytes_kept = u64::from(self.log_kept) << 20;
        care.proof_bytes_max = (self.proof_memory as usize) << 20;
        care
    }

    /// The same options, for a child process.
    pub fn arguments(&self) -> impl Iterator<Item = String> {
        [
            format!("--audit-interval={}", self.audit_interval),
            format!("--log-kept={}", self.log_kept),
            format!("--proof-memory={}", self.proof_memory),
        ]
        .into_iter()
        .chain(self.auto_repair.then(|| "--auto-repair".into()))
    }
}
