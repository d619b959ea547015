//! Answers lookups by primary key alone, with a proof.
//!
//! A tree is built from the server's rows, and then follows the certified write sets. One that is
//! built from wrong rows has a root that no other replica signs. Whatever is more than a change of
//! a few rows drops the tree, and proxies ask a quorum until it is built again.

mod tree;

use std::{
    collections::{BTreeMap, HashMap},
    io,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use pgbft_frames::Spool;
use pgbft_protocol::{
    Blob, PROOF_KEYS_MAX, Position, Proof, Question, ReplicaId, Reply, Request, Root, Signed,
    Transaction, image, leaf,
};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use self::tree::{ROW_BYTES, Table, Tree};
use crate::{
    agent::Agent,
    backend::{Broken, Purpose},
    database::{CONNECTABLE, HOME},
    responder::Responder,
    store::{Mark, blocking},
    write_set::may_rewrite,
};

/// Lets a migration end before the trees are built again.
const BUILD_DELAY: Duration = Duration::from_millis(300);
const RETRY_PAUSE: Duration = Duration::from_secs(5);
const VOUCH_WAIT_MAX: Duration = Duration::from_millis(200);
/// Of the write sets that commit while a tree is built.
const MISSED_BYTES_MAX: usize = 16 << 20;
/// Of the rows in one proof. A question can name one long row many times.
const PROOF_BYTES_MAX: usize = 1 << 20;

type Roots = BTreeMap<ReplicaId, Signed<Root>>;

enum Slot {
    Building(Vec<(Mark, Bytes)>, usize),
    Ready(Box<Tree>),
    /// No table has opted in, or they do not fit.
    Empty,
}

pub struct Proofs {
    /// A database that is not here has yet to be looked at.
    slots: Mutex<HashMap<String, Slot>>,
    /// The last position that may have changed a definition or a privilege.
    defined: Mutex<Position>,
    wanted: AtomicBool,
    outdated: Notify,
    /// The last roots that were gathered, by database. It is held while more are.
    vouched: tokio::sync::Mutex<HashMap<String, Roots>>,
}

impl Proofs {
    pub fn new(started_at: Position) -> Self {
        let (slots, wanted, outdated, vouched) = Default::default();
        Self { slots, defined: Mutex::new(started_at), wanted, outdated, vouched }
    }

    pub fn is_wanted(&self) -> bool {
        self.wanted.load(Ordering::Relaxed)
    }

    /// Call once `transaction` has committed here, and before its position is published.
    pub fn feed(&self, transaction: &Transaction, mark: Mark) {
        let (mut slots, lines) = (self.slots.lock(), &transaction.write_set.lines);
        if transaction.write_set.schema || transaction.record.value.ordered().is_some() {
            *self.defined.lock() = mark.position;
            // Roles belong to all databases, and so do the readers of every tree.
            slots
                .retain(|name, slot| matches!(slot, Slot::Empty) && name != transaction.database());
            if transaction.record.value.ordered().is_some() {
                slots.clear();
            }
            return self.outdated.notify_one();
        }
        let rows = |lines: &Blob| match lines {
            Blob::Inline(bytes) if !may_rewrite(lines) => Some(bytes.clone()),
            _ => None,
        };
        let kept = match slots.get_mut(transaction.database()) {
            Some(Slot::Ready(tree)) => {
                rows(lines).is_some_and(|it| tree.change(mark.position, Spool::Memory(it)).is_ok())
            }
            Some(Slot::Building(missed, bytes)) => rows(lines).is_some_and(|lines| {
                *bytes += lines.len() + size_of::<(Mark, Bytes)>();
                missed.push((mark, lines));
                *bytes < MISSED_BYTES_MAX
            }),
            _ => return,
        };
        if !kept {
            slots.remove(transaction.database());
            self.outdated.notify_one();
        }
    }

    fn with_tree<T>(
        &self,
        database: &str,
        work: impl FnOnce(&Tree) -> anyhow::Result<T>,
    ) -> Result<T, Broken> {
        match self.slots.lock().get(database) {
            Some(Slot::Ready(tree)) => Ok(work(tree).map_err(io::Error::other)?),
            _ => Err(Broken::Other("it has no tree of that database")),
        }
    }

    fn bytes(&self) -> usize {
        let bytes = |slot: &Slot| if let Slot::Ready(tree) = slot { tree.bytes } else { 0 };
        self.slots.lock().values().map(bytes).sum()
    }
}

/// Builds each tree that is missing. Where both replicas must confirm every read, there are none.
pub async fn run(agent: &Agent) {
    let (proofs, bytes_max) = (&agent.proofs, agent.site.care.proof_bytes_max);
    if agent.cluster().only_detects() {
        return std::future::pending().await;
    }
    loop {
        sleep(BUILD_DELAY).await;
        if let Err(error) = Box::pin(build_all(agent)).await {
            tracing::debug!(%error, "cannot build a tree");
            sleep(RETRY_PAUSE).await;
            continue;
        }
        while timeout(Duration::from_secs(1), proofs.outdated.notified()).await.is_err() {
            if proofs.bytes() > bytes_max {
                proofs.slots.lock().clear();
                break;
            }
        }
    }
}

async fn build_all(agent: &Agent) -> Result<(), Broken> {
    let (proofs, mut result) = (&agent.proofs, Ok(()));
    // A connection to a template would keep it from being copied.
    let databases = format!("{CONNECTABLE} AND NOT datistemplate ORDER BY 1");
    for database in agent.database.query(HOME, &databases).await?.concat() {
        if !matches!(proofs.slots.lock().get(&database), Some(Slot::Ready(_) | Slot::Empty)) {
            proofs.slots.lock().insert(database.clone(), Slot::Building(Vec::new(), 0));
            let built = build(agent, &database).await;
            let mut slots = proofs.slots.lock();
            match (slots.remove(&database), built) {
                (_, Err(error)) => result = Err(error),
                (Some(Slot::Building(..)), Ok(None)) => drop(slots.insert(database, Slot::Empty)),
                (Some(Slot::Building(missed, _)), Ok(Some((mut tree, mark)))) => {
                    tree.begin_at(mark.position);
                    for (later, lines) in missed.into_iter().filter(|(later, _)| *later > mark) {
                        tree.change(later.position, Spool::Memory(lines))
                            .map_err(io::Error::other)?;
                    }
                    slots.insert(database, Slot::Ready(tree.into()));
                }
                _ => {}
            }
        }
    }
    let slots = proofs.slots.lock();
    proofs.wanted.store(slots.values().any(|it| matches!(it, Slot::Ready(_))), Ordering::Relaxed);
    result
}

/// The tree, and the last transaction that it has.
async fn build(agent: &Agent, database: &str) -> Result<Option<(Tree, Mark)>, Broken> {
    let mut backend = agent.database.pool.admin(database, Purpose::Read).await?;
    let listed = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT * FROM pg_bft.proven_tables()";
    let (listed, mut tables, mut rows) =
        (backend.query(listed).await?, BTreeMap::new(), Vec::new());
    let mut room = agent.site.care.proof_bytes_max.checked_sub(agent.proofs.bytes());
    for table in listed {
        let [oid, name, key, readers] = &table[..] else { continue };
        let key: Vec<u16> = key.split(' ').filter_map(|place| place.parse().ok()).collect();
        let readers =
            readers.split(' ').filter_map(|it| String::from_utf8(hex::decode(it).ok()?).ok());
        let limit = room.unwrap_or(0) / ROW_BYTES + 1;
        backend.queue_query(&format!("SELECT pg_bft.rows_of({oid}::oid) LIMIT {limit}"));
        let take = |row: Vec<Bytes>| {
            let image = row.concat();
            room = room.and_then(|room| room.checked_sub(image.len() + ROW_BYTES));
            let key = image::key(&image, &key).filter(|_| room.is_some());
            rows.extend(key.map(|key| (leaf(name, &key), image)));
            Ok(())
        };
        backend.drain(take).await?;
        tables.insert(name.clone(), Table { key, readers: readers.collect() });
    }
    if tables.is_empty() {
        return Ok(None);
    } else if room.is_none() {
        tracing::warn!(?database, "the tables that opt in to proofs need more --proof-memory");
        return Ok(None);
    }
    let mark = Mark::parse(&backend.query("SELECT * FROM pg_bft.applied()").await?.concat())?;
    drop(backend);
    Ok(Some((blocking(move || Tree::new(tables, rows).map_err(io::Error::other)).await?, mark)))
}

/// This replica's word on the tree at `position`.
pub async fn vouch(
    agent: &Agent,
    database: &str,
    position: Position,
) -> Result<Signed<Root>, Broken> {
    let mut head = agent.head.subscribe();
    let reached = timeout(VOUCH_WAIT_MAX / 4, head.wait_for(|it| it.position >= position)).await;
    if reached.is_err() || agent.is_catching_up() {
        return Err(Broken::Other("it is behind"));
    }
    drop(reached);
    let digest = agent.proofs.with_tree(database, |tree| tree.root(position))?;
    let defined = *agent.proofs.defined.lock();
    let root = Root { database: database.into(), position, digest, defined };
    Ok(agent.key.sign(agent.cluster().id, root))
}

pub async fn prove(agent: &Agent, question: Question, responder: &Responder) -> Result<(), Broken> {
    let Question { database, role, table, keys, least, exact } = &question;
    if keys.len() > PROOF_KEYS_MAX || !agent.reach(*least).await {
        return Err(Broken::Other("it is behind, or there are too many keys"));
    }
    let position = if *exact { *least } else { agent.position() };
    let rows = agent.proofs.with_tree(database, |tree| {
        let readable = tree.tables.get(table).is_some_and(|table| table.readers.contains(role));
        anyhow::ensure!(readable, "it has no such table for that role");
        let mut bytes = 0;
        let row = |key: &Vec<Vec<u8>>| {
            let row = tree.row(position, leaf(table, key))?;
            bytes += row.0.as_ref().map_or(0, Vec::len);
            anyhow::ensure!(bytes <= PROOF_BYTES_MAX, "the rows are too long for a proof");
            Ok(row)
        };
        keys.iter().map(row).collect()
    })?;
    let roots = gather(agent, database, position).await?;
    responder.send(Reply::Proof(Proof { roots, rows })).await;
    Ok(())
}

/// The signatures of f+1 replicas on this one's root.
async fn gather(agent: &Agent, database: &str, position: Position) -> Result<Roots, Broken> {
    let mut vouched = agent.proofs.vouched.lock().await;
    let is_current = |roots: &&Roots| roots.values().all(|root| root.value.position == position);
    if let Some(roots) = vouched.get(database).filter(is_current) {
        return Ok(roots.clone());
    }
    let (cluster, own) = (agent.cluster(), vouch(agent, database, position).await?);
    let (mut call, digest) = (agent.peers.call(), own.value.digest);
    let mut waiting: Vec<_> = cluster.replica_ids().filter(|id| *id != agent.me).collect();
    waiting
        .iter()
        .for_each(|id| call.post(*id, &Request::Vouch { database: database.into(), position }));
    let mut roots = Roots::from([(agent.me, own)]);
    let listen = async {
        while roots.len() < cluster.witnesses() && !waiting.is_empty() {
            let (replica, reply) = call.next().await;
            waiting.retain(|other| *other != replica);
            if let Reply::Root(root) = reply
                && (&*root.value.database, root.value.position) == (database, position)
                && root.value.digest == digest
                && root.value.defined <= position
                && cluster.is_signer(replica, &root)
            {
                roots.insert(replica, root);
            }
        }
    };
    let _ = timeout(VOUCH_WAIT_MAX, listen).await;
    if roots.len() < cluster.witnesses() {
        return Err(Broken::Other("too few replicas vouch for its tree"));
    }
    vouched.retain(|name, _| agent.proofs.slots.lock().contains_key(name));
    vouched.insert(database.into(), roots.clone());
    Ok(roots)
}
