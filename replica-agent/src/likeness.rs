//! Checks that this replica's server is set up as the agent needs, and as its peers' are.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{bail, ensure};
use pgbft_protocol::{Cluster, MAJOR_VERSION, Profile, ReplicaId};
use pgbft_transport::Profiles;

use crate::{
    POSTGRES_SETTINGS,
    agent::Agent,
    database::HOME,
    self_test,
    site::{Site, Superuser},
};

/// Of [`POSTGRES_SETTINGS`], those that cost only speed or discretion.
const OPTIONAL: [&str; 4] =
    ["synchronous_commit", "log_min_error_statement", "log_min_messages", "update_process_title"];
/// A checkpoint relies on them.
const DURABILITY: [(&str, &str); 2] = [("fsync", "on"), ("full_page_writes", "on")];
const MIXING_ADVICE: &str = "set mixed_versions = true in the cluster file";
const ADVICE: &str = "pass --allow-server-differences while you change every server in turn";

/// Names and values, of what decides a statement's result.
pub type Traits = BTreeMap<String, String>;

/// Fails if the server lacks a setting that a guarantee rests on.
pub async fn check_settings(server: &Superuser) -> anyhow::Result<()> {
    let mut wrong = Vec::new();
    for (name, needed) in POSTGRES_SETTINGS.iter().chain(&DURABILITY) {
        // A role's or a database's own value is the users' business, and replicated.
        let sql = "SELECT setting FROM pg_settings WHERE name = $1 AND source NOT IN
            ('client', 'user', 'database', 'database user', 'global')";
        let Some(row) = server.query_opt(sql, &[name]).await? else { continue };
        let is: &str = row.try_get(0)?;
        let suffices = match *name {
            "max_connections" => is.parse::<u32>().ok() >= needed.parse().ok(),
            "client_connection_check_interval" => is != "0",
            _ => is == *needed,
        };
        let command = format!("ALTER SYSTEM SET {name} = '{needed}';");
        match (suffices, OPTIONAL.contains(name)) {
            (true, _) => {}
            (false, true) => tracing::warn!("PostgreSQL has {name} = {is}; consider {command}"),
            (false, false) => wrong.push(command),
        }
    }
    ensure!(
        wrong.is_empty(),
        "PostgreSQL lacks settings that pgbft needs; run these there, and restart it: {}",
        wrong.join(" ")
    );
    Ok(())
}

/// Fails if the layer does not work on this server. A database in which it does shows that the server
/// is supported, whatever users have done to another, and the template is the quickest to try.
pub async fn check_behaviour(site: &Site, key: &[u8; 32]) -> anyhow::Result<()> {
    if let Ok(template) = site.connect("template1").await
        && self_test::run(&template, key).await.is_ok()
    {
        return Ok(());
    }
    loop {
        let home = site.wait_for_server(&[HOME]).await;
        let Err(error) = self_test::run(&home, key).await else { return Ok(()) };
        // A server that has stopped meanwhile is tried again when it is back.
        if let Ok(version) = home.texts("SHOW server_version").await {
            bail!(
                "PostgreSQL {} fails pgbft's self-test: {error:#}; if this release is new, upgrade \
                 pgbft or go back to the one before, and otherwise run \"pgbft repair\"",
                version.concat()
            );
        }
    }
}

pub async fn traits(server: &Superuser) -> anyhow::Result<Traits> {
    let rows = server.query(include_str!("../sql/traits.sql"), &[]).await?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

/// Each name on which both have a word, with our value and theirs.
fn differences<'a>(
    cluster: &'a Cluster,
    ours: &'a Traits,
    theirs: &'a Traits,
) -> impl Iterator<Item = [&'a String; 3]> {
    let pair = |(name, own)| Some([name, own, theirs.get(name).filter(|other| *other != own)?]);
    ours.iter()
        .filter(|(name, _)| !cluster.mixed_versions || *name != MAJOR_VERSION)
        .filter_map(pair)
}

/// The peers that are up, and have another cluster file or a server that is set up differently.
pub fn differing(agent: &Agent) -> usize {
    let (own, profiles) = (agent.profile.borrow().clone(), agent.peers.profiles());
    let differs = |(id, theirs): &(ReplicaId, &Profile)| {
        agent.peers.is_up(*id)
            && (theirs.cluster != own.cluster
                || differences(&own.cluster, &own.server, &theirs.server).next().is_some())
    };
    profiles.borrow().all(&own.cluster).filter(differs).count()
}

/// Whether n−f replicas began with this one's proxies. Fails if n−f began with others, since they would
/// judge some entries of the log differently.
fn check_proxies(seen: &Profiles, own: &Cluster) -> anyhow::Result<bool> {
    let theirs = || seen.all(own).map(|(_, it)| &*it.cluster).filter(|it| it.revision == 0);
    let same = |a: &Cluster, b: &Cluster| {
        (&a.proxies, &a.limits, a.mixed_versions) == (&b.proxies, &b.limits, b.mixed_versions)
    };
    let alike = |one: &Cluster| theirs().filter(|other| same(other, one)).count();
    if let Some(other) = theirs().find(|one| !same(one, own) && alike(one) >= own.quorum()) {
        bail!(
            "the other replicas have a different cluster file ({}); take theirs, and change it \
             only through \"pgbft cluster consent\"",
            own.differences(other).join("; ")
        );
    }
    Ok(alike(own) + 1 >= own.quorum())
}

/// Logs each difference from a peer's server. It returns if n−f peers agree against this one before
/// it has been seen to fit in, since all its answers could then be wrong.
pub async fn watch(agent: &Agent) -> anyhow::Error {
    let (ours, mut profiles) = (agent.profile.borrow().server.clone(), agent.peers.profiles());
    let (mut fits, mut told) = (agent.site.care.allows_server_differences, BTreeSet::new());
    let mut agrees = false;
    loop {
        let (seen, cluster): (Profiles, _) =
            (profiles.borrow_and_update().clone(), agent.cluster());
        if !agrees && cluster.revision == 0 {
            match check_proxies(&seen, &cluster) {
                Ok(now) => agrees = now,
                Err(error) => return error,
            }
        }
        let (mut alike, mut against) = (1, BTreeMap::<_, usize>::new());
        for (replica, theirs) in seen.all(&cluster) {
            alike += usize::from(differences(&cluster, &ours, &theirs.server).next().is_none());
            for difference @ [name, here, there] in differences(&cluster, &ours, &theirs.server) {
                *against.entry(difference).or_default() += 1;
                if told.insert((replica, name.clone())) {
                    let there = &there[..there.floor_char_boundary(200)];
                    tracing::error!(%replica, name, ?here, ?there, "a replica's PostgreSQL differs");
                }
            }
        }
        fits |= alike >= cluster.quorum();
        let outvoted = against.into_iter().find(|(_, count)| *count >= cluster.quorum());
        if let Some(([name, here, there], _)) = outvoted.filter(|_| !fits) {
            let advice = if name == MAJOR_VERSION { MIXING_ADVICE } else { ADVICE };
            return anyhow::anyhow!(
                "PostgreSQL has {name} {here:?} here, and {there:?} on the other replicas; make it \
                 the same, or {advice}"
            );
        }
        if profiles.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}
