//! Tries the layer on this server, before the agent joins with it.
//!
//! A new release of PostgreSQL can put a value of its own into what replicas compare. So the same
//! statements run twice, with other OIDs and at another place in the server's log, and must give the
//! same write set. Both transactions are rolled back.

use std::collections::BTreeSet;

use anyhow::{Context, ensure};
use tokio_postgres::Client;

const STATEMENTS: &str = include_str!("../sql/self_test.sql");
/// What users have set for the superuser or for this database is no fault of the server's.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE; SET LOCAL temp_file_limit = -1;
    SELECT pg_bft.real_set_config(name, boot_val, true) FROM pg_settings
    WHERE source IN ('global', 'database', 'user', 'database user') AND context IN ('user', 'superuser')
        AND name NOT IN ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable')";
/// In mode 1 or 3, at midnight on 2 January 1970.
const OPEN: &str = "SELECT pg_bft.open($1, $2, 86400000000, sha256(''))";

/// `client` is a superuser's connection, with nothing but `pg_catalog` on its path.
pub async fn run(client: &Client, key: &[u8; 32]) -> anyhow::Result<()> {
    let schema = format!("pgbft_self_test_{:016x}", rand::random::<u64>());
    let first = rolled_back(client, write(client, key, &schema)).await?;
    let second = rolled_back(client, async {
        let lines = write(client, key, &schema).await?;
        apply(client, key, &schema, &lines).await?;
        Ok(lines)
    });
    let second = second.await?;
    let differing: BTreeSet<_> =
        first.symmetric_difference(&second).map(|it| subject(it)).collect();
    ensure!(
        differing.is_empty(),
        "the same statements leave other values in {} each time, so no two replicas would agree",
        Vec::from_iter(differing).join(", ")
    );
    Ok(())
}

/// The catalog that a line of a write set is about.
fn subject(line: &str) -> &str {
    let catalog = line.rsplit('\t').next().and_then(|image| image.split(' ').next());
    catalog.filter(|name| name.starts_with("pg_")).unwrap_or("a table or a sequence")
}

async fn rolled_back<T>(
    client: &Client,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let result = async {
        client.batch_execute(BEGIN).await?;
        work.await
    };
    let result = result.await;
    client.batch_execute("ROLLBACK").await?;
    result
}

/// Returns the lines of the write set.
async fn write(client: &Client, key: &[u8], schema: &str) -> anyhow::Result<BTreeSet<String>> {
    client.execute(OPEN, &[&key, &1_i32]).await.context("a transaction cannot be opened")?;
    let statements = STATEMENTS.replace("scratch", schema);
    client.batch_execute(&statements).await.context("ordinary statements fail")?;
    // The seal reads a new table whole, which would hide a change that was not captured.
    let captured = texts(client, "SELECT line FROM pg_bft.write_set WHERE line ^@ 'R'").await?;
    client.execute("SELECT pg_bft.seal($1)", &[&key]).await.context("the seal fails")?;
    let read = "SELECT convert_from(line, 'UTF8') FROM pg_bft.sealed_changes($1) line";
    let sealed = client.query(read, &[&key]).await?;
    let lines = sealed.iter().map(|row| row.try_get(0)).collect::<Result<BTreeSet<String>, _>>()?;
    ensure!(
        captured.len() == 2 && captured.iter().eq(lines.iter().filter(|it| it.starts_with('R'))),
        "changes to rows are not captured as they are stored"
    );
    ensure!(
        captured.iter().all(|line| line.contains("1970-01-02 00:00:00+00")),
        "now() does not give the cluster's clock"
    );
    Ok(lines)
}

/// Replaces one of the sealed transaction's rows by its images.
async fn apply(
    client: &Client,
    key: &[u8],
    schema: &str,
    lines: &BTreeSet<String>,
) -> anyhow::Result<()> {
    let table = format!("{schema}.rows");
    let image =
        |line: &String| Some(line.strip_prefix('R')?.rsplit('\t').next()?.trim_end().to_owned());
    let mut images: Vec<String> = lines.iter().filter_map(image).collect();
    let old = images.pop().context("no row was written")?;
    let new = old.replacen("(2,", "(4,", 1);
    client.execute(OPEN, &[&key, &3_i32]).await?;
    let offer = "INSERT INTO pg_bft.incoming VALUES ('R', $1, -1, $2), ('R', $1, 1, $3)";
    client.execute(offer, &[&table, &old, &new]).await?;
    client.batch_execute("SELECT pg_bft.apply()").await.context("row images cannot be applied")?;
    images.push(new);
    let stored = texts(client, &format!("SELECT pg_bft.rows_of('{table}')")).await?;
    ensure!(stored.iter().eq(&images), "applying row images gives other rows");
    Ok(())
}

async fn texts(client: &Client, sql: &str) -> Result<BTreeSet<String>, tokio_postgres::Error> {
    client.query(sql, &[]).await?.iter().map(|row| row.try_get(0)).collect()
}
