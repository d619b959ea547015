//! `CREATE DATABASE`, `DROP DATABASE` and `ALTER DATABASE ... RENAME`.

use crate::cursor::Cursor;
use crate::edits::Edits;
use crate::{Dialect, Kind, Refusal, literal, refusal, settings};

/// The agents do their server-wide work there.
const HOME: &[u8] = b"postgres";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DatabaseCommand {
    /// As in its command tag.
    pub tag: &'static str,
    /// The database that nobody else may be connected to meanwhile.
    pub exclusive: Option<Vec<u8>>,
    /// It ends those connections itself.
    pub forced: bool,
}

/// `None` unless the statement's kind is [`Kind::Database`].
pub fn database_command(statement: &[u8], d: Dialect) -> Option<DatabaseCommand> {
    parse(Cursor::at_statement(statement, d))?.ok()
}

/// `c` is at the statement's start.
pub fn kind(mut c: Cursor, edits: &mut Edits) -> Option<Kind> {
    let command = parse(c)?;
    // Whether FORCE succeeds depends on who is connected to each server. The agents do its work.
    if command.as_ref().is_ok_and(|command| command.forced) {
        while !(c.at_terminator()
            || c.token.is_symbol(b'(')
            || (c.token.is("with") && c.second().is_symbol(b'(')))
        {
            c.advance();
        }
        let start = c.token.start;
        c.eat("with");
        c.skip_item();
        edits.replace(start..c.consumed, b"");
    }
    Some(command.map_or_else(Kind::Refused, |_| Kind::Database))
}

fn parse(start: Cursor) -> Option<Result<DatabaseCommand, Refusal>> {
    let mut c = start;
    let verb = c.advance();
    c.eat("database").then_some(())?;
    if verb.is("drop") {
        c.eat_phrase(&["if", "exists"]);
    }
    let name = literal::name(c.advance(), c.dialect.utf8);
    let command = if verb.is("create") {
        create(c)
    } else if verb.is("drop") {
        c.eat("with");
        let forced = c.eat_symbol(b'(') && c.token.is("force");
        Ok(DatabaseCommand { tag: "DROP DATABASE", exclusive: name, forced })
    } else if verb.is("alter") && c.eat("rename") {
        Ok(DatabaseCommand { tag: "ALTER DATABASE", exclusive: name, forced: false })
    } else {
        return None;
    };
    Some(command.and_then(|command| match command.exclusive.as_deref() {
        Some(HOME) => Err(refusal::HOME_DATABASE),
        _ => Ok(command),
    }))
}

fn create(mut c: Cursor) -> Result<DatabaseCommand, Refusal> {
    let mut template = b"template1".to_vec();
    c.eat("with");
    while !c.at_terminator() {
        let option = literal::name(c.advance(), c.dialect.utf8).unwrap_or_default();
        c.eat("limit");
        c.eat_symbol(b'=');
        c.eat_symbol(b'-');
        c.eat_symbol(b'+');
        let value = c.advance();
        let folded = settings::option_value(value).unwrap_or_default();
        let letters: Vec<u8> = folded.iter().copied().filter(u8::is_ascii_alphanumeric).collect();
        match &option[..] {
            // Where the string ends would depend on a setting.
            _ if value.is_string() && value.text.contains(&b'\\') => {
                return Err(refusal::DATABASE_OPTION);
            }
            _ if value.is("default") => {}
            b"template" => {
                let name = literal::name(value, c.dialect.utf8).or_else(|| literal::value(value));
                template = name.unwrap_or_default();
            }
            b"tablespace" if folded != b"pg_default" => return Err(refusal::TABLESPACE),
            b"encoding" if !matches!(&letters[..], b"utf8" | b"unicode" | b"6") => {
                return Err(refusal::DATABASE_OPTION);
            }
            b"allow_connections" if settings::boolean(value) != Some(true) => {
                return Err(refusal::DATABASE_OPTION);
            }
            b"oid" => return Err(refusal::DATABASE_OPTION),
            _ => {}
        }
    }
    Ok(DatabaseCommand { tag: "CREATE DATABASE", exclusive: Some(template), forced: false })
}
