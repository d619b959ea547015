//! Notes the OIDs that a session passes on to its client, and which types they stand for.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use pgbft_frames::{
    Report,
    reply::{Column, FIRST_USER_OID},
};
use pgbft_protocol::{Epoch, ReplicaId};

use super::{Meaning, numbers, unclear};
use crate::{
    cluster::{Answer, Source, UserType},
    errors,
    session::{Session, query::Query},
};

/// For one session, and for one answer.
const SHOWN_MAX: usize = 1 << 16;

/// The OIDs that a session has passed on.
#[derive(Default)]
pub struct Shown {
    /// `None` for one that has stood for several types.
    shared: HashMap<u32, Option<Arc<UserType>>>,
    /// The rest, unless they are known to be no type's.
    private: BTreeSet<(u32, Source)>,
    /// Some of those may be of types that the open transaction has made.
    unsettled: bool,
    /// There were too many to note.
    overflowed: bool,
}

impl Session {
    /// Call before `answer` goes to the client, with its description if `described`.
    pub(in crate::session) async fn note_answer(
        &mut self,
        query: &Query,
        answer: &Answer,
        described: bool,
    ) {
        let columns = columns(answer);
        let mut oids = BTreeSet::new();
        if described {
            oids.extend(columns.iter().map(|it| it.type_oid).filter(|it| *it >= FIRST_USER_OID));
        }
        let facts = (query.analysis.server_facts || answer.catalog_only) && !query.analysis.explain;
        if facts || numbers::hold_oids(&columns) {
            numbers::in_rows(answer.body.clone(), &columns, &mut oids, SHOWN_MAX);
        }
        self.note_shown(self.server_of(answer), oids).await;
    }

    /// The same for a statement's description, with the types that were inferred for `parameters`.
    pub(in crate::session) async fn note_description(
        &mut self,
        answer: &Answer,
        parameters: Vec<u32>,
    ) {
        let oids = columns(answer).into_iter().map(|column| column.type_oid).chain(parameters);
        self.note_shown(self.server_of(answer), oids.filter(|it| *it >= FIRST_USER_OID).collect())
            .await;
    }

    pub(super) async fn note_shown(&mut self, replica: Option<ReplicaId>, oids: BTreeSet<u32>) {
        let Some(source) = replica.filter(|_| !oids.is_empty()).map(|it| self.source(it)) else {
            return;
        };
        self.shown.overflowed |= oids.len() > SHOWN_MAX;
        let mut unknown = Vec::new();
        for oid in oids {
            if let Some(known) = self.known(source, oid) {
                self.note_shared(oid, known);
            } else if self.shown.private.len() >= SHOWN_MAX {
                self.shown.overflowed = true;
            } else if self.shown.private.insert((oid, source)) {
                unknown.push(oid);
            }
        }
        if !unknown.is_empty() {
            Box::pin(self.learn(source, &unknown)).await;
        }
    }

    /// The replica whose OIDs `answer` has.
    pub(super) fn server_of(&self, answer: &Answer) -> Option<ReplicaId> {
        answer.source
    }

    pub(super) fn source(&self, replica: ReplicaId) -> Source {
        Source { epoch: self.replicas.roster().unwrap_or_default().epoch, replica }
    }

    pub(super) fn known(&self, source: Source, oid: u32) -> Option<Arc<UserType>> {
        self.registration.clients().types.shown_by(source, &self.login.database, oid)
    }

    fn note_shared(&mut self, oid: u32, user_type: Arc<UserType>) {
        let (witnesses, shown) = (self.replicas.cluster.witnesses(), &mut self.shown);
        if let Some(old) = shown.shared.get_mut(&oid) {
            *old = old.take().filter(|old| old.is(&user_type, witnesses)).and(Some(user_type));
        } else if shown.shared.len() < SHOWN_MAX {
            shown.shared.insert(oid, Some(user_type));
        } else {
            shown.overflowed = true;
        }
    }

    /// Finds out which of some private OIDs are of types that all replicas have.
    async fn learn(&mut self, source: Source, oids: &[u32]) {
        let (replicas, context, writing) =
            (self.replicas.clone(), self.lookup_context(), self.is_writing());
        self.shown.unsettled |= writing;
        let Some(names) = replicas.types_on(source.replica, &context, oids).await else { return };
        let lasting: Vec<_> = names.values().filter(|name| !name.is_temporary()).collect();
        let mut found = match lasting.is_empty() {
            true => HashMap::new(),
            false => replicas.find_types(&context, &lasting).await,
        };
        for oid in oids.iter().copied() {
            // The name may have gone to another type between the two questions.
            let same = |it: &UserType| it.oid_on(source.replica).is_none_or(|own| own == oid);
            if let Some(it) = names.get(&oid).and_then(|name| found.remove(name)).filter(same) {
                let (it, key) = (Arc::new(it), (self.login.database.clone(), oid));
                let witnesses = replicas.cluster.witnesses();
                self.registration.clients().types.note(key, source, it.clone(), witnesses);
                self.note_shared(oid, it);
            } else if writing || names.contains_key(&oid) {
                continue;
            }
            self.shown.private.remove(&(oid, source));
        }
    }

    /// Call when a transaction may have ended. The types that it made are now every replica's.
    pub(in crate::session) async fn settle_types(&mut self) {
        if self.is_writing() || !std::mem::take(&mut self.shown.unsettled) {
            return;
        }
        let mut by_source: BTreeMap<Source, Vec<u32>> = BTreeMap::new();
        for (oid, source) in &self.shown.private {
            by_source.entry(*source).or_default().push(*oid);
        }
        for (source, oids) in by_source {
            if self.source(source.replica) == source {
                Box::pin(self.learn(source, &oids)).await;
            }
        }
    }

    /// `None` if this proxy has never shown it.
    pub(super) fn meaning(&self, oid: u32) -> Result<Option<Meaning>, Report> {
        let shown = &self.shown;
        if shown.overflowed {
            return Err(errors::too_many("OIDs to tell users' types by").hint("Connect again."));
        }
        let least = (oid, Source { epoch: Epoch(0), replica: ReplicaId(0) });
        let private = shown.private.range(least..).take_while(|(other, _)| *other == oid);
        let private: Vec<_> = private.map(|(_, source)| *source).collect();
        let shared = match (shown.shared.get(&oid), &private[..]) {
            (None, [source]) => return Ok(Some(Meaning::Private(*source))),
            (None, []) => self.registration.clients().types.meaning(&self.login.database, oid),
            (Some(shared), []) => Some(shared.clone()),
            _ => Some(None),
        };
        let several = || unclear(oid, "It has stood for different types on different replicas.");
        shared.map(|it| it.map(Meaning::Shared).ok_or_else(several)).transpose()
    }
}

fn columns(answer: &Answer) -> Vec<Column> {
    answer.description.as_ref().and_then(|it| Column::parse_all(it).ok()).unwrap_or_default()
}
