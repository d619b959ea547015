//! The `[settings]` of a cluster file: defaults for options that hosts may well have in common.
//!
//! Another organisation may have written the file, so no setting names a path or an address, or
//! says who may log in.

use std::{collections::BTreeMap, ffi::OsString, path::Path};

use anyhow::{Result, anyhow, bail};
use clap::{ArgMatches, parser::ValueSource};
use serde::Deserialize;
use toml::{Spanned, Value};

use crate::files;

const NAMES: [&str; 10] = [
    "log_format",
    "audit_interval",
    "auto_repair",
    "log_kept",
    "proof_memory",
    "max_connections",
    "max_writers",
    "stall_seconds",
    "client_stall_seconds",
    "drain_seconds",
];

pub const TEMPLATE: &str = "
# Defaults for the options of \"pgbft agent\" and \"pgbft proxy\". Flags and environment variables
# override them. They need no consent, and take effect at the next start.
[settings]
# log_format = \"json\"
# audit_interval = 3600
# auto_repair = true
# log_kept = 128
# max_connections = 1000
# drain_seconds = 30
";

#[derive(Deserialize)]
struct File {
    #[serde(default)]
    settings: BTreeMap<String, Spanned<Value>>,
}

/// What the file sets, as the table that would set it again.
pub fn table(path: &Path) -> Result<String> {
    let File { settings } = toml::from_str(&files::read_text(path)?)?;
    if settings.is_empty() {
        return Ok(TEMPLATE.into());
    }
    Ok(format!("\n[settings]\n{}", toml::to_string(&settings)?))
}

/// Adds to `arguments` a flag for each setting that `given`, the options of `subcommand`, leaves open.
pub fn apply(
    path: &Path,
    command: &clap::Command,
    (subcommand, given): (&str, &ArgMatches),
    arguments: &mut Vec<OsString>,
) -> Result<()> {
    // Whoever reads the rest of the file explains these faults better.
    let Ok(text) = files::read_text(path) else { return Ok(()) };
    let Ok(File { settings }) = toml::from_str(&text) else { return Ok(()) };
    for (name, value) in settings {
        let line = text[..value.span().start].matches('\n').count() + 1;
        let fault = |problem: &str| anyhow!("cluster file {path:?}, line {line}: {problem}");
        if !NAMES.contains(&&*name) {
            bail!(fault(&format!("{name:?} is no setting; those are {}", NAMES.join(", "))));
        }
        let mut options =
            command.find_subcommand(subcommand).into_iter().flat_map(|it| it.get_arguments());
        let Some(option) = options.find(|option| *option.get_id() == *name) else { continue };
        if given.value_source(&name).is_some_and(|source| source != ValueSource::DefaultValue) {
            continue;
        }
        let flag = format!("--{}", name.replace('_', "-"));
        let argument = match (value.into_inner(), option.get_action().takes_values()) {
            (Value::Boolean(false), false) => continue,
            (Value::Boolean(true), false) => flag,
            (_, false) => bail!(fault(&format!("{name} must be true or false"))),
            (Value::String(text), true) => format!("{flag}={text}"),
            (other, true) => format!("{flag}={other}"),
        };
        arguments.push(argument.into());
        if let Err(error) = command.clone().try_get_matches_from(&*arguments) {
            let message = error.to_string();
            let problem = message.split("\n\n").next().unwrap_or_default();
            bail!(fault(problem.trim_start_matches("error: ")));
        }
    }
    Ok(())
}
