//! One statement as rules see it: its tokens, queries and calls, and the schema before it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::code::Code;
use super::finding::{Hit, Rule};
use super::query::{Clause, Queries, Query};
use super::relation::Relation;
use super::schema::Schema;
use super::segment::{Form, Place, Segment};
use super::source::Source;

pub struct Statement<'a> {
    pub code: &'a Code<'a>,
    pub tokens: Range<usize>,
    pub form: Form,
    pub place: Place,
    pub schema: &'a Schema,
    pub queries: Queries,
    pub calls: Vec<Call<'a>>,
    /// Indexes into the queries' CTEs, in the order in which they start.
    pub ctes: BTreeMap<&'a str, Vec<usize>>,
    /// For each query, what has been worked out about it.
    pub memos: Vec<Memo>,
}

#[derive(Default)]
pub struct Memo {
    pub sources: OnceCell<Vec<Source>>,
    pub output: OnceCell<Arc<Relation>>,
    pub has_ordered_input: OnceCell<bool>,
    pub is_blind: OnceCell<bool>,
}

pub struct Call<'a> {
    pub name: &'a str,
    /// The last part of the name. The arguments open just after it.
    pub at: usize,
    /// It is not qualified, or is qualified with `pg_catalog`.
    pub built_in: bool,
}

impl Call<'_> {
    pub fn open(&self) -> usize {
        self.at + 1
    }
}

impl<'a> Statement<'a> {
    pub fn new(code: &'a Code<'a>, segment: &Segment, schema: &'a Schema) -> Self {
        let Segment { form, place, .. } = *segment;
        let tokens = segment.tokens.clone();
        let runs = form != Form::Sql || evaluates(code, tokens.start);
        let queries = if runs { Queries::of(code, segment) } else { Queries::default() };
        let names = tokens.clone().filter(|&at| runs && is_call(code, &queries, at));
        let call = |at| Call {
            name: code.name(at),
            at,
            built_in: matches!(code.qualifier(at), "" | "pg_catalog"),
        };
        let calls = names.map(call).collect();
        let mut ctes = BTreeMap::<_, Vec<_>>::new();
        for (index, cte) in queries.ctes.iter().enumerate() {
            ctes.entry(code.name(cte.name)).or_default().push(index);
        }
        ctes.values_mut().for_each(|list| list.sort_by_key(|&cte| queries.ctes[cte].open));
        let memos = queries.all.iter().map(|_| Memo::default()).collect();
        Self { code, tokens, form, place, schema, queries, calls, ctes, memos }
    }

    /// The first word.
    pub fn verb(&self) -> &'a str {
        self.code.word(self.tokens.start)
    }

    /// Whether its expressions are evaluated, now or later.
    pub fn evaluates(&self) -> bool {
        self.form != Form::Sql || evaluates(self.code, self.tokens.start)
    }

    pub fn query(&self, index: usize) -> &Query {
        &self.queries.all[index]
    }

    pub fn each_query(&self) -> impl Iterator<Item = (usize, &Query)> {
        self.queries.all.iter().enumerate()
    }

    /// A query and the nearest ones around it, which are those whose tables it is likely to name.
    pub fn scopes(&self, query: usize) -> impl Iterator<Item = usize> {
        const SCOPES_MAX: usize = 8;
        std::iter::successors(Some(query), |&inner| self.query(inner).parent).take(SCOPES_MAX)
    }

    /// The tokens of a call, from its name through its arguments.
    pub fn call_tokens(&self, call: &Call) -> Range<usize> {
        self.code.qualified(call.at).start..self.code.after(call.open())
    }

    pub fn hit(
        &self,
        rule: &'static Rule,
        tokens: Range<usize>,
        message: impl Into<Cow<'static, str>>,
    ) -> Hit {
        // Finding the line and column of a span's end takes time, and spans can nest.
        const SPAN_BYTES_MAX: usize = 64 << 10;
        let span = self.code.span(tokens);
        Hit::new(rule, span.start..span.end.min(span.start + SPAN_BYTES_MAX), message)
    }
}

/// Other statements only name functions and tables, or plan a query without running it.
fn evaluates(code: &Code, start: usize) -> bool {
    match code.word(start) {
        "grant" | "revoke" | "comment" | "drop" | "security" | "vacuum" | "analyze" | "analyse"
        | "truncate" | "lock" | "set" | "reset" | "show" => false,
        "explain" => {
            let options = if code.is(start + 1, b'(') {
                code.inside(start + 1)
            } else {
                start + 1..start + 2
            };
            code.level(options).any(|at| {
                let value = crate::settings::boolean(code.token(at + 1));
                matches!(code.name(at), "analyze" | "analyse") && value != Some(false)
            })
        }
        _ => true,
    }
}

/// Names of tables, aliases and routines that are being defined also come before a parenthesis.
fn is_call(code: &Code, queries: &Queries, at: usize) -> bool {
    if !code.is(at + 1, b'(') || !code.is_name(at) {
        return false;
    }
    let (before, after) = (code.qualified(at).start - 1, code.after(at + 1));
    let names_cte = code.word(after) == "as"
        && (code.is(after + 1, b'(') || matches!(code.word(after + 1), "materialized" | "not"))
        && (code.is(before, b',') || matches!(code.word(before), "with" | "recursive"));
    match (queries.owner(at), code.word(before)) {
        _ if names_cte => false,
        _ if matches!(code.word(at), "filter" | "over") && code.is(before, b')') => false,
        (Some((_, Clause::Written)), _) | (_, "as") => false,
        (Some((_, Clause::From)), word) => {
            let follows_table = code.is_identifier(before) && !matches!(word, "between" | "zone");
            !code.is(before, b')') && !follows_table
        }
        (Some(_), _) => true,
        (None, word) => !matches!(
            word,
            "function"
                | "procedure"
                | "routine"
                | "aggregate"
                | "table"
                | "view"
                | "exists"
                | "on"
                | "only"
                | "references"
                | "copy"
                | "prepare"
                | "type"
                | "of"
        ),
    }
}
