//! Prints a script as the proxy would send it.

use std::io::{Read, Write};

use super::Error;
use super::script::{Piece, Script};
use crate::{Kind, analyze};

/// Copies `input` to `output`, as UTF-8, with each statement rewritten. A statement that the proxy
/// would not send becomes a comment. Returns how many of those there were.
pub fn rewrite(input: impl Read, output: &mut impl Write) -> Result<usize, Error> {
    let (mut script, mut refused, mut ends_line) = (Script::new(input), 0, true);
    let mut write = |bytes: &[u8]| output.write_all(bytes).map_err(Error::Write);
    while let Some(piece) = script.peek().map_err(Error::Read)? {
        let (text, mut copied) = (&script.rest()[..piece.length()], 0);
        if let Piece::Sql(cut) = &piece
            && let Some(sql) = cut.sql.clone()
            // What psql would make of a command in the middle of a statement is not known.
            && !cut.commands.iter().any(|command| sql.contains(&command.start))
        {
            write(&text.as_bytes()[..sql.start])?;
            let analysis = analyze(text[sql.clone()].as_bytes(), script.dialect);
            if let Kind::Refused(refusal) = analysis.kind {
                refused += 1;
                write(format!("/* refused: {} */", refusal.message).as_bytes())?;
            } else {
                write(analysis.sql.bytes())?;
            }
            copied = sql.end;
        }
        write(&text.as_bytes()[copied..])?;
        ends_line = text.ends_with('\n');
        script.pass(&piece);
    }
    if !ends_line {
        write(b"\n")?;
    }
    Ok(refused)
}
