//! What is known of a query's result: its columns, its keys, and whether its order is settled.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::expression::{ITEMS_MAX, Target, is_constant, is_same};
use super::query::{Clause, Verb};
use super::relation::{Relation, Type};
use super::statement::Statement;

/// Nothing is known of a query that is this many subqueries or CTEs away.
const DEPTH_MAX: usize = 32;
/// Only so many columns of `VALUES`, and sources of a join, are tried as keys.
const CANDIDATES_MAX: usize = 4;

impl Statement<'_> {
    /// `depth` counts the queries that are waiting for this answer.
    pub fn output(&self, query: usize, depth: usize) -> Arc<Relation> {
        let memo = &self.memos[query].output;
        if let Some(relation) = memo.get() {
            return relation.clone();
        }
        let mut relation = match self.query(query).verb {
            _ if depth > DEPTH_MAX => Relation::default(),
            Verb::Values => self.values(query, depth),
            Verb::Compound => {
                let first = self.query(query).operands.first();
                let first = first.map(|&first| self.output(first, depth + 1)).unwrap_or_default();
                Relation { keys: Vec::new(), ..Relation::clone(&first) }
            }
            _ => self.selection(query, depth),
        };
        relation.ordered = depth <= DEPTH_MAX && self.has_settled_order(query, depth);
        if self.keeps_one_row(query) {
            relation.keys.clear();
            relation.add_key("", Vec::new());
        }
        memo.get_or_init(|| Arc::new(relation)).clone()
    }

    /// Whether the order of the rows, before any limit, does not depend on where they are stored.
    pub fn has_settled_order(&self, index: usize, depth: usize) -> bool {
        let query = self.query(index);
        query.has(Clause::OrderBy)
            || self.is_one_group(index)
            || self.has_ordered_input(index, depth)
    }

    /// The same, for the rows that the query's aggregates and windows are fed.
    pub fn has_ordered_input(&self, query: usize, depth: usize) -> bool {
        let memo = &self.memos[query].has_ordered_input;
        if let Some(&ordered) = memo.get() {
            return ordered;
        }
        let mut operands = self.query(query).operands.iter();
        let sources = self.sources(query).iter().enumerate();
        let ordered = sources.fold(0, |all, (index, source)| {
            all | u64::from(self.relation(source, depth).ordered) << index
        });
        // A set operation need not keep the order that an operand asks for.
        let is_fixed = |&operand: &usize| {
            !self.query(operand).has(Clause::OrderBy) && self.output(operand, depth + 1).ordered
        };
        let ordered = operands.all(is_fixed)
            && self.determined(query, ordered, depth) == self.all_sources(query);
        *memo.get_or_init(|| ordered)
    }

    fn is_one_group(&self, query: usize) -> bool {
        self.query(query).aggregates && !self.query(query).has(Clause::GroupBy)
    }

    fn keeps_one_row(&self, index: usize) -> bool {
        let (code, query) = (self.code, self.query(index));
        let is_one = |count: Range<usize>| count.len() == 1 && code.source(count) == "1";
        let fetches_one = |fetch: Range<usize>| {
            code.word(fetch.end - 1) == "only"
                && (fetch.len() == 3
                    || (fetch.len() == 4 && is_one(fetch.start + 1..fetch.start + 2)))
        };
        self.is_one_group(index)
            || query.clause(Clause::Limit).is_some_and(is_one)
            || query.clause(Clause::Fetch).is_some_and(fetches_one)
    }

    fn type_of(&self, query: usize, expression: Range<usize>, depth: usize) -> Type {
        if self.is_float(query, expression, depth) { Type::Float } else { Type::Other }
    }

    fn values(&self, query: usize, depth: usize) -> Relation {
        let code = self.code;
        let list = self.query(query).clause(Clause::Targets).unwrap_or_default();
        let rows = || code.list(list.clone()).map(|row| code.list(code.inside(row.start)));
        let mut relation = Relation { complete: true, ..Relation::default() };
        for (index, first) in rows().next().into_iter().flatten().take(ITEMS_MAX).enumerate() {
            let (name, mut seen) = (format!("column{}", index + 1), BTreeSet::new());
            relation.add_column(&name, self.type_of(query, first, depth));
            let is_new = |item: Range<usize>| {
                let sign = usize::from(code.is(item.start, b'-'));
                seen.insert(code.source(item.start..item.start + sign + 1))
                    && is_constant(code, item)
            };
            if index < CANDIDATES_MAX && rows().filter_map(|mut row| row.nth(index)).all(is_new) {
                relation.add_key("", vec![name]);
            }
        }
        if rows().nth(1).is_none() {
            relation.add_key("", Vec::new());
        }
        relation
    }

    fn selection(&self, index: usize, depth: usize) -> Relation {
        let (code, query, targets) = (self.code, self.query(index), self.targets(index));
        let sources = self.sources(index);
        let mut relation = Relation { complete: true, ..Relation::default() };
        let mut starred = if query.has(Clause::Targets) { 0 } else { self.all_sources(index) };
        let mut expand = |relation: &mut Relation, alias: &str| {
            for (index, source) in sources.iter().enumerate() {
                if alias.is_empty() || alias == code.name(source.alias) {
                    let all = self.relation(source, depth);
                    all.columns
                        .iter()
                        .for_each(|column| relation.add_column(&column.name, column.kind));
                    relation.complete &= all.complete;
                    starred |= 1 << index;
                }
            }
        };
        if !query.has(Clause::Targets) {
            expand(&mut relation, "");
        }
        for target in &targets {
            if target.is_star(code) {
                expand(&mut relation, code.qualifier(target.expression.end - 1));
            } else {
                let kind = self.type_of(index, target.expression.clone(), depth);
                relation.add_column(code.name(target.name), kind);
            }
        }

        for clause in [Clause::GroupBy, Clause::DistinctOn] {
            let name =
                |item| self.output_name(self.resolve(item, &targets), &targets, starred != 0);
            let key = query
                .clause(clause)
                .map(|list| code.list(list).take(ITEMS_MAX).map(name).collect());
            if let Some(Some(key)) = key {
                relation.add_key("", key);
            }
        }
        if query.distinct && relation.complete {
            relation
                .add_key("", relation.columns.iter().map(|column| column.name.clone()).collect());
        }
        let all = self.all_sources(index);
        if query.verb != Verb::Insert
            && self.determined(index, 0, depth) == all
            && !self.expands(&targets)
        {
            relation.add_key("", Vec::new());
        }
        // A source's keys stay keys if nothing multiplies its rows.
        for (number, source) in sources.iter().enumerate().take(CANDIDATES_MAX) {
            let name = |column: &String| {
                let is_it = |target: &&Target| {
                    code.column(target.expression.clone()).is_some_and(|at| {
                        code.name(at) == column && self.source_of(index, at, depth) == Some(number)
                    })
                };
                let listed = targets.iter().find(is_it).map(|target| code.name(target.name).into());
                listed.or_else(|| (starred & 1 << number != 0).then(|| column.clone()))
            };
            if self.determined(index, 1 << number, depth) == all && !self.expands(&targets) {
                for key in
                    self.relation(source, depth).keys.iter().filter(|key| !key.columns.is_empty())
                {
                    if let Some(key) = key.columns.iter().map(name).collect() {
                        relation.add_key("", key);
                    }
                }
            }
        }
        relation
    }

    /// Whether a target returns a set.
    fn expands(&self, targets: &[Target]) -> bool {
        let code = self.code;
        targets.iter().flat_map(|target| code.level(target.expression.clone())).any(|at| {
            let name = code.name(at);
            code.is(at + 1, b'(')
                && (matches!(name, "unnest" | "generate_series") || name.contains("_elements"))
        })
    }

    /// The name of the result's column that holds `expression`.
    fn output_name(
        &self,
        expression: Range<usize>,
        targets: &[Target],
        has_star: bool,
    ) -> Option<String> {
        let code = self.code;
        let same = |target: &&Target| is_same(code, target.expression.clone(), expression.clone());
        let listed = targets.iter().find(same).map(|target| target.name);
        Some(code.name(listed.or(code.column(expression.clone()).filter(|_| has_star))?).into())
    }
}
