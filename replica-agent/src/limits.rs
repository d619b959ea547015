//! Holds each proxy and role to its limits. The coordinator refuses with a reason, and followers
//! confirm nothing that it should have refused.

use std::{collections::HashMap, io, num::NonZeroU32, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pgbft_frames::{Report, Spool};
use pgbft_protocol::{Batch, Limit, PublicKey, Record};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::{agent::Agent, ledger::written_rows, store::blocking};

/// A transaction that was just rolled back may not have let go yet.
const SLOT_WAIT_MAX: Duration = Duration::from_millis(50);

fn refusal(message: impl AsRef<[u8]>) -> Report {
    Report::error("53400", message)
        .hint("A [[limit]] in the cluster file sets this, for the role and the proxy.")
}

pub fn blind_write(table: &[u8]) -> Report {
    refusal(format!("this role may not write blindly to {}", table.escape_ascii()))
        .detail("It must select a row's primary key before it updates or deletes the row.")
}

pub fn hidden_write(table: &[u8]) -> Report {
    refusal(format!("this role's writes to {} cannot be counted", table.escape_ascii()))
        .detail("DDL in the same transaction changes how its rows print. Commit the two apart.")
}

pub fn covers_rows(limit: &Limit) -> bool {
    limit.rows_max.is_some() || limit.no_blind_writes
}

pub fn of(agent: &Agent, record: &Record) -> Limit {
    agent.cluster().limit(record.ticket.proxy, &record.context.login.role)
}

type Holder = (PublicKey, String, NonZeroU32);

#[derive(Default)]
pub struct Slots(Mutex<HashMap<Holder, Arc<Semaphore>>>);

impl Slots {
    /// A transaction holds the result until it is decided or dropped.
    pub async fn take(
        &self,
        proxy: PublicKey,
        role: &str,
        limit: &Limit,
    ) -> Result<Option<OwnedSemaphorePermit>, Report> {
        let Some(count) = limit.transactions_max else { return Ok(None) };
        let slots = {
            let mut all = self.0.lock();
            all.retain(|_, slots| Arc::strong_count(slots) > 1);
            let new = || Arc::new(Semaphore::new(count.get() as usize));
            all.entry((proxy, role.into(), count)).or_insert_with(new).clone()
        };
        match timeout(SLOT_WAIT_MAX, slots.acquire_owned()).await {
            Ok(slot) => Ok(slot.ok()),
            Err(_) => {
                Err(refusal(format!("this role may have only {count} write transactions at once")))
            }
        }
    }
}

/// Why `write_set` is more than `limit` allows.
pub async fn check_rows(limit: &Limit, write_set: Spool) -> io::Result<Option<Report>> {
    if !covers_rows(limit) {
        return Ok(None);
    }
    let tables = blocking(move || written_rows(write_set)).await?;
    let rows = tables.values().map(|(removed, added, _)| *removed.max(added));
    let rows = rows.fold(0, u64::saturating_add);
    Ok(match limit.rows_max.filter(|most| rows > *most) {
        Some(most) => Some(refusal(format!(
            "the transaction writes {rows} rows, and this role may write {most}"
        ))),
        None if tables.values().any(|(.., emptied)| *emptied) => {
            Some(refusal("this role may not truncate a table, since its writes are limited"))
        }
        None => None,
    })
}

/// The transactions of a batch that break a limit on rows or on transactions. Its blobs are here.
pub async fn breaches(agent: &Agent, batch: &Batch) -> Vec<usize> {
    let (mut found, mut counts) = (Vec::new(), HashMap::new());
    for (index, transaction) in batch.transactions.iter().enumerate() {
        let record = &transaction.record.value;
        let count = counts.entry((record.ticket.proxy, &record.context.login.role)).or_insert(0);
        let limit = of(agent, record);
        *count += 1;
        let rows =
            async { check_rows(&limit, agent.blobs.get(&transaction.write_set.lines)?).await };
        if limit.transactions_max.is_some_and(|most| *count > most.get())
            || !matches!(rows.await, Ok(None))
        {
            found.push(index);
        }
    }
    found
}
