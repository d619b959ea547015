//! Keeps the evidence of a read that two replicas answer differently.

use std::{collections::BTreeMap, fs, io, path::Path, time::Duration};

use pgbft_frames::Report;
use pgbft_protocol::{
    Dispute, Position, Reply, Request, Testimony,
    printed::{self, DISPUTE_LABEL},
};
use tokio::time::timeout;

use super::{Read, Replicas};
use crate::errors;

const TESTIMONY_TIME_MAX: Duration = Duration::from_secs(30);
const FILES_KEPT: usize = 256;

impl Replicas {
    /// Has both replicas sign their answers at `position`, which is pinned, and keeps that.
    pub(super) async fn dispute(&self, read: &Read<'_>, position: Position) -> Report {
        let (context, statement) = (read.context.clone(), read.statement.clone());
        let mut dispute = Dispute { context, statement, testimonies: BTreeMap::new() };
        let Dispute { context, statement, .. } = dispute.clone();
        let question = Testimony::question(&context, &statement);
        let request = Request::Testify { context, position, clock: read.clock, statement };
        let (mut call, cluster) = (self.links.call(), self.in_force());
        cluster.replica_ids().for_each(|replica| call.post(replica, &request));
        let listen = async {
            while dispute.testimonies.len() < cluster.replicas.len() {
                match call.next().await {
                    (replica, Reply::Testimony(it)) => dispute.testimonies.extend([(replica, it)]),
                    (replica, _) if dispute.testimonies.contains_key(&replica) => {}
                    _ => break,
                }
            }
        };
        let _ = timeout(TESTIMONY_TIME_MAX, listen).await;
        if let Err(unproven) = dispute.check(&cluster) {
            tracing::error!(%unproven, "the two replicas disagree on a read, and do not both sign that");
            return errors::disputed(None, "They did not both sign their answers.");
        }
        let name = format!("{:016}-dispute-{question:?}", position.0);
        let path = self.spool_directory.join("evidence").join(name);
        let (target, text) = (path.clone(), printed::print(DISPUTE_LABEL, &dispute) + "\n");
        let kept = tokio::task::spawn_blocking(move || keep(&target, &text)).await;
        tracing::error!(evidence = %path.display(), ?kept, "the two replicas disagree on a read");
        let detail = match kept {
            Ok(Ok(())) => "The proxy has kept their signed answers; its log says where.",
            _ => "The proxy cannot store their signed answers; its log says why.",
        };
        errors::disputed(None, detail)
    }
}

fn keep(path: &Path, text: &str) -> io::Result<()> {
    let directory = path.parent().unwrap_or(path);
    fs::create_dir_all(directory)?;
    fs::write(path, text)?;
    fs::File::open(path)?.sync_all()?;
    let mut paths: Vec<_> = directory.read_dir()?.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths.iter().rev().skip(FILES_KEPT).try_for_each(fs::remove_file)
}
