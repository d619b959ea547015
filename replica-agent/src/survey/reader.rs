//! One database in one snapshot, read part by part.

use std::{
    collections::BTreeMap,
    io,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use futures::TryStreamExt;
use pgbft_frames::{Spool, SpoolWriter};
use pgbft_protocol::{Damage, DamageKind, Digest, Part, Summary};

use super::{Aliases, Definitions};
use crate::site::{Site, Superuser};

const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ;
    SET LOCAL lock_timeout = '30s'; SET LOCAL work_mem = '32MB'";
/// Returning here frees a table's lock, and undoes whatever reading it has changed.
const SAVEPOINT: &str = "SAVEPOINT survey";
const RETURN: &str = "ROLLBACK TO survey";

pub struct Reader {
    site: Arc<Site>,
    database: String,
    client: Superuser,
    snapshot: String,
    unsure: AtomicBool,
    /// Only what all versions of PostgreSQL have in common is to count.
    mixed: bool,
}

/// Whether the server says that its own files are damaged or missing.
pub fn is_corruption(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref().and_then(tokio_postgres::Error::code);
    code.is_some_and(|code| ["XX001", "XX002", "58P01", "58030"].contains(&code.code()))
}

impl Reader {
    pub async fn open(site: &Arc<Site>, database: &str, mixed: bool) -> anyhow::Result<Self> {
        Self::on(site.connect(database).await?, site, database, mixed).await
    }

    /// Takes the snapshot now, on a connection to `database`.
    pub async fn on(
        client: Superuser,
        site: &Arc<Site>,
        database: &str,
        mixed: bool,
    ) -> anyhow::Result<Self> {
        client.batch_execute(BEGIN).await?;
        let snapshot = client.texts("SELECT pg_export_snapshot()").await?.concat();
        client.batch_execute(SAVEPOINT).await?;
        let unsure = AtomicBool::new(false);
        Ok(Self { site: site.clone(), database: database.into(), client, snapshot, unsure, mixed })
    }

    /// Frees the locks of `work` once it is done.
    async fn apart<T, E: Into<anyhow::Error>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> anyhow::Result<T> {
        let result = work.await.map_err(Into::into);
        self.client.batch_execute(RETURN).await?;
        result
    }

    async fn texts(&self, sql: &str) -> anyhow::Result<Vec<String>> {
        self.apart(self.client.texts(sql)).await
    }

    /// The databases of the server that can hold users' data.
    pub async fn databases(&self) -> anyhow::Result<Vec<String>> {
        self.texts(crate::database::CONNECTABLE).await
    }

    pub async fn parts(&self) -> anyhow::Result<Vec<Part>> {
        let database = || self.database.clone();
        let mut parts = vec![Part::Definitions { database: database() }];
        if self.has_layer().await? {
            let tables = self.texts(include_str!("../../sql/survey/tables.sql")).await?;
            parts.push(Part::Sequences { database: database() });
            parts
                .extend(tables.into_iter().map(|table| Part::Rows { database: database(), table }));
        }
        Ok(parts)
    }

    async fn has_layer(&self) -> anyhow::Result<bool> {
        self.has_function("pg_bft.rows_of").await
    }

    async fn has_function(&self, name: &str) -> anyhow::Result<bool> {
        let sql = "SELECT WHERE to_regproc($1) IS NOT NULL";
        Ok(!self.apart(self.client.query(sql, &[&name])).await?.is_empty())
    }

    async fn dump(&self) -> anyhow::Result<Definitions> {
        let mut definitions = Definitions::dump(&self.site, &self.database, &self.snapshot).await?;
        let mut nesting: Vec<_> =
            definitions.0.iter_mut().filter(|it| Definitions::nests_constants(it)).collect();
        if !nesting.is_empty() && self.has_function("pg_bft.blank").await? {
            let statements: Vec<&str> = nesting.iter().map(|it| it.as_str()).collect();
            let sql = include_str!("../../sql/survey/constants.sql");
            let rows = self.apart(self.client.query(sql, &[&statements])).await?;
            for (statement, row) in nesting.iter_mut().zip(rows) {
                **statement = row.try_get(0)?;
            }
        }
        Ok(definitions)
    }

    pub async fn definitions(&self) -> anyhow::Result<Definitions> {
        let mut definitions = self.dump().await?;
        let aliases = Aliases::read(&self.site.config.directory, &self.database)?;
        if !aliases.originals.is_empty() {
            let used = aliases.resolve(&mut definitions);
            let unsure = used != aliases.originals || self.stamp(&used).await? != aliases.stamp;
            self.unsure.store(unsure, Ordering::Relaxed);
        }
        definitions.0.extend(self.texts(include_str!("../../sql/survey/definitions.sql")).await?);
        if self.mixed && self.has_function("pg_bft.outline").await? {
            definitions.0.extend(self.texts(include_str!("../../sql/survey/outline.sql")).await?);
        }
        Ok(definitions)
    }

    /// Whether the definitions that were read may be right, and yet worded unlike the peers'.
    pub fn is_unsure(&self) -> bool {
        self.unsure.load(Ordering::Relaxed)
    }

    async fn stamp(&self, originals: &BTreeMap<String, String>) -> anyhow::Result<String> {
        let (sql, printed) =
            (include_str!("../../sql/survey/stamp.sql"), Vec::from_iter(originals.keys()));
        Ok(self.apart(self.client.query_one(sql, &[&printed])).await?.try_get(0)?)
    }

    /// Records that with these aliases the definitions are the peers'.
    pub async fn vouch(&self, originals: BTreeMap<String, String>) -> anyhow::Result<()> {
        let aliases = Aliases { stamp: self.stamp(&originals).await?, originals };
        Ok(aliases.write(&self.site.config.directory, &self.database)?)
    }

    /// The same, with those of the present aliases that are still in use.
    pub async fn vouch_again(&self) -> anyhow::Result<()> {
        let mut definitions = self.dump().await?;
        let aliases = Aliases::read(&self.site.config.directory, &self.database)?;
        self.vouch(aliases.resolve(&mut definitions)).await
    }

    pub async fn summary(&self, part: &Part) -> anyhow::Result<Summary> {
        self.read(part, |_| Ok(())).await
    }

    pub async fn content(&self, part: &Part) -> anyhow::Result<Spool> {
        let mut content = SpoolWriter::new(self.site.spool_directory());
        self.read(part, |bytes| content.write(bytes)).await?;
        Ok(content.finish()?)
    }

    async fn read(
        &self,
        part: &Part,
        mut sink: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> anyhow::Result<Summary> {
        let (mut hasher, mut essence) = (blake3::Hasher::new(), None);
        let mut sink = |bytes: &[u8]| {
            hasher.update(bytes);
            sink(bytes)
        };
        let lines = async |sql| {
            anyhow::Ok(
                self.texts(sql).await?.into_iter().map(|line| line + "\n").collect::<String>(),
            )
        };
        match part {
            Part::Server => {
                let content = lines(include_str!("../../sql/survey/server.sql")).await?;
                if self.mixed {
                    let (sql, lines) = (include_str!("../../sql/survey/common.sql"), &content);
                    let common = self.apart(self.client.query_one(sql, &[lines])).await?;
                    essence = Some(Digest::of("server", &common.try_get::<_, &str>(0)?));
                }
                sink(content.as_bytes())?;
            }
            Part::Sequences { .. } => {
                sink(lines(include_str!("../../sql/survey/sequences.sql")).await?.as_bytes())?;
            }
            Part::Definitions { .. } => {
                let definitions = self.definitions().await?;
                essence = Some(definitions.essence());
                sink(definitions.content().as_bytes())?;
            }
            Part::Rows { table, .. } => self.apart(self.rows(table, sink)).await?,
        }
        let digest = hasher.finalize().into();
        Ok(Summary { bytes: hasher.count(), digest, essence: essence.unwrap_or(digest) })
    }

    async fn rows(
        &self,
        table: &str,
        mut sink: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        let oid = self
            .client
            .query_one(include_str!("../../sql/survey/unindexed.sql"), &[&table])
            .await?;
        let sql = format!(
            r#"COPY (SELECT r COLLATE "C" FROM pg_bft.rows_of({}::oid) r ORDER BY 1) TO STDOUT"#,
            oid.try_get::<_, u32>(0)?
        );
        let mut rows = pin!(self.client.copy_out(&sql).await?);
        while let Some(row) = rows.try_next().await? {
            sink(&row)?;
        }
        Ok(self.client.batch_execute("SELECT pg_bft.check_snapshot()").await?)
    }

    pub async fn damage(&self) -> anyhow::Result<Vec<Damage>> {
        if !self.has_layer().await? {
            return Ok(Vec::new());
        }
        let damage = |kind, name| Damage { database: self.database.clone(), kind, name };
        let lagging = self.texts(include_str!("../../sql/survey/lagging.sql")).await?;
        let mut found: Vec<_> =
            lagging.into_iter().map(|name| damage(DamageKind::Sequence, name)).collect();
        for index in self.texts(include_str!("../../sql/survey/indexes.sql")).await? {
            let check = async {
                let sql = "SELECT pg_bft.check_index($1::text::regclass, true)";
                let checked = self.client.execute(sql, &[&index]).await;
                checked.map(drop)
            };
            match self.apart(check).await {
                Err(error) if is_corruption(&error) => found.push(damage(DamageKind::Index, index)),
                checked => checked?,
            }
        }
        Ok(found)
    }
}
