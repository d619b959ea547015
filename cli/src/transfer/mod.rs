//! `pgbft backup` and `pgbft restore`, between any two of a proxy and plain PostgreSQL.
//!
//! A backup is pg_dump's archive of each database, pg_dumpall's roles, and a `manifest`. A restore
//! reads each archive as a `script` twice: to `review` it against the `server`, and then to `load`
//! it in small transactions. All connections are made by PostgreSQL's own `programs`, so passwords
//! and TLS work as they do for psql.

mod address;
pub mod backup;
mod load;
mod manifest;
mod programs;
mod progress;
pub mod restore;
mod review;
mod roles;
mod script;
mod server;
mod session;
mod sql;

use anyhow::{Result, ensure};

/// The entries that `--database` names, or all of them if it names none.
fn choose<T>(all: Vec<T>, chosen: &[String], name: impl Fn(&T) -> &str) -> Result<Vec<T>> {
    let names: Vec<_> = all.iter().map(&name).collect();
    for wanted in chosen {
        ensure!(names.contains(&wanted.as_str()), "there is no database {wanted:?} in {names:?}");
    }
    let is_chosen = |it: &T| chosen.is_empty() || chosen.iter().any(|wanted| wanted == name(it));
    Ok(all.into_iter().filter(is_chosen).collect())
}

fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}
