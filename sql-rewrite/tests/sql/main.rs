//! The crate's behaviour, through its public interface.

mod flags;
mod guard;
mod kinds;
mod ordering;
mod properties;
mod rewrites;
mod splitting;

use pgbft_sql::{Analysis, Dialect};

fn analyze(sql: &str) -> Analysis {
    pgbft_sql::analyze(sql.as_bytes(), Dialect::default())
}
