//! The simple protocol: a Query, cut into statements that share an implicit transaction.

use std::sync::Arc;

use bytes::Bytes;
use pgbft_frames::Frame;
use pgbft_protocol::Statement;

use super::{Item, Session, Stop, query::Query, state::Prepared};
use crate::{
    client::Arguments,
    cluster::{Answer, End},
    errors,
};

/// Each statement of a Query is analysed before the first runs.
const STATEMENTS_MAX: usize = 100_000;

impl Session {
    pub(super) async fn query(&mut self, sql: &Bytes) -> Result<(), Stop> {
        self.state.prepared.remove(b"");
        self.state.portals.remove(b"");
        self.push_front(Item::Ready);
        let dialect = self.defaults.dialect(&self.state.settings);
        let ranges = pgbft_sql::split(sql, dialect);
        if ranges.len() < 2 {
            let query = Arc::new(Query::new(sql.clone(), dialect, 0));
            self.push_front(Item::Statement { query, alone: true, last: true });
            return Ok(());
        }
        if ranges.len() > STATEMENTS_MAX {
            return Err(errors::too_many("statements in one query").into());
        }
        self.check_syntax(sql).await?;
        let (mut offset, mut counted, mut items) = (0, 0, Vec::new());
        for (index, range) in ranges.iter().enumerate() {
            offset += pgbft_sql::chars(&sql[counted..range.start], dialect);
            counted = range.start;
            let query = Arc::new(Query::new(sql.slice(range.clone()), dialect, offset));
            items.push(Item::Statement { query, alone: false, last: index + 1 == ranges.len() });
        }
        items.into_iter().rev().for_each(|item| self.push_front(item));
        Ok(())
    }

    /// PostgreSQL runs nothing of a Query that has a syntax error anywhere. Asked to describe the
    /// whole string, it reports that error, or else objects to there being several statements.
    async fn check_syntax(&mut self, sql: &Bytes) -> Result<(), Stop> {
        let fresh = self.transaction.is_none();
        let answer =
            self.describe_apart(Statement { sql: sql.clone(), ..Statement::default() }).await;
        if fresh {
            self.transaction = None;
        }
        match answer?.end {
            End::Error(error) if error.get(b'P').is_some() && error.code() == b"42601" => {
                Err(error.into())
            }
            _ => Ok(()),
        }
    }

    pub(super) async fn statement(
        &mut self,
        query: &Arc<Query>,
        alone: bool,
        last: bool,
    ) -> Result<(), Stop> {
        let prepared = Prepared { query: query.clone(), description: None };
        let mut answer = self.execute(&prepared, &Arguments::NONE, alone).await?;
        // PostgreSQL runs these to their end before it describes their rows.
        let runs_first =
            |word: String| matches!(&*word, "execute" | "insert" | "update" | "delete");
        if answer.error().is_some() && pgbft_sql::first_word(&query.sql).is_some_and(runs_first) {
            answer.description = None;
        }
        self.note_answer(query, &answer, true).await;
        if let Some(description) = answer.description.as_ref().filter(|frame| frame.tag() == b'T') {
            self.output.frame(description);
        }
        let complete = self.present(&mut answer)?;
        // The last statement is complete only once its transaction has committed.
        if last {
            self.end_implicit().await?;
        }
        complete.iter().for_each(|frame| self.output.frame(frame));
        Ok(())
    }

    /// Sends an answer's rows and notices, and returns its completion or its error.
    pub(super) fn present(&mut self, answer: &mut Answer) -> Result<Option<Frame>, Stop> {
        let copy_out = answer.copy.take().filter(|frame| frame.tag() == b'H');
        copy_out.iter().for_each(|frame| self.output.frame(frame));
        self.output.frames(std::mem::take(&mut answer.body));
        match std::mem::take(&mut answer.end) {
            End::Error(error) => Err(error.into()),
            End::Nothing => Ok(None),
            End::Complete(frame) => {
                copy_out.iter().for_each(|_| self.output.tag(b'c'));
                Ok(Some(frame))
            }
        }
    }
}
