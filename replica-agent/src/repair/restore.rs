//! Fills a new database with the definitions and rows that its peers have.

use anyhow::Context;
use pgbft_frames::{Spool, reply::FIRST_USER_OID};
use pgbft_protocol::Part;
use pgbft_sql::dump::{Scan, faithful, scan};

use super::Repair;
use crate::{
    site::Superuser,
    survey::{Aliases, Definitions, lines},
};

/// An index's function may name others without their schema.
const EVERY_SCHEMA: &str = "SELECT set_config('search_path', concat_ws(',', 'pg_catalog',
    string_agg(quote_ident(nspname), ',' ORDER BY nspname <> 'public', nspname)), true)
    FROM pg_namespace WHERE nspname !~ '^pg_|^information_schema$'";

impl Repair<'_> {
    pub(super) async fn definitions(&mut self, database: &str) -> anyhow::Result<Definitions> {
        let content = self.fetch(&Part::Definitions { database: database.into() }).await?;
        Ok(Definitions::parse(&lines::text(content)?))
    }

    pub(super) async fn restore(
        &mut self,
        database: &str,
        wanted: &Definitions,
    ) -> anyhow::Result<()> {
        self.tracker.begin(&format!("definitions of database {database:?}"));
        let (directory, client) = (&self.site.config.directory, self.site.connect(database).await?);
        // Rows go in before indexes are built, and after checks, which would run as the superuser.
        let indexes = wanted.0.iter().position(|statement| scan(statement) == Some(Scan::Indexes));
        let (early, late) = wanted.0.split_at(indexes.unwrap_or(wanted.0.len()));
        let (checks, late): (Vec<_>, Vec<_>) =
            late.iter().partition(|statement| scan(statement) == Some(Scan::Checks));
        let (mut script, mut unfilled) = (Script::new(&client), self.tables(database));
        for statement in early.iter().chain(checks) {
            script.run(statement).await?;
        }
        self.fill(&client, database, &mut unfilled).await?;
        self.tracker.begin(&format!("indexes and constraints of database {database:?}"));
        for statement in late {
            script.run(statement).await?;
        }
        self.fill(&client, database, &mut unfilled).await?;
        client.batch_execute(&script.rearm).await?;
        if self.inquiry.cluster.mixed_versions {
            client.batch_execute(include_str!("../../sql/repair/maintain.sql")).await?;
        }

        Aliases::default().write(directory, database)?;
        let reader = self.reader(database).await?;
        let made = reader.definitions().await?;
        let (printed, original) = (made.beyond(wanted), wanted.beyond(&made));
        let same_object = |(a, b): (&&String, &&String)| {
            a.split_whitespace().take(3).eq(b.split_whitespace().take(3)) && !a.starts_with("--")
        };
        if printed.len() == original.len() && printed.iter().zip(&original).all(same_object) {
            let aliases = printed.into_iter().cloned().zip(original.into_iter().cloned());
            reader.vouch(aliases.collect()).await?;
        } else {
            // The rows are right, so following the log again is better than trying for ever.
            tracing::error!(?database, ?printed, ?original, "definitions differ once restored");
            self.tracker.note(format!("some definitions of database {database:?} still differ"));
        }
        drop(reader);
        let tables = self.tables(database).into_iter().map(|(part, _)| part);
        self.finish(&client, database, tables.collect()).await
    }

    /// Leaves in `tables` those that do not exist yet, as a materialized view may not.
    async fn fill(
        &mut self,
        client: &Superuser,
        database: &str,
        tables: &mut Vec<(Part, String)>,
    ) -> anyhow::Result<()> {
        for (part, table) in std::mem::take(tables) {
            if client.query("SELECT WHERE to_regclass($1) IS NOT NULL", &[&table]).await?.is_empty()
            {
                tables.push((part, table));
                continue;
            }
            self.tracker.begin(&format!("table {table} in {database:?}"));
            self.copy_rows(client, &part, &table, Spool::default()).await?;
            self.tracker.advance(self.wanted[&part].bytes);
        }
        Ok(())
    }
}

/// Runs definitions, and keeps the code in them from running as the superuser.
struct Script<'a> {
    client: &'a Superuser,
    newest_disarmed: u32,
    rearm: String,
}

impl<'a> Script<'a> {
    fn new(client: &'a Superuser) -> Self {
        Self { client, newest_disarmed: FIRST_USER_OID - 1, rearm: String::new() }
    }

    async fn run(&mut self, statement: &str) -> anyhow::Result<()> {
        define(self.client, statement).await?;
        // Each is given its owner right after it is created.
        if statement.starts_with("ALTER FUNCTION") || statement.starts_with("ALTER DOMAIN") {
            let disarm = include_str!("../../sql/repair/disarm.sql");
            for row in self.client.query(disarm, &[&self.newest_disarmed]).await? {
                self.newest_disarmed = self.newest_disarmed.max(row.try_get(0)?);
                self.rearm += row.try_get(1)?;
            }
        }
        Ok(())
    }
}

async fn define(client: &Superuser, statement: &str) -> anyhow::Result<()> {
    let sql = faithful(statement);
    let result = match client.batch_execute(&sql).await {
        Err(_) if scan(statement) == Some(Scan::Indexes) => {
            client.batch_execute(&format!("{EVERY_SCHEMA}; {sql}")).await
        }
        Err(error) if Definitions::varies(statement) => {
            tracing::info!(?error, "cannot restore a detail of a definition");
            Ok(())
        }
        result => result,
    };
    result.with_context(|| format!("cannot run {:?}", statement.lines().next().unwrap_or_default()))
}
