//! One database's tree, in memory, with its versions of the last few seconds.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use jmt::{
    JellyfishMerkleTree, KeyHash, Version,
    proof::SparseMerkleProof,
    storage::{LeafNode, Node, NodeKey, TreeReader},
};
use pgbft_frames::Spool;
use pgbft_protocol::{Digest, Position, TreeHasher, image, leaf};

use crate::write_set::changes;

/// About what a row takes besides its image.
pub const ROW_BYTES: usize = 640;
const BUILD_ROWS: usize = 4096;
/// How long a transaction can go on reading one state, unless much has changed since.
const VERSION_AGE_MAX: Duration = Duration::from_secs(10);
const STALE_NODES_MAX: usize = 8192;

type Versions = Vec<(Version, Option<Vec<u8>>)>;

pub struct Table {
    /// The places of its primary key's columns.
    pub key: Vec<u16>,
    pub readers: BTreeSet<String>,
}

/// What is to be freed once the version before this one is.
struct Step {
    position: Position,
    version: Version,
    made: Instant,
    stale: Vec<NodeKey>,
    keys: Vec<KeyHash>,
}

#[derive(Default)]
pub struct Tree {
    pub tables: BTreeMap<String, Table>,
    nodes: HashMap<NodeKey, Node>,
    /// The oldest first.
    images: HashMap<KeyHash, Versions>,
    steps: VecDeque<Step>,
    stale_nodes: usize,
    pub bytes: usize,
}

impl TreeReader for Tree {
    fn get_node_option(&self, key: &NodeKey) -> Result<Option<Node>> {
        Ok(self.nodes.get(key).cloned())
    }

    fn get_value_option(&self, at_most: Version, key: KeyHash) -> Result<Option<Vec<u8>>> {
        let mut newest_first = self.images.get(&key).into_iter().flatten().rev();
        Ok(newest_first.find(|(version, _)| *version <= at_most).and_then(|(_, it)| it.clone()))
    }

    fn get_rightmost_leaf(&self) -> Result<Option<(NodeKey, LeafNode)>> {
        anyhow::bail!("no tree is restored")
    }
}

impl Tree {
    /// It blocks.
    pub fn new(tables: BTreeMap<String, Table>, mut rows: Vec<(KeyHash, Vec<u8>)>) -> Result<Self> {
        let mut tree = Self { tables, ..Self::default() };
        // A tree cannot begin empty.
        rows.push((leaf("", &[]), Vec::new()));
        while !rows.is_empty() {
            let some = rows.drain(rows.len().saturating_sub(BUILD_ROWS)..);
            tree.put(Position(0), some.map(|(key, image)| (key, Some(image))).collect())?;
        }
        Ok(tree)
    }

    /// It knows no state before `position`.
    pub fn begin_at(&mut self, position: Position) {
        self.steps.iter_mut().for_each(|step| step.position = position);
    }

    fn merkle(&self) -> JellyfishMerkleTree<'_, Self, TreeHasher> {
        JellyfishMerkleTree::new(self)
    }

    /// Takes a write set that has only rows.
    pub fn change(&mut self, position: Position, write_set: Spool) -> Result<()> {
        let mut rows = BTreeMap::new();
        for change in changes(write_set) {
            let change = change?;
            let Some(table) = self.tables.get(&change.table) else { continue };
            let key = image::key(&change.image, &table.key).context("a row has no key")?;
            let row: &mut Option<_> = rows.entry(leaf(&change.table, &key)).or_default();
            if change.count > 0 {
                *row = Some(change.image);
            }
        }
        if rows.is_empty() { Ok(()) } else { self.put(position, rows) }
    }

    fn put(&mut self, position: Position, rows: BTreeMap<KeyHash, Option<Vec<u8>>>) -> Result<()> {
        let version = self.steps.back().map_or(0, |last| last.version + 1);
        let (_, update) = self.merkle().put_value_set(rows.clone(), version)?;
        self.nodes
            .extend(update.node_batch.nodes().iter().map(|(key, it)| (key.clone(), it.clone())));
        let stale: Vec<_> =
            update.stale_node_index_batch.into_iter().map(|it| it.node_key).collect();
        self.stale_nodes += stale.len();
        let keys = rows.keys().copied().collect();
        self.steps.push_back(Step { position, version, made: Instant::now(), stale, keys });
        for (key, image) in rows {
            self.bytes += weight(&image);
            let versions = self.images.entry(key).or_default();
            versions.reserve_exact(1);
            versions.push((version, image));
        }
        self.prune();
        Ok(())
    }

    fn prune(&mut self) {
        while let [oldest, next, ..] = self.steps.make_contiguous()
            && (next.position == oldest.position
                || next.made.elapsed() > VERSION_AGE_MAX
                || self.stale_nodes > STALE_NODES_MAX)
        {
            self.stale_nodes -= next.stale.len();
            std::mem::take(&mut next.stale).iter().for_each(|key| drop(self.nodes.remove(key)));
            for key in std::mem::take(&mut next.keys) {
                let Some(versions) = self.images.get_mut(&key) else { continue };
                let gone = |(version, image): &mut (Version, Option<_>)| {
                    *version < next.version || (*version == next.version && image.is_none())
                };
                self.bytes -=
                    versions.extract_if(.., gone).map(|(_, it)| weight(&it)).sum::<usize>();
                if versions.is_empty() {
                    self.images.remove(&key);
                }
            }
            self.steps.pop_front();
        }
    }

    fn version(&self, position: Position) -> Result<Version> {
        let step = self.steps.iter().rev().find(|step| step.position <= position);
        Ok(step.context("it does not keep that state")?.version)
    }

    /// Every change up to `position` must have been taken.
    pub fn root(&self, position: Position) -> Result<Digest> {
        Ok(Digest(self.merkle().get_root_hash(self.version(position)?)?.0))
    }

    pub fn row(
        &self,
        position: Position,
        key: KeyHash,
    ) -> Result<(Option<Vec<u8>>, SparseMerkleProof<TreeHasher>)> {
        self.merkle().get_with_proof(key, self.version(position)?)
    }
}

fn weight(image: &Option<Vec<u8>>) -> usize {
    ROW_BYTES + image.as_ref().map_or(0, Vec::len)
}

#[cfg(test)]
mod tests;
