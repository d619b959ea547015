//! How a host comes to have every revision of the cluster file.
//!
//! An agent stores each that its log puts in force. One that a host missed, because it was down, was
//! repaired or joined later, it takes on the word of f+1 of today's replicas.

use std::{io, path::Path, time::Duration};

use pgbft_protocol::{Reply, Revision, encode};
use pgbft_transport::Links;
use tokio::time::{sleep, timeout};

use super::historian::poll;
pub use crate::store::revisions::{all, within};
use crate::{
    agent::Agent,
    members,
    store::{blocking, revisions},
};

const PAUSE_MIN: Duration = Duration::from_millis(200);
/// A cluster that changed under a release that kept no revisions lacks some for good.
const PAUSE_MAX: Duration = Duration::from_secs(600);

/// What `witnesses` say that revision `number` was. `own` is this replica's word, if it has one.
pub async fn fetch(
    links: &Links,
    number: u32,
    own: Option<Revision>,
    witnesses: usize,
) -> Option<Revision> {
    let (id, mut heard) = (links.endpoint().cluster().id, Vec::from_iter(own));
    let take = |_, reply, _| {
        if let Reply::Chunk(bytes) = reply {
            let revision = borsh::from_slice::<Revision>(&bytes).ok();
            heard.extend(revision.filter(|it| (it.cluster.id, it.number()) == (id, number)));
        }
        // While they differ on its date, the rest may know better.
        let is_settled = |one: &Revision| heard.iter().filter(|it| *it == one).count() >= witnesses;
        heard.iter().any(|one| (number == 0 || one.since.is_some()) && is_settled(one))
    };
    poll(links, &Revision::request(number), take).await;
    Revision::vouched(&heard, witnesses)
}

/// Stores each revision up to the one that `links` go by. Returns whether none is missing now.
pub(crate) async fn copy(
    links: &Links,
    directory: &Path,
    own: impl Fn(u32) -> Option<Revision>,
    witnesses: usize,
) -> io::Result<bool> {
    let (cluster, mut is_whole) = (links.endpoint().cluster(), true);
    // Until the first change, the cluster file is all that there is to know.
    for number in (0..=cluster.revision).filter(|_| cluster.revision > 0) {
        if revisions::get(directory, cluster.id, number).is_some() {
            continue;
        }
        // A replica needs nobody's word for the file that it began with.
        let found = match own(number) {
            Some(founding) if number == 0 => Some(founding),
            own => fetch(links, number, own, witnesses).await,
        };
        is_whole &= found.is_some();
        if let Some(revision) = found {
            let directory = directory.to_owned();
            blocking(move || revisions::keep(&directory, &revision)).await?;
        }
    }
    Ok(is_whole)
}

async fn copy_until_whole(links: &Links, directory: &Path, own: impl Fn(u32) -> Option<Revision>) {
    let (mut pause, mut views) = (PAUSE_MIN, links.views());
    loop {
        match copy(links, directory, &own, links.endpoint().cluster().witnesses()).await {
            Ok(true) => return,
            Ok(false) => {}
            Err(error) => tracing::warn!(%error, "cannot keep a revision of the cluster file"),
        }
        // A replica that comes back may have it.
        sleep(PAUSE_MIN).await;
        let _ = timeout(pause, views.changed()).await;
        pause = PAUSE_MAX.min(2 * pause);
    }
}

/// For a proxy. Returns once its `directory` has each revision up to the one that `links` go by.
pub async fn complete(links: &Links, directory: &Path) {
    copy_until_whole(links, directory, |_| None).await;
}

/// Never returns.
pub(crate) async fn keep_all(agent: &Agent) {
    loop {
        let revision = agent.endpoint.cluster().revision;
        let keep = async {
            copy_until_whole(&agent.peers, &agent.directory, |number| known(agent, number)).await;
            std::future::pending().await
        };
        tokio::select! {
            () = keep => {}
            () = agent.endpoint.cluster_becomes(|next| next.revision != revision) => {}
        }
    }
}

/// What this replica can vouch for. A file that its operator has installed may never be in force.
fn known(agent: &Agent, number: u32) -> Option<Revision> {
    // The endpoint takes a new revision only once that is stored, with its date.
    let in_force = agent.endpoint.cluster();
    revisions::get(&agent.directory, in_force.id, number).or_else(|| {
        let cluster = match number {
            _ if number == in_force.revision => Some(in_force),
            0 => members::founding(&agent.directory).filter(|it| it.id == in_force.id),
            _ => None,
        };
        cluster.map(Revision::undated)
    })
}

pub(super) fn serve(agent: &Agent, number: u32) -> Reply {
    match known(agent, number) {
        Some(revision) => Reply::Chunk(encode(&revision).into()),
        None => Reply::Unavailable("it does not have that revision".into()),
    }
}
