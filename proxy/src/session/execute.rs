//! Sends each kind of statement its way: to a quorum, to the coordinator, or to the proxy itself.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use pgbft_frames::{
    Frame, Spool,
    reply::{Change, Column, FIRST_USER_OID, OPAQUE_TYPES_WATCH, RECORD_OIDS},
};
use pgbft_protocol::{
    Clock, EXITED_ON_ERROR, Expect, Isolation, Statement, Step, TIMER_RAN_OUT, TRANSACTION_TIMEOUT,
};
use pgbft_sql::{BareNow, Kind};

use super::{
    Item, Session, Stop, query::Query, settings::IS_SUPERUSER, show, state::Prepared, timer,
    transaction::Transaction,
};
use crate::{
    client::{Arguments, Message},
    cluster::{Answer, End, Read},
    errors,
    metrics::Phase,
};

/// In a write transaction, a statement that does not name the statement clock may read one that is
/// this old. Moving it costs every replica a call.
const TICK_MICROS: i64 = 250_000;
const REFCURSOR_OID: u32 = 1790;

impl Session {
    /// `alone` says that no other statement can share its implicit transaction. An error of the
    /// replicas' is in the answer; one of the proxy's is returned.
    pub(super) async fn execute(
        &mut self,
        prepared: &Prepared,
        arguments: &Arguments,
        alone: bool,
    ) -> Result<Answer, Stop> {
        self.refuse_if_failed(&prepared.query)?;
        let query = &self.with_session_iterations(&prepared.query).await?;
        let first = !std::mem::replace(&mut self.transaction().started, true);
        let top_level = alone && first && !self.in_block();
        let last =
            matches!(self.queue.front(), Some((Item::Ready | Item::Message(Message::Sync), _)));
        self.transaction().lone = top_level && last;
        let mut statement = query.statement(Some(arguments.bytes.clone()));
        let description = prepared.description.as_ref().map(|(_, rows)| rows);
        if may_hold_type_oids(arguments, description)
            && matches!(query.kind(), Kind::Read | Kind::Write)
        {
            statement.watch.push(OPAQUE_TYPES_WATCH.into());
        }
        let outside_block = |answer: Answer, command: &str| match top_level {
            true => answer.with_notice(&errors::needs_block(command).severity("WARNING")),
            false => answer,
        };
        let answer = match query.kind() {
            Kind::Empty => Answer::local(End::Complete(Frame::new(b'I', b""))),
            Kind::Begin { modes, start } => self.begin(*modes, *start)?,
            Kind::Commit { chain } => self.end(true, *chain).await?,
            Kind::Rollback { chain } => self.end(false, *chain).await?,
            Kind::Savepoint(name) => self.savepoint(query, name).await?,
            Kind::Release(name) => self.release(query, name).await?,
            Kind::RollbackTo(name) => self.rollback_to(query, name).await?,
            Kind::SetTransaction(modes) => {
                self.set_modes(*modes)?;
                outside_block(Answer::tag("SET"), "SET TRANSACTION")
            }
            Kind::Set { names, local } | Kind::Reset { names, local } => {
                let answer = self.set(query, statement, names, *local).await?;
                if *local && answer.error().is_none() {
                    outside_block(answer, "SET LOCAL")
                } else {
                    answer
                }
            }
            Kind::ResetAll => self.reset_all().await?,
            Kind::Show(name) if name == show::STATUS => Box::pin(self.show_status(arguments)).await,
            Kind::Show(name) if name == show::RECEIPT => {
                Box::pin(self.show_receipt(arguments)).await?
            }
            Kind::Show(name) => match self.show_mode(name, arguments) {
                Some(answer) => answer,
                None => self.ask(query, statement).await?,
            },
            Kind::DiscardAll if !top_level => {
                return Err(errors::refuses_block("DISCARD ALL").into());
            }
            Kind::DiscardAll => {
                (self.state, self.personal) = Default::default();
                self.unlisten(None);
                (self.journal, self.last_commit) = (None, None);
                Answer::tag("DISCARD ALL")
            }
            Kind::DiscardOther => {
                if query.text.to_ascii_lowercase().windows(9).any(|word| word == b"sequences") {
                    self.personal.forget_currvals();
                }
                self.read_or_write(query, statement, None).await?
            }
            Kind::Prepare { name } => self.prepare(query, statement, name).await?,
            Kind::Execute { name } => {
                let (inner, statement) = self.executing(name, statement)?;
                self.read_or_write(
                    query,
                    Statement { order: inner.statement(None).order, ..statement },
                    None,
                )
                .await?
            }
            Kind::Deallocate(None) => {
                self.state.prepared.clear_named();
                Answer::tag("DEALLOCATE ALL")
            }
            Kind::Deallocate(Some(name)) => {
                self.state.prepared.remove(name).ok_or_else(|| errors::no_statement(name))?;
                Answer::tag("DEALLOCATE")
            }
            Kind::Declare { .. } | Kind::Fetch { .. } | Kind::Close(_) => {
                Box::pin(self.cursor_command(prepared, arguments, top_level)).await?
            }
            Kind::Listen(channel) => self.listen(channel)?,
            Kind::Unlisten(channel) => self.unlisten(channel.as_deref()),
            Kind::Write if pgbft_sql::first_word(&query.sql).is_some_and(|word| word == "lock") => {
                let Transaction { modes, queried, .. } = *self.transaction();
                if top_level {
                    return Err(errors::needs_block("LOCK TABLE").into());
                } else if queried || modes.read_only || modes.isolation == Isolation::ReadCommitted
                {
                    self.read_or_write(query, statement, None).await?
                } else {
                    Box::pin(self.lock_first(query, statement)).await?
                }
            }
            Kind::Maintenance if top_level => {
                // PostgreSQL gives each table a transaction of its own, which the proxy cannot see.
                if pgbft_sql::first_word(&query.sql).is_some_and(|word| word == "vacuum") {
                    self.transaction().timer = None;
                }
                let context = self.context(&self.state.settings.clone());
                let (cancel, replicas) = (&self.registration.cancel, &self.replicas);
                let _pass = cancel.or_else(replicas.reads.enter(replicas)).await?;
                cancel.or_else(replicas.maintain(context, statement)).await?
            }
            Kind::Read | Kind::Write
                if let Some(found) = BareNow::find(&query.text, query.dialect) =>
            {
                let typed = Box::pin(self.type_bare_now(query, found)).await?;
                let query = typed.as_ref().unwrap_or(query);
                let statement = Statement { sql: query.sql.clone(), ..statement };
                self.read_or_write(query, statement, description).await?
            }
            Kind::Read | Kind::Write | Kind::Maintenance => {
                if let Some(lookup) = self.provable(query)
                    && let Some(answer) =
                        Box::pin(self.prove(lookup, &statement, arguments)).await?
                {
                    return Ok(answer);
                }
                self.read_or_write(query, statement, description).await?
            }
            Kind::CopyIn => {
                self.transaction().queried = true;
                Box::pin(self.copy_in(prepared, arguments, first)).await?
            }
            Kind::Database => Box::pin(self.database_command(query, top_level)).await?,
            Kind::Malformed => match self.ask(query, query.statement(None)).await? {
                failed if failed.error().is_some() => failed,
                _ => {
                    return Err(errors::unsupported(
                        "this form of the statement",
                        "Write it in its usual form.",
                    )
                    .into());
                }
            },
            Kind::Refused(refusal) => {
                return Err(pgbft_frames::Report::error("0A000", refusal.message)
                    .hint(refusal.hint)
                    .into());
            }
        };
        Ok(answer)
    }

    pub(super) fn refuse_if_failed(&mut self, query: &Query) -> Result<(), Stop> {
        if self.transaction().failed && !query.ends_failure() {
            Err(errors::aborted().into())
        } else {
            Ok(())
        }
    }

    /// Runs a statement that neither writes nor takes the snapshot, wherever the transaction is.
    pub(super) async fn ask(
        &mut self,
        query: &Query,
        statement: Statement,
    ) -> Result<Answer, Stop> {
        match self.transaction().writer.is_some() {
            true => self.write_statement(query, statement, None).await,
            false => self.read(query, statement).await,
        }
    }

    /// Has a quorum parse a statement as it is, apart from the transaction.
    pub(super) async fn describe_apart(&mut self, statement: Statement) -> Result<Answer, Stop> {
        // The session's own connection is busy while its transaction is open on the coordinator.
        let busy = self.transaction().writer.is_some();
        let session = self.personal.for_reading().filter(|_| !busy);
        let context = self.context(&self.state.settings.clone()).with_session(session);
        let mut read = Read::plain(&context, statement);
        Ok(self.registration.cancel.or_else(Box::pin(self.replicas.read(&mut read))).await?)
    }

    /// `description` is the statement's RowDescription, if that is known.
    pub(super) async fn read_or_write(
        &mut self,
        query: &Query,
        mut statement: Statement,
        description: Option<&Frame>,
    ) -> Result<Answer, Stop> {
        let starving = self.is_starving();
        let transaction = self.transaction();
        transaction.queried = true;
        let (read_only, explicit) = (transaction.modes.read_only, transaction.explicit);
        let writes = matches!(
            query.kind(),
            Kind::Write | Kind::CopyIn | Kind::Declare { .. } | Kind::Fetch { .. }
        );
        if transaction.writer.is_none() && (read_only || !(writes || starving)) {
            self.take_snapshot(false).await?;
            let answer = self.read(query, statement.clone()).await?;
            // A cursor that a function opened lives only in the transaction that ran it.
            let columns = answer
                .description
                .as_ref()
                .filter(|_| explicit)
                .and_then(|frame| Column::parse_all(frame).ok());
            let opens_cursor =
                columns.iter().flatten().any(|column| column.type_oid == REFCURSOR_OID);
            if read_only || !(answer.has_code("25006") || opens_cursor) {
                return Ok(answer);
            }
        }
        // The client sees this answer before it is verified, so ties are broken beforehand.
        let mut columns = Vec::new();
        if query.may_tie() {
            let described = match description {
                Some(description) => Some(description.clone()),
                None => match self.write_statement(query, query.statement(None), None).await? {
                    failed if failed.error().is_some() => return Ok(failed),
                    described => described.description,
                },
            };
            columns =
                described.and_then(|frame| Column::parse_all(&frame).ok()).unwrap_or_default();
            statement.sql = query.break_ties(&columns).unwrap_or(statement.sql);
        }
        self.transaction().reorderable |= query.may_depend_on_order();
        if self.orders_rows
            && let Some(sql) = query.order_within(&columns)
        {
            let ordered = Statement { sql, arguments: None, ..statement.clone() };
            let typed = self.with_user_types(query, ordered.clone()).await?;
            if self.describe_apart(typed).await?.error().is_none() {
                statement.sql = ordered.sql;
            }
        }
        self.write_statement(query, statement, None).await
    }

    async fn read(&mut self, query: &Query, statement: Statement) -> Result<Answer, Stop> {
        let statement = self.with_user_types(query, statement).await?;
        let mut context = self.context(&self.state.settings.clone());
        context.settings.extend(self.personal.currvals().filter(|_| query.analysis.reads_currval));
        let (transaction, runs) = (self.transaction(), statement.arguments.is_some());
        // Reads of one transaction share its seed, and differ in this.
        let clock = runs.then(|| transaction.next_tick());
        let (pin, serializable) =
            (transaction.pin.clone(), transaction.modes.isolation == Isolation::Serializable);
        let break_ties = |columns: &[Column]| {
            let sequence =
                pgbft_sql::with_agreed_sequence(&query.text, query.dialect).map(Bytes::from);
            [sequence, query.order_within(columns), query.break_ties(columns)]
                .into_iter()
                .flatten()
                .collect()
        };
        let blameless = self.is_blameless(query);
        let mut read = Read {
            context: &context,
            snapshot: pin.as_deref(),
            clock,
            statement,
            break_ties: (runs
                && (query.may_tie() || query.analysis.order_sensitive || query.analysis.varies))
                .then_some(&break_ties),
            blameless,
        };
        let replicas = &self.replicas;
        let admitted = async {
            let _pass = replicas.reads.enter(replicas).await?;
            let _timer = replicas.metrics.time(Phase::Read);
            replicas.read(&mut read).await
        };
        let answer = self.registration.cancel.or_else(Box::pin(admitted)).await?;

        let (statement, expect) = (read.statement, answer.expect());
        let data =
            matches!(query.kind(), Kind::Read | Kind::Execute { .. }) && !answer.catalog_only;
        let ran = expect != Expect::Skip && !answer.has_code("25006");
        self.transaction().read_apart |= ran
            && runs
            && !answer.catalog_only
            && !matches!(query.kind(), Kind::Set { .. } | Kind::Reset { .. } | Kind::Show(_));
        let certified = serializable || self.replicas.forbids_blind_writes(&self.login.role);
        if let Some(clock) = clock.filter(|_| certified && data && ran) {
            // It must still hold just before the transaction commits.
            self.mirror(Step::Tick(clock), &Answer::default()).await?;
            self.give_currvals(query).await?;
            let script = &mut self.transaction().script;
            script.blameless |= blameless;
            script.note(Step::Run(Statement { reusable: false, ..statement }), expect);
        } else if answer.error().is_none() {
            for change in answer.changes.iter().filter(|change| change.setting.name != IS_SUPERUSER)
            {
                self.mirror(Step::Set(change.setting.clone()), &Answer::default()).await?;
            }
        }
        self.transaction().must_tick |= runs;
        self.absorb(query, answer)
    }

    pub(super) async fn write_statement(
        &mut self,
        query: &Query,
        statement: Statement,
        copy: Option<Spool>,
    ) -> Result<Answer, Stop> {
        let mut statement = self.with_user_types(query, statement).await?;
        let (transaction, runs) = (self.transaction(), statement.arguments.is_some());
        let stale = Clock::of(SystemTime::now()).0 - transaction.tick.0 > TICK_MICROS;
        statement.reusable &= transaction.pristine;
        if runs && (query.analysis.ticks || transaction.must_tick || stale) {
            let tick = Step::Tick(transaction.next_tick());
            self.write_quietly(tick).await?;
        }
        if runs {
            self.give_currvals(query).await?;
        }
        let answer = self.write(Step::Run(statement), copy).await?;
        let (blameless, transaction) = (self.is_blameless(query), self.transaction());
        let verb = answer.command().split(|byte| *byte == b' ').next().unwrap_or_default();
        transaction.pristine &= matches!(
            verb,
            b"" | b"SELECT" | b"INSERT" | b"UPDATE" | b"DELETE" | b"MERGE" | b"COPY"
        );
        transaction.defines |= matches!(verb, b"CREATE" | b"ALTER" | b"DROP" | b"DO" | b"CALL");
        if let Some(writer) = &mut transaction.writer {
            writer.script.blameless |= blameless;
        }
        self.absorb(query, answer)
    }

    async fn give_currvals(&mut self, query: &Query) -> Result<(), Stop> {
        match self.personal.currvals().filter(|_| query.analysis.reads_currval) {
            Some(setting) => Box::pin(self.mirror(Step::Set(setting), &Answer::default())).await,
            None => Ok(()),
        }
    }

    /// Takes in what a statement did to the session.
    fn absorb(&mut self, query: &Query, mut answer: Answer) -> Result<Answer, Stop> {
        if let End::Error(error) = answer.end {
            if error.is_fatal() && error.code() == TIMER_RAN_OUT.as_bytes() {
                return Err(Stop::Ended(timer::timed_out().into()));
            }
            if error.is_fatal() && error.code() == EXITED_ON_ERROR.as_bytes() {
                return Err(Stop::Ended(error.into()));
            }
            return Ok(Answer { end: End::Error(query.localise(error)), ..answer });
        }
        let local =
            matches!(query.kind(), Kind::Set { local: true, .. } | Kind::Reset { local: true, .. });
        for change in std::mem::take(&mut answer.changes) {
            self.transaction().pristine = false;
            self.note_setting(&change.setting.name);
            let times = change.setting.name == TRANSACTION_TIMEOUT;
            self.state.settings.set(Change { local: change.local || local, ..change })?;
            if times {
                self.follow_timeout();
            }
        }
        Ok(answer)
    }

    /// SET or RESET. The replicas check it, and say what the value has become.
    async fn set(
        &mut self,
        query: &Query,
        mut statement: Statement,
        names: &[String],
        local: bool,
    ) -> Result<Answer, Stop> {
        if names.iter().any(|name| name == "role") {
            statement.watch.push(IS_SUPERUSER.into());
        }
        if matches!(query.kind(), Kind::Set { .. }) {
            statement.watch.extend_from_slice(names);
            return self.ask(query, statement).await;
        }
        // A value that can no longer be set must not stand in the way of its own RESET.
        names.iter().for_each(|name| self.state.settings.reset(name, local));
        self.transaction().pristine = false;
        let answer = self.ask(query, statement.clone()).await?;
        if self.transaction().writer.is_none() && answer.error().is_none() {
            self.transaction().script.note(Step::Run(statement), answer.expect());
        }
        if answer.error().is_none() && names.iter().any(|name| name == TRANSACTION_TIMEOUT) {
            self.restore_timeout().await?;
        }
        Ok(answer)
    }

    /// On a replica, RESET ALL would erase pgbft's own state too.
    async fn reset_all(&mut self) -> Result<Answer, Stop> {
        self.transaction().pristine = false;
        for name in self.state.settings.resettable() {
            self.state.settings.reset(&name, false);
            self.mirror_command(format!("RESET \"{}\"", name.replace('"', "\"\"")).into(), "RESET")
                .await?;
            if name == TRANSACTION_TIMEOUT {
                self.restore_timeout().await?;
            }
        }
        Ok(Answer::tag("RESET"))
    }

    async fn prepare(
        &mut self,
        query: &Arc<Query>,
        mut statement: Statement,
        name: &[u8],
    ) -> Result<Answer, Stop> {
        if self.state.prepared.is_taken(name) {
            return Err(errors::statement_exists(name).into());
        }
        statement.prepared =
            Some(pgbft_protocol::Prepared { name: Bytes::copy_from_slice(name), sql: None });
        let answer = self.ask(query, statement).await?;
        if answer.error().is_none() {
            self.state.prepared.put(name, Prepared { query: query.clone(), description: None })?;
        }
        Ok(answer)
    }

    fn is_blameless(&self, query: &Query) -> bool {
        let inner = match query.kind() {
            Kind::Execute { name } => self.state.prepared.get(name),
            _ => None,
        };
        query.is_blameless() || inner.is_some_and(|inner| inner.query.is_blameless())
    }

    /// Gives an EXECUTE the PREPARE that it needs, and returns that too.
    pub(super) fn executing(
        &self,
        name: &[u8],
        mut statement: Statement,
    ) -> Result<(Arc<Query>, Statement), Stop> {
        let inner =
            self.state.prepared.get(name).ok_or_else(|| errors::no_statement(name))?.query.clone();
        if !matches!(inner.kind(), Kind::Prepare { .. }) {
            return Err(errors::unsupported(
                "EXECUTE of a statement made by Parse",
                "Use Bind and Execute.",
            )
            .into());
        }
        let (name, sql) = (Bytes::copy_from_slice(name), Some(inner.sql.clone()));
        statement.prepared = Some(pgbft_protocol::Prepared { name, sql });
        statement.server_facts = inner.analysis.server_facts
            || pgbft_sql::first_word(&statement.sql).is_some_and(|word| word == "explain");
        Ok((inner, statement))
    }
}

/// Whether a result may hold a binary array or record, in which each server has its own OIDs.
pub(super) fn may_hold_type_oids(arguments: &Arguments, description: Option<&Frame>) -> bool {
    let composite = |column: &Column| {
        column.type_oid >= FIRST_USER_OID || RECORD_OIDS.contains(&column.type_oid)
    };
    arguments.result_formats.contains(&1)
        && description
            .is_none_or(|frame| Column::parse_all(frame).is_ok_and(|all| all.iter().any(composite)))
}
