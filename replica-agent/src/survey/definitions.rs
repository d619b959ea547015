//! A database's definitions, as the statements that would make them again.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    path::Path,
    process::Stdio,
};

use anyhow::{Context, ensure};
use pgbft_protocol::Digest;
use tokio::io::AsyncReadExt;

use super::lines;
use crate::{site::Site, store};

const DUMP_BYTES_MAX: u64 = 64 << 20;
/// As in `survey/definitions.sql`.
const VARIES: &str = "/* varies */ ";

pub struct Definitions(pub Vec<String>);

impl Definitions {
    /// `snapshot` was exported in `database`.
    pub async fn dump(site: &Site, database: &str, snapshot: &str) -> anyhow::Result<Self> {
        let mut command = site.pg_dump(database);
        command.args(["--binary-upgrade", "--schema-only", "--lock-wait-timeout=30s"]);
        command.args(["--snapshot", snapshot]).stdout(Stdio::piped()).stderr(Stdio::piped());
        let program = &site.care.pg_dump;
        let mut child = command.spawn().with_context(|| format!("cannot run {program:?}"))?;
        let (output, mut dump) = (child.stdout.take().context("no output")?, String::new());
        let mut output = output.take(DUMP_BYTES_MAX);
        let read = async {
            let bytes = output.read_to_string(&mut dump).await? as u64;
            ensure!(bytes < DUMP_BYTES_MAX, "the definitions of {database:?} are over 64 MiB");
            Ok(())
        };
        let ((), ended) = tokio::try_join!(read, async { Ok(child.wait_with_output().await?) })?;
        let error = String::from_utf8_lossy(&ended.stderr);
        ensure!(ended.status.success(), "{}", error.lines().next().unwrap_or("pg_dump failed"));
        Ok(Self(pgbft_sql::dump::statements(&dump)))
    }

    pub fn parse(content: &str) -> Self {
        let statement = |line: &str| {
            String::from_utf8_lossy(&lines::unescape(line.as_bytes()).collect::<Vec<_>>()).into()
        };
        Self(content.lines().map(statement).collect())
    }

    pub fn content(&self) -> String {
        self.0.iter().map(|statement| lines::escape(statement) + "\n").collect()
    }

    pub fn varies(statement: &str) -> bool {
        statement.starts_with(VARIES)
    }

    /// Without their order, in which OIDs can break a tie.
    pub fn essential(&self) -> BTreeSet<&str> {
        self.0.iter().map(String::as_str).filter(|statement| !Self::varies(statement)).collect()
    }

    pub fn essence(&self) -> Digest {
        Digest::of("definitions", &self.essential())
    }

    /// The essential statements that `other` lacks, in order.
    pub fn beyond<'a>(&'a self, other: &Self) -> Vec<&'a String> {
        let others = other.essential();
        self.0.iter().filter(|one| !Self::varies(one) && !others.contains(one.as_str())).collect()
    }
}

/// PostgreSQL prints a few definitions differently once it has read them back. For each database
/// that a repair restored, this maps those to the statements that they were made from.
#[derive(Default)]
pub struct Aliases(BTreeMap<String, BTreeMap<String, String>>);

impl Aliases {
    const FILE_NAME: &str = "aliases";
    const FORMAT: u8 = 1;

    pub fn read(directory: &Path) -> anyhow::Result<Self> {
        match store::read_sealed(&directory.join(Self::FILE_NAME), Self::FORMAT)? {
            Some((_, body)) => Ok(Self(borsh::from_slice(&body)?)),
            None => Ok(Self::default()),
        }
    }

    pub fn resolve(&self, database: &str, definitions: &mut Definitions) {
        for statement in &mut definitions.0 {
            if let Some(original) = self.0.get(database).and_then(|all| all.get(statement)) {
                statement.clone_from(original);
            }
        }
    }

    pub fn replace(
        directory: &Path,
        database: &str,
        aliases: BTreeMap<String, String>,
    ) -> io::Result<()> {
        let mut all = Self::read(directory).unwrap_or_default().0;
        all.insert(database.into(), aliases);
        all.retain(|_, aliases| !aliases.is_empty());
        store::write_sealed(&directory.join(Self::FILE_NAME), Self::FORMAT, &all)
    }
}
