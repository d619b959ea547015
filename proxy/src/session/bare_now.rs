//! Finds out which of a statement's bare `'now'` literals are the clock.

use bytes::Bytes;
use pgbft_frames::Fields;
use pgbft_protocol::Step;
use pgbft_sql::BareNow;

use super::{Session, Stop, query::Query};

const PROBE_BEGIN: Bytes = Bytes::from_static(b"SAVEPOINT pgbft_now");
const PROBE_UNDO: Bytes = Bytes::from_static(b"ROLLBACK TO pgbft_now");
const PROBE_END: Bytes = Bytes::from_static(b"RELEASE pgbft_now");

impl Session {
    /// The query with casts on those literals, if it has any.
    pub(super) async fn type_bare_now(
        &mut self,
        query: &Query,
        found: BareNow<'_>,
    ) -> Result<Option<Query>, Stop> {
        let probe = query.with_text(found.as_parameters().into()).statement(None);
        let probe = self.with_user_types(query, probe).await?;
        let described = if self.transaction().writer.is_some() {
            // Only the transaction itself sees the tables that it has made.
            self.write_command(PROBE_BEGIN).await?;
            let described = self.write(Step::Run(probe), None).await?;
            if described.error().is_some() {
                self.write_command(PROBE_UNDO).await?;
            }
            self.write_command(PROBE_END).await?;
            described
        } else {
            self.describe_apart(probe).await?
        };
        let types = described.parameters.and_then(|frame| frame.fields().list(Fields::u32).ok());
        Ok(types
            .and_then(|types| found.with_casts(&types))
            .map(|text| query.with_text(text.into())))
    }
}
