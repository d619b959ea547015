//! `'now'` with no type of its own. Only the server knows whether it is text or the clock, and it
//! says so of a parameter in the same place.

use std::ops::Range;

use crate::{Dialect, cursor::Cursor, lexer::Class};

const LITERALS_MAX: usize = 1000;

/// The bare literals of one query.
pub struct BareNow<'a> {
    sql: &'a [u8],
    literals: Vec<Range<usize>>,
    parameters: usize,
}

impl<'a> BareNow<'a> {
    pub fn find(sql: &'a [u8], dialect: Dialect) -> Option<Self> {
        let mut quotes = memchr::memchr_iter(b'\'', sql);
        quotes.find(|&at| {
            sql.get(at..at + 5).is_some_and(|text| text.eq_ignore_ascii_case(b"'now'"))
        })?;
        let mut c = Cursor::at_statement(sql, dialect);
        c.token.is_any(&["insert", "update", "delete", "merge", "select", "with"]).then_some(())?;
        let (mut found, mut typed) = (Self { sql, literals: Vec::new(), parameters: 0 }, false);
        while c.token.class != Class::End && found.literals.len() < LITERALS_MAX {
            let token = c.advance();
            if token.text.eq_ignore_ascii_case(b"'now'") && !typed && c.token.class != Class::Cast {
                found.literals.push(token.span());
            }
            let number =
                token.text.strip_prefix(b"$").and_then(|digits| str::from_utf8(digits).ok());
            let number = number.and_then(|digits| digits.parse::<u16>().ok());
            found.parameters = found.parameters.max(number.unwrap_or(0).into());
            typed = token.is_symbol(b')')
                || token.is_any(&[
                    "date",
                    "time",
                    "timetz",
                    "timestamp",
                    "timestamptz",
                    "zone",
                    "text",
                ]);
        }
        (!found.literals.is_empty()).then_some(found)
    }

    /// The statement to describe.
    pub fn as_parameters(&self) -> Vec<u8> {
        self.replaced(|index| format!(" ${} ", self.parameters + index + 1))
    }

    /// The statement with a cast on each literal that is the clock, given its parameters' types.
    pub fn with_casts(&self, type_oids: &[u32]) -> Option<Vec<u8>> {
        let type_name = |index: usize| match type_oids.get(self.parameters + index)? {
            1082 => Some("date"),
            1083 => Some("time"),
            1114 => Some("timestamp"),
            1184 => Some("timestamptz"),
            1266 => Some("timetz"),
            _ => None,
        };
        (0..self.literals.len()).find_map(type_name)?;
        Some(self.replaced(|index| match type_name(index) {
            Some(name) => format!("'now'::pg_catalog.{name} "),
            None => String::from_utf8_lossy(&self.sql[self.literals[index].clone()]).into(),
        }))
    }

    fn replaced(&self, replacement: impl Fn(usize) -> String) -> Vec<u8> {
        let (mut sql, mut copied) = (Vec::new(), 0);
        for (index, literal) in self.literals.iter().enumerate() {
            sql.extend(&self.sql[copied..literal.start]);
            sql.extend(replacement(index).bytes());
            copied = literal.end;
        }
        sql.extend(&self.sql[copied..]);
        sql
    }
}
