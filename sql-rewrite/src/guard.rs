//! Keeps client SQL from ending the agent's transaction.
//!
//! This shares no code with the rest of the crate. It reads only leading words and comments and
//! never enters a string, so no setting can make it disagree with PostgreSQL. It judges the first
//! statement: the caller must use the extended protocol, in which PostgreSQL refuses a second.

/// Whether the statement starts with a word or `(`, and cannot begin, end or prepare a transaction.
pub fn runs_inside_transaction(statement: &[u8]) -> bool {
    let mut rest = statement;
    match token(&mut rest).as_deref() {
        None | Some(b"abort" | b"begin" | b"commit" | b"end" | b"start") => false,
        Some(b"rollback") => match token(&mut rest).as_deref() {
            Some(b"work" | b"transaction") => token(&mut rest).as_deref() == Some(b"to"),
            second => second == Some(b"to"),
        },
        // A prepared statement may be named "transaction".
        Some(b"prepare") => {
            token(&mut rest).as_deref() != Some(b"transaction")
                || matches!(token(&mut rest).as_deref(), Some(b"as" | b"("))
        }
        Some(_) => true,
    }
}

/// The statement's first token in lower case, if that is a word.
pub fn first_word(mut statement: &[u8]) -> Option<String> {
    let word = token(&mut statement).filter(|token| token != b"(")?;
    Some(String::from_utf8_lossy(&word).into_owned())
}

/// Takes a word, in lower case, or `(`.
fn token(rest: &mut &[u8]) -> Option<Vec<u8>> {
    skip_blank(rest);
    let in_word = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..);
    let length = match rest.first()? {
        b'(' => 1,
        b'a'..=b'z' | b'A'..=b'Z' | b'_' | 0x80.. => rest.iter().take_while(|b| in_word(b)).count(),
        _ => return None,
    };
    Some(rest.split_off(..length)?.to_ascii_lowercase())
}

fn skip_blank(rest: &mut &[u8]) {
    let mut comments = 0usize;
    loop {
        *rest = match *rest {
            [b'/', b'*', tail @ ..] => {
                comments += 1;
                tail
            }
            [b'*', b'/', tail @ ..] if comments > 0 => {
                comments -= 1;
                tail
            }
            [_, tail @ ..] if comments > 0 => tail,
            [b' ' | b'\t'..=b'\r', tail @ ..] => tail,
            [b'-', b'-', tail @ ..] => {
                let line_end = tail.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
                line_end.and_then(|at| tail.get(at..)).unwrap_or_default()
            }
            _ => return,
        };
    }
}
