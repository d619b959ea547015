//! Keeps a JSON log from quoting a name twice.
//!
//! Users' names are logged with `?`, so that a text log quotes and escapes them. JSON does that
//! itself, so there the field is the name alone.

use std::fmt;

use serde_json::Value;
use tracing::{Event, Subscriber, field::Field};
use tracing_subscriber::{
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    registry::LookupSpan,
};

pub struct QuotingOnce<Json>(pub Json);

impl<S, N, Json> FormatEvent<S, N> for QuotingOnce<Json>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
    Json: FormatEvent<S, N>,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = String::new();
        self.0.format_event(context, Writer::new(&mut line), event)?;
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let shown = format!("{value:?}");
            if let Some(text) = unquoted(&shown) {
                // No string can hold this, since its quotes would be escaped there.
                let member = |value: String| format!("\"{field}\":{}", Value::from(value));
                line = line.replacen(&member(shown), &member(text), 1);
            }
        });
        writer.write_str(&line)
    }
}

/// The string, or the optional one, that `Debug` shows as `shown`.
fn unquoted(shown: &str) -> Option<String> {
    let literal = shown.strip_prefix("Some(").and_then(|it| it.strip_suffix(')')).unwrap_or(shown);
    let mut chars = literal.strip_prefix('"')?.strip_suffix('"')?.chars();
    let mut text = String::new();
    while let Some(next) = chars.next() {
        text.push(match next {
            '"' => return None,
            '\\' => match chars.next()? {
                '0' => '\0',
                't' => '\t',
                'n' => '\n',
                'r' => '\r',
                'u' => {
                    let digits: String = chars.by_ref().skip(1).take_while(|c| *c != '}').collect();
                    char::from_u32(u32::from_str_radix(&digits, 16).ok()?)?
                }
                itself => itself,
            },
            plain => plain,
        });
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_debug_made_of_a_string_is_unquoted() {
        for name in
            ["", "é", "\"a\"", "\\u{41}\\", "\0\t\r\n'\u{1b}[2J\u{202e}\u{301}", "Some(\"a\")"]
        {
            assert_eq!(unquoted(&format!("{name:?}")).as_deref(), Some(name));
            assert_eq!(unquoted(&format!("{:?}", Some(name))).as_deref(), Some(name));
        }
        for other in ["7", "None", "[\"a\"]", "\"a\" or \"b\"", "\""] {
            assert_eq!(unquoted(other), None, "{other}");
        }
    }
}
