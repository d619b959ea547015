//! Installs the `pg_bft` schema in a database. `docs/database-layer.md` describes what it does.

use anyhow::{Context, ensure};
use tokio_postgres::Client;

/// Reclaims the space that `pg_bft.tidy()` freed. It cannot run inside a transaction block.
pub const VACUUM: &str =
    "VACUUM pg_bft.changes, pg_bft.marks, pg_bft.incoming, pg_bft.offered, pg_bft.fed, pg_bft.used";

/// What `pg_bft.format()` returns once the scripts have run. Raise it when a release changes them.
pub const FORMAT: i32 = 7;

/// Each script uses only what earlier ones define, apart from calls in PL/pgSQL bodies. All can run
/// over the layer of any earlier format, which is how a database is upgraded.
const SCRIPTS: &[(&str, &str)] = &[
    ("state", include_str!("../sql/state.sql")),
    ("settings", include_str!("../sql/settings.sql")),
    ("determinism", include_str!("../sql/determinism.sql")),
    ("restricted", include_str!("../sql/restricted.sql")),
    ("capture", include_str!("../sql/capture.sql")),
    ("temporary", include_str!("../sql/temporary.sql")),
    ("ddl", include_str!("../sql/ddl.sql")),
    ("contents", include_str!("../sql/contents.sql")),
    ("catalogs", include_str!("../sql/catalogs.sql")),
    ("schema_digest", include_str!("../sql/schema_digest.sql")),
    ("outline", include_str!("../sql/outline.sql")),
    ("access", include_str!("../sql/access.sql")),
    ("seal", include_str!("../sql/seal.sql")),
    ("sequences", include_str!("../sql/sequences.sql")),
    ("currval", include_str!("../sql/currval.sql")),
    ("locks", include_str!("../sql/locks.sql")),
    ("identity", include_str!("../sql/identity.sql")),
    ("sequence_memory", include_str!("../sql/sequence_memory.sql")),
    ("extensions", include_str!("../sql/extensions.sql")),
    ("marks", include_str!("../sql/marks.sql")),
    ("turns", include_str!("../sql/turns.sql")),
    ("references", include_str!("../sql/references.sql")),
    ("apply", include_str!("../sql/apply.sql")),
    ("former_digest", include_str!("../sql/former_digest.sql")),
    ("converge", include_str!("../sql/converge.sql")),
    ("trail", include_str!("../sql/trail.sql")),
    ("mentions", include_str!("../sql/mentions.sql")),
    ("reads", include_str!("../sql/reads.sql")),
    ("audit", include_str!("../sql/audit.sql")),
    ("keys", include_str!("../sql/keys.sql")),
    ("activate", include_str!("../sql/activate.sql")),
];

/// Names one object made after initdb. It would have no capture triggers, or would be bound to a
/// built-in function that the layer replaces.
const USER_OBJECT: &str = "
    SELECT pg_describe_object(tableoid, oid, 0) FROM (
        SELECT tableoid, oid FROM pg_class UNION ALL SELECT tableoid, oid FROM pg_proc
        UNION ALL SELECT tableoid, oid FROM pg_type UNION ALL SELECT tableoid, oid FROM pg_namespace
        UNION ALL SELECT tableoid, oid FROM pg_extension
    ) objects WHERE oid >= 16384
    UNION ALL SELECT 'large object ' || oid FROM pg_largeobject_metadata
    LIMIT 1";

/// Installs the layer in the database that `client` is connected to as a superuser, or checks and
/// upgrades the one that is there. A failure changes nothing.
pub async fn install(client: &Client, key: &[u8; 32]) -> anyhow::Result<()> {
    if check(client, key).await? { Ok(()) } else { overwrite(client, key).await }
}

/// Fails unless the database is empty or this replica's. Returns whether it has this version's layer.
pub async fn check(client: &Client, key: &[u8; 32]) -> anyhow::Result<bool> {
    let server = client
        .query_one(
            "SELECT current_database()::text, current_setting('server_encoding') = 'UTF8'
                AND current_setting('track_counts')::bool
                AND current_setting('backtrace_functions') = ''",
            &[],
        )
        .await?;
    let database: String = server.try_get(0)?;
    ensure!(
        server.try_get::<_, bool>(1)?,
        "database \"{database}\" needs encoding UTF8, track_counts on and backtrace_functions unset"
    );
    match format(client).await? {
        None => check_empty(client, &database).await.map(|()| false),
        Some(format) => {
            check_installed(client, &database, format, key).await.map(|()| format == FORMAT)
        }
    }
}

/// Installs the layer over any that is there, with whatever key.
pub async fn overwrite(client: &Client, key: &[u8; 32]) -> anyhow::Result<()> {
    let database: String =
        client.query_one("SELECT current_database()::text", &[]).await?.try_get(0)?;
    client.batch_execute("BEGIN").await?;
    let created = create(client, &database, key).await;
    let ended = client.batch_execute(if created.is_ok() { "COMMIT" } else { "ROLLBACK" }).await;
    created?;
    Ok(ended?)
}

async fn format(client: &Client) -> anyhow::Result<Option<i32>> {
    let installed = client.query_one("SELECT to_regnamespace('pg_bft') IS NOT NULL", &[]).await?;
    if !installed.try_get::<_, bool>(0)? {
        return Ok(None);
    }
    Ok(Some(client.query_one("SELECT pg_bft.format()", &[]).await?.try_get(0)?))
}

async fn check_installed(
    client: &Client,
    database: &str,
    format: i32,
    key: &[u8; 32],
) -> anyhow::Result<()> {
    ensure!(
        format <= FORMAT,
        "database \"{database}\" has pgbft format {format}, and this version reads formats up to \
         {FORMAT}; upgrade pgbft"
    );
    let same_key = client.query_one("SELECT pg_bft.key_hash() = sha256($1)", &[&&key[..]]).await?;
    ensure!(
        same_key.try_get::<_, bool>(0)?,
        "database \"{database}\" was set up with another replica's key; if this replica's directory \
         was lost, run \"pgbft repair\""
    );
    Ok(())
}

async fn check_empty(client: &Client, database: &str) -> anyhow::Result<()> {
    let Some(object) = client.query_opt(USER_OBJECT, &[]).await? else { return Ok(()) };
    let object: String = object.try_get(0)?;
    anyhow::bail!(
        "database \"{database}\" already holds {object}: start from an empty database, and restore \
         a dump through the proxy"
    )
}

async fn create(client: &Client, database: &str, key: &[u8; 32]) -> anyhow::Result<()> {
    // A database's owner can change its defaults.
    let settings = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED, READ WRITE;
        SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL allow_system_table_mods = on;
        SET LOCAL session_replication_role = replica; SET LOCAL standard_conforming_strings = on;
        SET LOCAL client_min_messages = error";
    client.batch_execute(settings).await?;
    client
        .execute(
            "SELECT set_config('pgbft.key_hash', encode(sha256($1), 'hex'), true)",
            &[&&key[..]],
        )
        .await?;
    for (name, script) in SCRIPTS {
        client
            .batch_execute(script)
            .await
            .with_context(|| format!("cannot install {name}.sql in database \"{database}\""))?;
    }
    Ok(())
}
