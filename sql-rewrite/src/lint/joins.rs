//! Which of a query's sources can contribute only one row, given its equalities and their keys.

use std::ops::Range;

use super::query::Clause;
use super::source::SOURCES_MAX;
use super::statement::Statement;
use crate::lexer::Class;

/// A bit for each of a query's sources.
pub type Sources = u64;

/// How many parts of conditions, and columns of one `USING`, are looked at.
const CONDITIONS_MAX: usize = 128;
const USING_COLUMNS_MAX: usize = 8;
/// A longer expression is taken to name every source.
const EXPRESSION_TOKENS_MAX: usize = 256;

/// A column that equals an expression over other sources.
struct Equality<'a> {
    source: usize,
    column: &'a str,
    needs: Sources,
}

impl<'a> Statement<'a> {
    pub fn all_sources(&self, query: usize) -> Sources {
        let unused = SOURCES_MAX - self.sources(query).len();
        Sources::MAX.checked_shr(unused as u32).unwrap_or(0)
    }

    /// The sources that have at most one row for each combination of rows of the `given` ones.
    pub fn determined(&self, query: usize, mut given: Sources, depth: usize) -> Sources {
        let relations: Vec<_> =
            self.sources(query).iter().map(|source| self.relation(source, depth)).collect();
        if relations.iter().all(|relation| relation.keys.is_empty()) {
            return given;
        }
        let equalities = self.equalities(query, depth);
        loop {
            let is_fixed = |source: usize, column: &String| {
                let fixes = |e: &Equality| e.source == source && e.column == column;
                equalities.iter().any(|equality| equality.needs & !given == 0 && fixes(equality))
            };
            let is_next = |&source: &usize| {
                let mut keys = relations[source].keys.iter();
                given & 1 << source == 0
                    && keys.any(|key| key.columns.iter().all(|column| is_fixed(source, column)))
            };
            match (0..relations.len()).find(is_next) {
                Some(source) => given |= 1 << source,
                None => return given,
            }
        }
    }

    /// The sources whose columns an expression may name, apart from the tokens to `skip`.
    pub fn mentions(
        &self,
        query: usize,
        tokens: Range<usize>,
        depth: usize,
        skip: impl Fn(usize) -> bool,
    ) -> Sources {
        if tokens.len() > EXPRESSION_TOKENS_MAX {
            return self.all_sources(query);
        }
        tokens.filter(|&at| !skip(at)).fold(0, |all, at| all | self.mention(query, at, depth))
    }

    /// The sources that may have the column whose name starts at `at`, if one does.
    fn mention(&self, query: usize, at: usize, depth: usize) -> Sources {
        let (code, last) = (self.code, self.code.last_part(at));
        let is_column = code.is_identifier(at)
            && !matches!(code.class(at - 1), Class::Symbol(b'.') | Class::Cast)
            && !matches!(code.class(last + 1), Class::Symbol(b'(') | Class::String(_))
            && code.word(at - 1) != "as";
        if !is_column {
            return 0;
        }
        let sources = self.sources(query).iter().enumerate();
        let whole_row = sources.clone().position(|(_, s)| code.name(s.alias) == code.name(at));
        match self.source_of(query, last, depth).or(whole_row) {
            Some(source) => 1 << source,
            None if last > at => 0,
            None => sources.fold(0, |all, (index, source)| {
                all | Sources::from(!self.relation(source, depth).complete) << index
            }),
        }
    }

    fn equalities(&self, query: usize, depth: usize) -> Vec<Equality<'a>> {
        let (code, mut found) = (self.code, Vec::new());
        let mut conditions = Vec::from_iter(self.query(query).clause(Clause::Where));
        let from = self.query(query).clause(Clause::From).unwrap_or_default();
        for at in code
            .level(from.clone())
            .filter(|&at| matches!(code.word(at), "on" | "using"))
            .take(SOURCES_MAX)
        {
            if code.word(at) == "on" {
                let ends = |&end: &usize| code.is(end, b',') || starts_join(self, end);
                conditions
                    .push(at + 1..code.level(at + 1..from.end).find(ends).unwrap_or(from.end));
                continue;
            }
            let joined = self.sources(query).iter().rposition(|source| source.at < at);
            let (Some(right @ 1..), true) = (joined, code.is(at + 1, b'(')) else { continue };
            for column in code.names_in(at + 1).take(USING_COLUMNS_MAX) {
                found.push(Equality { source: right, column, needs: 1 << (right - 1) });
                found.push(Equality { source: right - 1, column, needs: 1 << right });
            }
        }
        for _ in 0..CONDITIONS_MAX {
            let Some(condition) = conditions.pop() else { break };
            let at = |word| code.find(condition.clone(), word);
            let is_equals = |&at: &usize| {
                code.is(at, b'=') && !b"<>!".iter().any(|&symbol| code.is(at - 1, symbol))
            };
            if code.is(condition.start, b'(') && code.after(condition.start) == condition.end {
                conditions.push(code.inside(condition.start));
            } else if at("or").is_some() {
            } else if let Some(and) = at("and") {
                conditions.extend([and + 1..condition.end, condition.start..and]);
            } else if let Some(equals) = code.level(condition.clone()).find(is_equals)
                && !matches!(code.word(equals + 1), "any" | "some")
            {
                let (left, right) = (condition.start..equals, equals + 1..condition.end);
                for (side, other) in [(left.clone(), right.clone()), (right, left)] {
                    let Some(column) = code.column(side) else { continue };
                    let Some(source) = self.source_of(query, column, depth) else { continue };
                    let needs = self.mentions(query, other, depth, |_| false);
                    found.push(Equality { source, column: code.name(column), needs });
                }
            }
        }
        found
    }
}

fn starts_join(statement: &Statement, at: usize) -> bool {
    match statement.code.word(at) {
        "join" | "inner" | "full" | "cross" | "natural" | "on" => true,
        "left" | "right" => !statement.code.is(at + 1, b'('),
        _ => false,
    }
}
