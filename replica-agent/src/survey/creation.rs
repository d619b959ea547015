//! The order in which a server's objects were made.
//!
//! PostgreSQL goes by OID when it checks a table's indexes, fires its foreign keys, visits its children
//! or chooses among roles, so that order decides which error a client gets. A dump is in the order of
//! names. Definitions therefore come with a rank for each object, and a repair follows those.
//!
//! Correct replicas rank objects differently that concurrent transactions made. So no audit compares
//! ranks, and a repair takes them only as hints.

use std::collections::BTreeMap;

use super::Definitions;

/// As in `survey/definitions.sql`.
const MARK: &str = "/* varies */ -- made: ";

/// The rank of each object, by its kind and key.
#[derive(Default)]
pub struct CreationOrder(BTreeMap<(String, String), u64>);

impl CreationOrder {
    /// Takes the ranks out of `definitions`, which must not be run with them.
    pub fn take(definitions: &mut Definitions) -> Self {
        let parse = |line: String| {
            let (kind, rest) = line.strip_prefix(MARK)?.split_once(' ')?;
            let (rank, key) = rest.split_once(' ')?;
            Some(((kind.into(), key.into()), rank.parse().ok()?))
        };
        let ranks = definitions.0.extract_if(.., |line| line.starts_with(MARK));
        Self(ranks.filter_map(parse).collect())
    }

    /// The median rank of each object that at least `least` of `orders` have.
    pub fn median(orders: Vec<Self>, least: usize) -> Self {
        let mut all = BTreeMap::<_, Vec<u64>>::new();
        for (object, rank) in orders.into_iter().flat_map(|order| order.0) {
            all.entry(object).or_default().push(rank);
        }
        let median = |(object, mut ranks): (_, Vec<u64>)| {
            ranks.sort_unstable();
            (ranks.len() >= least).then(|| (object, ranks[ranks.len() / 2]))
        };
        Self(all.into_iter().filter_map(median).collect())
    }

    /// The keys of one kind, oldest first.
    pub fn keys(&self, kind: &str) -> Vec<&str> {
        let mut ranked: Vec<_> = self.0.iter().filter(|((of, _), _)| of == kind).collect();
        ranked.sort_by_key(|(_, rank)| **rank);
        ranked.into_iter().map(|((_, key), _)| key.as_str()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn roles(names: &[&str]) -> CreationOrder {
        let line = |(rank, name)| format!("{MARK}role {} {name}", rank + 9);
        let mut definitions = Definitions(names.iter().enumerate().map(line).collect());
        let order = CreationOrder::take(&mut definitions);
        assert!(definitions.0.is_empty());
        order
    }

    #[test]
    fn one_peer_of_three_can_neither_reorder_nor_add() {
        let honest = ["z", "a\nb c", "m"];
        let orders = vec![roles(&["m", "new", "a\nb c", "z"]), roles(&honest), roles(&honest)];
        assert_eq!(CreationOrder::median(orders, 2).keys("role"), honest);
    }
}
