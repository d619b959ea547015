//! SARIF 2.1.0, in pieces, so that results need not be held until the end.

use serde_json::{Value, json};

use crate::lint::{Finding, rules};

/// Everything before the first result.
pub fn opening() -> String {
    let rules = rules().map(|rule| {
        json!({
            "id": rule.name,
            "shortDescription": { "text": rule.summary },
            "fullDescription": { "text": rule.reason },
            "help": { "text": rule.help, "markdown": rule.explanation() },
            "defaultConfiguration": { "level": rule.severity.name() },
        })
    });
    let (version, rules) = (env!("CARGO_PKG_VERSION"), Value::from_iter(rules));
    let tool = json!({ "driver": { "name": "pgbft lint", "version": version, "rules": rules } });
    let head = r#""$schema":"https://json.schemastore.org/sarif-2.1.0.json","version":"2.1.0""#;
    format!(r#"{{{head},"runs":[{{"tool":{tool},"columnKind":"unicodeCodePoints","results":["#)
}

pub fn result(file: &str, finding: &Finding) -> Value {
    let Finding { rule, message, help, start, end, .. } = finding;
    json!({
        "ruleId": rule.name,
        "level": rule.severity.name(),
        "message": { "text": format!("{message}. {help}") },
        "locations": [{
            "physicalLocation": {
                "artifactLocation": { "uri": uri(file) },
                "region": {
                    "startLine": start.line,
                    "startColumn": start.column,
                    "endLine": end.line,
                    "endColumn": end.column,
                },
            },
        }],
    })
}

pub fn closing(complete: bool) -> String {
    format!(r#"],"invocations":[{{"executionSuccessful":{complete}}}]}}]}}"#)
}

fn uri(path: &str) -> String {
    let escape = |byte: u8| match byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    let scheme = if path.starts_with('/') { "file://" } else { "" };
    scheme.to_owned() + &String::from_iter(path.bytes().map(escape))
}
