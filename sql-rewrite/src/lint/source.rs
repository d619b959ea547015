//! The tables, subqueries and functions that a query takes its rows from.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::Arc;

use super::query::Clause;
use super::relation::{Column, Relation};
use super::statement::Statement;

/// A set of a query's sources is a bit for each, and any more than these are not looked at.
pub const SOURCES_MAX: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A table or a view.
    Table,
    /// A subquery or a CTE.
    Query(usize),
    /// A recursive CTE, seen from inside.
    Recursion,
    Function,
}

pub struct Source {
    pub origin: Origin,
    /// The last part of its name, or its parenthesis.
    pub at: usize,
    /// The name that it goes by.
    pub alias: usize,
    /// Lists in parentheses that rename its columns: a CTE's, and its own.
    renames: [Option<usize>; 2],
    relation: OnceCell<Arc<Relation>>,
}

impl Statement<'_> {
    /// The table that is written comes first.
    pub fn sources(&self, query: usize) -> &[Source] {
        self.memos[query].sources.get_or_init(|| {
            let (query, mut sources) = (self.query(query), Vec::new());
            if let Some(written) = query.clause(Clause::Written) {
                let name = self.code.skip(written.start, &["only"]);
                let at = self.code.last_part(name + usize::from(self.code.is(name, b'(')));
                let source = self.source(Origin::Table, at, None, at + 1..written.end).0;
                sources.push(Source { renames: [None; 2], ..source });
            }
            self.read_from(query.clause(Clause::From).unwrap_or_default(), &mut sources);
            sources
        })
    }

    fn read_from(&self, Range { start: mut at, end }: Range<usize>, sources: &mut Vec<Source>) {
        let (code, mut expects_item) = (self.code, true);
        while at < end && sources.len() < SOURCES_MAX {
            if !expects_item {
                expects_item = code.is(at, b',') || code.word(at) == "join";
                at = code.after(at);
                continue;
            }
            let is_rows_from = code.has_phrase(at, &["rows", "from"]);
            let last = if is_rows_from { at + 1 } else { code.last_part(at) };
            let (origin, name, renames, after) = match self.queries.inside(at) {
                Some(query) => (Origin::Query(query), at, None, code.after(at)),
                // Parentheses around a join change nothing here.
                None if !code.is_name(at) || matches!(code.word(at), "only" | "lateral") => {
                    at += 1;
                    continue;
                }
                None if code.is(last + 1, b'(') => {
                    (Origin::Function, last, None, code.after(last + 1))
                }
                None if !code.is_identifier(at) => (Origin::Function, last, None, last + 1),
                None => {
                    let (origin, renames) = self.named(last);
                    (origin, last, renames, last + 1)
                }
            };
            let (source, next) = self.source(origin, name, renames, after..end);
            sources.push(source);
            (at, expects_item) = (next, false);
        }
    }

    /// Reads any alias at the start of `rest`, and returns where that ends.
    fn source(
        &self,
        origin: Origin,
        at: usize,
        renames: Option<usize>,
        rest: Range<usize>,
    ) -> (Source, usize) {
        let code = self.code;
        let mut next = rest.start + usize::from(code.is(rest.start, b'*'));
        next = code.skip(code.skip(next, &["with", "ordinality"]), &["as"]);
        let mut source =
            Source { origin, at, alias: at, renames: [renames, None], relation: OnceCell::new() };
        if next < rest.end && code.is_identifier(next) {
            source.alias = next;
            source.renames[1] = code.is(next + 1, b'(').then_some(next + 1);
            next += 1;
        }
        (source, next)
    }

    /// What the name at `at` means: the nearest CTE before it, or else a table.
    fn named(&self, at: usize) -> (Origin, Option<usize>) {
        let (code, all) = (self.code, &self.queries.ctes);
        let namesakes = self.ctes.get(code.name(at)).filter(|_| code.qualifier(at).is_empty());
        let namesakes = namesakes.map(Vec::as_slice).unwrap_or_default();
        let before = namesakes.partition_point(|&cte| all[cte].open < at);
        let Some(cte) = namesakes[..before].last().map(|&cte| &all[cte]) else {
            return (Origin::Table, None);
        };
        match self.queries.inside(cte.open) {
            Some(query) if code.partner(cte.open) < at => (Origin::Query(query), cte.columns),
            Some(query) if !self.query(query).operands.is_empty() => (Origin::Recursion, None),
            _ => (Origin::Table, None),
        }
    }

    /// `depth` counts the queries that are waiting for this answer.
    pub fn relation(&self, source: &Source, depth: usize) -> Arc<Relation> {
        if let Some(relation) = source.relation.get() {
            return relation.clone();
        }
        let ordered = |ordered| Arc::new(Relation { ordered, ..Relation::default() });
        let mut relation = match source.origin {
            Origin::Table => {
                self.schema.relation(self.code, source.at).cloned().unwrap_or_default()
            }
            Origin::Query(query) => self.output(query, depth + 1),
            Origin::Recursion => ordered(true),
            Origin::Function => ordered(keeps_order(self.code.name(source.at))),
        };
        for open in source.renames.into_iter().flatten() {
            Arc::make_mut(&mut relation).alias(self.code.names_in(open));
        }
        source.relation.get_or_init(|| relation).clone()
    }

    /// Which of the query's sources has the column whose name ends at `at`, if that is certain.
    pub fn source_of(&self, query: usize, at: usize, depth: usize) -> Option<usize> {
        let (code, sources) = (self.code, self.sources(query));
        match code.qualifier(at) {
            "" => sources.iter().position(|source| {
                let relation = self.relation(source, depth);
                relation.column(code.name(at)).is_some()
                    || (sources.len() == 1 && !relation.complete)
            }),
            qualifier => sources.iter().position(|source| code.name(source.alias) == qualifier),
        }
    }

    /// The column whose name ends at `at`, in this query or one around it.
    pub fn column(&self, query: usize, at: usize, depth: usize) -> Option<Column> {
        let in_scope = |query| Some((query, self.source_of(query, at, depth)?));
        let (query, source) = self.scopes(query).find_map(in_scope)?;
        self.relation(&self.sources(query)[source], depth).column(self.code.name(at)).cloned()
    }

    /// Whether the source is one of PostgreSQL's own tables or views.
    pub fn is_catalog(&self, source: &Source) -> bool {
        let code = self.code;
        source.origin == Origin::Table
            && match code.qualifier(source.at) {
                "" => {
                    code.name(source.at).starts_with("pg_")
                        && self.schema.relation(code, source.at).is_none_or(|own| !own.complete)
                }
                schema => matches!(schema, "pg_catalog" | "information_schema"),
            }
    }
}

/// Built-in functions that return rows in the order of their arguments.
fn keeps_order(name: &str) -> bool {
    let prefixes = ["generate_", "json", "regexp_", "string_to_", "xml"];
    // `ROWS FROM (...)` is known by its last word.
    matches!(name, "unnest" | "from" | "each" | "skeys" | "svals" | "aclexplode" | "ts_debug")
        || prefixes.iter().any(|prefix| name.starts_with(prefix))
}
