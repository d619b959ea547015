//! The extended protocol. Statements and portals live here, not on the replicas.
//!
//! A Parse, Bind and Describe that arrive together with their Execute cost the replicas nothing of
//! their own: their acknowledgements are [`Owed`] until the Execute shows how far they got.

use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use pgbft_frames::{
    Fields, Frame, Report,
    reply::{Column, FIRST_USER_OID},
};
use pgbft_sql::Kind;

use super::{
    Item, Session, Stop,
    query::Query,
    rows::Rows,
    show,
    state::{Portal, Prepared},
};
use crate::{
    client::{Arguments, Message, Target},
    cluster::{Answer, End},
    errors,
};

#[derive(Default)]
pub struct Owed {
    /// Of the unnamed statement.
    parse: bool,
    bind: bool,
    describe: bool,
}

impl Session {
    fn upcoming(&self, index: usize) -> Option<&Message> {
        if let (Item::Message(message), _) = self.queue.get(index)? { Some(message) } else { None }
    }

    /// Whether the queue, from `index`, executes `portal` with at most a Describe of it first.
    fn executes_at(&self, index: usize, portal: &Bytes) -> bool {
        let described = matches!(self.upcoming(index), Some(Message::Describe(Target::Portal(name))) if name == portal);
        matches!(self.upcoming(index + usize::from(described)), Some(Message::Execute { portal: name, .. }) if name == portal)
    }

    /// Sends the acknowledgements of the messages that succeeded.
    pub(super) fn settle(&mut self, parsed: bool, bound: bool) {
        let owed = std::mem::take(&mut self.owed);
        match (owed.parse, parsed) {
            (true, true) => self.output.tag(b'1'),
            (true, false) => drop(self.state.prepared.remove(b"")),
            (false, _) => {}
        }
        if owed.bind && bound {
            self.output.tag(b'2');
        }
    }

    pub(super) async fn parse(
        &mut self,
        name: &Bytes,
        sql: &Bytes,
        types: &[u32],
    ) -> Result<(), Stop> {
        let dialect = self.defaults.dialect(&self.state.settings);
        // A kept statement must not keep the buffer that it arrived in.
        let text = if name.is_empty() { sql.clone() } else { Bytes::copy_from_slice(sql) };
        let mut query = Query::new(text, dialect, 0);
        (query.types, query.reusable) = (types.to_vec(), !name.is_empty() || sql.contains(&b'$'));
        if sql.contains(&b';') && pgbft_sql::split(sql, dialect).len() > 1 {
            query.analysis.kind = Kind::Malformed;
        }
        self.refuse_if_failed(&query)?;
        if self.state.prepared.is_taken(name) {
            return Err(errors::statement_exists(name).into());
        }
        self.state.prepared.remove(name);
        if types.iter().any(|oid| *oid >= FIRST_USER_OID) {
            query.user_types = Box::pin(self.meanings(&query)).await?;
        }
        let mut prepared = Prepared { query: Arc::new(query), description: None };
        // A named statement is always described, since later runs must keep to that description.
        let fused = name.is_empty()
            && matches!(self.upcoming(0), Some(Message::Bind { portal, statement, .. })
            if statement == name && self.executes_at(1, portal));
        if !fused {
            prepared.description = Some(self.description(&prepared).await?);
        }
        self.state.prepared.put(name, prepared)?;
        self.owed.parse = true;
        if !fused {
            self.settle(true, true);
        }
        Ok(())
    }

    /// The ParameterDescription, and the RowDescription or NoData.
    async fn description(&mut self, prepared: &Prepared) -> Result<(Frame, Frame), Stop> {
        let query = &prepared.query;
        let no_data = || Frame::new(b'n', b"");
        let statement = match query.kind() {
            Kind::Fetch { name, moves, .. } if let Some(portal) = self.state.portals.get(name) => {
                let rows =
                    portal.result.as_ref().and_then(|(answer, _)| answer.description.clone());
                return Ok((
                    parameters(&query.types),
                    rows.filter(|_| !moves).unwrap_or_else(no_data),
                ));
            }
            _ if let Some(description) = &prepared.description => return Ok(description.clone()),
            Kind::Show(name) if name == show::STATUS => {
                return Ok((parameters(&query.types), show::status_description()));
            }
            Kind::Show(name) if name == show::RECEIPT => {
                return Ok((parameters(&query.types), show::receipt_description()));
            }
            Kind::Execute { name } => self.executing(name, query.statement(None))?.1,
            Kind::Read
            | Kind::Write
            | Kind::Show(_)
            | Kind::Declare { .. }
            | Kind::Fetch { .. }
            | Kind::Malformed => query.statement(None),
            _ => return Ok((parameters(&query.types), no_data())),
        };
        let mut answer = self.ask(query, statement).await?;
        self.present(&mut answer)?;
        let mut types = answer
            .parameters
            .take()
            .and_then(|frame| frame.fields().list(Fields::u32).ok())
            .unwrap_or_default();
        let is_inferred =
            |place: &usize| query.types.get(*place).is_none_or(|it| *it < FIRST_USER_OID);
        let inferred = (0..types.len()).filter(is_inferred).map(|place| types[place]).collect();
        self.note_description(&answer, inferred).await;
        for (inferred, given) in
            types.iter_mut().zip(&query.types).filter(|(_, given)| **given >= FIRST_USER_OID)
        {
            *inferred = *given;
        }
        Ok((parameters(&types), answer.description.unwrap_or_else(no_data)))
    }

    pub(super) fn bind(
        &mut self,
        name: &Bytes,
        statement: &Bytes,
        arguments: &Arguments,
    ) -> Result<(), Stop> {
        let prepared = self
            .state
            .prepared
            .get(statement)
            .ok_or_else(|| errors::no_statement(statement))?
            .clone();
        self.refuse_if_failed(&prepared.query)?;
        if self.state.portals.is_taken(name) {
            return Err(errors::portal_exists(name).into());
        }
        let wanted = prepared
            .description
            .as_ref()
            .and_then(|(parameters, _)| parameters.fields().u16().ok());
        if let Some(wanted) = wanted.filter(|wanted| usize::from(*wanted) != arguments.parameters) {
            let before = format!(
                "bind message supplies {} parameters, but prepared statement \"",
                arguments.parameters
            );
            let message =
                [before.as_bytes(), statement, format!("\" requires {wanted}").as_bytes()].concat();
            return Err(Report::error("08P01", message).into());
        }
        let depth = self.transaction().savepoints.len();
        self.state.portals.put(
            name,
            Portal { prepared, arguments: arguments.clone(), result: None, hold: None, depth },
        )?;
        self.owed.bind = true;
        if !self.executes_at(0, name) {
            self.settle(true, true);
        }
        Ok(())
    }

    pub(super) async fn describe(&mut self, target: &Target) -> Result<(), Stop> {
        match target {
            Target::Statement(name) => {
                let prepared = self
                    .state
                    .prepared
                    .get(name)
                    .ok_or_else(|| errors::no_statement(name))?
                    .clone();
                self.refuse_if_failed(&prepared.query)?;
                let (parameters, rows) = self.description(&prepared).await?;
                self.output.frame(&parameters);
                self.output.frame(&rows);
            }
            Target::Portal(name) => {
                let portal = self.portal(name)?;
                if portal.result.is_none()
                    && matches!(self.upcoming(0), Some(Message::Execute { portal, .. }) if portal == name)
                {
                    self.owed.describe = true;
                    return Ok(());
                }
                let rows = match portal.result.and_then(|(answer, _)| answer.description.clone()) {
                    Some(rows) => rows,
                    None => {
                        with_formats(self.description(&portal.prepared).await?.1, &portal.arguments)
                    }
                };
                self.output.frame(&rows);
            }
        }
        Ok(())
    }

    fn portal(&mut self, name: &[u8]) -> Result<Portal, Stop> {
        let portal =
            self.state.portals.get(name).ok_or_else(|| errors::no_portal("portal", name))?.clone();
        self.refuse_if_failed(&portal.prepared.query).map(|()| portal)
    }

    pub(super) async fn execute_portal(&mut self, name: &Bytes, rows_max: u32) -> Result<(), Stop> {
        let mut portal = self.portal(name)?;
        // PostgreSQL reads the limit as signed, and takes any that is not positive as none.
        let rows_max = Some(u64::from(rows_max)).filter(|max| (1..=i32::MAX as u64).contains(max));
        let (answer, mut rows) = match portal.result.take() {
            Some((answer, _)) if !returns_rows(&answer) => {
                return Err(errors::portal_done(name).into());
            }
            Some(result) => result,
            None => {
                let mut answer = self.run_portal(&portal).await?;
                if rows_max.is_none() || !returns_rows(&answer) {
                    let complete = self.present(&mut answer)?;
                    complete.iter().for_each(|frame| self.output.frame(frame));
                    answer.end = complete.map_or(End::Nothing, End::Complete);
                    return self.keep_result(
                        name,
                        portal,
                        Arc::new(answer),
                        Rows::new(Default::default(), false),
                    );
                }
                let rows = Rows::new(std::mem::take(&mut answer.body), true);
                (Arc::new(answer), rows)
            }
        };
        let (frames, count) =
            rows.take(rows_max.unwrap_or(u64::MAX)).map_err(|error| errors::spool(&error))?;
        self.output.frames(frames);
        if Some(count) == rows_max {
            self.output.tag(b's');
        } else {
            // A tag counts only the rows of this Execute.
            let tag = String::from_utf8_lossy(answer.command());
            let mut last =
                match tag.rsplit_once(' ').filter(|(_, rows)| rows.parse::<u64>().is_ok()) {
                    Some((command, _)) => Answer::tag(&format!("{command} {count}")),
                    None => Answer::local(answer.end.clone()),
                };
            self.present(&mut last)?.iter().for_each(|frame| self.output.frame(frame));
        }
        self.keep_result(name, portal, answer, rows)
    }

    /// Runs a portal's statement, and settles what was owed for it.
    async fn run_portal(&mut self, portal: &Portal) -> Result<Answer, Stop> {
        let answer = self.execute(&portal.prepared, &portal.arguments, true).await?;
        let types = |frame: &Frame| {
            let columns = Column::parse_all(frame).unwrap_or_default();
            columns.iter().map(|column| column.type_oid.min(FIRST_USER_OID)).collect::<Vec<_>>()
        };
        if let (Some((_, promised)), Some(actual)) =
            (&portal.prepared.description, &answer.description)
            && matches!(portal.prepared.query.kind(), Kind::Read | Kind::Write)
            && types(promised) != types(actual)
        {
            self.settle(true, false);
            return Err(errors::result_type_changed().into());
        }
        let describe = self.owed.describe;
        let described = describe || portal.prepared.description.is_none();
        self.note_answer(&portal.prepared.query, &answer, described).await;
        self.settle(answer.parsed, answer.bound);
        answer.description.iter().filter(|_| describe).for_each(|frame| self.output.frame(frame));
        Ok(answer)
    }

    fn keep_result(
        &mut self,
        name: &[u8],
        portal: Portal,
        answer: Arc<Answer>,
        rows: Rows,
    ) -> Result<(), Stop> {
        // The statement may have ended the transaction, and the portal with it.
        if self.state.portals.get(name).is_some() {
            self.state.portals.put(name, Portal { result: Some((answer, rows)), ..portal })?;
        }
        Ok(())
    }

    pub(super) fn close(&mut self, target: &Target) {
        match target {
            Target::Statement(name) => drop(self.state.prepared.remove(name)),
            Target::Portal(name) => drop(self.state.portals.remove(name)),
        }
        self.output.tag(b'3');
    }

    /// Settles what is owed for a statement that the replicas have parsed and that has no rows.
    pub(super) fn settle_without_rows(&mut self) {
        let describe = self.owed.describe;
        self.settle(true, true);
        if describe {
            self.output.tag(b'n');
        }
    }
}

fn returns_rows(answer: &Answer) -> bool {
    answer.description.as_ref().is_some_and(|frame| frame.tag() == b'T')
}

fn parameters(types: &[u32]) -> Frame {
    let mut body = BytesMut::new();
    body.put_u16(types.len() as u16);
    types.iter().for_each(|oid| body.put_u32(*oid));
    Frame::new(b't', &body)
}

fn with_formats(description: Frame, arguments: &Arguments) -> Frame {
    match Column::parse_all(&description) {
        Ok(mut columns) if description.tag() == b'T' => {
            columns
                .iter_mut()
                .enumerate()
                .for_each(|(index, column)| column.format = arguments.format(index));
            Column::frame(&columns)
        }
        _ => description,
    }
}
