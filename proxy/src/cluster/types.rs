//! Which of the users' types an OID stands for.
//!
//! Each server has its own OIDs, and a client has those of whichever replica answered it. So when
//! the proxy first passes one on, it asks that replica for the type's name, and all replicas for
//! their own OIDs of that name. From then on the type is known by those numbers, whatever becomes of
//! its name or of the first replica. A statement gets the name that f+1 replicas then give for them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use bytes::BytesMut;
use parking_lot::Mutex;
use pgbft_frames::{Fields, Frame, Report};
use pgbft_protocol::{At, Context, Epoch, Order, ReplicaId, Request, Statement, TypeName};

use super::{Answer, Pin, Replicas, round::Round};
use crate::{client::Arguments, errors};

/// How long to wait for a replica whose answer is not needed, and for one that would spare the log.
const GRACE_SHORT: Duration = Duration::from_millis(50);
const GRACE_LONG: Duration = Duration::from_millis(500);
const GRACE_LAST: Duration = Duration::from_secs(5);
const LIST_BYTES_MAX: usize = 32 << 20;
/// Past this many, the proxy forgets them all, as it does when it restarts.
const SHOWN_MAX: usize = 1 << 17;

/// Whose OIDs an answer has. A replica may have been rebuilt between two epochs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub epoch: Epoch,
    pub replica: ReplicaId,
}

/// A server never uses an OID twice, but one that is made anew starts over.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Number {
    system_identifier: i64,
    oid: u32,
}

/// Some of the types of each replica that has answered.
type Lists = BTreeMap<ReplicaId, HashMap<Number, TypeName>>;

/// One type, by its number on each replica.
#[derive(Default)]
pub struct UserType(Mutex<BTreeMap<ReplicaId, Number>>);

impl UserType {
    pub fn oid_on(&self, replica: ReplicaId) -> Option<u32> {
        self.0.lock().get(&replica).map(|number| number.oid)
    }

    /// Whether `witnesses` replicas have the same number for both.
    pub fn is(&self, other: &Self, witnesses: usize) -> bool {
        let theirs = other.0.lock().clone();
        let ours = self.0.lock();
        ours.iter().filter(|(id, number)| theirs.get(id) == Some(number)).count() >= witnesses
    }

    fn name_on<'a>(&self, replica: ReplicaId, lists: &'a Lists) -> Option<&'a TypeName> {
        lists.get(&replica)?.get(self.0.lock().get(&replica)?)
    }

    fn agreed_name<'a>(&self, lists: &'a Lists, witnesses: usize) -> Option<&'a TypeName> {
        let names: Vec<_> = lists.keys().filter_map(|id| self.name_on(*id, lists)).collect();
        let support = |name: &TypeName| names.iter().filter(|other| **other == name).count();
        names.iter().copied().find(|name| support(name) >= witnesses)
    }
}

/// The OIDs that this proxy has passed on to any client, by database.
#[derive(Default)]
pub struct ShownTypes(Mutex<HashMap<(String, u32), Showing>>);

struct Showing {
    source: Source,
    user_type: Arc<UserType>,
    /// The OID has stood for another type too.
    ambiguous: bool,
}

impl ShownTypes {
    /// What `oid` stands for in the answers of `source`, if that is known.
    pub fn shown_by(&self, source: Source, database: &str, oid: u32) -> Option<Arc<UserType>> {
        let shown = self.0.lock();
        let showing = shown.get(&(database.into(), oid))?;
        (showing.source == source).then(|| showing.user_type.clone())
    }

    /// `None` if it was never shown, and `Some(None)` if it has stood for several types.
    pub fn meaning(&self, database: &str, oid: u32) -> Option<Option<Arc<UserType>>> {
        let shown = self.0.lock();
        let showing = shown.get(&(database.into(), oid))?;
        Some((!showing.ambiguous).then(|| showing.user_type.clone()))
    }

    pub fn note(&self, key: (String, u32), source: Source, it: Arc<UserType>, witnesses: usize) {
        let mut shown = self.0.lock();
        if shown.len() >= SHOWN_MAX {
            shown.clear();
        }
        let differs = |old: &Showing| old.ambiguous || !old.user_type.is(&it, witnesses);
        let ambiguous = shown.get(&key).is_some_and(differs);
        shown.insert(key, Showing { source, user_type: it, ambiguous });
    }
}

impl Replicas {
    /// One replica's word on which of `oids` are types. `None` if it gives none.
    pub async fn types_on(
        &self,
        replica: ReplicaId,
        context: &Context,
        oids: &[u32],
    ) -> Option<HashMap<u32, TypeName>> {
        let (sql, at) = (TypeName::select_numbered(oids.iter().copied()), At::Least(self.floor()));
        let mut round = self.ask_for_types([replica], context, at, &sql);
        round.listen_briefly(GRACE_LAST, |_| false).await;
        let list = lists(&round).remove(&replica)?;
        Some(list.into_iter().map(|(number, name)| (number.oid, name)).collect())
    }

    /// Whether `oid` stands for one and the same type on every replica.
    pub async fn all_number_alike(&self, context: &Context, oid: u32) -> bool {
        let (sql, at) = (TypeName::select_numbered([oid]), At::Least(self.floor()));
        let mut round = self.ask_for_types(self.cluster.replica_ids(), context, at, &sql);
        round.listen_briefly(GRACE_LAST, |_| false).await;
        let lists = lists(&round);
        let name = |id| lists.get(&id)?.values().next();
        let first = self.cluster.replica_ids().next().and_then(name);
        first.is_some() && self.cluster.replica_ids().all(|id| name(id) == first)
    }

    /// The types that have these names now, where f+1 replicas have one.
    pub async fn find_types(
        &self,
        context: &Context,
        names: &[&TypeName],
    ) -> HashMap<TypeName, UserType> {
        let (sql, at) = (TypeName::select_named(names.iter().copied()), At::Least(self.floor()));
        let mut round = self.ask_for_types(self.unfenced(), context, at, &sql);
        round.listen_briefly(GRACE_LAST, |round| round.heard.len() >= self.cluster.quorum()).await;
        round.listen_briefly(GRACE_LONG, |_| false).await;
        let mut found: HashMap<TypeName, UserType> = HashMap::new();
        for (replica, list) in lists(&round) {
            for (number, name) in list {
                found.entry(name).or_default().0.lock().insert(replica, number);
            }
        }
        found.retain(|_, it| it.0.get_mut().len() >= self.cluster.witnesses());
        found
    }

    /// The present name of each type, or `None` for one that f+1 replicas no longer have.
    pub async fn name_types(
        self: &Arc<Self>,
        context: &Context,
        snapshot: Option<&Pin>,
        types: &[&UserType],
    ) -> Result<Vec<Option<TypeName>>, Report> {
        let (roster, witnesses) = (self.coordinator().await?, self.cluster.witnesses());
        let numbers = |it: &&UserType| Vec::from_iter(it.0.lock().values().map(|it| it.oid));
        let sql = TypeName::select_numbered(BTreeSet::from_iter(types.iter().flat_map(numbers)));

        // Only the coordinator is sure to have seen what other proxies have committed.
        let is_fresh = |lists: &Lists| {
            types.iter().all(|it| {
                let agreed = it.agreed_name(lists, witnesses);
                agreed.is_some() && agreed == it.name_on(roster.coordinator, lists)
            })
        };
        let views = self.links.views().borrow().clone();
        let works = |id: &ReplicaId| views[id.index()].as_ref().is_some_and(|view| !view.spared);
        let at = snapshot.map_or_else(|| At::Least(self.floor()), |pin| At::Pinned(pin.position));
        let mut round = self.ask_for_types(self.unfenced().filter(works), context, at, &sql);
        round.listen_briefly(GRACE_LONG, |round| is_fresh(&lists(round))).await;
        round.listen_briefly(GRACE_SHORT, |_| false).await;
        let mut heard = lists(&round);

        if !is_fresh(&heard) {
            let own = match snapshot {
                Some(_) => None,
                None => Some(Pin::order(self, &context.login.database).await?),
            };
            let at = own.as_ref().map_or(at, |pin| At::Pinned(pin.position));
            round = self.ask_for_types(self.unfenced(), context, at, &sql);
            round.listen(|round| round.heard.len() >= self.cluster.quorum()).await;
            round.listen_briefly(GRACE_LONG, |_| false).await;
            heard = lists(&round);
            if heard.len() < witnesses {
                return Err(errors::unavailable("Too few replicas could look up a type."));
            }
        }
        let names: Vec<_> =
            types.iter().map(|it| it.agreed_name(&heard, witnesses).cloned()).collect();
        // A name in an old snapshot may be another type's by now.
        if snapshot.is_none() {
            for (it, name) in types.iter().zip(&names) {
                self.renumber(context, it, name.as_ref(), &heard).await;
            }
        }
        Ok(names)
    }

    /// Learns a type's numbers on the replicas that have been repaired since, or were away.
    async fn renumber(
        &self,
        context: &Context,
        user_type: &UserType,
        name: Option<&TypeName>,
        heard: &Lists,
    ) {
        let lacks = |id: &ReplicaId| user_type.name_on(*id, heard).is_none();
        let Some(name) = name.filter(|_| heard.keys().any(lacks)) else { return };
        let found = self.find_types(context, &[name]).await.remove(name);
        if let Some(found) = found.filter(|it| it.is(user_type, self.cluster.witnesses())) {
            user_type.0.lock().extend(found.0.into_inner());
        }
    }

    fn ask_for_types(
        &self,
        replicas: impl IntoIterator<Item = ReplicaId>,
        context: &Context,
        at: At,
        select: &str,
    ) -> Round {
        let system = "SELECT system_identifier FROM pg_catalog.pg_control_system()";
        let sql = format!("SELECT *, ({system}) FROM ({select}) types").into();
        let arguments = Some(Arguments::NONE.bytes);
        let statement = Statement { sql, arguments, ..Statement::default() };
        let request =
            Request::Read { context: context.clone(), at, clock: None, statement, rows: true };
        let mut round = Round::new(self);
        replicas.into_iter().for_each(|id| round.ask(self, id, &request, Some(Order::Any)));
        round
    }
}

fn lists(round: &Round) -> Lists {
    let list = |answer: &Answer| {
        let numbered = |(oid, name, rest): (u32, TypeName, Option<i64>)| {
            Some((Number { system_identifier: rest?, oid }, name))
        };
        rows(answer)?.into_iter().map(numbered).collect::<Option<_>>()
    };
    round.heard.iter().filter_map(|it| Some((it.replica, list(&it.answer)?))).collect()
}

/// Reads the answer to [`TypeName::select_numbered`].
pub fn listed_types(answer: &Answer) -> Option<HashMap<u32, TypeName>> {
    Some(rows(answer)?.into_iter().map(|(oid, name, _)| (oid, name)).collect())
}

/// With the number in the second column, if there is one.
fn rows(answer: &Answer) -> Option<Vec<(u32, TypeName, Option<i64>)>> {
    (answer.error().is_none() && answer.body.bytes() <= LIST_BYTES_MAX as u64).then_some(())?;
    let body = answer.body.clone().next(LIST_BYTES_MAX).ok()?.unwrap_or_default();
    let mut body = BytesMut::from(body);
    let frames = std::iter::from_fn(|| Frame::take(&mut body, LIST_BYTES_MAX).ok()?);
    let row = |frame: Frame| {
        let values = frame.fields().list(Fields::value).ok()?;
        let (oid, name) = TypeName::parse_row(values.first()?.as_ref()?)?;
        let second = values.get(1).and_then(|it| str::from_utf8(it.as_ref()?).ok()?.parse().ok());
        Some((oid, name, second))
    };
    frames.filter(|frame| frame.tag() == b'D').map(row).collect()
}
