//! Decides a statement's [`Kind`] from its leading words.

use crate::cursor::Cursor;
use crate::edits::Edits;
use crate::lexer::Class;
use crate::scan::Findings;
use crate::vocabulary::Folded;
use crate::{Kind, database, refusal, session, settings, transaction};

pub struct Classified<'a> {
    pub kind: Kind,
    /// The start of the query whose rows the client gets.
    pub query: Option<Cursor<'a>>,
    pub explains: bool,
    /// `EXPLAIN ANALYZE`, which runs its statement.
    pub analyzes: bool,
}

pub fn classify<'a>(mut c: Cursor<'a>, found: &mut Findings) -> Classified<'a> {
    let explains = c.eat("explain");
    let analyzes = explains && explain_options(&mut c);
    let mut query = None;
    let mut kind = statement(c, found, &mut query).unwrap_or(Kind::Malformed);
    if explains {
        query = None;
        kind = match kind {
            Kind::Execute { .. } | Kind::Refused(_) => kind,
            Kind::Write if analyzes => kind,
            _ => Kind::Read,
        };
    }
    // GRANT and the like name functions without calling them.
    if let Some(refusal) = found.refusal
        && !c.token.is_any(&["grant", "revoke", "comment", "drop"])
    {
        kind = Kind::Refused(refusal);
    }
    Classified { kind, query, explains, analyzes }
}

/// Consumes the options of `EXPLAIN`, and tells whether they turn `ANALYZE` on.
fn explain_options(c: &mut Cursor) -> bool {
    let query_starts = ["select", "values", "table", "with"];
    if !c.token.is_symbol(b'(') || !c.second().is_name() || c.second().is_any(&query_starts) {
        let analyzes = c.eat_any(&["analyze", "analyse"]);
        c.eat("verbose");
        return analyzes;
    }
    let mut analyzes = false;
    while !c.at_terminator() && !c.eat_symbol(b')') {
        if matches!(Folded::new(c.advance()).as_bytes(), b"analyze" | b"analyse") {
            analyzes = settings::boolean(c.token) != Some(false);
        }
    }
    analyzes
}

/// `None` is a malformed statement.
fn statement<'a>(
    start: Cursor<'a>,
    found: &mut Findings,
    query: &mut Option<Cursor<'a>>,
) -> Option<Kind> {
    let mut c = start;
    let first = c.advance();
    let read_or_write = if found.writes { Kind::Write } else { Kind::Read };
    match first.class {
        Class::End => return Some(Kind::Empty),
        Class::Symbol(b'(') => {
            *query = Some(start);
            return Some(read_or_write);
        }
        Class::Word => {}
        _ => return Some(Kind::Read),
    }
    match Folded::new(first).as_bytes() {
        b"select" | b"values" | b"table" | b"with" => {
            *query = Some(start);
            Some(read_or_write)
        }
        b"insert" | b"update" | b"delete" | b"merge" | b"truncate" | b"do" | b"call" | b"lock"
        | b"notify" | b"grant" | b"revoke" | b"comment" | b"security" | b"refresh"
        | b"reassign" => Some(Kind::Write),
        b"begin" => transaction::begin(c),
        b"start" => transaction::start(c),
        b"commit" => transaction::commit(c),
        b"end" => transaction::end(c),
        b"rollback" => transaction::rollback(c),
        b"abort" => transaction::abort(c),
        b"savepoint" => transaction::savepoint(c),
        b"release" => transaction::release(c),
        b"set" => settings::set(c),
        b"reset" => settings::reset(c),
        b"show" => settings::show(c),
        b"discard" => session::discard(c),
        b"prepare" => transaction::two_phase(c, "transaction")
            .or_else(|| session::prepare(&mut c).inspect(|_| *query = Some(c))),
        b"execute" => session::execute(c),
        b"deallocate" => session::deallocate(c),
        b"declare" => session::declare(&mut c).inspect(|_| *query = Some(c)),
        b"fetch" => session::fetch(c, false),
        b"move" => session::fetch(c, true),
        b"close" => session::close(c),
        b"listen" => session::listen(c),
        b"unlisten" => session::unlisten(c),
        b"copy" => {
            *query = c.token.is_symbol(b'(').then_some(c);
            Some(copy(c).unwrap_or(read_or_write))
        }
        b"vacuum" | b"analyze" | b"analyse" | b"checkpoint" => Some(Kind::Maintenance),
        b"create" | b"alter" | b"drop"
            if let Some(kind) = database::kind(start, &mut found.edits) =>
        {
            Some(kind)
        }
        b"create" => Some(create(c, found)),
        b"alter" => Some(alter(c, &mut found.edits)),
        b"drop" => Some(drop(c, &mut found.edits)),
        b"reindex" => Some(reindex(c, &mut found.edits)),
        b"cluster" => {
            c.eat("verbose");
            Some(if c.is_done() { Kind::Refused(refusal::CLUSTER_MANY) } else { Kind::Write })
        }
        b"load" => Some(Kind::Refused(refusal::LOAD)),
        b"import" => Some(Kind::Refused(refusal::FOREIGN_DATA)),
        _ => Some(Kind::Read),
    }
}

/// `None` for a copy to the client.
fn copy(mut c: Cursor) -> Option<Kind> {
    c.eat("binary");
    if !c.token.is_symbol(b'(') {
        c.qualified_name()?;
    }
    if c.token.is_symbol(b'(') {
        c.skip_item();
    }
    let direction = c.advance();
    if c.token.is("program") || c.token.is_string() {
        return Some(Kind::Refused(refusal::COPY_ON_SERVER));
    }
    // PostgreSQL takes STDIN and STDOUT to mean the same.
    (direction.is("from") && c.token.is_any(&["stdin", "stdout"])).then_some(Kind::CopyIn)
}

fn create(mut c: Cursor, found: &mut Findings) -> Kind {
    c.eat_phrase(&["or", "replace"]);
    c.eat_any(&["global", "local", "unlogged", "unique"]);
    c.eat_any(&["temp", "temporary"]);
    if c.eat("index") {
        remove_concurrently(c, &mut found.edits);
        Kind::Write
    } else if c.eat("table") {
        let executes = c.seek("as") && c.eat("execute");
        executes.then(|| session::execute(c)).flatten().unwrap_or(Kind::Write)
    } else {
        foreign_data(c).or_else(|| outside_database(c)).unwrap_or(Kind::Write)
    }
}

fn alter(mut c: Cursor, edits: &mut Edits) -> Kind {
    if c.eat("system") {
        Kind::Refused(refusal::ALTER_SYSTEM)
    } else if c.eat("database") {
        c.advance();
        c.eat_any(&["set", "with"]);
        if c.token.is("tablespace") { Kind::Refused(refusal::TABLESPACE) } else { Kind::Write }
    } else if c.eat("table") {
        if c.seek("detach") && c.eat("partition") && c.qualified_name().is_some() {
            remove_concurrently(c, edits);
        }
        Kind::Write
    } else {
        foreign_data(c).or_else(|| outside_database(c)).unwrap_or(Kind::Write)
    }
}

fn drop(mut c: Cursor, edits: &mut Edits) -> Kind {
    if c.eat("index") {
        remove_concurrently(c, edits);
        Kind::Write
    } else {
        outside_database(c).unwrap_or(Kind::Write)
    }
}

fn foreign_data(mut c: Cursor) -> Option<Kind> {
    let foreign = c.token.is_any(&["foreign", "server"])
        || (c.eat_phrase(&["user", "mapping"]) && c.token.is_any(&["for", "if"]));
    foreign.then_some(Kind::Refused(refusal::FOREIGN_DATA))
}

fn outside_database(c: Cursor) -> Option<Kind> {
    if c.token.is("tablespace") {
        return Some(Kind::Refused(refusal::TABLESPACE));
    }
    c.token.is("subscription").then_some(Kind::Refused(refusal::SUBSCRIPTION))
}

fn reindex(mut c: Cursor, edits: &mut Edits) -> Kind {
    if c.eat_symbol(b'(') {
        while !c.at_terminator() && !c.eat_symbol(b')') {
            let option = c.advance();
            if option.is("concurrently") {
                if settings::boolean(c.token).is_some() {
                    c.advance();
                }
                edits.replace(option.start..c.consumed, b"CONCURRENTLY false");
            }
        }
    }
    if c.advance().is_any(&["schema", "database", "system"]) {
        return Kind::Refused(refusal::REINDEX_MANY);
    }
    remove_concurrently(c, edits);
    Kind::Write
}

/// The concurrent forms cannot run in a transaction, and would wait for commits queued behind them.
fn remove_concurrently(c: Cursor, edits: &mut Edits) {
    if c.token.is("concurrently") {
        edits.replace(c.token.span(), b"");
    }
}
