//! Text that PostgreSQL or the proxy cannot read.

use std::ops::Range;

use crate::lexer::{Class, Quoting, Token, token_at};
use crate::lint::code::Code;
use crate::lint::finding::{Hit, Rule, Severity};
use crate::lint::grammar::Grammar;
use crate::lint::plpgsql;
use crate::lint::psql::Cut;
use crate::lint::script::statement_line_end;
use crate::lint::segment::Language;
use crate::{Dialect, Kind, analyze};

pub static ERROR: Rule = Rule {
    name: "syntax-error",
    severity: Severity::Error,
    summary: "The text is not valid SQL or PL/pgSQL",
    reason: "A statement gets one such finding, at the first token that does not fit. The other \
        rules still check it, and the rest of the file.",
    help: "Correct the statement here, or just before.",
    bad: "SELECT owner FROM accounts WHERE balance > ORDER BY id;",
    good: Some("SELECT owner FROM accounts WHERE balance > 0 ORDER BY id;"),
};

pub static TOO_DEEP: Rule = Rule {
    name: "too-deep",
    severity: Severity::Error,
    summary: "The statement is nested too deeply to be read",
    reason: "PostgreSQL's parser gives up at 10,000 levels. The linter also stops at 16 routines \
        that are each defined in the body of the last.",
    help: "Flatten the statement, or split it up.",
    bad: "SELECT ((((( /* 10,000 more */ 1 /* 10,000 more */ )))));",
    good: Some("SELECT 1;"),
};

pub static TOO_LONG: Rule = Rule {
    name: "too-long",
    severity: Severity::Error,
    summary: "The statement is longer than the 32 MiB that the proxy takes in one message",
    reason: "It is not checked any further.",
    help: "Split the statement up, or send its rows with COPY FROM STDIN.",
    bad: "INSERT INTO accounts (id) VALUES (10), (11) /* 32 MiB more */;",
    good: Some("COPY accounts (id) FROM STDIN;\n10\n11\n\\."),
};

/// PostgreSQL's `YYMAXDEPTH`.
const DEPTH_MAX: usize = 10_000;
const QUOTED_CHARS_MAX: usize = 40;

/// The first reason why `code` cannot be read. Without a grammar, only quotes and depth count.
pub fn check(code: &Code, language: Language, grammar: Option<&mut Grammar>) -> Option<Hit> {
    let last = code.all().end - 1;
    if code.class(last) == Class::Unterminated {
        return Some(unterminated(code.token(last)));
    }
    if let Some(at) = too_deep(code) {
        let message = "this is nested more than 10,000 levels deep";
        return Some(Hit::new(&TOO_DEEP, code.span(at..at + 1), message));
    }
    let misfit = match language {
        Language::Sql => {
            grammar?.misfit(code, "", code.all(), last + 1).or_else(|| malformed(code))
        }
        Language::Plpgsql => plpgsql::misfit(code, grammar?),
    };
    // Where a bracket is left open, the parser fails only at the end.
    match code.unpaired.filter(|&bracket| misfit.is_none_or(|at| at >= last || at == bracket)) {
        Some(at) => {
            let message = format!("this `{}` has no partner", code.source(at..at + 1));
            let hit = Hit::new(&ERROR, code.span(at..at + 1), message);
            Some(hit.help("Add the missing bracket, or remove this one."))
        }
        None => misfit.map(|at| near(code, at)),
    }
}

fn near(code: &Code, at: usize) -> Hit {
    // The parser rejects a statement's first word if it does not know the second.
    let starts = at == code.all().start || code.is(at - 1, b';');
    let at = at + usize::from(starts && matches!(code.word(at), "create" | "alter" | "drop"));
    if at >= code.all().end {
        return Hit::new(&ERROR, code.span(at - 1..at), "syntax error at the end of the text");
    }
    let line = code.source(at..at + 1).lines().next().unwrap_or_default();
    let token: String = line.chars().take(QUOTED_CHARS_MAX).collect();
    Hit::new(&ERROR, code.span(at..at + 1), format!("syntax error at or near `{token}`"))
}

fn unterminated(token: Token) -> Hit {
    let opening = token.text.iter().find(|byte| b"'\"$/".contains(byte));
    let (message, help) = match opening {
        Some(b'"') => ("this quoted name is never closed", "Close it with a double quote."),
        Some(b'$') => ("this dollar quote is never closed", "Close it with the same tag."),
        Some(b'/') => ("this comment is never closed", "Close it with `*/`. Comments nest."),
        _ => ("this string is never closed", "Close it, and double any quote inside it."),
    };
    let line = token.text.iter().position(|&byte| byte == b'\n').unwrap_or(token.text.len());
    Hit::new(&ERROR, token.start..token.start + line, message).help(help)
}

fn too_deep(code: &Code) -> Option<usize> {
    let (mut brackets, mut blocks, mut prefixes) = (0usize, 0usize, 0);
    code.all().filter(|_| code.all().len() > DEPTH_MAX).find(|&at| {
        match (code.class(at), code.word(at)) {
            (Class::Symbol(b'(' | b'['), _) => brackets += 1,
            (Class::Symbol(b')' | b']'), _) => brackets = brackets.saturating_sub(1),
            (_, "case" | "begin") if code.word(at - 1) != "end" => blocks += 1,
            (_, "end") => blocks = blocks.saturating_sub(1),
            _ => {}
        }
        let is_prefix = code.word(at) == "not" || code.is(at, b'-') || code.is(at, b'+');
        prefixes = if is_prefix { prefixes + 1 } else { 0 };
        brackets + blocks + prefixes > DEPTH_MAX
    })
}

/// The proxy reads transaction and session control itself.
fn malformed(code: &Code) -> Option<usize> {
    let all = code.all();
    let is_control = matches!(
        code.word(all.start),
        "begin" | "start" | "commit" | "end" | "rollback" | "abort" | "release" | "reset" | "show"
    );
    let is_single = || (all.start..all.end - 1).all(|at| !code.is(at, b';'));
    let kind = || analyze(code.text.as_bytes(), code.dialect).kind;
    (is_control && is_single() && kind() == Kind::Malformed).then_some(all.start)
}

/// Where a broken statement would have ended, if it seems that a quote left open swallowed that.
pub fn runaway_quote(sql: &str, dialect: Dialect) -> Option<usize> {
    let (bytes, mut previous) = (sql.as_bytes(), Token::NONE);
    loop {
        let token = token_at(bytes, previous.end(), dialect.standard_conforming_strings);
        let is_suspect = match token.class {
            Class::End => return None,
            Class::Unterminated => true,
            Class::String(Quoting::Dollar) => false,
            // Its closing quote stands where an opening one would.
            Class::String(_) | Class::QuotedName(_) if !previous.is_any(&["as", "do"]) => {
                bytes.get(token.end()).is_some_and(|next| !b" \t\n,);:|".contains(next))
                    || b"(=,".contains(&bytes[token.end() - 2])
            }
            _ => false,
        };
        if is_suspect && let Some(end) = statement_line_end(&sql[token.span()]) {
            return Some(token.start + end);
        }
        previous = token;
    }
}

pub fn too_long(text: &str, cut: &Cut) -> Hit {
    let start = cut.sql.as_ref().map_or(0, |sql| sql.start);
    let word = text[start..].bytes().take(QUOTED_CHARS_MAX).take_while(u8::is_ascii_alphabetic);
    Hit::new(&TOO_LONG, start..start + word.count().max(1), "this statement is longer than 32 MiB")
}

pub fn bodies_too_deep(string: Range<usize>) -> Hit {
    let message = "this body is inside 16 others, and is not checked";
    Hit::new(&TOO_DEEP, string.start..string.start + 1, message)
}
