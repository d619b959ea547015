//! Reads what `pg_dump --binary-upgrade --schema-only` prints, as statements that are the same on
//! every server with the same definitions, and that an ordinary server can run.
//!
//! That mode is the only one that keeps dropped columns and the order of inherited ones.

use std::ops::Range;

use crate::{
    Dialect,
    lexer::{Class, Token, token_at},
    split,
};

const EXTENSION: &str = "SELECT pg_catalog.binary_upgrade_create_empty_extension(";
/// These give OIDs, transaction ids and the like.
const OF_ONE_SERVER: [&str; 3] = [
    "SELECT pg_catalog.binary_upgrade_",
    "SELECT pg_catalog.setval(",
    "UPDATE pg_catalog.pg_class\nSET relfrozenxid",
];

fn tokens(sql: &str) -> Vec<Token<'_>> {
    let first = token_at(sql.as_bytes(), 0, true);
    std::iter::successors(Some(first), |last| Some(token_at(sql.as_bytes(), last.end(), true)))
        .take_while(|token| token.class != Class::End)
        .collect()
}

/// `dump` must have been made with `standard_conforming_strings` on.
pub fn statements(dump: &str) -> Vec<String> {
    let keep = |range: Range<usize>| {
        let mut statement = dump.get(range)?;
        // psql's commands end with their line, so one runs into the statement after it.
        while statement.starts_with('\\') {
            let rest = statement.split_once('\n')?.1;
            statement = rest.get(token_at(rest.as_bytes(), 0, true).start..)?;
        }
        if let Some(arguments) = statement.strip_prefix(EXTENSION) {
            return Some(format!(
                "SELECT pg_bft.create_empty_extension({}",
                without_oids(arguments)
            ));
        }
        if statement.starts_with("CREATE POLICY ") {
            return Some(with_roles_sorted(statement));
        }
        let lasts = !OF_ONE_SERVER.iter().any(|start| statement.starts_with(start));
        lasts.then(|| statement.to_owned())
    };
    split(dump.as_bytes(), Dialect::default()).into_iter().filter_map(keep).collect()
}

/// An extension's fifth argument lists its configuration tables by OID.
fn without_oids(arguments: &str) -> String {
    let tokens = tokens(arguments);
    let mut kept = arguments.to_owned();
    if let (Some(tables), Some(conditions)) = (tokens.get(8), tokens.get(10)) {
        kept.replace_range(tables.start..conditions.end(), "NULL, NULL");
    }
    kept
}

/// pg_dump lists a policy's roles in the order in which the server stores them.
fn with_roles_sorted(policy: &str) -> String {
    let tokens = tokens(policy);
    let head = tokens.iter().take_while(|token| !token.is_any(&["using", "with"]));
    let roles: Vec<_> = head.skip_while(|token| !token.is("to")).skip(1).collect();
    let mut sorted = policy.to_owned();
    if let (Some(first), Some(last)) = (roles.first(), roles.last()) {
        let names = roles.iter().filter(|token| token.is_name());
        let mut names: Vec<_> = names.filter_map(|name| policy.get(name.span())).collect();
        names.sort_unstable();
        sorted.replace_range(first.start..last.end(), &names.join(", "));
    }
    sorted
}

/// Adds casts that do nothing, where the parser would otherwise simplify what was printed: the
/// stored expression, and so its next dump, would then differ from the original.
pub fn faithful(statement: &str) -> String {
    let tokens = tokens(statement);
    let is = |at: usize, symbol| tokens.get(at).is_some_and(|token| token.is_symbol(symbol));
    let (mut groups, mut casts) = (Vec::new(), Vec::new());
    for (at, token) in tokens.iter().enumerate() {
        if token.is_symbol(b'(') {
            groups.push((at, None));
        } else if let Some(operator) = ["and", "or"].into_iter().find(|word| token.is(word)) {
            groups.last_mut().into_iter().for_each(|group| group.1 = Some(operator));
        } else if token.is_symbol(b')')
            && let Some((open, Some(operator))) = groups.pop()
            && open.checked_sub(1).is_some_and(|before| is(before, b'('))
            && tokens.get(at + 1).is_some_and(|next| next.is(operator))
        {
            // The first `a AND b` of `(a AND b) AND c` would be merged with the rest.
            casts.push((token.end(), "::boolean"));
        } else if token.is_symbol(b']')
            && statement.get(token.end()..).is_some_and(|rest| rest.starts_with(")::text[]"))
            && statement.get(..token.start).is_some_and(|it| it.ends_with("::character varying"))
        {
            // The cast of the array would become one of each element.
            casts.push((token.end(), "::character varying[]"));
        }
    }
    let (mut result, mut copied) = (String::new(), 0);
    for (at, cast) in casts {
        result.extend([statement.get(copied..at).unwrap_or_default(), cast]);
        copied = at;
    }
    result + statement.get(copied..).unwrap_or_default()
}

/// What a statement of a dump does with the rows that its table has by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scan {
    /// Builds an index, as the table's owner.
    Indexes,
    /// Evaluates a check, as whoever runs the statement.
    Checks,
}

pub fn scan(statement: &str) -> Option<Scan> {
    let tokens = tokens(statement);
    let starts = |words: &[&str]| {
        (0..).zip(words).all(|(at, word)| tokens.get(at).is_some_and(|it: &Token| it.is(word)))
    };
    if starts(&["create", "index"]) || starts(&["create", "unique", "index"]) {
        return Some(Scan::Indexes);
    }
    let added = |four: &&[Token]| four[0].is("add") && four[1].is("constraint");
    let kind = tokens.windows(4).find(added).filter(|_| starts(&["alter"]))?[3];
    let indexes = kind.is_any(&["primary", "unique", "exclude"]).then_some(Scan::Indexes);
    indexes.or(kind.is("check").then_some(Scan::Checks))
}
