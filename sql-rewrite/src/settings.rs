//! The grammar of `SET`, `RESET` and `SHOW`. Each function starts after that word.

use crate::cursor::Cursor;
use crate::lexer::{Class, Token};
use crate::{Isolation, Kind, Modes, literal, refusal, transaction};

pub fn set(mut c: Cursor) -> Option<Kind> {
    // SESSION and LOCAL are not reserved: either may be the start of what is set.
    set_scoped(c, false).or_else(|| {
        let local = c.token.is("local");
        c.eat_any(&["local", "session"]).then(|| set_scoped(c, local))?
    })
}

fn set_scoped(c: Cursor, local: bool) -> Option<Kind> {
    assignment(c, local).or_else(|| special_form(c, local))
}

fn assignment(mut c: Cursor, local: bool) -> Option<Kind> {
    let name = setting_name(&mut c)?;
    if c.eat_phrase(&["from", "current"]) {
        return c.finish(Kind::Set { names: changed_by(&name), local });
    }
    if !c.eat("to") && !c.eat_symbol(b'=') {
        return None;
    }
    if c.eat("default") {
        return c.finish(Kind::Reset { names: changed_by(&name), local });
    }
    Some(match transaction_mode(&name, c) {
        Some(modes) => Kind::SetTransaction(modes),
        None => Kind::Set { names: changed_by(&name), local },
    })
}

fn special_form(mut c: Cursor, local: bool) -> Option<Kind> {
    let some_modes = |c| transaction::modes(c).filter(|modes| *modes != Modes::default());
    if c.eat("constraints") {
        return Some(Kind::Write);
    }
    if c.eat_phrase(&["transaction", "snapshot"]) {
        return c.token.is_string().then_some(Kind::Refused(refusal::SNAPSHOT_IMPORT));
    }
    if c.eat("transaction") {
        return some_modes(c).map(Kind::SetTransaction);
    }
    if c.eat_phrase(&["session", "characteristics", "as", "transaction"]) {
        let modes = some_modes(c)?;
        let names = [
            modes.isolation.and(Some("default_transaction_isolation")),
            modes.read_only.and(Some("default_transaction_read_only")),
            modes.deferrable.and(Some("default_transaction_deferrable")),
        ];
        return Some(Kind::Set {
            names: names.into_iter().flatten().map(Into::into).collect(),
            local,
        });
    }
    let forms: [(&[&str], &str); 6] = [
        (&["time", "zone"], "timezone"),
        (&["names"], "client_encoding"),
        (&["schema"], "search_path"),
        (&["role"], "role"),
        (&["session", "authorization"], "session_authorization"),
        (&["xml", "option"], "xmloption"),
    ];
    let (_, name) = forms.into_iter().find(|(phrase, _)| c.eat_phrase(phrase))?;
    let resets = c.token.is("default")
        || (name == "timezone" && c.token.is("local"))
        || (name == "client_encoding" && c.at_terminator());
    let names = changed_by(name);
    Some(if resets { Kind::Reset { names, local } } else { Kind::Set { names, local } })
}

pub fn reset(mut c: Cursor) -> Option<Kind> {
    if c.eat("all") {
        return c.finish(Kind::ResetAll);
    }
    Some(Kind::Reset { names: changed_by(&subject(c)?), local: false })
}

pub fn show(mut c: Cursor) -> Option<Kind> {
    if c.eat("all") { c.finish(Kind::Show("all".into())) } else { subject(c).map(Kind::Show) }
}

/// The setting that `RESET` or `SHOW` is about.
fn subject(mut c: Cursor) -> Option<String> {
    let name = if c.eat_phrase(&["time", "zone"]) {
        "timezone".into()
    } else if c.eat_phrase(&["transaction", "isolation", "level"]) {
        "transaction_isolation".into()
    } else if c.eat_phrase(&["session", "authorization"]) {
        "session_authorization".into()
    } else {
        setting_name(&mut c)?
    };
    c.finish(name)
}

fn setting_name(c: &mut Cursor) -> Option<String> {
    let mut name = c.name()?;
    while c.eat_symbol(b'.') {
        name.push(b'.');
        name.extend(c.name()?);
    }
    Some(String::from_utf8_lossy(&name).to_ascii_lowercase())
}

/// A new session user also ends any `SET ROLE`.
fn changed_by(name: &str) -> Vec<String> {
    let role = (name == "session_authorization").then_some("role");
    [name].into_iter().chain(role).map(Into::into).collect()
}

/// `None` also for an invalid value, so that PostgreSQL runs the statement and reports it.
fn transaction_mode(name: &str, mut c: Cursor) -> Option<Modes> {
    let mode = name.strip_prefix("transaction_")?;
    let value = c.advance();
    let mut modes = Modes::default();
    match mode {
        "isolation" => {
            modes.uncommitted = option_value(value)? == b"read uncommitted";
            modes.isolation = Some(match option_value(value)?.as_slice() {
                b"read committed" | b"read uncommitted" => Isolation::ReadCommitted,
                b"repeatable read" => Isolation::RepeatableRead,
                b"serializable" => Isolation::Serializable,
                _ => return None,
            });
        }
        "read_only" => modes.read_only = Some(boolean(value)?),
        "deferrable" => modes.deferrable = Some(boolean(value)?),
        _ => return None,
    }
    c.finish(modes)
}

/// A word, number or string, in lower case.
pub fn option_value(token: Token) -> Option<Vec<u8>> {
    match token.class {
        Class::Word => Some(token.text.to_ascii_lowercase()),
        Class::Number => {
            Some(str::from_utf8(token.text).ok()?.parse::<u32>().ok()?.to_string().into_bytes())
        }
        _ => literal::value(token).map(|value| value.to_ascii_lowercase()),
    }
}

/// PostgreSQL takes any unambiguous prefix of its words for true and false.
pub fn boolean(token: Token) -> Option<bool> {
    let value = option_value(token)?;
    let begins = |words: [&str; 4]| words.iter().any(|word| word.as_bytes().starts_with(&value));
    let is_true = begins(["true", "yes", "on", "1"]);
    (is_true != begins(["false", "no", "off", "0"])).then_some(is_true)
}
