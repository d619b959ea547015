//! Finds the queries in a statement, their clauses and how they nest, in one pass over its tokens.
//!
//! It needs only the keywords that start queries and clauses, so it also reads statements that it
//! does not otherwise understand.

use std::collections::BTreeMap;
use std::ops::Range;

use super::code::Code;
use super::segment::{Form, Segment};
use crate::vocabulary::{self, Function};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Select,
    Values,
    /// `UNION`, `INTERSECT` or `EXCEPT`.
    Compound,
    Insert,
    Update,
    Delete,
    Merge,
}

/// What becomes of a query's rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Usage {
    /// They are the statement's result, or are stored.
    Output,
    /// `PERFORM`
    Discarded,
    Exists,
    /// `IN`, `ANY` or `ALL`.
    Set,
    Array,
    Scalar,
    /// A subquery in `FROM`.
    Source,
    Cte,
    /// One side of a [`Verb::Compound`].
    Operand,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clause {
    DistinctOn,
    /// A select list, the rows of `VALUES`, or `RETURNING`.
    Targets,
    Into,
    /// The table that is written.
    Written,
    Set,
    From,
    Where,
    GroupBy,
    Having,
    Window,
    OrderBy,
    Limit,
    Offset,
    Fetch,
    Locking,
    Other,
}

const CLAUSES: usize = Clause::Other as usize + 1;

pub struct Query {
    pub verb: Verb,
    pub usage: Usage,
    pub parent: Option<usize>,
    pub start: usize,
    /// The outermost parenthesis around it.
    pub open: Option<usize>,
    pub operands: Vec<usize>,
    /// A compound that has `INTERSECT` or `EXCEPT`.
    pub subtracts: bool,
    pub distinct: bool,
    /// It calls a built-in aggregate.
    pub aggregates: bool,
    /// The tokens after each clause's keywords. An absent clause starts at 0.
    clauses: [Range<u32>; CLAUSES],
    last: Clause,
}

impl Query {
    pub fn clause(&self, clause: Clause) -> Option<Range<usize>> {
        let Range { start, end } = self.clauses[clause as usize];
        (start > 0).then_some(start as usize..end as usize)
    }

    pub fn has(&self, clause: Clause) -> bool {
        self.clause(clause).is_some()
    }

    pub fn writes(&self) -> bool {
        matches!(self.verb, Verb::Insert | Verb::Update | Verb::Delete | Verb::Merge)
    }
}

pub struct Cte {
    pub name: usize,
    /// The parentheses around its columns' names, and around its query.
    pub columns: Option<usize>,
    pub open: usize,
}

#[derive(Default)]
pub struct Queries {
    pub all: Vec<Query>,
    pub ctes: Vec<Cte>,
    in_parentheses: BTreeMap<usize, usize>,
    /// For each token from `first` on, the innermost query around it and its clause.
    owners: Vec<Owner>,
    first: usize,
}

type Owner = Option<(u32, Clause)>;

impl Queries {
    pub fn of(code: &Code, segment: &Segment) -> Self {
        let Range { start, end } = segment.tokens;
        let queries =
            Self { first: start, owners: Vec::with_capacity(end - start), ..Self::default() };
        let mut reader = Reader { code, queries, frame: Frame::default(), outer: Vec::new() };
        if segment.form == Form::Expression {
            let query = reader.begin(Verb::Select, start, Clause::Targets, start + 1);
            let discards = code.word(start) == "perform";
            reader.queries.all[query].usage =
                if discards { Usage::Discarded } else { Usage::Scalar };
        }
        (start..end).for_each(|at| reader.read(at));
        while reader.close(end) {}
        reader.end_clause(end);
        reader.queries
    }

    /// The innermost query around a token, and the clause that the token is in.
    pub fn owner(&self, at: usize) -> Option<(usize, Clause)> {
        let (query, clause) = (*self.owners.get(at.checked_sub(self.first)?)?)?;
        Some((query as usize, clause))
    }

    /// The query that is all that the parenthesis at `open` holds.
    pub fn inside(&self, open: usize) -> Option<usize> {
        self.in_parentheses.get(&open).copied()
    }
}

/// What has been seen directly inside one pair of parentheses, or outside all of them.
#[derive(Clone, Copy, Default)]
struct Frame {
    open: usize,
    around: Owner,
    /// The query that the next clause belongs to.
    current: Option<usize>,
    compound: Option<usize>,
    writer: Option<usize>,
}

struct Reader<'a> {
    code: &'a Code<'a>,
    queries: Queries,
    frame: Frame,
    outer: Vec<Frame>,
}

impl Reader<'_> {
    fn read(&mut self, at: usize) {
        let code = self.code;
        if code.is(at, b'(') {
            let frame = Frame { open: at, around: self.owner(), ..Frame::default() };
            self.outer.push(std::mem::replace(&mut self.frame, frame));
        } else if code.is(at, b')') {
            self.close(at);
        } else if code.is(at, b';') {
            self.reset(at);
        } else if code.is_name(at) {
            self.keyword(at);
            self.note_aggregate(at);
        }
        self.queries.owners.push(self.owner());
    }

    fn owner(&self) -> Owner {
        let own = self.frame.current.map(|query| (query as u32, self.queries.all[query].last));
        own.or(self.frame.around)
    }

    fn clause(&self) -> Option<Clause> {
        self.frame.current.map(|query| self.queries.all[query].last)
    }

    fn note_aggregate(&mut self, at: usize) {
        let code = self.code;
        if code.is(at + 1, b'(')
            && is_aggregate(code.name(at))
            && window_of(code, at + 1).is_none()
            && let Some((query, _)) = self.owner()
        {
            self.queries.all[query as usize].aggregates = true;
        }
    }

    fn keyword(&mut self, at: usize) {
        let code = self.code;
        let (word, previous, next) = (code.word(at), code.word(at - 1), code.word(at + 1));
        let is_label = previous == "as" && self.clause() == Some(Clause::Targets);
        match word {
            _ if is_label => {}
            // Policies and rules name a command without running it.
            "select" if matches!(previous, "for" | "on") && self.is_definition() => {}
            "select" => self.select(at),
            "values" if code.is(at + 1, b'(') && self.awaits_query() => {
                self.begin(Verb::Values, at, Clause::Targets, at + 1);
            }
            "table" if self.awaits_query() && self.may_start_query(at) && code.is_name(at + 1) => {
                self.begin(Verb::Select, at, Clause::From, at + 1);
            }
            "insert" if next == "into" => self.write(Verb::Insert, at, at + 2),
            "merge" if next == "into" => self.write(Verb::Merge, at, at + 2),
            "delete" if next == "from" && self.clause() != Some(Clause::Targets) => {
                self.write(Verb::Delete, at, at + 2);
            }
            "update" if self.starts_update(at) => self.write(Verb::Update, at, at + 1),
            "create" | "grant" => self.reset(at),
            "union" | "intersect" | "except" => self.combine(at),
            "returning" if self.frame.writer.is_some() => self.resume_writer(Clause::Targets, at),
            "on" if next == "conflict" && self.frame.writer.is_some() => {
                self.resume_writer(Clause::Other, at);
            }
            "when" if self.is_writer(Verb::Merge) && matches!(next, "matched" | "not") => {
                self.resume_writer(Clause::Other, at);
            }
            _ => self.clause_keyword(at, word, next),
        }
    }

    fn clause_keyword(&mut self, at: usize, word: &str, next: &str) {
        let (code, Some(now)) = (self.code, self.clause()) else { return };
        let (clause, words) = match word {
            "from" if code.word(at - 1) == "distinct" || now == Clause::From => return,
            "from" if now == Clause::Written => return,
            "from" => (Clause::From, 1),
            "using" if now == Clause::Written => (Clause::From, 1),
            "set" if matches!(now, Clause::Written | Clause::Other) => (Clause::Set, 1),
            "into" if now != Clause::Written => (Clause::Into, 1),
            "where" => (Clause::Where, 1),
            "group" if next == "by" => (Clause::GroupBy, 2),
            "having" => (Clause::Having, 1),
            "window" => (Clause::Window, 1),
            "order" if next == "by" => (Clause::OrderBy, 2),
            "limit" => (Clause::Limit, 1),
            "offset" => (Clause::Offset, 1),
            "fetch" if matches!(next, "first" | "next") => (Clause::Fetch, 1),
            "for" if matches!(next, "update" | "share" | "no" | "key") => (Clause::Locking, 1),
            // `WITH CHECK OPTION` or `WITH DATA`, after the query of a view or table.
            "with" if now != Clause::Written && !matches!(next, "time" | "ordinality" | "ties") => {
                (Clause::Other, 1)
            }
            _ => return,
        };
        self.end_clause(at);
        let is_tail =
            matches!(clause, Clause::OrderBy | Clause::Limit | Clause::Offset | Clause::Fetch);
        if is_tail && self.frame.compound.is_some() {
            self.frame.current = self.frame.compound;
        }
        self.enter(clause, at + words);
    }

    fn is_definition(&self) -> bool {
        self.code.word(self.queries.first) == "create"
    }

    fn is_writer(&self, verb: Verb) -> bool {
        self.frame.writer.is_some_and(|writer| self.queries.all[writer].verb == verb)
    }

    fn awaits_query(&self) -> bool {
        self.frame.current.is_none_or(|query| {
            let query = &self.queries.all[query];
            query.verb == Verb::Insert && query.last == Clause::Written
        })
    }

    fn may_start_query(&self, at: usize) -> bool {
        let code = self.code;
        at == self.queries.first
            || self.frame.writer.is_some()
            || self.frame.compound.is_some()
            || code.is(at - 1, b'(')
            || code.is(at - 1, b')')
            || matches!(code.word(at - 1), "as" | "query" | "in" | "explain" | "analyze")
            || (code.word(at - 1) == "for" && code.word(self.queries.first) != "create")
    }

    /// `UPDATE [ONLY] name [*] [[AS] alias] SET`
    fn starts_update(&self, at: usize) -> bool {
        let code = self.code;
        let name = code.skip(at + 1, &["only"]);
        let after = if code.is(name, b'(') { code.after(name) } else { code.last_part(name) + 1 };
        let alias = code.skip(after + usize::from(code.is(after, b'*')), &["as"]);
        (code.is_identifier(name) || (name > at + 1 && code.is(name, b'(')))
            && !matches!(code.word(at - 1), "on" | "for" | "key")
            && (code.word(alias) == "set" || (code.is_name(alias) && code.word(alias + 1) == "set"))
    }

    fn select(&mut self, at: usize) {
        let code = self.code;
        let mut targets = code.skip(at + 1, &["all"]);
        let query = self.begin(Verb::Select, at, Clause::Targets, targets);
        if code.has_phrase(targets, &["distinct", "on"]) {
            let keys = code.inside(targets + 2);
            self.queries.all[query].clauses[Clause::DistinctOn as usize] =
                keys.start as u32..keys.end as u32;
            targets = code.after(targets + 2);
        } else if code.word(targets) == "distinct" {
            self.queries.all[query].distinct = true;
            targets += 1;
        }
        self.enter(Clause::Targets, targets);
    }

    fn write(&mut self, verb: Verb, at: usize, table: usize) {
        self.reset(at);
        self.frame.writer = Some(self.begin(verb, at, Clause::Written, table));
    }

    fn begin(&mut self, verb: Verb, at: usize, clause: Clause, clause_start: usize) -> usize {
        if !self.awaits_query() {
            self.reset(at);
        }
        self.end_clause(at);
        let query = self.add(verb, at);
        self.attach(query);
        self.enter(clause, clause_start);
        query
    }

    fn add(&mut self, verb: Verb, start: usize) -> usize {
        self.queries.all.push(Query {
            verb,
            usage: Usage::Output,
            parent: self.frame.writer.or(self.frame.around.map(|(query, _)| query as usize)),
            start,
            open: None,
            operands: Vec::new(),
            subtracts: false,
            distinct: false,
            aggregates: false,
            clauses: Default::default(),
            last: Clause::Other,
        });
        self.queries.all.len() - 1
    }

    /// Makes `query` the current one, and an operand if a set operation came before it.
    fn attach(&mut self, query: usize) {
        if let Some(compound) = self.frame.compound {
            self.queries.all[compound].operands.push(query);
            let query = &mut self.queries.all[query];
            (query.parent, query.usage) = (Some(compound), Usage::Operand);
        }
        self.frame.current = Some(query);
    }

    fn combine(&mut self, at: usize) {
        let Some(left) = self.frame.current else { return };
        self.end_clause(at);
        let compound = self.frame.compound.unwrap_or_else(|| {
            let compound = self.add(Verb::Compound, self.queries.all[left].start);
            self.frame.compound = Some(compound);
            self.attach(left);
            compound
        });
        self.queries.all[compound].subtracts |= self.code.word(at) != "union";
        self.frame.current = None;
    }

    fn resume_writer(&mut self, clause: Clause, at: usize) {
        self.end_clause(at);
        (self.frame.current, self.frame.compound) = (self.frame.writer, None);
        self.enter(clause, at + 1);
    }

    fn enter(&mut self, clause: Clause, start: usize) {
        if let Some(query) = self.frame.current {
            let query = &mut self.queries.all[query];
            (query.last, query.clauses[clause as usize]) = (clause, start as u32..0);
        }
    }

    fn end_clause(&mut self, at: usize) {
        if let Some(query) = self.frame.current {
            let query = &mut self.queries.all[query];
            let clause = &mut query.clauses[query.last as usize];
            if clause.end == 0 {
                clause.end = clause.start.max(at as u32);
            }
        }
    }

    fn reset(&mut self, at: usize) {
        self.end_clause(at);
        self.frame = Frame { open: self.frame.open, around: self.frame.around, ..Frame::default() };
    }

    /// Leaves the innermost parentheses, if there are any.
    fn close(&mut self, at: usize) -> bool {
        let Some(outer) = self.outer.pop() else { return false };
        self.end_clause(at);
        let Frame { open, writer, compound, current, .. } =
            std::mem::replace(&mut self.frame, outer);
        let Some(query) = writer.or(compound).or(current) else { return true };
        let code = self.code;
        let cte = cte(code, open);
        let usage = if cte.is_some() { Usage::Cte } else { self.usage(open) };
        self.queries.ctes.extend(cte);
        self.queries.in_parentheses.insert(open, query);
        (self.queries.all[query].usage, self.queries.all[query].open) = (usage, Some(open));

        // Parentheses around a whole query do not nest it: clauses after them are its own.
        let goes_on = matches!(
            code.word(at + 1),
            "union" | "intersect" | "except" | "order" | "limit" | "offset" | "fetch" | "for"
        );
        let is_wrapped = code.is(open - 1, b'(') && code.is(at + 1, b')');
        let is_operand = self.frame.compound.is_some();
        if usage != Usage::Cte && self.awaits_query() && (goes_on || is_wrapped || is_operand) {
            self.end_clause(open);
            self.queries.all[query].usage = Usage::Output;
            self.attach(query);
        }
        true
    }

    /// What becomes of the query in the parentheses at `open`.
    fn usage(&self, open: usize) -> Usage {
        let code = self.code;
        let in_from = self.frame.current.is_some_and(|_| self.clause() == Some(Clause::From));
        let follows_item = code.is(open - 1, b',') || code.is(open - 1, b'(');
        match code.word(open - 1) {
            "exists" => Usage::Exists,
            "in" | "any" | "some" | "all" => Usage::Set,
            "array" => Usage::Array,
            "join" | "lateral" => Usage::Source,
            "from" | "using" if in_from => Usage::Source,
            _ if in_from && follows_item => Usage::Source,
            "as" | "copy" | "query" | "for" | "explain" | "analyze" => Usage::Output,
            _ if open == self.queries.first => Usage::Output,
            _ if self.frame.writer.is_some() && self.awaits_query() => Usage::Output,
            _ => Usage::Scalar,
        }
    }
}

/// `{WITH | RECURSIVE | ,} name [(columns)] AS [[NOT] MATERIALIZED] (`, read backwards.
fn cte(code: &Code, open: usize) -> Option<Cte> {
    let mut at = open - 1;
    at -= usize::from(code.word(at) == "materialized");
    at -= usize::from(code.word(at) == "not");
    (code.word(at) == "as").then_some(())?;
    let columns = code.is(at - 1, b')').then(|| code.partner(at - 1));
    let name = columns.unwrap_or(at) - 1;
    let in_list = code.is(name - 1, b',') || matches!(code.word(name - 1), "with" | "recursive");
    (code.is_name(name) && in_list).then_some(Cte { name, columns, open })
}

/// The window of the call whose arguments open at `open`: a name or a parenthesis.
pub fn window_of(code: &Code, open: usize) -> Option<usize> {
    let mut at = code.after(open);
    if code.word(at) == "filter" && code.is(at + 1, b'(') {
        at = code.after(at + 1);
    }
    let has_window = code.is(at + 1, b'(') || code.is_identifier(at + 1);
    (code.word(at) == "over" && has_window).then_some(at + 1)
}

#[rustfmt::skip]
fn is_aggregate(name: &str) -> bool {
    matches!(
        name,
        "count" | "min" | "max" | "bool_and" | "bool_or" | "every" | "bit_and" | "bit_or"
        | "bit_xor" | "range_agg" | "mode" | "percentile_cont" | "percentile_disc"
    ) || vocabulary::adds_up(name.as_bytes())
        || vocabulary::function(name.as_bytes()) == Some(Function::Collects)
}
