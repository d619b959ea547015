//! CREATE DATABASE, DROP DATABASE and renaming one: ordered first, and then run by every replica.

use std::time::{Duration, Instant};

use pgbft_protocol::{Statement, Step};

use super::{Session, Stop, query::Query};
use crate::{
    cluster::{Answer, End},
    errors,
};

/// PostgreSQL waits this long for a database's other sessions to end.
const IN_USE_WAIT_MAX: Duration = Duration::from_secs(5);
const IN_USE_POLL: Duration = Duration::from_millis(20);

impl Session {
    pub(super) async fn database_command(
        &mut self,
        query: &Query,
        top_level: bool,
    ) -> Result<Answer, Stop> {
        let command = pgbft_sql::database_command(&query.text, query.dialect).unwrap_or_default();
        if !top_level {
            return Err(errors::refuses_block(command.tag).into());
        }
        if let Some(name) = command.exclusive.filter(|_| !command.forced) {
            self.wait_until_unused(&name, command.tag == "CREATE DATABASE").await?;
        }
        let statement = Statement { sql: query.sql.clone(), ..Statement::default() };
        self.write_quietly(Step::Ordered(statement)).await?;
        let mut answer = self.commit().await?.answer.ok_or_else(errors::outcome_unknown)?;
        // It has run, whatever becomes of the statements after it.
        self.journal = None;
        if let End::Error(error) = answer.end {
            answer.end = End::Error(query.localise(error));
        }
        Ok(answer)
    }

    /// Replicas cannot tell a session from a pooled connection, so this is the proxy's to check.
    async fn wait_until_unused(&mut self, name: &[u8], template: bool) -> Result<(), Stop> {
        let (database, since) = (String::from_utf8_lossy(name), Instant::now());
        let own = database == self.login.database;
        loop {
            let others =
                self.registration.clients().connected_to(&database).saturating_sub(own.into());
            if others == 0 || (own && !template) {
                return Ok(());
            } else if self.registration.cancel.is_requested() {
                return Err(errors::cancelled().into());
            } else if since.elapsed() > IN_USE_WAIT_MAX {
                return Err(errors::database_in_use(name, template, others).into());
            }
            tokio::time::sleep(IN_USE_POLL).await;
        }
    }
}
