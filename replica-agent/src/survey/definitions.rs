//! A database's definitions, as the statements that would make them again.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    path::Path,
    process::Stdio,
};

use anyhow::{Context, ensure};
use borsh::{BorshDeserialize, BorshSerialize};
use pgbft_protocol::Digest;
use tokio::io::AsyncReadExt;

use super::lines;
use crate::{site::Site, store};

const DUMP_BYTES_MAX: u64 = 64 << 20;
/// As in `survey/definitions.sql`.
const VARIES: &str = "/* varies */ ";

/// As in `survey/outline.sql`.
const OUTLINE: &str = "-- outline: ";

pub struct Definitions(pub Vec<String>);

impl Definitions {
    /// `snapshot` was exported in `database`.
    pub async fn dump(site: &Site, database: &str, snapshot: &str) -> anyhow::Result<Self> {
        let mut command = site.pg_dump(database);
        command.args(["--binary-upgrade", "--schema-only", "--lock-wait-timeout=30s"]);
        command.args(["--snapshot", snapshot]).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = site.start_dump(database, command).await?;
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
        Ok(Self(pgbft_sql::dump::statements(&dump).into_iter().filter_map(users_options).collect()))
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

    /// Whether it may hold a constant array, row or range. A routine's quoted body is only text.
    pub fn nests_constants(statement: &str) -> bool {
        ["}'::", ")'::", "]'::"].iter().any(|end| statement.contains(end))
            && !statement.contains("\n    AS $")
    }

    /// Without their order, in which OIDs can break a tie. Versions of PostgreSQL print definitions
    /// differently, so where there is an outline, only that counts.
    pub fn essential(&self) -> BTreeSet<&str> {
        let outlined = self.0.iter().any(|statement| statement.starts_with(OUTLINE));
        let counts = |it: &&str| if outlined { it.starts_with(OUTLINE) } else { !Self::varies(it) };
        self.0.iter().map(String::as_str).filter(counts).collect()
    }

    pub fn essence(&self) -> Digest {
        Digest::of("definitions", &self.essential())
    }

    /// The essential statements that `other` lacks, in order.
    pub fn beyond<'a>(&'a self, other: &Self) -> Vec<&'a String> {
        let (own, others) = (self.essential(), other.essential());
        self.0
            .iter()
            .filter(|it| own.contains(it.as_str()) && !others.contains(it.as_str()))
            .collect()
    }
}

/// Keeps only those options of a column that users can set. A pg_dump that is older than its server
/// also prints those that the server keeps for itself.
fn users_options(statement: String) -> Option<String> {
    let is_option = |byte: u8| byte.is_ascii_alphanumeric() || b"_=.,'+- ".contains(&byte);
    let parts = statement.strip_suffix(')').and_then(|it| it.rsplit_once(" SET ("));
    let Some((head, options)) = parts.filter(|(head, options)| {
        head.starts_with("ALTER TABLE ONLY ")
            && head.contains(" ALTER COLUMN ")
            && options.bytes().all(is_option)
    }) else {
        return Some(statement);
    };
    let counts =
        |it: &&str| it.starts_with("n_distinct=") || it.starts_with("n_distinct_inherited=");
    let kept: Vec<_> = options.split(", ").filter(counts).collect();
    (!kept.is_empty()).then(|| format!("{head} SET ({})", kept.join(", ")))
}

/// PostgreSQL prints a few definitions differently once it has read them back. These are those of
/// one database that a repair restored.
#[derive(Default, BorshSerialize, BorshDeserialize)]
pub struct Aliases {
    /// The statement that each was made from, by how it prints.
    pub originals: BTreeMap<String, String>,
    /// What `survey/stamp.sql` gave when the definitions were last known to be right.
    pub stamp: String,
}

impl Aliases {
    const FILE_NAME: &str = "aliases";
    /// Format 1 had no stamps.
    const FORMAT: u8 = 2;

    fn read_all(directory: &Path) -> anyhow::Result<BTreeMap<String, Self>> {
        Ok(match store::read_sealed(&directory.join(Self::FILE_NAME), Self::FORMAT)? {
            Some((1, body)) => borsh::from_slice::<BTreeMap<String, _>>(&body)?
                .into_iter()
                .map(|(database, originals)| (database, Self { originals, stamp: String::new() }))
                .collect(),
            Some((_, body)) => borsh::from_slice(&body)?,
            None => BTreeMap::new(),
        })
    }

    pub fn read(directory: &Path, database: &str) -> anyhow::Result<Self> {
        Ok(Self::read_all(directory)?.remove(database).unwrap_or_default())
    }

    /// Returns the aliases that were used.
    pub fn resolve(&self, definitions: &mut Definitions) -> BTreeMap<String, String> {
        let resolve = |statement: &mut String| {
            let original = self.originals.get(statement)?;
            Some((std::mem::replace(statement, original.clone()), original.clone()))
        };
        definitions.0.iter_mut().filter_map(resolve).collect()
    }

    pub fn write(self, directory: &Path, database: &str) -> io::Result<()> {
        let mut all = Self::read_all(directory).unwrap_or_default();
        all.insert(database.into(), self);
        all.retain(|_, aliases| !aliases.originals.is_empty());
        store::write_sealed(&directory.join(Self::FILE_NAME), Self::FORMAT, &all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_users_options_of_a_column_are_kept() {
        let set = |options| format!("ALTER TABLE ONLY public.t ALTER COLUMN a SET ({options})");
        assert_eq!(
            users_options(set("pg_attver=7, n_distinct=-0.5")),
            Some(set("n_distinct=-0.5"))
        );
        assert_eq!(users_options(set("pg_attver=7")), None);
        let default =
            "ALTER TABLE ONLY public.t ALTER COLUMN a SET DEFAULT lower(' SET (a=1'::text)";
        assert_eq!(users_options(default.into()).as_deref(), Some(default));
    }

    #[test]
    fn aliases_of_format_1_are_kept_without_a_stamp() {
        let directory = tempfile::tempdir().unwrap();
        let originals = BTreeMap::from([("printed".to_owned(), "original".to_owned())]);
        let old = BTreeMap::from([("shop", &originals)]);
        store::write_sealed(&directory.path().join("aliases"), 1, &old).unwrap();
        Aliases::default().write(directory.path(), "other").unwrap();
        let read = Aliases::read(directory.path(), "shop").unwrap();
        assert_eq!((read.originals, read.stamp.as_str()), (originals, ""));
    }
}
