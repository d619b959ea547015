//! The `[settings]` of a cluster file: defaults for options that hosts may well have in common.
//!
//! Another organisation may have written the file, so no setting names a path or an address, or
//! says who may log in.

use std::{collections::BTreeMap, ffi::OsString, path::Path};

use anyhow::{Result, anyhow, bail, ensure};
use clap::{ArgMatches, parser::ValueSource};
use pgbft_protocol::Cluster;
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

struct Setting {
    name: String,
    value: Value,
    /// How a message about it begins.
    place: String,
}

/// `text` was read from `path`.
fn read(path: &Path, text: &str) -> Result<Vec<Setting>> {
    let File { settings } = toml::from_str(text)
        .map_err(|error| anyhow!("cluster file {path:?}: {}", error.to_string().trim_end()))?;
    let setting = |(name, value): (String, Spanned<Value>)| {
        let line = text[..value.span().start].matches('\n').count() + 1;
        let place = format!("cluster file {path:?}, line {line}");
        ensure!(
            NAMES.contains(&&*name),
            "{place}: {name:?} is no setting; those are {}",
            NAMES.join(", ")
        );
        Ok(Setting { name, value: value.into_inner(), place })
    };
    settings.into_iter().map(setting).collect()
}

impl Setting {
    /// The argument that sets it for `subcommand`, if that has such an option and needs one.
    fn argument(&self, command: &clap::Command, subcommand: &str) -> Result<Option<String>> {
        let Self { name, value, place } = self;
        let mut options =
            command.find_subcommand(subcommand).into_iter().flat_map(|it| it.get_arguments());
        let Some(option) = options.find(|option| option.get_id() == name) else { return Ok(None) };
        let flag = format!("--{}", name.replace('_', "-"));
        let argument = match (value, option.get_action().takes_values()) {
            (Value::Boolean(false), false) => return Ok(None),
            (Value::Boolean(true), false) => flag,
            (_, false) => bail!("{place}: {name} must be true or false"),
            (Value::String(text), true) => format!("{flag}={text}"),
            (other, true) => format!("{flag}={other}"),
        };
        let alone = clap::Command::new("pgbft").no_binary_name(true).arg(option.clone());
        if let Err(error) = alone.try_get_matches_from([&argument]) {
            let message = error.to_string();
            let problem = message.split("\n\n").next().unwrap_or_default();
            bail!("{place}: {}", problem.trim_start_matches("error: "));
        }
        Ok(Some(argument))
    }
}

/// Fails if a setting in `text`, which was read from `path`, would keep an agent or a proxy from starting.
pub fn check(path: &Path, text: &str, command: &clap::Command) -> Result<()> {
    for setting in read(path, text)? {
        setting.argument(command, "agent")?;
        setting.argument(command, "proxy")?;
    }
    Ok(())
}

/// Adds to `arguments` a flag for each setting that `given`, the options of `subcommand`, leaves open.
pub fn apply(
    path: &Path,
    command: &clap::Command,
    (subcommand, given): (&str, &ArgMatches),
    arguments: &mut Vec<OsString>,
) -> Result<()> {
    // Whoever reads the rest of the file explains these faults better.
    let text = files::read_text(path).ok().filter(|text| Cluster::parse(text).is_ok());
    let Some(text) = text else { return Ok(()) };
    let is_given = |name: &str| {
        given.ids().any(|id| id == name)
            && given.value_source(name).is_some_and(|source| source != ValueSource::DefaultValue)
    };
    for setting in read(path, &text)?.iter().filter(|setting| !is_given(&setting.name)) {
        arguments.extend(setting.argument(command, subcommand)?.map(OsString::from));
    }
    Ok(())
}
