//! Mends a database in place, if its definitions are right.

use pgbft_protocol::{DamageKind, Part};

use super::{Repair, Unfetched, brief};
use crate::{install, site::Superuser, survey::lines};

/// Whether making the database anew would fail for the same reason. A server that hangs up
/// `again` and again may be crashing on a damaged page.
fn is_external(error: &anyhow::Error, again: bool) -> bool {
    let passing = |error: &tokio_postgres::Error| match error.code() {
        Some(code) => ["53", "57"].iter().any(|class| code.code().starts_with(class)),
        None => !again,
    };
    error.is::<Unfetched>()
        || error.is::<std::io::Error>()
        || error.downcast_ref().is_some_and(passing)
}

impl Repair<'_> {
    /// Returns whether that sufficed.
    pub(super) async fn mend(&mut self, database: &str) -> anyhow::Result<bool> {
        let done = self.tracker.done();
        match self.try_to_mend(database).await {
            Ok(()) => Ok(true),
            Err(error) if is_external(&error, self.tracker.has_failed_repeatedly()) => Err(error),
            Err(error) => {
                tracing::info!(?database, "a database cannot be mended in place: {error:#}");
                self.tracker.return_to(done);
                Ok(false)
            }
        }
    }

    async fn try_to_mend(&mut self, database: &str) -> anyhow::Result<()> {
        self.tracker.begin(&format!("checking database {database:?}"));
        let client = self.site.connect(database).await?;
        client.batch_execute("DELETE FROM pg_bft.marks").await?;
        if install::install(&client, &self.key).await.is_err() {
            install::overwrite(&client, &self.key).await?;
        }
        let reader = self.reader(database).await?;
        self.check(&reader, &Part::Definitions { database: database.into() }).await?;
        if reader.is_unsure() {
            reader.vouch_again().await?;
        }

        let mut indexes = reader.damage().await?;
        indexes.retain(|damage| damage.kind == DamageKind::Index);
        let reindex =
            async |index: &str| client.batch_execute(&format!("REINDEX INDEX {index}")).await;
        for index in &indexes {
            // Rows are found by key, but wrong ones may keep a unique index from being built.
            let _ = reindex(&index.name).await;
        }
        let mut mended = Vec::new();
        for (part, table) in self.tables(database) {
            self.tracker.begin(&format!("table {table} in {database:?}"));
            if reader.summary(&part).await? != self.wanted[&part] {
                let found = reader.content(&part).await?;
                let (removed, added) = self.copy_rows(&client, &part, &table, found).await?;
                self.tracker.note(format!(
                    "table {table} in database {database:?}: rows removed {removed}, added {added}"
                ));
                mended.push(part.clone());
            }
            self.tracker.advance(self.wanted[&part].bytes);
        }
        for index in &indexes {
            reindex(&index.name).await?;
            self.tracker.note(format!("index {} in database {database:?} is rebuilt", index.name));
        }
        let sequences = Part::Sequences { database: database.into() };
        if self.check(&reader, &sequences).await.is_err() {
            self.tracker.note(format!("sequences in database {database:?} are set"));
        }
        drop(reader);
        self.finish(&client, database, mended).await
    }

    pub(super) fn tables(&self, database: &str) -> Vec<(Part, String)> {
        let table = |part: &Part| match part {
            Part::Rows { database: of, table } if of == database => {
                Some((part.clone(), table.clone()))
            }
            _ => None,
        };
        self.wanted.keys().filter_map(table).collect()
    }

    /// Sets the sequences, and checks them and the parts that were `written`.
    pub(super) async fn finish(
        &mut self,
        client: &Superuser,
        database: &str,
        mut written: Vec<Part>,
    ) -> anyhow::Result<()> {
        self.tracker.begin(&format!("verifying database {database:?}"));
        let sequences = Part::Sequences { database: database.into() };
        brief(client, &lines::text(self.fetch(&sequences).await?)?).await?;
        client.batch_execute(include_str!("../../sql/repair/sequences.sql")).await?;
        written.push(sequences);
        let reader = self.reader(database).await?;
        for part in &written {
            self.check(&reader, part).await?;
        }
        Ok(())
    }
}
