//! DECLARE, FETCH, MOVE and CLOSE.
//!
//! Correct replicas give unordered rows in different orders, so they could not agree on a FETCH.
//! The query is therefore run and verified whole, and the proxy hands its rows out. Only a cursor
//! that locks rows, or that a function opened, lives on the coordinator.

use std::{io, sync::Arc};

use pgbft_frames::{Report, Spool, SpoolWriter, reply::Column};
use pgbft_sql::{Direction, Kind};

use super::{
    Session, Stop,
    query::Query,
    rows::Rows,
    state::{Portal, Prepared},
};
use crate::{client::Arguments, cluster::Answer, errors};

/// A backward FETCH holds the place of each of its rows in memory.
const BACKWARD_ROWS_MAX: u64 = 1 << 20;

impl Session {
    pub(super) async fn cursor_command(
        &mut self,
        prepared: &Prepared,
        arguments: &Arguments,
        top_level: bool,
    ) -> Result<Answer, Stop> {
        let query = &prepared.query;
        let written = self.transaction().writer.is_some();
        match query.kind() {
            Kind::Declare { hold: false, .. } if top_level => {
                return Err(errors::needs_block("DECLARE CURSOR").into());
            }
            Kind::Declare { name, .. } if self.state.portals.is_taken(name) => {
                return Err(errors::portal_exists(name).into());
            }
            Kind::Declare { name, hold, scroll, binary, query: range } => {
                let offset = pgbft_sql::chars(&query.text[..range.start], query.dialect);
                let inner = Query::new(query.text.slice(range.clone()), query.dialect, offset)
                    .with_types_of(query);
                if *inner.kind() == Kind::Read || *hold {
                    let prepared = Prepared { query: Arc::new(inner), description: None };
                    let (arguments, hold) =
                        (arguments.with_results(u16::from(*binary)), hold.then_some(false));
                    let depth = self.transaction().savepoints.len();
                    let portal = Portal { prepared, arguments, result: None, hold, depth };
                    return self.declare(name, portal, *scroll != Some(false)).await;
                }
            }
            Kind::Fetch { name, direction, moves }
                if let Some(portal) = self.state.portals.get(name) =>
            {
                return self.fetch(name, portal.clone(), *direction, *moves, arguments);
            }
            Kind::Close(Some(name)) if self.state.portals.remove(name).is_some() => {
                return Ok(Answer::tag("CLOSE CURSOR"));
            }
            Kind::Close(None) => {
                self.state.portals.clear_named();
                return self.mirror_command(query.sql.clone(), "CLOSE CURSOR ALL").await;
            }
            Kind::Fetch { name, .. } | Kind::Close(Some(name)) if !written => {
                return Err(errors::no_portal("cursor", name).into());
            }
            _ => {}
        }
        self.read_or_write(query, query.statement(Some(arguments.bytes.clone())), None).await
    }

    async fn declare(
        &mut self,
        name: &[u8],
        portal: Portal,
        scrolls: bool,
    ) -> Result<Answer, Stop> {
        let query = &portal.prepared.query;
        let mut answer = self
            .read_or_write(query, query.statement(Some(portal.arguments.bytes.clone())), None)
            .await?;
        if answer.error().is_some() {
            return Ok(Answer::local(answer.end));
        }
        self.note_answer(query, &answer, true).await;
        let rows = Rows::new(std::mem::take(&mut answer.body), scrolls);
        self.state
            .portals
            .put(name, Portal { result: Some((Arc::new(answer), rows)), ..portal })?;
        Ok(Answer::tag("DECLARE CURSOR"))
    }

    fn fetch(
        &mut self,
        name: &[u8],
        mut portal: Portal,
        direction: Direction,
        moves: bool,
        arguments: &Arguments,
    ) -> Result<Answer, Stop> {
        let Some((declared, rows)) = &mut portal.result else {
            return Err(errors::unsupported(
                "FETCH from a portal that has not been executed",
                "Use Execute.",
            )
            .into());
        };
        let description = declared.description.clone().filter(|_| !moves);
        let columns = description
            .as_ref()
            .and_then(|frame| Column::parse_all(frame).ok())
            .unwrap_or_default();
        let chosen = !arguments.result_formats.is_empty();
        if chosen
            && columns
                .iter()
                .enumerate()
                .any(|(index, column)| column.format != arguments.format(index))
        {
            let hint = "Declare the cursor BINARY to fetch in binary, and plain to fetch as text.";
            return Err(
                errors::unsupported("fetching in another format than the cursor's", hint).into()
            );
        }
        let body = SpoolWriter::new(self.replicas.spool_directory.clone());
        let (body, count) =
            travel(rows, direction, body).map_err(|error| errors::spool(&error))??;
        self.state.portals.put(name, portal)?;
        Ok(match moves {
            true => Answer::tag(&format!("MOVE {count}")),
            false => Answer { description, body, ..Answer::tag(&format!("FETCH {count}")) },
        })
    }
}

/// Moves the cursor, and returns the rows that a FETCH gives on the way.
fn travel(
    rows: &mut Rows,
    direction: Direction,
    body: SpoolWriter,
) -> io::Result<Result<(Spool, u64), Report>> {
    let here = rows.position();
    let target = match direction {
        Direction::Forward(Some(0)) | Direction::Backward(Some(0)) => Some(here),
        Direction::Forward(count) => return rows.take(count.unwrap_or(u64::MAX)).map(Ok),
        Direction::Backward(_) => None,
        Direction::Relative(offset) => Some(here.saturating_add_signed(offset)),
        Direction::Absolute(row @ 0..) => Some(row.unsigned_abs()),
        Direction::Absolute(from_end) => {
            let mut end = rows.clone();
            end.seek(u64::MAX)?;
            Some(end.position().saturating_add_signed(from_end))
        }
    };
    if !rows.scrolls && target.is_none_or(|target| target <= here && here > 0) {
        let error = Report::error("55000", "cursor can only scan forward");
        return Ok(Err(error.hint("Declare it with SCROLL option to enable backward scan.")));
    }
    match (target, direction) {
        (Some(0), _) => rows.seek(0).map(|()| Ok(Default::default())),
        (Some(target), _) => rows.seek(target - 1).and_then(|()| rows.take(1)).map(Ok),
        (None, Direction::Backward(Some(count))) => backward(rows, count, body),
        (None, _) => backward(rows, u64::MAX, body),
    }
}

fn backward(
    rows: &mut Rows,
    count: u64,
    mut body: SpoolWriter,
) -> io::Result<Result<(Spool, u64), Report>> {
    let here = rows.position();
    if count.min(here) > BACKWARD_ROWS_MAX {
        return Ok(Err(errors::too_many("rows in one backward FETCH")));
    }
    let target = here.saturating_sub(count);
    let first = target.max(1);
    rows.seek(first - 1)?;
    let passed: Vec<Spool> =
        (first..here).map(|_| Ok(rows.take(1)?.0)).collect::<io::Result<_>>()?;
    for row in passed.iter().rev() {
        body.write(&row.clone().next(usize::MAX)?.unwrap_or_default())?;
    }
    rows.seek(target)?;
    Ok(Ok((body.finish()?, passed.len() as u64)))
}
