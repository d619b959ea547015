//! Finds Adya's anomalies in a history of appends to lists, as Kingsbury and Alvaro's Elle does.
//!
//! Each element is appended once, so a list shows the order of its versions, and a read shows which
//! version it saw. That gives every dependency between transactions.

use std::collections::{BTreeMap, HashMap};

use petgraph::{Graph, algo::kosaraju_scc, graph::NodeIndex};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Level {
    pub fn sql(self) -> &'static str {
        ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Append { key: u64, element: u64 },
    Read { key: u64, list: Vec<u64> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transaction {
    pub operations: Vec<Operation>,
    pub committed: bool,
    pub start: u64,
    pub end: u64,
}

pub struct History {
    pub transactions: Vec<Transaction>,
    /// At the end.
    pub lists: BTreeMap<u64, Vec<u64>>,
}

impl History {
    pub fn summary(&self) -> String {
        let committed = self.transactions.iter().filter(|t| t.committed).count();
        format!("{committed} of {} transactions committed", self.transactions.len())
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Anomaly {
    /// A list holds an element twice, or one that no committed transaction appended to it.
    Uncommitted {
        key: u64,
        element: u64,
    },
    Lost {
        key: u64,
        element: u64,
    },
    /// It is no version that was committed, with the reader's own appends after it.
    BadRead {
        key: u64,
        list: Vec<u64>,
    },
    /// It lacks an append that was acknowledged before its transaction began.
    StaleRead {
        key: u64,
        list: Vec<u64>,
    },
    Cycle(Vec<Transaction>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Edge {
    /// The second overwrote or read what the first wrote, or began after it ended.
    Dependency,
    /// The second overwrote what the first read.
    AntiDependency,
}

pub fn check(history: &History, level: Level) -> Result<(), Anomaly> {
    let committed: Vec<_> = history.transactions.iter().filter(|t| t.committed).collect();
    let writers = writers(history, &committed)?;
    let mut edges = Vec::new();
    for order in writers.values() {
        edges.extend(order.windows(2).map(|pair| (pair[0], pair[1], Edge::Dependency)));
    }
    for (reader, transaction) in committed.iter().enumerate() {
        let mut own = HashMap::<u64, Vec<u64>>::new();
        for operation in &transaction.operations {
            let (key, list) = match operation {
                Operation::Append { key, element } => {
                    own.entry(*key).or_default().push(*element);
                    continue;
                }
                Operation::Read { key, list } => (*key, list.clone()),
            };
            let order = writers.get(&key).map_or(&[][..], Vec::as_slice);
            let last = list.len().checked_sub(1).and_then(|last| order.get(last)).copied();
            let next = order.get(list.len()).copied();
            if !(list.is_empty()
                || history.lists.get(&key).is_some_and(|all| all.starts_with(&list)))
                || !list.ends_with(own.entry(key).or_default())
                || (last == Some(reader) && own[&key].is_empty())
                || (last.is_some() && last == next && last != Some(reader))
            {
                return Err(Anomaly::BadRead { key, list });
            }
            if next.is_some_and(|next| committed[next].end < transaction.start) {
                return Err(Anomaly::StaleRead { key, list });
            }
            edges.extend(last.map(|last| (last, reader, Edge::Dependency)));
            edges.extend(next.map(|next| (reader, next, Edge::AntiDependency)));
        }
    }
    edges.extend(real_time(&committed));
    match forbidden_cycle(committed.len(), &edges, level) {
        Some(cycle) => {
            Err(Anomaly::Cycle(cycle.into_iter().map(|at| committed[at].clone()).collect()))
        }
        None => Ok(()),
    }
}

/// For each list, the transaction that appended each of its elements.
fn writers(
    history: &History,
    committed: &[&Transaction],
) -> Result<HashMap<u64, Vec<usize>>, Anomaly> {
    let mut appends = BTreeMap::new();
    for (writer, transaction) in committed.iter().enumerate() {
        for operation in &transaction.operations {
            if let Operation::Append { key, element } = operation {
                appends.insert((*key, *element), writer);
            }
        }
    }
    let mut writers = HashMap::<_, Vec<_>>::new();
    for (&key, list) in &history.lists {
        for &element in list {
            let writer =
                appends.remove(&(key, element)).ok_or(Anomaly::Uncommitted { key, element })?;
            writers.entry(key).or_default().push(writer);
        }
    }
    appends
        .pop_first()
        .map_or(Ok(writers), |((key, element), _)| Err(Anomaly::Lost { key, element }))
}

/// Leaves out the edges that follow from others.
fn real_time(committed: &[&Transaction]) -> Vec<(usize, usize, Edge)> {
    let mut edges = Vec::new();
    for (first, a) in committed.iter().enumerate() {
        let later = || committed.iter().enumerate().filter(|(_, b)| a.end < b.start);
        let earliest_end = later().map(|(_, b)| b.end).min().unwrap_or_default();
        let direct = later().filter(|(_, b)| b.start < earliest_end);
        edges.extend(direct.map(|(second, _)| (first, second, Edge::Dependency)));
    }
    edges
}

/// READ COMMITTED forbids a cycle of dependencies, and SERIALIZABLE any cycle. Snapshot isolation
/// forbids one in which no two anti-dependencies are adjacent. For that, each transaction has a
/// second node, which is entered by an anti-dependency and cannot be left by one.
fn forbidden_cycle(
    count: usize,
    edges: &[(usize, usize, Edge)],
    level: Level,
) -> Option<Vec<usize>> {
    let mut graph = Graph::<(), ()>::new();
    let nodes: Vec<NodeIndex> = (0..2 * count).map(|_| graph.add_node(())).collect();
    for &(from, to, edge) in edges.iter().filter(|(from, to, _)| from != to) {
        let arcs = match (edge, level) {
            (Edge::Dependency, _) => vec![(from, to), (count + from, to)],
            (Edge::AntiDependency, Level::ReadCommitted) => vec![],
            (Edge::AntiDependency, Level::RepeatableRead) => vec![(from, count + to)],
            (Edge::AntiDependency, Level::Serializable) => vec![(from, to)],
        };
        graph.extend_with_edges(arcs.into_iter().map(|(from, to)| (nodes[from], nodes[to])));
    }
    let cycle = kosaraju_scc(&graph).into_iter().filter(|part| part.len() > 1).min_by_key(Vec::len);
    cycle.map(|nodes| nodes.into_iter().map(|node| node.index() % count).collect())
}

#[test]
fn each_anomaly_is_found_from_the_level_that_forbids_it() {
    let append = |key, element| Operation::Append { key, element };
    let read = |key, list: &[u64]| Operation::Read { key, list: list.into() };
    // The operations of two concurrent transactions, lists 0 and 1, and how many levels allow it.
    let cases: [(_, _, [&[u64]; 2], _); 9] = [
        ("serial", [vec![append(0, 1)], vec![read(0, &[1]), append(0, 2)]], [&[1, 2], &[]], 3),
        (
            "write skew",
            [vec![read(0, &[]), append(1, 1)], vec![read(1, &[]), append(0, 2)]],
            [&[2], &[1]],
            2,
        ),
        ("lost update", [vec![append(0, 1)], vec![read(0, &[]), append(0, 2)]], [&[1, 2], &[]], 1),
        (
            "read skew",
            [vec![append(0, 1), append(1, 2)], vec![read(0, &[]), read(1, &[2])]],
            [&[1], &[2]],
            1,
        ),
        (
            "G0",
            [vec![append(0, 1), append(1, 2)], vec![append(0, 3), append(1, 4)]],
            [&[1, 3], &[4, 2]],
            0,
        ),
        ("G1a", [vec![], vec![read(0, &[1])]], [&[], &[]], 0),
        ("G1b", [vec![append(0, 1), append(0, 2)], vec![read(0, &[1])]], [&[1, 2], &[]], 0),
        (
            "G1c",
            [vec![append(0, 1), read(1, &[2])], vec![append(1, 2), read(0, &[1])]],
            [&[1], &[2]],
            0,
        ),
        ("lost write", [vec![append(0, 1)], vec![]], [&[], &[]], 0),
    ];
    for (name, operations, lists, allowing) in cases {
        let concurrent = |operations| Transaction { operations, committed: true, start: 0, end: 1 };
        let lists = (0..).zip(lists.map(Vec::from)).collect();
        let history = History { transactions: operations.map(concurrent).into(), lists };
        let levels = [Level::ReadCommitted, Level::RepeatableRead, Level::Serializable];
        assert_eq!(
            levels.map(|level| check(&history, level).is_ok()),
            [0, 1, 2].map(|at| at < allowing),
            "{name}"
        );
    }
    let at = |start, operation| Transaction {
        operations: vec![operation],
        committed: true,
        start,
        end: start + 1,
    };
    let transactions = vec![at(0, append(0, 1)), at(2, read(0, &[]))];
    let stale = History { transactions, lists: [(0, vec![1])].into() };
    assert_eq!(
        check(&stale, Level::ReadCommitted),
        Err(Anomaly::StaleRead { key: 0, list: vec![] })
    );
}
