//! Recognises a SELECT of some columns of one table, by the values of others.
//!
//! Its caller answers it without a server, so whatever is not known here for certain is no lookup.

use crate::{
    Dialect,
    lexer::{Class, Quoting, Token, token_at},
    literal,
};

const TERMS_MAX: usize = 200;
/// Unquoted, these are no column or table, though one may have that name.
const NOT_NAMES: [&str; 24] = [
    "all",
    "array",
    "as",
    "current_catalog",
    "current_date",
    "current_role",
    "current_schema",
    "current_time",
    "current_timestamp",
    "current_user",
    "default",
    "distinct",
    "false",
    "from",
    "localtime",
    "localtimestamp",
    "not",
    "null",
    "only",
    "session_user",
    "system_user",
    "true",
    "user",
    "where",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operand {
    Integer(i64),
    String(Vec<u8>),
    /// Counted from 0.
    Parameter(usize),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    All,
    Column(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lookup {
    /// As it is written.
    pub table: Vec<u8>,
    pub outputs: Vec<Output>,
    /// Each column, and the values that it may have.
    pub conditions: Vec<(Vec<u8>, Vec<Operand>)>,
    pub limit: Option<Operand>,
    /// The statement with each constant as NULL, which is as valid as the statement is.
    pub shape: Vec<u8>,
}

struct Parser<'a> {
    sql: &'a [u8],
    token: Token<'a>,
    shape: Vec<u8>,
    terms: usize,
}

impl Lookup {
    pub fn find(sql: &[u8], dialect: Dialect) -> Option<Self> {
        let mut it = Parser { sql, token: token_at(sql, 0, true), shape: Vec::new(), terms: 0 };
        (dialect == Dialect::default() && it.word("select")).then_some(())?;
        let outputs = it.list(Parser::output)?;
        it.word("from").then_some(())?;
        let (start, mut end) = (it.token.start, it.token.end());
        it.name()?;
        if it.symbol(b'.') {
            end = it.token.end();
            it.name()?;
        }
        if it.word("as") || !it.token.is("where") {
            it.name()?;
        }
        it.word("where").then_some(())?;
        let (bracketed, mut conditions) = (it.symbol(b'('), vec![it.condition()?]);
        while it.word("and") {
            conditions.push(it.condition()?);
        }
        (!bracketed || it.symbol(b')')).then_some(())?;
        let limit = if it.word("limit") { Some(it.operand()?) } else { None };
        it.symbol(b';');
        let table = sql.get(start..end)?.to_vec();
        (it.token.class == Class::End).then_some(Self {
            table,
            outputs,
            conditions,
            limit,
            shape: it.shape,
        })
    }
}

impl<'a> Parser<'a> {
    fn replace(&mut self, text: &[u8]) -> Token<'a> {
        self.shape.extend_from_slice(text);
        self.shape.push(b' ');
        let next = token_at(self.sql, self.token.end(), true);
        std::mem::replace(&mut self.token, next)
    }

    fn take_if(&mut self, wanted: bool) -> bool {
        wanted.then(|| self.replace(self.token.text)).is_some()
    }

    fn word(&mut self, word: &str) -> bool {
        self.take_if(self.token.is(word))
    }

    fn symbol(&mut self, symbol: u8) -> bool {
        self.take_if(self.token.is_symbol(symbol))
    }

    fn name(&mut self) -> Option<Vec<u8>> {
        let name = literal::name(self.token, true).filter(|_| !self.token.is_any(&NOT_NAMES));
        self.take_if(name.is_some());
        name
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.symbol(b',') {
            items.push(item(self)?);
        }
        Some(items)
    }

    /// The inner `None` is a star. The server judges whether its qualifier is the table's.
    fn column(&mut self) -> Option<Option<Vec<u8>>> {
        self.terms += 1;
        (self.terms <= TERMS_MAX).then_some(())?;
        for _ in 0..3 {
            if self.symbol(b'*') {
                return Some(None);
            }
            let name = self.name()?;
            if !self.symbol(b'.') {
                return Some(Some(name));
            }
        }
        None
    }

    fn output(&mut self) -> Option<Output> {
        let Some(name) = self.column()? else { return Some(Output::All) };
        if self.word("as") {
            self.name()?;
        }
        Some(Output::Column(name))
    }

    fn condition(&mut self) -> Option<(Vec<u8>, Vec<Operand>)> {
        let column = self.column()??;
        if self.symbol(b'=') {
            return Some((column, vec![self.operand()?]));
        }
        (self.word("in") && self.symbol(b'(')).then_some(())?;
        let values = self.list(Self::operand)?;
        self.symbol(b')').then_some((column, values))
    }

    fn operand(&mut self) -> Option<Operand> {
        self.terms += 1;
        let text = std::str::from_utf8(self.token.text).ok().filter(|_| self.terms <= TERMS_MAX)?;
        let operand = match self.token.class {
            Class::Number => Operand::Integer(text.parse().ok()?),
            Class::String(Quoting::Plain) if text.starts_with('\'') => {
                Operand::String(literal::value(self.token)?)
            }
            Class::OtherValue => {
                Operand::Parameter(text.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)?)
            }
            _ => return None,
        };
        let is_constant = !matches!(operand, Operand::Parameter(_));
        let taken = self.replace(if is_constant { b"NULL" } else { text.as_bytes() });
        // PostgreSQL refuses a number that runs into a word.
        let runs_on = self.token.start == taken.end() && self.token.class == Class::Word;
        (!runs_on).then_some(operand)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(sql: &str) -> Option<Lookup> {
        Lookup::find(sql.as_bytes(), Dialect::default())
    }

    #[test]
    fn lookups_are_found_as_orms_write_them() {
        let sql = r#"SELECT "t"."Id", t.* FROM s."t" WHERE ("t"."Id" IN (1, $2) AND b = 'x''y') LIMIT 21;"#;
        let found = find(sql).unwrap();
        assert_eq!((&found.table[..], found.outputs.len()), (&br#"s."t""#[..], 2));
        let ids = vec![Operand::Integer(1), Operand::Parameter(1)];
        let text = vec![Operand::String(b"x'y".into())];
        assert_eq!(found.conditions, [(b"Id".into(), ids), (b"b".into(), text)]);
        assert_eq!(found.shape, find(&sql.replace("21", "5")).unwrap().shape);
    }

    #[test]
    fn whatever_could_mean_more_is_no_lookup() {
        for rest in
            ["a = 1 OR true", "a = 1 FOR UPDATE", "a = 1.5", "a = 1 + 1", "a = b", "user = 'x'"]
        {
            assert_eq!(find(&format!("SELECT a FROM t WHERE {rest}")), None, "{rest}");
        }
        for start in
            ["user FROM t", "f(a) FROM t", "a FROM t, u", "DISTINCT a FROM t", "a INTO u FROM t"]
        {
            assert_eq!(find(&format!("SELECT {start} WHERE a = 1")), None, "{start}");
        }
    }
}
