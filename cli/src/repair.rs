//! `pgbft repair`: has one replica copy the others' state, and follows that.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use nix::{sys::signal::kill, unistd::Pid};
use pgbft_agent::repair::{self, Progress};
use pgbft_protocol::{ReplicaId, View};
use pgbft_transport::{Endpoint, Links};
use tokio::time::sleep;

use crate::{
    files,
    host::{Host, Member, Target},
    lock,
    postgres::Installation,
    terminal::printable,
};

const POLL: Duration = Duration::from_millis(50);
/// A new server may have to be made first.
const START_TIME_MAX: Duration = Duration::from_secs(120);
/// How long the agent may be gone, or stand still once it is repaired.
const RETURN_TIME_MAX: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    host: Host,
    /// The replica to bring back to the state that the others agree on [default: this host's]
    #[arg(long, value_name = "ID")]
    replica: Option<u16>,
    /// In the profile detect: also copy what the signed history does not bear out
    #[arg(long)]
    trust_peer: bool,
    /// Of "pgbft dev": move the replica to the PostgreSQL whose programs are here
    #[arg(long, value_name = "DIR")]
    pg_bin: Option<PathBuf>,
}

pub async fn run(options: Options) -> Result<()> {
    let (target, asked) = (options.host.target()?, options.replica.map(ReplicaId));
    let (Member { cluster, key }, _) = target.member()?;
    let (id, state, log) = match (&target, asked) {
        (Target::Dev(_), None) => bail!("name the replica with --replica"),
        (Target::Dev(directory), Some(id)) => {
            let last = cluster.replicas.len() - 1;
            ensure!(
                cluster.replica(id).is_some(),
                "there is no replica {id}; the ids are 0 to {last}"
            );
            files::read_key(&directory.replica_key(id))
                .context("a repair cannot replace a replica's key")?;
            (id, directory.agent_state(id), format!("{:?}", directory.log(&format!("agent-{id}"))))
        }
        (Target::Host(host), _) => {
            host.check_owner()?;
            let own = cluster.replica_with_key(key.public());
            let own = own.filter(|own| asked.is_none_or(|asked| asked == *own));
            let own = own.context("only a replica's own host can repair it; run this there")?;
            (own, host.state(), "its agent's log".into())
        }
    };
    match (&options.pg_bin, &target) {
        (Some(bin), Target::Dev(directory)) => {
            let postgres = Installation::find(Some(bin), None)?;
            ensure!(cluster.mixed_versions, "start the cluster with --mixed-versions first");
            directory.remember_programs(id, &postgres)?;
        }
        (Some(_), Target::Host(_)) => bail!("stop the agent, repair, and start it with --pg-bin"),
        (None, _) => {}
    }
    files::create_private_directory(&state)?;
    if options.trust_peer {
        ensure!(cluster.only_detects(), "--trust-peer is only for the profile detect");
        repair::trust_peer(&state)?;
    }
    repair::request(&state).with_context(|| format!("cannot write in {state:?}"))?;
    match &target {
        Target::Dev(directory) => files::write_private(&directory.revival(id), "")?,
        Target::Host(_) if agent_runs(&target, id)? => {}
        Target::Host(_) => {
            say!("The agent is not running. Replica {id} is repaired as soon as you start it.");
            return Ok(());
        }
    }

    let progress = follow(&target, id, &state).await;
    let progress = progress.with_context(|| format!("replica {id}; see {log}"))?;
    for note in &progress.notes {
        say!("{}", printable(note));
    }
    if let Some(backup) = &progress.backup {
        say!("What was overwritten is in {}", printable(backup));
    }
    rejoin(&target, id).await.with_context(|| format!("see {log}"))?;
    say!("Replica {id} is repaired.");
    Ok(())
}

fn agent_runs(target: &Target, id: ReplicaId) -> Result<bool> {
    let directory = match target {
        Target::Dev(directory) => directory,
        Target::Host(host) => return Ok(lock::is_held(&host.agent_lock())?),
    };
    let agent = directory.running()?.replicas.get(id.index()).map(|replica| replica.agent_pid);
    Ok(agent.is_some_and(|pid| kill(Pid::from_raw(pid.cast_signed()), None).is_ok()))
}

async fn follow(target: &Target, id: ReplicaId, state: &Path) -> Result<Progress> {
    let style = ProgressStyle::with_template("{bar:30} {percent:>3}% {elapsed:>3}  {wide_msg}")?;
    let (bar, mut heard) = (ProgressBar::new(1).with_style(style), Instant::now());
    let (mut doing, mut alive) = (String::new(), Instant::now());
    let result = loop {
        sleep(POLL).await;
        if agent_runs(target, id)? {
            alive = Instant::now();
        }
        ensure!(alive.elapsed() < RETURN_TIME_MAX, "its agent has stopped");
        let Some(progress) = Progress::read(state) else {
            ensure!(heard.elapsed() < START_TIME_MAX, "its agent has not begun the repair");
            continue;
        };
        if progress.doing != doing {
            (doing, heard) = (progress.doing.clone(), Instant::now());
            bar.set_message(printable(&doing));
            if bar.is_hidden() {
                let percent = 100 * progress.done_bytes / progress.total_bytes.max(1);
                complain!("{percent:>3}% {}", printable(&doing));
            }
        }
        bar.set_length(progress.total_bytes.max(1));
        bar.set_position(progress.done_bytes);
        match (&progress.failure, progress.ended) {
            (None, true) => break Ok(progress),
            (None, false) => {}
            (Some(failure), ended) => {
                let state = if ended { "nothing was changed" } else { "the agent keeps trying" };
                break Err(anyhow::anyhow!("{}; {state}", printable(failure)));
            }
        }
        let waits_for_server = progress.total_bytes == 0 && heard.elapsed() > START_TIME_MAX;
        ensure!(!waits_for_server || !doing.contains("PostgreSQL"), "its server does not start");
    };
    bar.finish_and_clear();
    result
}

/// Waits until the replica has caught up. If it was fenced, it must pass an audit too.
async fn rejoin(target: &Target, id: ReplicaId) -> Result<()> {
    let (Member { cluster, key }, spool) = target.member()?;
    let links = Links::start(&Endpoint::new(cluster.clone(), &key)?, &cluster, None);
    let (views, mut moved) = (links.views(), (None, Instant::now()));
    let own = || -> Option<View> { views.borrow()[id.index()].clone() };
    while own().is_none_or(|view| view.catching_up) {
        let position = own().map(|view| view.position);
        if position != moved.0 {
            moved = (position, Instant::now());
        }
        ensure!(
            moved.1.elapsed() < RETURN_TIME_MAX,
            "replica {id} is mended, but does not catch up"
        );
        sleep(POLL).await;
    }
    if own().is_some_and(|view| view.roster.doubts(id)) {
        complain!("auditing, to lift the fence");
        let report = pgbft_agent::audit::audit(&cluster, &key, &spool, false).await?;
        let fenced = |view: &&View| view.roster.fenced.contains(&id);
        if views.borrow().iter().flatten().filter(fenced).count() > cluster.faults() {
            let agrees =
                matches!(report.replicas.get(&id), Some(pgbft_agent::audit::Finding::Agrees));
            let why =
                if agrees { "until n-f replicas agree in an audit" } else { "as it still differs" };
            bail!("replica {id} stays fenced {why}; run \"pgbft audit\"");
        }
    }
    Ok(())
}
