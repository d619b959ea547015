//! Hashes a statement's passwords with the session's `scram_iterations`.

use std::{num::NonZeroU32, sync::Arc};

use pgbft_frames::Report;
use pgbft_sql::{Kind, SCRAM_ITERATIONS_DEFAULT};

use super::{Session, query::Query};

/// Over all of a statement's passwords. Hashing cannot be interrupted, and this takes seconds.
const ITERATIONS_MAX: u64 = 10_000_000;

impl Session {
    /// The setting counts as it is when the statement runs, which may be long after its analysis.
    pub(super) async fn with_session_iterations(
        &mut self,
        query: &Arc<Query>,
    ) -> Result<Arc<Query>, Report> {
        // A statement with a password is always rewritten.
        if *query.kind() != Kind::Write || query.sql == query.text {
            return Ok(query.clone());
        }
        let setting = self.defaults.get(&self.state.settings, "scram_iterations");
        let iterations: NonZeroU32 =
            String::from_utf8_lossy(setting).parse().unwrap_or(SCRAM_ITERATIONS_DEFAULT);
        if iterations == SCRAM_ITERATIONS_DEFAULT {
            return Ok(query.clone());
        }
        let passwords = pgbft_sql::count_passwords(&query.text, query.dialect) as u64;
        if passwords == 0 {
            return Ok(query.clone());
        } else if passwords * u64::from(iterations.get()) > ITERATIONS_MAX {
            let message = format!(
                "a statement's passwords may take at most {ITERATIONS_MAX} SCRAM iterations in all"
            );
            return Err(Report::error("54000", message)
                .hint("Lower scram_iterations, or give a verifier, as psql's \\password does."));
        }
        let query = query.clone();
        let hashing = tokio::task::spawn_blocking(move || {
            Query::with_iterations(query.text.clone(), query.dialect, query.offset, iterations)
                .with_types_of(&query)
        });
        hashing.await.map(Arc::new).map_err(|error| Report::error("XX000", error.to_string()))
    }
}
