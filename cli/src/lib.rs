//! The `pgbft` command. It is a library only so that the integration tests can build it too; the
//! command line is the stable interface.

/// Like `println!`, but a closed pipe is no reason to stop a cluster.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($argument)*);
    }};
}

/// Like `say!`, to standard error. An error can quote a file, a server or a peer.
macro_rules! complain {
    ($($argument:tt)*) => {{
        use std::io::Write;
        let text = $crate::terminal::printable_lines(&format!($($argument)*));
        let _ = writeln!(std::io::stderr(), "pgbft: {text}");
    }};
}

mod access;
mod agent;
mod audit;
mod bench;
mod care;
mod cluster;
mod dev;
mod files;
mod health;
mod host;
mod init;
mod ledger;
mod lint;
mod listen;
mod lock;
mod logging;
mod monitoring;
mod page;
#[doc(hidden)]
pub mod postgres;
mod process;
mod proxy;
mod readmit;
mod repair;
mod settings;
mod signals;
mod status;
mod terminal;
mod transfer;

use std::{process::ExitCode, time::Duration};

use clap::{CommandFactory, FromArgMatches, Parser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

#[doc(hidden)]
pub use files::{read_cluster, read_key};
#[doc(hidden)]
pub use pgbft_peer_limits::Meter;

const EXAMPLES: &str = "\
Examples:
  pgbft dev                  Start four replicas and a proxy on port 6432
  pgbft dev --replicas 7     Tolerate two faulty replicas
  pgbft init --help          Set a cluster up on separate hosts
  pgbft status --watch       See which replicas are healthy
  pgbft audit                Compare all that the replicas hold
  pgbft repair --replica 2   Bring one back to what the others agree on
  pgbft lint migrations/     Find the SQL that will not replicate
  pgbft bench --seconds 5    Compare with one plain PostgreSQL server

Set PGBFT_LOG (for example to \"debug\") to choose what is logged.";

const PROXY_EXAMPLES: &str = "\
Examples:
  pgbft proxy                          Serve this machine on port 6432
  pgbft proxy --listen 0.0.0.0:6432 --tls-cert server.crt --tls-key server.key --require-tls";

const COMPLETIONS_EXAMPLES: &str = "\
Examples:
  source <(pgbft completions bash)
  pgbft completions fish > ~/.config/fish/completions/pgbft.fish";

/// Byzantine-fault-tolerant PostgreSQL
#[derive(Parser)]
#[command(name = "pgbft", version, after_help = EXAMPLES)]
enum Command {
    /// Start or resume a cluster on this machine
    Dev(dev::Options),
    /// Make a host's key, or a cluster file for separate hosts
    #[command(subcommand, after_help = init::EXAMPLES)]
    Init(init::Command),
    /// Run one replica: its agent, and its PostgreSQL server
    #[command(after_help = agent::EXAMPLES)]
    Agent(agent::Options),
    /// Run one proxy, for clients to connect to
    #[command(after_help = PROXY_EXAMPLES)]
    Proxy(proxy::Options),
    /// Add or revoke a proxy, or replace, move or rekey a replica
    #[command(subcommand, after_help = cluster::EXAMPLES)]
    Cluster(cluster::Command),
    /// Show the coordinator and the state of each replica
    Status(status::Options),
    /// Compare every table, sequence and definition on all replicas
    Audit(audit::Options),
    /// Bring one replica back to the state that the others agree on
    Repair(repair::Options),
    /// Let a blacklisted proxy back in
    Readmit(readmit::Options),
    /// Check a receipt, an archive or evidence, with only the cluster's public keys
    Verify(ledger::verify::Options),
    /// Copy the signed history to a directory, before the replicas trim it
    Archive(ledger::archive::Options),
    /// Show which role changed a row, when, and from what
    History(ledger::history::Options),
    /// Copy the roles and databases of a cluster, or of plain PostgreSQL, to a directory
    Backup(transfer::backup::Options),
    /// Load a backup into a cluster, or into plain PostgreSQL
    Restore(transfer::restore::Options),
    /// Find the SQL that will not replicate, with no cluster
    Lint(lint::Options),
    /// Measure a scratch cluster beside one plain PostgreSQL server
    Bench(bench::Options),
    /// Exit with 0 if the agent or the proxy on this host is alive
    Health(health::Options),
    /// Print a shell's completions
    #[command(after_help = COMPLETIONS_EXAMPLES)]
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    if let Command::Lint(options) = &command {
        return lint::run(options);
    }
    match with_settings(command).and_then(run) {
        Ok(code) => code,
        Err(error) => {
            complain!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Parses the command line again, with the cluster file's settings for what it leaves open.
fn with_settings(command: Command) -> anyhow::Result<Command> {
    let file = match &command {
        Command::Agent(options) => options.host.cluster_file(),
        Command::Proxy(options) => options.host.cluster_file(),
        _ => return Ok(command),
    };
    let (parser, mut arguments) = (Command::command(), std::env::args_os().collect::<Vec<_>>());
    if let Some(given) = parser.clone().try_get_matches_from(&arguments)?.subcommand() {
        settings::apply(&file, &parser, given, &mut arguments)?;
    }
    Ok(Command::from_arg_matches(&parser.try_get_matches_from(arguments)?)?)
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "pgbft", &mut script);
    files::print(&String::from_utf8(script)?)
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    allow_many_connections();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let done = match command {
            Command::Audit(options) => return audit::run(options).await,
            Command::Repair(options) => repair::run(options).await,
            Command::Readmit(options) => readmit::run(options).await,
            Command::Verify(options) => ledger::verify::run(&options).await,
            Command::Archive(options) => ledger::archive::run(options).await,
            Command::History(options) => ledger::history::run(options).await,
            Command::Backup(options) => transfer::backup::run(options),
            Command::Restore(options) => transfer::restore::run(options),
            Command::Dev(options) => dev::run(options).await,
            Command::Status(options) => status::run(options).await,
            // It has exit codes of its own, and needs no runtime.
            Command::Lint(_) => Ok(()),
            Command::Bench(options) => bench::run(options).await,
            Command::Agent(options) => agent::run(options).await,
            Command::Proxy(options) => proxy::run(options).await,
            Command::Init(command) => init::run(command),
            Command::Cluster(command) => cluster::run(command).await,
            Command::Health(options) => health::run(options).await,
            Command::Completions { shell } => completions(shell),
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
