//! Takes the SQL layer's own functions out of the context of errors and notices.

use pgbft_frames::Report;

/// The beginnings of the layer's frames. Some of its functions have the names of built-in ones.
const OWN_FRAMES: [&str; 12] = [
    "PL/pgSQL function pg_bft.",
    "PL/pgSQL function pg_advisory_",
    "PL/pgSQL function pg_try_advisory_",
    "PL/pgSQL function pg_notify(",
    "PL/pgSQL function set_config(",
    "PL/pgSQL function lo_creat",
    "PL/pgSQL function lo_from_bytea(",
    "SQL function \"nextval\"",
    "SQL function \"setval\"",
    "SQL function \"currval\"",
    "SQL function \"lastval\"",
    "SQL function \"guard_",
];

/// The last two are from version 18 on.
const QUOTING: [&str; 4] =
    ["SQL statement \"", "SQL expression \"", "PL/pgSQL expression \"", "PL/pgSQL assignment \""];

pub fn without_internals(report: Report) -> Report {
    let Some(context) = report.get(b'W') else { return report };
    let mut kept: Vec<&[u8]> = Vec::new();
    for line in context.split(|byte| *byte == b'\n') {
        if !OWN_FRAMES.iter().any(|own| line.starts_with(own.as_bytes())) {
            kept.push(line);
        } else if line.starts_with(b"PL/pgSQL")
            && kept.last().is_some_and(|last| last.ends_with(b"\""))
        {
            // What it was running is quoted just before it, over any number of lines.
            let quoted =
                |line: &&[u8]| QUOTING.iter().any(|start| line.starts_with(start.as_bytes()));
            kept.truncate(kept.iter().rposition(quoted).unwrap_or(kept.len()));
        }
    }
    match kept.join(&b'\n') {
        context if context.is_empty() => report.without(b'W'),
        context => report.with(b'W', context),
    }
}
