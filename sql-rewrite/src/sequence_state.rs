//! `SELECT last_value, is_called FROM a_sequence`, as pg_dump sends it. Draws that rolled back
//! leave each replica's sequence in another place, so this reads where committed ones left it.

use crate::Dialect;
use crate::cursor::Cursor;

/// `None` for any other statement. If the relation is a table, the result reads it as before.
pub fn with_agreed_sequence(statement: &[u8], d: Dialect) -> Option<Vec<u8>> {
    let mut c = Cursor::at_statement(statement, d);
    c.eat("select").then_some(())?;
    let mut columns = Vec::new();
    while columns.is_empty() || (columns.len() < 2 && c.eat_symbol(b',')) {
        let column = ["last_value", "is_called"].into_iter().find(|column| c.eat(column))?;
        columns.push(format!("COALESCE(a.{column}, s.{column}) AS {column}"));
    }
    c.eat("from").then_some(())?;
    let start = c.token.start;
    c.qualified_name()?;
    let relation = statement.get(start..c.consumed)?;
    let select = format!("SELECT {} FROM ", columns.join(", "));
    c.finish([select.as_bytes(), relation, b" s, pg_bft.agreed_state(s.tableoid) a"].concat())
}
