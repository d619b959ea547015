//! Fills a new database with the definitions and rows that its peers have.

use std::collections::BTreeSet;

use anyhow::Context;
use pgbft_frames::{Spool, reply::FIRST_USER_OID};
use pgbft_protocol::{Part, Summary};
use pgbft_sql::dump::{Scan, faithful, scan};

use super::{Repair, Unfetched, schedule::schedule};
use crate::{
    database::HOME,
    site::Superuser,
    survey::{Aliases, CreationOrder, Definitions, lines, majority},
};

/// For definitions that only one peer vouches for.
const UNVOUCHED_BYTES_MAX: u64 = 128 << 20;

pub(super) struct Blueprint {
    definitions: Definitions,
    order: CreationOrder,
}

impl Blueprint {
    fn parse(content: Spool) -> anyhow::Result<Self> {
        let mut definitions = Definitions::parse(&lines::text(content)?);
        Ok(Self { order: CreationOrder::take(&mut definitions), definitions })
    }
}

impl Repair<'_> {
    /// The statements that f+1 peers give, even if no two made their objects in the same order.
    pub(super) async fn definitions(&mut self, database: &str) -> anyhow::Result<Blueprint> {
        let part = Part::Definitions { database: database.into() };
        let wanted = *self.wanted.get(&part).context(Unfetched)?;
        if wanted.bytes > 0 {
            return Blueprint::parse(self.fetch(&part).await?);
        }
        let heard = self.inquiry.inventories.iter();
        let offers: Vec<Summary> = heard
            .filter(|(id, one)| !one.history.roster().fenced.contains(id))
            .filter_map(|(_, one)| one.parts.get(&part).copied())
            .filter(|it| it.essence == wanted.essence && it.bytes <= UNVOUCHED_BYTES_MAX)
            .collect();
        let (mut statements, mut orders) = (Vec::new(), Vec::new());
        for offer in offers {
            if let Ok(one) =
                self.inquiry.fetch(&part, &offer, |_| {}).await.and_then(Blueprint::parse)
            {
                statements.push(one.definitions.0);
                orders.push(one.order);
            }
        }
        let least = self.inquiry.cluster.witnesses();
        let definitions = Definitions(majority(statements, least).context(Unfetched)?);
        Ok(Blueprint { definitions, order: CreationOrder::median(orders, least) })
    }

    /// `client` is briefed with the server's part.
    pub(super) async fn restore_roles(&mut self, client: &Superuser) -> anyhow::Result<()> {
        // Definitions that cannot be copied need not stop a repair that only mends rows.
        let order = self.definitions(HOME).await.map(|home| home.order).unwrap_or_default();
        let tell = "SELECT set_config('pgbft.role_order', $1::text[]::text, false)";
        client.execute(tell, &[&order.keys("role")]).await?;
        Ok(client.batch_execute(include_str!("../../sql/repair/roles.sql")).await?)
    }

    pub(super) async fn restore(
        &mut self,
        database: &str,
        Blueprint { definitions: wanted, order }: &Blueprint,
    ) -> anyhow::Result<()> {
        self.tracker.begin(&format!("definitions of database {database:?}"));
        let (directory, client) = (&self.site.config.directory, self.site.connect(database).await?);
        // Rows go in before indexes are built, and after checks, which would run as the superuser.
        let indexes = wanted.0.iter().position(|statement| scan(statement) == Some(Scan::Indexes));
        let (early, late) = wanted.0.split_at(indexes.unwrap_or(wanted.0.len()));
        let (checks, late): (Vec<_>, Vec<_>) =
            late.iter().partition(|statement| scan(statement) == Some(Scan::Checks));
        let (mut script, mut unfilled) = (Script::new(&client), self.tables(database));
        script.run_all(&Vec::from_iter(early.iter().chain(checks)), order, &["relation"]).await?;
        self.fill(&client, database, &mut unfilled).await?;
        self.tracker.begin(&format!("indexes and constraints of database {database:?}"));
        script.run_all(&late, order, &["index", "reference"]).await?;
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

    /// Makes the objects of these `kinds` in `order`, as far as they can be.
    async fn run_all(
        &mut self,
        statements: &[&String],
        order: &CreationOrder,
        kinds: &[&str],
    ) -> anyhow::Result<()> {
        let (mut schedule, mut done) = (schedule(statements, order, kinds), BTreeSet::new());
        for (at, statement) in statements.iter().enumerate() {
            for older in schedule.remove(&at).unwrap_or_default() {
                if done.contains(&older.start)
                    || define(self.client, statements[older.start]).await.is_err()
                {
                    continue;
                }
                for rest in &statements[older.start + 1..older.end] {
                    define(self.client, rest).await?;
                }
                done.extend(older);
            }
            if !done.contains(&at) {
                self.run(statement).await?;
            }
        }
        Ok(())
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
    // A dump makes a grant as its grantor. The layer lets only a superuser's session run DDL.
    let sql = match statement.split_once(" SESSION AUTHORIZATION") {
        Some((verb @ ("SET" | "RESET"), role)) => format!("{verb} ROLE{role}"),
        _ => faithful(statement),
    };
    let result = match client.batch_execute(&sql).await {
        Err(_) if scan(statement) == Some(Scan::Indexes) => {
            let lend = include_str!("../../sql/repair/lend_path.sql");
            let take_back = include_str!("../../sql/repair/return_path.sql");
            client.batch_execute(&format!("{lend}; {sql}\n; {take_back}")).await
        }
        Err(error) if Definitions::varies(statement) => {
            tracing::info!(?error, "cannot restore a detail of a definition");
            Ok(())
        }
        result => result,
    };
    result.with_context(|| format!("cannot run {:?}", statement.lines().next().unwrap_or_default()))
}
