//! Which state a transaction sees, and when that takes an entry of the log.

use std::{sync::Arc, time::Duration};

use pgbft_protocol::{Isolation, Statement, Step};

use super::{
    ATTEMPTS_BEFORE_PAUSING, Session, Stop,
    query::Query,
    settings::{ORDERED_READS, VERIFY_ROLLBACK},
};
use crate::{
    cluster::{Answer, Interrupted, Pin},
    metrics::Counter,
};

/// A lock that cannot wait may find its own first grant, which is being rolled back.
const RELOCKS_MAX: u32 = 5;
const RELOCK_PAUSE: Duration = Duration::from_millis(20);

impl Session {
    /// Whether a transaction above READ COMMITTED keeps being rejected unseen. It then runs wholly
    /// on the coordinator, with other commits paused, and is checked as SERIALIZABLE.
    pub(super) fn is_starving(&mut self) -> bool {
        self.attempts >= ATTEMPTS_BEFORE_PAUSING
            && self.transaction().modes.isolation != Isolation::ReadCommitted
    }

    async fn order_begin(&mut self) -> Result<Pin, Stop> {
        let pin = Pin::order(&self.replicas, &self.login.database);
        Ok(self.registration.cancel.or_else(pin).await?)
    }

    async fn pin(&mut self) -> Result<(), Stop> {
        if self.transaction().pin.is_none() {
            let pin = self.order_begin().await?;
            Box::pin(self.carry_proofs_to(&pin)).await?;
            self.transaction().pin = Some(Arc::new(pin));
        }
        Ok(())
    }

    /// Call before a statement that looks at data, and say if it goes to the coordinator.
    pub(super) async fn take_snapshot(&mut self, writes: bool) -> Result<(), Stop> {
        let (verifies, ordered) = (self.is_on(VERIFY_ROLLBACK), self.is_on(ORDERED_READS));
        let starving = writes && self.is_starving();
        let transaction = self.transaction();
        transaction.used = true;
        if transaction.writer.is_some() || transaction.pin.is_some() || starving {
            return Ok(());
        }
        let pins = match (transaction.modes.isolation, writes) {
            (Isolation::ReadCommitted, _) => false,
            // One statement sees one state on any replica.
            (_, false) => !transaction.lone,
            (Isolation::RepeatableRead, true) => true,
            // A commit is checked on the state just before it, so only a rollback needs more.
            (Isolation::Serializable, true) => verifies,
        };
        if pins {
            self.pin().await?;
        } else if ordered && !writes {
            // Its position becomes the oldest that a replica may answer from.
            self.replicas.metrics.count(Counter::OrderedReads);
            self.order_begin().await?;
        }
        Ok(())
    }

    /// LOCK TABLE before a transaction's first query. PostgreSQL takes the snapshot after it, so
    /// that all that the lock waited for can be seen.
    pub(super) async fn lock_first(
        &mut self,
        query: &Query,
        statement: Statement,
    ) -> Result<Answer, Stop> {
        self.pin().await?;
        let answer = self.write_statement(query, statement, None).await?;
        let pinned = self.transaction().pin.as_ref().map(|pin| pin.position);
        if answer.error().is_none() && pinned < Some(answer.position) {
            let pin = self.order_begin().await?;
            let transaction = self.transaction();
            transaction.writer.iter_mut().for_each(|writer| writer.move_to(pin.position));
            transaction.pin = Some(Arc::new(pin));
            let tick = Step::Tick(transaction.next_tick());
            let cannot_wait =
                query.text.to_ascii_lowercase().windows(6).any(|word| word == b"nowait");
            for attempt in 1.. {
                match self.write_quietly(tick.clone()).await {
                    Err(Stop::Interrupted(Interrupted::Error(error)))
                        if error.code() == b"55P03" && cannot_wait && attempt < RELOCKS_MAX =>
                    {
                        tokio::time::sleep(RELOCK_PAUSE * attempt).await;
                    }
                    locked => return locked.map(|()| answer),
                }
            }
        }
        Ok(answer)
    }
}
