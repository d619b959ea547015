//! The `pgbft` command. It is a library only so that the integration tests can build it too; the
//! command line is the stable interface.

/// Like `println!`, but a closed pipe is no reason to stop a cluster.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($argument)*);
    }};
}

/// Like `say!`, to standard error.
macro_rules! complain {
    ($($argument:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stderr(), "pgbft: {}", format_args!($($argument)*));
    }};
}

mod access;
mod agent;
mod audit;
mod bench;
mod care;
mod dev;
mod files;
mod lint;
mod listen;
mod logging;
mod monitoring;
#[doc(hidden)]
pub mod postgres;
mod process;
mod proxy;
mod repair;
mod signals;
mod status;
mod transfer;

use std::{process::ExitCode, time::Duration};

use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

#[doc(hidden)]
pub use files::{read_cluster, read_key};

const EXAMPLES: &str = "\
Examples:
  pgbft dev                  Start four replicas and a proxy on port 6432
  pgbft dev --replicas 7     Tolerate two faulty replicas
  pgbft status               See which replicas are healthy
  pgbft audit                Compare all that the replicas hold
  pgbft repair --replica 2   Bring one back to what the others agree on
  pgbft lint migrations/     Find the SQL that will not replicate
  pgbft bench --seconds 5    Compare with one plain PostgreSQL server

Set PGBFT_LOG (for example to \"debug\") to choose what is logged.";

/// Byzantine-fault-tolerant PostgreSQL
#[derive(Parser)]
#[command(name = "pgbft", version, after_help = EXAMPLES)]
enum Command {
    /// Start or resume a cluster on this machine
    Dev(dev::Options),
    /// Show the coordinator and the state of each replica
    Status(status::Options),
    /// Compare every table, sequence and definition on all replicas
    Audit(audit::Options),
    /// Bring one replica back to the state that the others agree on
    Repair(repair::Options),
    /// Copy the roles and databases of a cluster, or of plain PostgreSQL, to a directory
    Backup(transfer::backup::Options),
    /// Load a backup into a cluster, or into plain PostgreSQL
    Restore(transfer::restore::Options),
    /// Find the SQL that will not replicate, with no cluster
    Lint(lint::Options),
    /// Measure a scratch cluster beside one plain PostgreSQL server
    Bench(bench::Options),
    /// Run one replica's agent
    #[command(hide = true)]
    Agent(agent::Options),
    /// Run one proxy
    #[command(hide = true)]
    Proxy(proxy::Options),
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    if let Command::Lint(options) = &command {
        return lint::run(options);
    }
    match run(command) {
        Ok(code) => code,
        Err(error) => {
            complain!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    allow_many_connections();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let done = match command {
            Command::Audit(options) => return audit::run(options).await,
            Command::Repair(options) => repair::run(options).await,
            Command::Backup(options) => transfer::backup::run(options),
            Command::Restore(options) => transfer::restore::run(options),
            Command::Dev(options) => dev::run(options).await,
            Command::Status(options) => status::run(options).await,
            // It has exit codes of its own, and needs no runtime.
            Command::Lint(_) => Ok(()),
            Command::Bench(options) => bench::run(options).await,
            Command::Agent(options) => agent::run(options).await,
            Command::Proxy(options) => proxy::run(options).await,
        };
        done.map(|()| ExitCode::SUCCESS)
    });
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

/// The usual soft limit on open files is 1024 or less. Where it cannot be raised, it stays.
fn allow_many_connections() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard.min(65_536).max(soft), hard);
    }
}
