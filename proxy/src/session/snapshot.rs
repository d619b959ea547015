//! Which state a transaction sees, and when that takes an entry of the log.

use std::sync::Arc;

use pgbft_protocol::{Isolation, Statement, Step};

use super::{
    Session, Stop,
    query::Query,
    settings::{ORDERED_READS, VERIFY_ROLLBACK},
};
use crate::{
    cluster::{Answer, Pin},
    metrics::Counter,
};

impl Session {
    async fn order_begin(&mut self) -> Result<Pin, Stop> {
        let pin = Pin::order(&self.replicas, &self.login.database);
        Ok(self.registration.cancel.or_else(pin).await?)
    }

    async fn pin(&mut self) -> Result<(), Stop> {
        if self.transaction().pin.is_none() {
            self.transaction().pin = Some(Arc::new(self.order_begin().await?));
        }
        Ok(())
    }

    /// Call before a statement that looks at data, and say if it goes to the coordinator.
    pub(super) async fn take_snapshot(&mut self, writes: bool) -> Result<(), Stop> {
        let (verifies, ordered) = (self.is_on(VERIFY_ROLLBACK), self.is_on(ORDERED_READS));
        let transaction = self.transaction();
        transaction.used = true;
        if transaction.writer.is_some() || transaction.pin.is_some() {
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
            self.write_quietly(tick).await?;
        }
        Ok(answer)
    }
}
