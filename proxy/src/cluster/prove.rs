//! A lookup that one replica answers, with a proof.
//!
//! What the statement means (which table, which columns, whether the role may read them) is learnt
//! from a quorum once, as a [`Plan`], which holds until a definition or a privilege changes.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use bytes::{BufMut, Bytes, BytesMut};
use parking_lot::Mutex;
use pgbft_frames::{Fields, Frame, put_frame, put_value, reply::Column};
use pgbft_protocol::{
    Context, Digest, Done, Order, PROOF_KEYS_MAX, Position, Question, ReplicaId, Reply, Request,
    Statement, image,
};
use pgbft_sql::{Lookup, Operand, Output};
use tokio::time::timeout;

use super::{Answer, Read, Replicas, answer::Collector};
use crate::{client::Arguments, metrics::Counter};

const PLANS_MAX: usize = 1024;
const SHAPE_BYTES_MAX: usize = 16 << 10;
/// A value may be copied into every key.
const ARGUMENTS_BYTES_MAX: usize = 32 << 10;
/// After this long, a statement that had no plan, or got no proof, is tried again.
const RETRY_AFTER: Duration = Duration::from_secs(2);
const ANSWER_TIME_MAX: Duration = Duration::from_millis(500);
const SHUNNED_TIME: Duration = Duration::from_secs(5);
const INT8_OID: u32 = 20;

pub struct Asked<'a> {
    pub context: &'a Context,
    pub lookup: &'a Lookup,
    pub types: Vec<u32>,
    pub arguments: &'a Arguments,
    /// The state that the transaction has already seen, if it must go on seeing it.
    pub seen: Option<Position>,
}

struct Plan {
    /// It was made on states from the first of these to the second.
    least: Position,
    most: Position,
    table: String,
    /// For each column of the key, its type and the condition on it.
    key: Vec<(u32, usize)>,
    /// With the place of each in an image.
    outputs: Vec<(Column, usize)>,
    parameter_types: Vec<u32>,
}

#[derive(Default)]
pub struct Plans {
    known: Mutex<HashMap<Digest, Result<Arc<Plan>, Instant>>>,
    turn: AtomicUsize,
    shunned: Mutex<HashMap<ReplicaId, Instant>>,
}

impl Replicas {
    pub fn has_provers(&self) -> bool {
        let proving = self.links.views().borrow().iter().flatten().filter(|it| it.proves).count();
        proving >= self.cluster.witnesses() && !self.cluster.only_detects()
    }

    /// `None` leaves the statement to a quorum.
    pub async fn prove(self: &Arc<Self>, asked: Asked<'_>) -> Option<Answer> {
        let Asked { context, lookup, .. } = asked;
        let name =
            Digest::of("plan", &(&context.login, &context.settings, &lookup.shape, &asked.types));
        let known = self.plans.known.lock().get(&name).cloned();
        let plan = match known {
            Some(Ok(plan)) => plan,
            Some(Err(since)) if since.elapsed() < RETRY_AFTER => return None,
            _ => {
                let plan = Box::pin(self.plan(&asked)).await.map(Arc::new);
                let mut known = self.plans.known.lock();
                if known.len() == PLANS_MAX {
                    known.clear();
                }
                known.insert(name, plan.clone().ok_or_else(Instant::now));
                plan?
            }
        };
        let keys = plan.keys(lookup, asked.arguments)?;
        let question = Question {
            database: context.login.database.clone(),
            role: context.login.role.clone(),
            table: plan.table.clone(),
            keys,
            least: asked.seen.unwrap_or_else(|| self.floor().max(self.known_position())),
            exact: asked.seen.is_some(),
        };
        let (replica, mut call) = (self.prover()?, self.links.call());
        call.post(replica, &Request::Prove(question.clone()));
        let shun = || self.plans.shunned.lock().insert(replica, Instant::now());
        let proof = match timeout(ANSWER_TIME_MAX, call.next_from(replica)).await {
            Ok(Reply::Proof(proof)) => proof,
            Ok(Reply::Unavailable(reason)) => {
                tracing::debug!(%replica, ?reason, "a replica has no proof");
                return None;
            }
            _ => return shun().and(None),
        };
        let root = match proof.check(&self.in_force(), &question) {
            Ok(root) => root,
            Err(flaw) => {
                tracing::warn!(%replica, %flaw, "refused a proof");
                self.metrics.count(Counter::RefusedProofs);
                self.metrics.count_mismatch(replica);
                return shun().and(None);
            }
        };
        self.confirm(root.position);
        if root.defined > plan.least.min(root.position) {
            self.plans.known.lock().remove(&name);
            return None;
        }
        // A plan that is newer than the state may be of other definitions.
        (plan.most <= root.position).then_some(())?;
        let images = proof.rows.iter().filter_map(|(image, _)| image.as_deref());
        let frames = plan.frames(images, asked.arguments)?;
        let (digest, position) = (Digest::default(), root.position);
        let done = Done { frames, digest, position, exact: true, catalog_only: false };
        let answer = Collector::new(self, Order::Any, context.is_mixed()).finish(&done).ok()?;
        self.metrics.count(Counter::ProvenReads);
        Some(answer)
    }

    /// The replicas in good standing take turns.
    fn prover(&self) -> Option<ReplicaId> {
        let (roster, views, shunned) =
            (self.roster()?, self.links.views(), self.plans.shunned.lock());
        let fit = |id: &ReplicaId| {
            !roster.doubts(*id)
                && shunned.get(id).is_none_or(|since| since.elapsed() > SHUNNED_TIME)
                && views.borrow()[id.index()].as_ref().is_some_and(|it| it.proves && !it.spared)
        };
        let fit: Vec<_> = self.cluster.replica_ids().filter(fit).collect();
        fit.get(self.plans.turn.fetch_add(1, Ordering::Relaxed).checked_rem(fit.len())?).copied()
    }

    async fn plan(self: &Arc<Self>, asked: &Asked<'_>) -> Option<Plan> {
        // The floor may be one replica's claim, which would make the plan seem newer than it is.
        let (lookup, least) = (asked.lookup, self.known_position());
        self.confirm(least);
        (lookup.shape.len() <= SHAPE_BYTES_MAX).then_some(())?;
        let ask = async |sql: Bytes, parameter_types, arguments| {
            let statement = Statement { sql, parameter_types, arguments, ..Statement::default() };
            let answer = self.read(&mut Read::plain(asked.context, statement)).await.ok();
            answer.filter(|answer| answer.error().is_none())
        };
        let mut name = BytesMut::from(&[0, 0, 0, 1][..]);
        put_value(&mut name, &lookup.table);
        name.put_u16(0);
        let sql = "SELECT * FROM pg_bft.lookup_plan($1)".into();
        let row = ask(sql, vec![], Some(name.freeze())).await?.body.next(usize::MAX).ok()??;
        let row =
            Frame::take(&mut row.into(), usize::MAX).ok()??.fields().list(Fields::value).ok()?;
        let [Some(table), Some(places), Some(alike)] = &row[..] else { return None };
        let all = ask([b"SELECT * FROM ", &lookup.table[..]].concat().into(), vec![], None).await?;
        let columns = Column::parse_all(&all.description?).ok()?;
        let own = ask(lookup.shape.clone().into(), asked.types.clone(), None).await?;

        let place = |name: &[u8]| columns.iter().position(|column| column.name == name);
        let mut sources = Vec::new();
        for output in &lookup.outputs {
            match output {
                Output::All => sources.extend(0..columns.len()),
                Output::Column(name) => sources.push(place(name)?),
            }
        }
        let described = Column::parse_all(&own.description?).ok()?;
        let outputs: Vec<_> = described.into_iter().zip(sources.iter().copied()).collect();
        let is_plain = |(column, at): &(Column, usize)| {
            column.number == columns[*at].number && alike.get(*at) == Some(&b'1')
        };
        let key_column = |at: &str| {
            let column = columns.get(at.parse::<usize>().ok()?)?;
            let condition = lookup.conditions.iter().position(|(name, _)| *name == column.name)?;
            Some((column.type_oid, condition))
        };
        let key: Vec<_> =
            str::from_utf8(places).ok()?.split(' ').map(key_column).collect::<Option<_>>()?;
        let fits = outputs.len() == sources.len() && outputs.iter().all(is_plain);
        (fits && key.len() == lookup.conditions.len()).then_some(())?;
        let parameter_types = own.parameters?.fields().list(Fields::u32).ok()?;
        let table = String::from_utf8(table.to_vec()).ok()?;
        Some(Plan { least, most: self.floor(), table, key, outputs, parameter_types })
    }
}

type Key = Vec<Vec<u8>>;

impl Plan {
    fn keys(&self, lookup: &Lookup, arguments: &Arguments) -> Option<Vec<Key>> {
        (arguments.bytes.len() <= ARGUMENTS_BYTES_MAX).then_some(())?;
        let mut fields = Fields(arguments.bytes.clone());
        let (formats, values) = (fields.list(Fields::u16).ok()?, fields.list(Fields::value).ok()?);
        let known = |formats: &[u16], count| {
            (formats.len() <= 1 || formats.len() == count) && formats.iter().all(|it| *it <= 1)
        };
        (values.len() == self.parameter_types.len() && known(&formats, values.len()))
            .then_some(())?;
        known(&arguments.result_formats, self.outputs.len()).then_some(())?;
        let text = |wanted: u32, operand: &Operand| match operand {
            Operand::Integer(number) if image::are_comparable(wanted, INT8_OID) => {
                Some(number.to_string().into_bytes())
            }
            Operand::Integer(_) => None,
            Operand::String(text) => image::key_text(wanted, text, false),
            Operand::Parameter(index) => {
                let given = self
                    .parameter_types
                    .get(*index)
                    .filter(|it| image::are_comparable(wanted, **it))?;
                let binary = formats.get(*index).or(formats.first()) == Some(&1);
                let value = values.get(*index)?.as_ref()?;
                let text = image::key_text(*given, value, binary)?;
                // The server refuses a number of another width.
                (!binary || image::binary(*given, &text)? == value[..]).then_some(text)
            }
        };
        let mut keys = vec![Key::new()];
        for (type_oid, condition) in &self.key {
            let operands = lookup.conditions.get(*condition)?.1.iter();
            let values: BTreeSet<_> =
                operands.map(|it| text(*type_oid, it)).collect::<Option<_>>()?;
            (keys.len() * values.len() <= PROOF_KEYS_MAX).then_some(())?;
            let longer = |key: &Key| {
                Vec::from_iter(
                    values.iter().map(|it| [&key[..], std::slice::from_ref(it)].concat()),
                )
            };
            keys = keys.iter().flat_map(longer).collect();
        }
        let rows_max = match &lookup.limit {
            Some(limit) => str::from_utf8(&text(INT8_OID, limit)?).ok()?.parse().ok()?,
            None => usize::MAX,
        };
        // Which rows a lower limit keeps is the server's choice.
        (rows_max >= keys.len()).then_some(keys)
    }

    fn frames<'a>(
        &self,
        images: impl Iterator<Item = &'a [u8]>,
        arguments: &Arguments,
    ) -> Option<Bytes> {
        let column = |(index, (column, _)): (usize, &(Column, usize))| Column {
            format: arguments.format(index),
            ..column.clone()
        };
        let columns: Vec<_> = self.outputs.iter().enumerate().map(column).collect();
        let (mut frames, mut count) = (BytesMut::from(&Column::frame(&columns).bytes()[..]), 0);
        for fields in images.map(image::fields) {
            let mut row = BytesMut::from(&(columns.len() as u16).to_be_bytes()[..]);
            for (column, (_, place)) in columns.iter().zip(&self.outputs) {
                match (fields.get(*place)?, column.format) {
                    (None, _) => row.put_i32(-1),
                    (Some(text), 0) => put_value(&mut row, text),
                    (Some(text), _) => put_value(&mut row, &image::binary(column.type_oid, text)?),
                }
            }
            put_frame(&mut frames, b'D', |out| out.put_slice(&row));
            count += 1;
        }
        put_frame(&mut frames, b'C', |out| out.put_slice(format!("SELECT {count}\0").as_bytes()));
        Some(frames.freeze())
    }
}
