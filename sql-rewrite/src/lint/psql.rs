//! Finds the end of a statement as psql does, and hides psql's own syntax from the SQL lexer.
//!
//! Unlike psql, it ends a statement at a semicolon inside parentheses, except in `CREATE RULE`, so
//! that one unclosed parenthesis does not hide the rest of a file.

use std::ops::Range;

use crate::Dialect;
use crate::lexer::{Class, Token, token_at};

/// Commands that send or discard the statement before them.
const SENDERS: &[&str] =
    &["g", "gx", "gset", "gexec", "gdesc", "crosstabview", "watch", "r", "reset"];

/// At most one statement, with the comments and backslash commands before and in it.
#[derive(Default)]
pub struct Cut {
    pub length: usize,
    /// It ends with a semicolon or a command, and not merely with the text.
    pub terminated: bool,
    /// From its first token to its last, without the semicolon.
    pub sql: Option<Range<usize>>,
    /// Lines of COPY data come next.
    pub has_data: bool,
    /// A variable or a command in it can change its text, so its grammar cannot be judged.
    pub is_template: bool,
    pub commands: Vec<Range<usize>>,
    /// The colon of each variable.
    variables: Vec<usize>,
}

impl Cut {
    pub fn of(text: &str, dialect: Dialect) -> Self {
        let bytes = text.as_bytes();
        let (mut cut, mut head, mut at) = (Self::default(), Head::default(), 0);
        let (mut parentheses, mut brackets, mut bodies) = (0usize, 0usize, 0usize);
        let (mut previous, mut starts_body_statement) = (Token::NONE, false);
        while !cut.terminated {
            let token = token_at(bytes, at, dialect.standard_conforming_strings);
            at = token.end();
            if std::mem::take(&mut starts_body_statement) && token.is("end") {
                bodies -= 1;
            }
            match token.class {
                Class::End => break,
                Class::Symbol(b'\\') => {
                    at = cut.command(text, token.start);
                    continue;
                }
                Class::Symbol(b';') if bodies > 0 => starts_body_statement = true,
                Class::Symbol(b';') if parentheses == 0 || head != Head::Rule => {
                    cut.terminated = true;
                    break;
                }
                Class::Symbol(b'(') => parentheses += 1,
                Class::Symbol(b')') => parentheses = parentheses.saturating_sub(1),
                Class::Symbol(b'[') => brackets += 1,
                Class::Symbol(b']') => brackets = brackets.saturating_sub(1),
                Class::Symbol(b':') if token.text == b":" => {
                    // In brackets, a colon after an operand separates the bounds of a slice.
                    let slices = brackets > 0
                        && !matches!(previous.class, Class::Symbol(b',' | b':' | b'=' | b'('));
                    cut.variable(bytes, token.start, slices);
                }
                Class::Word => {
                    head = head.after(token);
                    if head == Head::Routine && token.is("atomic") && previous.is("begin") {
                        (bodies, starts_body_statement) = (bodies + 1, true);
                    } else if head == Head::Copy && parentheses == 0 && previous.is("from") {
                        cut.has_data |= token.is_any(&["stdin", "stdout"]);
                    }
                }
                _ => {}
            }
            cut.sql.get_or_insert(token.span()).end = at;
            previous = token;
        }
        cut.length = at.min(text.len());
        cut
    }

    /// Takes in the backslash command at `start`, and returns its end.
    fn command(&mut self, text: &str, start: usize) -> usize {
        let rest = &text[start + 1..];
        if rest.starts_with([';', ':']) {
            self.commands.push(start..start + 1);
            return start + 1;
        }
        let name = command_name(&text[start..]);
        let takes_line = matches!(name, "copy" | "!" | "h" | "help" | "sf" | "sv" | "ef" | "ev");
        let end = start + 1 + arguments_end(rest, takes_line);
        if name == "copy" {
            let words: Vec<&str> = text[start..end].split([' ', '\t', ';', '(', ')']).collect();
            let mut words = words.into_iter().filter(|word| !word.is_empty());
            self.has_data = words.any(|word| word.eq_ignore_ascii_case("from"))
                && words.next().is_some_and(|word| word.eq_ignore_ascii_case("stdin"));
        }
        self.commands.push(start..end);
        self.terminated = self.sql.is_none() || SENDERS.contains(&name);
        self.is_template |= !self.terminated || matches!(name, "r" | "reset");
        end
    }

    fn variable(&mut self, text: &[u8], colon: usize, may_slice: bool) {
        match text.get(colon + 1) {
            Some(b'\'' | b'"' | b'{' | b'_' | b'a'..=b'z' | b'A'..=b'Z' | 0x80..) if may_slice => {
                self.is_template = true;
            }
            Some(b'\'' | b'"') => self.variables.push(colon),
            Some(b'{' | b'_' | b'a'..=b'z' | b'A'..=b'Z' | 0x80..) => {
                self.variables.push(colon);
                self.is_template = true;
            }
            _ => {}
        }
    }

    /// `text` as plain SQL of the same length, if it is not that already: commands are blank, and
    /// so is the string that a variable stands for. Any other variable is a name.
    pub fn masked(&self, text: &str) -> Option<String> {
        if self.commands.is_empty() && self.variables.is_empty() {
            return None;
        }
        let mut bytes = text.as_bytes().to_vec();
        for command in &self.commands {
            bytes.get_mut(command.clone()).unwrap_or_default().fill(b' ');
        }
        for &colon in &self.variables {
            match bytes.get_mut(colon..) {
                Some([colon, quote @ b'"', ..]) => (*colon, *quote) = (b'"', b'_'),
                Some([colon, rest @ ..]) if rest.starts_with(b"'") => {
                    *colon = b'\'';
                    let name = rest.iter().skip(1).take_while(|&&byte| byte != b'\'').count();
                    rest[..=name].fill(b' ');
                }
                Some([colon, ..]) => *colon = b'_',
                _ => {}
            }
        }
        String::from_utf8(bytes).ok()
    }
}

/// The name of the command whose backslash starts `command`.
pub fn command_name(command: &str) -> &str {
    let rest = command.get(1..).unwrap_or_default();
    rest.split(|c: char| c.is_ascii_whitespace() || c == '\\').next().unwrap_or_default()
}

/// Arguments end with the line, before another command, or after `\\`.
fn arguments_end(text: &str, takes_line: bool) -> usize {
    let (mut quote, mut bytes) = (None, text.bytes().enumerate().peekable());
    while let Some((at, byte)) = bytes.next() {
        match (byte, quote) {
            (b'\n', _) => return at,
            _ if takes_line => {}
            (b'\\', None) => return if text[at..].starts_with("\\\\") { at + 2 } else { at },
            (b'\\', Some(b'\'')) => drop(bytes.next_if(|&(_, next)| next != b'\n')),
            (b'\'' | b'"' | b'`', None) => quote = Some(byte),
            _ if Some(byte) == quote => quote = None,
            _ => {}
        }
    }
    text.len()
}

/// What a statement's first words say about where it ends.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Head {
    #[default]
    Unread,
    Create,
    Routine,
    Rule,
    Copy,
    Other,
}

impl Head {
    fn after(self, word: Token) -> Self {
        match self {
            Self::Unread if word.is("create") => Self::Create,
            Self::Unread if word.is("copy") => Self::Copy,
            Self::Create if word.is_any(&["or", "replace"]) => Self::Create,
            Self::Create if word.is_any(&["function", "procedure"]) => Self::Routine,
            Self::Create if word.is("rule") => Self::Rule,
            Self::Unread | Self::Create => Self::Other,
            decided => decided,
        }
    }
}
