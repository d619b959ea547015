//! Which of a session's reads may be answered with a proof, and keeping those on one state.

use pgbft_protocol::{Context, Digest, Isolation, Position, Statement};
use pgbft_sql::{Kind, Lookup};

use super::{Session, Stop, query::Query, settings::ORDERED_READS};
use crate::{
    client::Arguments,
    cluster::{Answer, Asked, Pin, Read},
    errors,
};

const READS_MAX: usize = 100;
const STATEMENT_BYTES_MAX: usize = 32 << 10;

/// What a transaction that must see one state has read, while no replica keeps a snapshot for it.
#[derive(Default)]
pub struct Proven {
    position: Option<Position>,
    reads: Vec<(Context, Statement, Digest)>,
}

impl Session {
    fn needs_one_state(&mut self) -> bool {
        let transaction = self.transaction();
        transaction.modes.isolation != Isolation::ReadCommitted && !transaction.lone
    }

    pub(super) fn provable(&mut self, query: &Query) -> Option<Lookup> {
        if *query.kind() != Kind::Read
            || !query.user_types.is_empty()
            || !self.replicas.has_provers()
        {
            return None;
        }
        let transaction = self.transaction();
        // Leaving a savepoint could let it write, on a read that no follower runs again.
        let never_writes = transaction.modes.read_only
            && transaction.savepoints.iter().all(|savepoint| savepoint.read_only);
        let may = (transaction.lone || never_writes)
            && transaction.writer.is_none()
            && transaction.pin.is_none()
            && transaction.proven.reads.len() < READS_MAX
            && query.sql.len() <= STATEMENT_BYTES_MAX
            && self.personal.for_reading().is_none()
            && !self.is_on(ORDERED_READS);
        may.then(|| Lookup::find(&query.sql, query.dialect))?
    }

    pub(super) async fn prove(
        &mut self,
        lookup: Lookup,
        statement: &Statement,
        arguments: &Arguments,
    ) -> Result<Option<Answer>, Stop> {
        let context = self.context(&self.state.settings.clone());
        let (types, seen) = (statement.parameter_types.clone(), self.transaction().proven.position);
        let asked = Asked { context: &context, lookup: &lookup, types, arguments, seen };
        let replicas = &self.replicas;
        let proving = async {
            let _pass = replicas.reads.enter(replicas).await?;
            Ok(replicas.prove(asked).await)
        };
        let Some(answer) = self.registration.cancel.or_else(proving).await? else {
            return Ok(None);
        };
        let needs_one_state = self.needs_one_state();
        let transaction = self.transaction();
        (transaction.used, transaction.queried) = (true, true);
        if needs_one_state {
            transaction.proven.position = Some(answer.position);
            transaction.proven.reads.push((context, statement.clone(), answer.digest));
        }
        Ok(Some(answer))
    }

    /// The transaction goes on in `pin`, which is as good if all that it has read is the same there.
    pub(super) async fn carry_proofs_to(&mut self, pin: &Pin) -> Result<(), Stop> {
        let Proven { position, reads } = &self.transaction().proven;
        let reads = if *position == Some(pin.position) { Vec::new() } else { reads.clone() };
        for (context, statement, digest) in reads {
            let mut read = Read { snapshot: Some(pin), ..Read::plain(&context, statement) };
            let answer = self.registration.cancel.or_else(self.replicas.read(&mut read)).await?;
            if answer.digest != digest {
                return Err(errors::snapshot_lost().into());
            }
        }
        Ok(())
    }
}
