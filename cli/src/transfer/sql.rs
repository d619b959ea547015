//! Writing names and strings into SQL, and reading names as pg_dump prints them.

pub fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Cuts `text` after its first name, which may be quoted and qualified.
pub fn split_name(text: &str) -> (&str, &str) {
    let mut quoted = false;
    let end = text.find(|c: char| {
        quoted ^= c == '"';
        !quoted && (c.is_ascii_whitespace() || c == ',')
    });
    text.split_at(end.unwrap_or(text.len()))
}

/// The start of a statement, to name it by. It stops before any string, which could be a secret.
pub fn heading(statement: &str) -> String {
    let mut quoted = false;
    let goes_on = |&c: &char| {
        quoted ^= c == '"';
        quoted || !"('\n".contains(c)
    };
    statement.chars().take_while(goes_on).take(200).collect::<String>().trim_end().to_owned()
}

/// Whether it is an `ALTER ROLE` or `ALTER DATABASE` that sets one of pgbft's own settings.
pub fn sets_pgbft(statement: &str) -> bool {
    let mut rest = statement;
    for words in ["ALTER ROLE ", " IN DATABASE ", "ALTER DATABASE "] {
        rest = rest.strip_prefix(words).map_or(rest, |name| split_name(name).1);
    }
    rest.starts_with(" SET \"pgbft.")
}
