//! Makes this replica's server hold what f+1 others hold at one height, and goes on from there.
//!
//! The agent serves nobody meanwhile. Each [part](pgbft_protocol::Part) that differs is fetched from
//! one peer, and used only if it has the digest that f+1 gave. A database whose definitions are
//! right has only its wrong rows replaced; any other is made anew. A repair that was interrupted
//! begins again, and keeps what it had mended.

mod backup;
mod database;
mod history;
mod own_log;
mod pair;
mod progress;
mod restore;
mod rows;
mod schedule;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use pgbft_frames::Spool;
use pgbft_protocol::{Inventory, Part, ReplicaId, Summary};
pub use progress::{Progress, is_requested, request, trust_peer};
use tokio::time::sleep;

use self::{backup::Backup, pair::Past, progress::Tracker};
use crate::{
    database::HOME,
    install, log,
    site::{Site, Superuser},
    store::{Checkpoint, Damaged, Mark},
    survey::{Aliases, Inquiry, Reader, lines},
};

/// After these, a repair that has changed nothing yet is given up.
const ATTEMPTS_MAX: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// For work on the home database itself.
const OTHER_HOME: &str = "template1";
const TEMPLATE: &str = "template0";
const DATABASES: &str = include_str!("../../sql/repair/databases.sql");

/// The peers did not supply something, which says nothing about this replica's server.
#[derive(Debug, thiserror::Error)]
#[error("cannot copy from the other replicas")]
struct Unfetched;

struct Repair<'a> {
    site: &'a Arc<Site>,
    key: [u8; 32],
    inquiry: Inquiry,
    /// Each part that exists, as f+1 replicas have it.
    wanted: BTreeMap<Part, Summary>,
    tracker: &'a mut Tracker,
    backup: &'a mut Backup,
}

/// Returns whether the replica was repaired. If not, it is as it was.
pub(crate) async fn run(site: &Arc<Site>, me: ReplicaId) -> anyhow::Result<bool> {
    let directory = &site.config.directory;
    let id = site.config.cluster.id;
    let unreadable = Checkpoint::exists(directory) && Checkpoint::peek(directory, id)?.is_none();
    let checkpoint = &Checkpoint::salvage(directory, id)?;
    let cluster = checkpoint.history.membership().cluster().unwrap_or(&site.config.cluster);
    let log = log::config(site, cluster, me, checkpoint.height);
    let is_damaged =
        unreadable || (cluster.only_detects() && log::is_damaged(cluster.profile, &log));
    let past = Past { checkpoint, is_damaged };
    let (mut tracker, mut backup) = (Tracker::new(directory), Backup::new(directory));
    // Without them, only a database that needs aliases is made anew.
    if let Err(Ok(Damaged(path))) = Aliases::read(directory, HOME).map_err(anyhow::Error::downcast)
    {
        backup.take(&path)?;
    }
    for attempts in 1.. {
        let Err(error) = attempt(site, me, &past, &mut tracker, &mut backup).await else { break };
        tracing::warn!(attempts, "cannot repair this replica: {error:#}");
        let reason = format!("{error:#}");
        if attempts >= ATTEMPTS_MAX && !tracker.has_begun() {
            tracker.end(Some(reason), None)?;
            sleep(RETRY_PAUSE).await;
            return Ok(false);
        }
        tracker.failed(reason, attempts >= ATTEMPTS_MAX);
        sleep(RETRY_PAUSE * attempts.min(30)).await;
    }
    tracing::info!("this replica is repaired");
    tracker.end(None, backup.path())?;
    Ok(true)
}

async fn attempt(
    site: &Arc<Site>,
    me: ReplicaId,
    past: &Past<'_>,
    tracker: &mut Tracker,
    backup: &mut Backup,
) -> anyhow::Result<()> {
    let (config, old) = (&site.config, past.checkpoint);
    tracker.begin("waiting for PostgreSQL");
    site.wait_for_server(&[HOME, OTHER_HOME]).await.end_others().await?;
    tracker.begin("asking the other replicas what they hold");
    let mut inquiry =
        Inquiry::hold(&config.cluster, &config.key, Some(me), site.spool_directory()).await?;
    let Some(Inventory { height, history, .. }) = inquiry.inventories.values().next().cloned()
    else {
        bail!("too few other replicas answered: {:?}", inquiry.excuses);
    };
    ensure!(height >= old.height, "the other replicas are behind this one");
    let cluster = history.membership().cluster().unwrap_or(&config.cluster).clone();
    let revision = history.membership().cluster().map_or(0, |ordered| ordered.revision);
    ensure!(
        revision >= config.cluster.revision
            && cluster.replica_with_key(config.key.public()) == Some(me),
        "the other replicas go by revision {revision} of the cluster file, and this one by {}",
        config.cluster.revision
    );
    if cluster.only_detects() {
        tracker.begin("checking the other replica against the history");
        Box::pin(pair::settle(site, me, past, &mut inquiry, tracker)).await?;
    }
    let mut wanted = BTreeMap::new();
    for part in inquiry.parts() {
        // Without the very bytes, definitions can be checked though not copied.
        let essence =
            |summary: &Summary| Summary { essence: summary.essence, ..Summary::default() };
        let vouched = inquiry.vouched(&part, |summary| *summary).or_else(|| {
            inquiry.vouched(&part, essence).filter(|_| matches!(part, Part::Definitions { .. }))
        });
        let vouched =
            vouched.with_context(|| format!("too few other replicas agree on {part:?}"))?;
        wanted.extend(vouched.map(|summary| (part, summary)));
    }
    let tables = wanted.iter().filter(|(part, _)| matches!(part, Part::Rows { .. }));
    tracker.expect(tables.map(|(_, summary)| summary.bytes).sum());

    let mark = Mark { position: history.head().position, index: i32::MAX.unsigned_abs() };
    let mut repair = Repair { site, key: old.key, inquiry, wanted, tracker, backup };
    repair.server().await?;
    let home = site.connect(HOME).await?;
    let (position, index) = (mark.position.0.cast_signed(), mark.index.cast_signed());
    home.execute("INSERT INTO pg_bft.marks VALUES ($1, $2)", &[&position, &index]).await?;

    let freed =
        Box::pin(history::copy(site, &repair.inquiry, old, &history, repair.tracker)).await?;
    let log = log::config(site, &cluster, me, height);
    if log::is_damaged(cluster.profile, &log) {
        repair.backup.take(&log.directory)?;
        repair.tracker.note("the log was damaged, and is begun anew".into());
    }
    Ok(Checkpoint::after_repair(old, height, history, mark, freed).write(&config.directory)?)
}

impl Repair<'_> {
    async fn fetch(&mut self, part: &Part) -> anyhow::Result<Spool> {
        let (summary, tracker) = (self.wanted.get(part).context(Unfetched)?, &mut *self.tracker);
        // Progress counts rows: half for fetching them, and half for writing them.
        let counted = |bytes| if matches!(part, Part::Rows { .. }) { bytes / 2 } else { 0 };
        let fetched =
            self.inquiry.fetch(part, summary, |bytes| tracker.advance_within(counted(bytes)));
        fetched.await.context(Unfetched)
    }

    /// A connection to a database other than `avoided`, which knows the lines of `part`.
    async fn briefed(&self, avoided: &str, part: &str) -> anyhow::Result<Superuser> {
        let mut result = Err(anyhow::anyhow!("no database is left to connect to"));
        for database in [HOME, OTHER_HOME].into_iter().filter(|database| *database != avoided) {
            result = self.site.connect(database).await.map_err(Into::into);
            if let Ok(client) = &result {
                brief(client, part).await?;
                break;
            }
        }
        result
    }

    async fn reader(&self, database: &str) -> anyhow::Result<Reader> {
        Reader::open(self.site, database, self.inquiry.cluster.mixed_versions).await
    }

    fn is_surveyed(&self, database: &str) -> bool {
        self.wanted.contains_key(&Part::Definitions { database: database.into() })
    }

    async fn server(&mut self) -> anyhow::Result<()> {
        let server = lines::text(self.fetch(&Part::Server).await?)?;
        self.tracker.begin("roles and databases");
        let client = self.briefed("", &server).await?;
        self.tracker.mark_begun()?;
        let own = client.texts(include_str!("../../sql/survey/server.sql")).await?;
        let stale: Vec<_> =
            own.iter().filter(|line| !server.lines().any(|it| it == *line)).collect();
        if !stale.is_empty() || own.len() != server.lines().count() {
            self.backup.keep_server(&stale)?;
            self.tracker.note("roles and databases' settings are restored".into());
        }
        self.restore_roles(&client).await?;
        client
            .batch_execute("UPDATE pg_database SET datallowconn = true, datistemplate = false")
            .await?;
        install::overwrite(&*self.site.connect(TEMPLATE).await?, &self.key).await?;
        let mut databases = client.query(DATABASES, &[]).await?;
        drop(client);

        // One of the two homes must be there while the other is made anew.
        databases.sort_by_key(|row| row.try_get::<_, &str>(1).is_ok());
        for row in databases {
            let (name, drop, create): (String, Option<String>, Option<String>) =
                (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
            let surveyed = self.is_surveyed(&name);
            if drop.is_some() && create.is_some() && (!surveyed || self.mend(&name).await?) {
                continue;
            }
            let definitions = if surveyed { Some(self.definitions(&name).await?) } else { None };
            if drop.is_some() {
                self.tracker.begin(&format!("keeping a copy of database {name:?}"));
                self.backup.keep_database(self.site, &name).await?;
            }
            let client = self.briefed(&name, "").await?;
            for command in drop.iter().chain(&create) {
                client.batch_execute(command).await?;
            }
            if let Some(definitions) = definitions {
                self.restore(&name, &definitions).await?;
            }
            let done = if create.is_some() { "made anew" } else { "dropped" };
            self.tracker.note(format!("database {name:?} is {done}"));
        }

        let client = self.briefed("", &server).await?;
        client.batch_execute(include_str!("../../sql/repair/server.sql")).await?;
        self.check(&self.reader(HOME).await?, &Part::Server).await
    }

    async fn check(&self, reader: &Reader, part: &Part) -> anyhow::Result<()> {
        let essence = reader.summary(part).await?.essence;
        let right = self.wanted.get(part).is_some_and(|wanted| wanted.essence == essence);
        ensure!(right, "{part:?} still differs");
        Ok(())
    }
}

async fn brief(client: &Superuser, part: &str) -> anyhow::Result<()> {
    client.execute(include_str!("../../sql/repair/wanted.sql"), &[&part]).await?;
    Ok(())
}
