//! `pgbft status`: the coordinator, and the state of each replica.

use std::{
    io::{IsTerminal, stdout},
    time::Duration,
};

use anyhow::{Context, Result};
use pgbft_protocol::{FaultProfile, PublicKey, ReplicaId};
use pgbft_proxy::Observer;
use pgbft_transport::Links;
use serde::Deserialize;

use crate::{
    audit::printable,
    cluster,
    dev::Directory,
    files,
    host::{Host, Member, Target},
    monitoring::{METRICS_PATH, STATUS_PATH},
    page,
};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    host: Host,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Print it again and again, until Ctrl-C
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "2")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    watch: Option<u32>,
}

#[derive(Deserialize)]
struct Status {
    epoch: Option<u64>,
    coordinator: Option<u16>,
    replicas: Vec<Replica>,
    #[serde(default)]
    profile: FaultProfile,
    #[serde(default)]
    blacklisted: Vec<PublicKey>,
}

#[derive(Deserialize)]
struct Replica {
    id: ReplicaId,
    state: String,
    position: Option<u64>,
    dropped_messages: Option<u64>,
    error: Option<String>,
}

enum Source {
    /// Its proxy is asked.
    Dev(Directory),
    Replicas(Box<Observer>),
}

pub async fn run(options: Options) -> Result<()> {
    let source = match options.host.target()? {
        Target::Dev(directory) => Source::Dev(directory),
        Target::Host(host) => {
            let Member { cluster, key } = host.member()?;
            Source::Replicas(Box::new(Observer::connect(cluster, key).await?))
        }
    };
    loop {
        let (json, links) = match &source {
            Source::Dev(directory) => (fetch(directory).await?, None),
            Source::Replicas(it) => (serde_json::to_string(&it.status().await)?, Some(it.links())),
        };
        let status = serde_json::from_str(&json).context("the proxy's answer is not a status")?;
        let text = if options.json { json.trim_end().to_owned() } else { table(&status, links) };
        let Some(seconds) = options.watch else {
            say!("{text}");
            return Ok(());
        };
        let shown = match (options.json, stdout().is_terminal()) {
            (true, _) => format!("{text}\n"),
            (false, true) => format!("{CLEAR_SCREEN}{text}\n"),
            (false, false) => format!("{text}\n\n"),
        };
        if files::print(&shown).is_err() {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(seconds.into())).await;
    }
}

async fn fetch(directory: &Directory) -> Result<String> {
    let url = directory.running()?.metrics_url;
    let address = url.trim_start_matches("http://").trim_end_matches(METRICS_PATH);
    let answer = page::get(address, STATUS_PATH).await;
    Ok(answer.with_context(|| format!("the proxy of {:?} does not answer", directory.0))?.1)
}

/// With `links`, it also says where the replicas are, and what they go by.
fn table(status: &Status, links: Option<&Links>) -> String {
    let number = |value: Option<u64>| value.map_or("-".into(), |value| value.to_string());
    let mut text = match (status.epoch, status.coordinator) {
        (Some(epoch), Some(id)) => format!("Epoch {epoch}, coordinated by replica {id}\n"),
        _ => "Too few replicas answer to tell the epoch and its coordinator\n".into(),
    };
    text += "\nREPLICA  STATE        POSITION  DROPPED MESSAGES";
    text += links.map_or("", |_| "  ADDRESS");
    let cluster = links.map(|links| links.endpoint().cluster());
    for Replica { id, state, position, dropped_messages, .. } in &status.replicas {
        let (position, dropped) = (number(*position), number(*dropped_messages));
        let place = cluster.as_ref().and_then(|cluster| {
            let replica = cluster.replica(*id)?;
            let name =
                cluster.name(replica.public_key).map(|name| format!(" ({})", printable(name)));
            Some(format!("{}{}", cluster.addresses(replica)[0], name.unwrap_or_default()))
        });
        let place = place.unwrap_or_default();
        text += format!("\n{id:<7}  {state:<11}  {position:<8}  {dropped:<16}  {place}").trim_end();
    }
    for Replica { id, error, .. } in &status.replicas {
        if let Some(error) = error {
            text += &format!("\n\nReplica {id} makes no progress: {}", printable(error));
        }
    }
    if status.profile != FaultProfile::Bft {
        text += &format!("\n\nProfile {}. {}", status.profile, status.profile.promise());
    }
    for key in status.blacklisted.iter().copied().map(String::from) {
        text += &format!("\n\nA proxy is blacklisted. To let it back in: pgbft readmit {key}");
    }
    links.into_iter().fold(text, |text, links| text + "\n\n" + &remarks(links).join("\n"))
}

fn remarks(links: &Links) -> Vec<String> {
    let (own, profiles) = (links.endpoint().cluster(), links.profiles().borrow().clone());
    let (revision, proxies) = (own.revision, own.proxies.len());
    let mut lines = vec![format!("Revision {revision} of the cluster file; proxies: {proxies}.")];
    if let Some((cluster, consents)) = cluster::standing(links, &profiles) {
        lines.extend(cluster::pending(&cluster, &consents));
    }
    let usual = profiles.vouched(&own, |profile| &profile.server);
    for id in own.replica_ids() {
        if let Some(failure) = links.failure(id) {
            lines.push(format!("Replica {id} cannot be reached: {}.", printable(&failure)));
        }
        let Some(profile) = profiles.of(&own, id).filter(|_| links.is_up(id)) else { continue };
        if profile.cluster.revision != revision {
            lines.push(format!("Replica {id} goes by revision {}.", profile.cluster.revision));
        } else if let Some(first) = own.differences(&profile.cluster).first() {
            lines.push(format!(
                "Replica {id} has a different cluster file than this host: {first}."
            ));
        }
        for (name, usual) in usual.into_iter().flatten() {
            if let Some(theirs) = profile.server.get(name).filter(|theirs| *theirs != usual) {
                lines.push(format!(
                    "Replica {id}'s PostgreSQL has {name} {theirs:?}, not {usual:?}."
                ));
            }
        }
    }
    lines
}
