//! What a client means by the OID of a user's type in Parse.
//!
//! It means the type that the OID stood for when the client was shown it, which may have been under
//! another coordinator. So a session notes each OID that it passes on, and goes by the first of these
//! that knows the OID: the session itself, the proxy's other sessions, and the replicas. Where that
//! leaves two types, or none, the statement fails.

mod numbers;
mod shown;

use std::{collections::BTreeSet, sync::Arc, time::SystemTime};

use pgbft_frames::{Fields, Report, reply::FIRST_USER_OID};
use pgbft_protocol::{
    Clock, Context, Epoch, Failure, Isolation, ReplicaId, Statement, Step, TypeName,
};

pub use self::shown::Shown;
use super::{Session, Stop, query::Query};
use crate::{
    client::Arguments,
    cluster::{Interrupted, Source, UserType, listed_types},
    errors,
};

/// Different users' types in one Parse.
const DECLARED_MAX: usize = 1024;

#[derive(Clone)]
pub enum Meaning {
    Shared(Arc<UserType>),
    /// Only this replica can say: the type is temporary, or its transaction is open.
    Private(Source),
}

impl Session {
    fn is_writing(&self) -> bool {
        self.transaction.as_ref().is_some_and(|transaction| transaction.writer.is_some())
    }

    /// For the proxy's own questions, which no setting of the session's should reach.
    fn lookup_context(&self) -> Context {
        let (login, clock) = (self.login.clone(), Clock::of(SystemTime::now()));
        let (settings, isolation) = (Vec::new(), Isolation::ReadCommitted);
        Context { login, settings, isolation, clock, seed: [0; 32] }
            .with_defined(&self.defined)
            .with_mixed(self.replicas.in_force().mixed_versions)
    }

    /// What the client means by each user's type that it gave for `query`.
    pub(super) async fn meanings(&mut self, query: &Query) -> Result<Vec<(u32, Meaning)>, Stop> {
        let oids = BTreeSet::from_iter(query.types.iter().filter(|oid| **oid >= FIRST_USER_OID));
        if oids.len() > DECLARED_MAX {
            let message = format!("a statement may declare at most {DECLARED_MAX} users' types");
            return Err(Report::error("54000", message).into());
        }
        let mut meanings = Vec::new();
        for oid in oids.into_iter().copied() {
            if self.meaning(oid)?.is_none() {
                let replica = self.presumed_source(query, oid).await?;
                self.note_shown(Some(replica), [oid].into()).await;
            }
            meanings.push((oid, self.meaning(oid)?.ok_or_else(|| no_type(oid))?));
        }
        Ok(meanings)
    }

    /// The replica to believe about an OID that the client has from another proxy, or from before
    /// this one started.
    async fn presumed_source(&mut self, query: &Query, oid: u32) -> Result<ReplicaId, Stop> {
        let context = self.lookup_context();
        // While the first epoch lasts, no other replica has been coordinator.
        if let Some(roster) = self.replicas.roster()
            && (roster.epoch == Epoch(0) || self.replicas.all_number_alike(&context, oid).await)
        {
            return Ok(roster.coordinator);
        }
        // Or the statement itself has this very OID in each place where the client gives it.
        let described = self.describe_apart(query.statement(None)).await?;
        let source = self.server_of(&described);
        let inferred = described.parameters.and_then(|it| it.fields().list(Fields::u32).ok());
        let confirms =
            |inferred: &Vec<u32>| places(query, oid).all(|at| inferred.get(at) == Some(&oid));
        let unshown =
            "The replicas number their types differently, and this proxy has not shown it.";
        let source = source.filter(|_| inferred.as_ref().is_some_and(confirms));
        Ok(source.ok_or_else(|| unclear(oid, unshown))?)
    }

    /// Adds the users' types of `query` to `statement`, by the names that they have now.
    pub(super) async fn with_user_types(
        &mut self,
        query: &Query,
        mut statement: Statement,
    ) -> Result<Statement, Stop> {
        if !query.user_types.is_empty() {
            for (oid, name) in Box::pin(self.present_names(&query.user_types)).await? {
                statement.declare(&name, places(query, oid));
            }
        }
        Ok(statement)
    }

    async fn present_names(
        &mut self,
        meanings: &[(u32, Meaning)],
    ) -> Result<Vec<(u32, TypeName)>, Stop> {
        let (mut shared, mut names) = (Vec::new(), Vec::new());
        for (oid, meaning) in meanings {
            match meaning {
                Meaning::Shared(it) => shared.push((*oid, it.clone())),
                Meaning::Private(source) if let Some(it) = self.known(*source, *oid) => {
                    shared.push((*oid, it));
                }
                Meaning::Private(source) => {
                    names.push((*oid, self.private_name(*source, *oid).await?))
                }
            }
        }
        if shared.is_empty() {
            return Ok(names);
        }
        let (context, pin) = (self.lookup_context(), self.transaction().pin.clone());
        let types: Vec<_> = shared.iter().map(|(_, it)| &**it).collect();
        let naming = async {
            let _pass = self.replicas.reads.enter(&self.replicas).await?;
            self.replicas.name_types(&context, pin.as_deref(), &types).await
        };
        let committed = self.registration.cancel.or_else(naming).await?;
        for ((oid, it), mut name) in shared.iter().zip(committed) {
            if name.is_some() && self.is_writing() && self.transaction().defines {
                let coordinator = self.replicas.roster().unwrap_or_default().coordinator;
                let own = it.oid_on(coordinator).ok_or_else(|| no_type(*oid))?;
                name = self.name_in_transaction(coordinator, own).await?;
            }
            names.push((*oid, name.ok_or_else(|| no_type(*oid))?));
        }
        Ok(names)
    }

    async fn private_name(&mut self, source: Source, oid: u32) -> Result<TypeName, Stop> {
        let name = if self.source(source.replica) != source {
            return Err(unclear(oid, "Only the coordinator of an earlier epoch knew it.").into());
        } else if self.is_writing() {
            self.name_in_transaction(source.replica, oid).await?
        } else {
            let context = self.lookup_context().with_session(self.personal.for_reading());
            let types = self.replicas.types_on(source.replica, &context, &[oid]).await;
            types
                .ok_or_else(|| errors::unavailable("A replica could not look up a type."))?
                .remove(&oid)
        };
        // Another session's temporary schema has another number on each replica.
        Ok(name.filter(|it| !it.schema.starts_with("pg_temp_")).ok_or_else(|| no_type(oid))?)
    }

    /// Only the open transaction sees what it has made or renamed. `oid` is `coordinator`'s.
    async fn name_in_transaction(
        &mut self,
        coordinator: ReplicaId,
        oid: u32,
    ) -> Result<Option<TypeName>, Stop> {
        let (sql, arguments) =
            (TypeName::select_numbered([oid]).into(), Some(Arguments::NONE.bytes));
        let statement = Statement { sql, arguments, server_facts: true, ..Statement::default() };
        let answer = self.write(Step::Run(statement), None).await?;
        if let Some(writer) = &mut self.transaction().writer {
            writer.script.blameless = true;
        }
        if let Some(error) = answer.error() {
            return Err(error.clone().into());
        } else if self.server_of(&answer) != Some(coordinator) {
            return Err(Interrupted::Rejected(Failure::Lapsed).into());
        }
        Ok(listed_types(&answer).and_then(|mut types| types.remove(&oid)))
    }
}

fn places(query: &Query, oid: u32) -> impl Iterator<Item = usize> {
    query.types.iter().enumerate().filter(move |(_, it)| **it == oid).map(|(place, _)| place)
}

fn no_type(oid: u32) -> Report {
    Report::error("42704", format!("type with OID {oid} does not exist"))
}

fn unclear(oid: u32, why: &str) -> Report {
    Report::error("42704", format!("cannot tell which type has OID {oid}"))
        .detail(why)
        .hint("Look the type up again on a new connection, or give no OID and cast the parameter.")
}
