//! `pgbft bench`: pgbench on a scratch cluster and on one plain server, in turns, so that both
//! meet the same noise.

use std::{
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;
use nix::sys::signal::Signal;

use crate::{
    dev::{Directory, Manifest},
    postgres::{Installation, PlainServer},
    process::Process,
    signals,
};

const BUILT_IN_SCRIPTS: [&str; 3] = ["tpcb-like", "simple-update", "select-only"];
const LEVELS: [(&str, &str); 3] = [
    ("committed", r"read\ committed"),
    ("repeatable", r"repeatable\ read"),
    ("serializable", "serializable"),
];
/// Above READ COMMITTED, a transaction that meets another is tried this often.
const TRIES_MAX: u32 = 100;

#[derive(clap::Args)]
pub struct Options {
    /// pgbench's scale factor: 100,000 accounts each
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    scale: u32,
    /// Concurrent clients
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u32).range(1..))]
    clients: u32,
    /// How long each side runs in each round
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,
    /// How many times each side runs
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// The protocol that pgbench uses
    #[arg(long, default_value = "simple", value_parser = ["simple", "extended", "prepared"])]
    mode: String,
    /// tpcb-like, simple-update, select-only, or the file of a pgbench script
    #[arg(long, default_value = "tpcb-like")]
    script: String,
    /// Compare pgbft's isolation levels with one another, instead of pgbft with PostgreSQL
    #[arg(long)]
    levels: bool,
    /// The directory that holds PostgreSQL's programs [default: search for it]
    #[arg(long, value_name = "DIR", env = "PGBFT_PG_BIN")]
    pg_bin: Option<PathBuf>,
}

pub async fn run(options: Options) -> Result<()> {
    tokio::select! {
        biased;
        () = signals::stop_requested()? => bail!("interrupted"),
        result = compare(&options) => result,
    }
}

async fn compare(options: &Options) -> Result<()> {
    let Options { scale, clients, seconds, rounds, mode, script, levels, pg_bin } = options;
    let built_in = BUILT_IN_SCRIPTS.contains(&script.as_str());
    ensure!(
        built_in || Path::new(script).is_file(),
        "--script {script:?} is neither a file nor one of {}",
        BUILT_IN_SCRIPTS.join(", ")
    );
    let postgres = Installation::find(pg_bin.as_deref(), None)?;
    let scratch = tempfile::Builder::new().prefix("pgbft-bench-").tempdir();
    let scratch = scratch.context("cannot make a temporary directory; check TMPDIR")?;
    let pgbench = async |arguments: &[String], url: &str, level: Option<&str>| {
        let mut command = postgres.client("pgbench");
        let option = |level| ("PGOPTIONS", format!("-c default_transaction_isolation={level}"));
        command.envs(level.map(option));
        command.args(arguments).arg(url).stdin(Stdio::null());
        let log = scratch.path().join("pgbench.log");
        let mut process = Process::spawn("pgbench", command, &log, Signal::SIGKILL)?;
        process.finish().await.map(|()| process.output())
    };
    pgbench(&[], "--version", None).await.context("install PostgreSQL's pgbench")?;
    if cfg!(debug_assertions) {
        complain!("this is a debug build; build with --release for figures worth quoting");
    }

    say!("{script}, scale {scale}, {clients} clients, {mode} protocol, {rounds} x {seconds} s");
    let plain = match levels {
        true => None,
        false => Some(PlainServer::start(&postgres, &memory_settings()).await?),
    };
    let (_cluster, cluster_url) = start_cluster(scratch.path(), pg_bin.as_deref()).await?;
    let mut sides = match &plain {
        Some(plain) => {
            vec![("PostgreSQL", plain.url(), None, vec![]), ("pgbft", cluster_url, None, vec![])]
        }
        None => LEVELS.map(|(name, level)| (name, cluster_url.clone(), Some(level), vec![])).into(),
    };
    for (name, url, ..) in sides.iter().take(if *levels { 1 } else { 2 }) {
        let load = ["--initialize".into(), "--quiet".into(), format!("--scale={scale}")];
        pgbench(&load, url, None).await.with_context(|| format!("cannot load {name}"))?;
    }

    let mut arguments = vec![
        format!("--client={clients}"),
        format!("--time={seconds}"),
        format!("--protocol={mode}"),
        format!("--jobs={}", clients.div_ceil(16)),
        "--no-vacuum".into(),
    ];
    arguments.extend(levels.then(|| format!("--max-tries={TRIES_MAX}")));
    if built_in {
        arguments.push(format!("--builtin={script}"));
    } else {
        // The weight keeps pgbench from taking an "@" in the name for one.
        arguments.extend([format!("--file={script}@1"), format!("--scale={scale}")]);
    }
    say!(
        "\n{:<8}{:<12}{:>10}{:>14}{:>8}",
        "ROUND",
        if *levels { "LEVEL" } else { "SERVER" },
        "TPS",
        "LATENCY MS",
        "FAILED"
    );
    for round in 1..=*rounds {
        for (name, url, level, runs) in &mut sides {
            let output =
                pgbench(&arguments, url, *level).await.with_context(|| format!("on {name}"))?;
            let run = Run::parse(&output).with_context(|| format!("pgbench said: {output}"))?;
            run.print(&round.to_string(), name);
            runs.push(run);
        }
    }
    let summaries: Vec<_> = sides
        .iter()
        .map(|(name, .., runs)| {
            let summary = Run::summarize(runs);
            summary.print("median", name);
            summary
        })
        .collect();
    match &summaries[..] {
        [plain, cluster] => say!(
            "\npgbft has {:.3}x the throughput of PostgreSQL, at {:.1}x the latency.",
            cluster.tps / plain.tps,
            cluster.latency_ms / plain.latency_ms
        ),
        [committed, repeatable, serializable] => say!(
            "\nREPEATABLE READ has {:.2}x and SERIALIZABLE {:.2}x the throughput of READ COMMITTED.",
            repeatable.tps / committed.tps,
            serializable.tps / committed.tps
        ),
        _ => {}
    }
    Ok(())
}

/// The replicas' settings that size memory. Durability stays at PostgreSQL's defaults.
fn memory_settings() -> Vec<(&'static str, &'static str)> {
    let sizes_memory = |name: &str| {
        name.ends_with("_buffers")
            || name.ends_with("work_mem")
            || ["effective_cache_size", "max_connections"].contains(&name)
    };
    pgbft_agent::POSTGRES_SETTINGS.iter().copied().filter(|(name, _)| sizes_memory(name)).collect()
}

async fn start_cluster(scratch: &Path, pg_bin: Option<&Path>) -> Result<(Process, String)> {
    let directory = Directory(scratch.join("cluster"));
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["dev", "--port=0", "--dir"]).arg(&directory.0).stdin(Stdio::null());
    command.envs(pg_bin.map(|bin| ("PGBFT_PG_BIN", bin)));
    let mut dev = Process::spawn("pgbft dev", command, &scratch.join("dev.log"), Signal::SIGINT)?;
    while !dev.output().contains("pgbft is ready") {
        if !dev.is_running() {
            return Err(dev.ended().await);
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok((dev, Manifest::read(&directory)?.context("dev.json is missing")?.url))
}

struct Run {
    tps: f64,
    latency_ms: f64,
    failed: u64,
}

impl Run {
    fn parse(output: &str) -> Option<Self> {
        let after = |label| output.lines().find_map(|l| l.strip_prefix(label))?.split(' ').next();
        Some(Self {
            tps: after("tps = ")?.parse().ok()?,
            latency_ms: after("latency average = ")?.parse().ok()?,
            failed: after("number of failed transactions: ")?.parse().ok()?,
        })
    }

    /// The median figures of at least one run, and all their failures.
    fn summarize(runs: &[Self]) -> Self {
        let median = |figure: fn(&Self) -> f64| {
            let mut figures: Vec<_> = runs.iter().map(figure).collect();
            figures.sort_by(f64::total_cmp);
            figures[(runs.len() - 1) / 2].midpoint(figures[runs.len() / 2])
        };
        Self {
            tps: median(|run| run.tps),
            latency_ms: median(|run| run.latency_ms),
            failed: runs.iter().map(|run| run.failed).sum(),
        }
    }

    fn print(&self, round: &str, server: &str) {
        say!("{round:<8}{server:<12}{:>10.1}{:>14.2}{:>8}", self.tps, self.latency_ms, self.failed);
    }
}
