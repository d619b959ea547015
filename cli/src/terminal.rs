//! Names and rows are users' or a faulty replica's, and must not drive the terminal, begin a line of
//! their own, or turn the text around them.

use serde_json::Value;

/// Control and format characters, and all blanks but the space.
fn is_hidden(character: char) -> bool {
    if character.is_ascii() {
        return character.is_ascii_control();
    }
    // An accent is escaped only at the start of a string.
    String::from_iter(['a', character]).escape_debug().count() > 2
}

pub fn printable(text: &str) -> String {
    let show = |c: char| if is_hidden(c) { c.escape_default().to_string() } else { c.into() };
    text.chars().map(show).collect()
}

/// For a message of several lines.
pub fn printable_lines(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(printable)).join("\n")
}

/// JSON asks only that the first 32 characters be escaped, and allows it of all.
pub fn json_line(value: &Value) -> String {
    let escape = |unit: &mut u16| format!("\\u{unit:04x}");
    let show = |c: char| match is_hidden(c) {
        true => c.encode_utf16(&mut [0; 2]).iter_mut().map(escape).collect(),
        false => c.to_string(),
    };
    value.to_string().chars().map(show).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_would_drive_a_terminal_is_escaped_and_ordinary_text_is_not() {
        let hostile = "a\n\x1b[2J\x7f\u{9b}\u{202e}\u{2028}\u{200b}\u{e0041}";
        assert_eq!(
            printable(hostile),
            r"a\n\u{1b}[2J\u{7f}\u{9b}\u{202e}\u{2028}\u{200b}\u{e0041}"
        );
        let line = json_line(&hostile.into());
        assert!(line.bytes().all(|byte| byte.is_ascii_graphic()), "{line}");
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), hostile);

        let ordinary = "\"Zoe\u{308}\" 'é' \\ 表 שלום 🙂";
        assert_eq!(printable(ordinary), ordinary);
    }
}
