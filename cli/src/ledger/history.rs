//! `pgbft history`: who changed a row, when, and from what.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use pgbft_agent::ledger::{Entry, Historian, RowChange, RowFilter, written_rows};
use pgbft_protocol::{Keyring, Layout, Position};
use serde_json::json;

use super::{keys::Keys, proxy_name, time};
use crate::terminal::{json_line, printable};

const END_WAITS_MAX: u32 = 20;
const END_PAUSE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    /// As in SQL; in the schema public unless it names another
    table: String,
    /// The row's primary key, or COLUMN=VALUE. In an archive, columns go by number from 1, and bare
    /// values are those of the first columns
    #[arg(value_name = "VALUE", required = true, allow_negative_numbers = true)]
    values: Vec<String>,
    #[arg(long, short, default_value = "postgres")]
    database: String,
    /// Read this archive, and not the cluster
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,
    /// Print a line of JSON for each change
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    keys: Keys,
}

pub async fn run(options: Options) -> Result<()> {
    let (mut checker, table) = (options.keys.checker()?, qualified(&options.table));
    let mut shown = 0;
    let mut show = |keyring: &Keyring, filters: &[RowFilter], entry: &Entry| {
        print(&options, keyring, filters, entry).map(|count| shown += count)
    };
    let first = if let Some(directory) = &options.archive {
        let filters = filters(&options, &Layout { table, ..Layout::default() })?;
        let read = checker.read_archive(directory, |keyring, entry| show(keyring, &filters, entry));
        read.await?.after.position.plus(1)
    } else {
        let (observer, spool) = super::connect(options.keys.host.clone()).await?;
        let historian = Historian::new(observer.links(), &spool);
        let goal = historian.end().await?;
        let layout = historian.layout(&options.database, &table).await?.with_context(|| {
            format!(
                "there is no table {table:?} in {:?}; for one that is gone, use --archive",
                options.database
            )
        })?;
        let filters = filters(&options, &layout)?;
        walk(&historian, goal, |entry| show(&checker.keyring, &filters, entry)).await?
    };
    if shown == 0 {
        complain!("no change to such a row was found");
    }
    if first > Position(1) {
        complain!("this history begins at position {first}; earlier changes are not shown");
    }
    Ok(())
}

/// Visits all that is kept up to `goal`, and returns where that begins. If a part is missing, it
/// visits the rest and fails.
async fn walk(
    historian: &Historian<'_>,
    goal: Position,
    mut visit: impl FnMut(&Entry) -> Result<()>,
) -> Result<Position> {
    let (mut first, mut next, mut waits) = (None, Position(1), 0);
    let mut missing = Vec::new();
    while next <= goal {
        let (seal, links) = historian.page(next).await?;
        let start = next.max(seal.value.first);
        if first.is_some() && start > next {
            missing.push(format!("{next} to {}", start.0 - 1));
        }
        first.get_or_insert(start);
        next = start.plus(links.len() as u64);
        // The goal is one replica's word, which may be ahead of the others or false.
        if links.is_empty() && next <= goal {
            if waits == END_WAITS_MAX {
                complain!(
                    "one replica alone tells of positions {next} to {goal}; they are not shown"
                );
                break;
            }
            waits += 1;
            tokio::time::sleep(END_PAUSE).await;
        }
        for link in links {
            visit(&historian.entry(link).await?)?;
        }
    }
    ensure!(
        missing.is_empty(),
        "too few replicas have positions {}, whose changes are not shown; they were trimmed \
         meanwhile, or a replica that has them is down",
        missing.join(", ")
    );
    Ok(first.unwrap_or(next))
}

/// With its schema, and in lower case outside quotes.
fn qualified(table: &str) -> String {
    let parts: Vec<_> = table.split('"').collect();
    let fold = |(at, part): (usize, &&str)| {
        if at % 2 == 0 { part.to_ascii_lowercase() } else { (*part).into() }
    };
    let name = Vec::from_iter(parts.iter().enumerate().map(fold)).join("\"");
    if parts.iter().step_by(2).any(|part| part.contains('.')) {
        name
    } else {
        format!("public.{name}")
    }
}

/// For the table, and then each of its partitions.
fn filters(options: &Options, layout: &Layout) -> Result<Vec<RowFilter>> {
    let Layout { table, columns, key, shifted, partitions } = layout;
    let mut values = Vec::new();
    for (given, at) in options.values.iter().zip(0_u16..) {
        let (place, value) = match given.split_once('=') {
            Some((name, value)) => {
                let named =
                    columns.iter().position(|it| *it == name || *it == name.to_ascii_lowercase());
                let place =
                    named.map(|it| it as u16).or_else(|| name.parse::<u16>().ok()?.checked_sub(1));
                (
                    place.with_context(|| {
                        format!("no column is known as {name:?}; give its number")
                    })?,
                    value,
                )
            }
            None if columns.is_empty() => (at, given.as_str()),
            None => {
                let place = key.get(usize::from(at));
                (
                    *place
                        .with_context(|| format!("{given:?} is of no key; write COLUMN=VALUE"))?,
                    &**given,
                )
            }
        };
        values.push((place, value.to_owned()));
    }
    let has_moved = |(place, _): &&(u16, String)| shifted.is_some_and(|first| first <= *place);
    if let Some(name) = values.iter().find(has_moved).and_then(|it| columns.get(usize::from(it.0)))
    {
        complain!(
            "a column before {name:?} has been dropped, so older changes have other values in its \
             place; to find those, give the number that it had then, as NUMBER=VALUE"
        );
    }
    let in_partition = |(table, theirs): &(String, Vec<String>)| {
        let moved = |(place, value): &(u16, String)| {
            let found = theirs.iter().position(|it| Some(it) == columns.get(usize::from(*place)));
            (found.map_or(*place, |it| it as u16), value.clone())
        };
        RowFilter { table: table.clone(), values: values.iter().map(moved).collect() }
    };
    let own = RowFilter { table: table.clone(), values: values.clone() };
    Ok([own].into_iter().chain(partitions.iter().map(in_partition)).collect())
}

/// Returns how many changes of rows it printed.
fn print(
    options: &Options,
    keyring: &Keyring,
    filters: &[RowFilter],
    entry: &Entry,
) -> Result<usize> {
    let (position, mut count) = (entry.link.position(), 0);
    for (transaction, write_set) in
        entry.commits().filter(|(it, _)| it.database() == options.database)
    {
        let record = &transaction.record.value;
        let (began, role) = (time(record.context.clock), &record.context.login.role);
        let (written, mut changes) = (written_rows(write_set.clone())?, Vec::new());
        for filter in filters.iter().filter(|it| written.keys().any(|name| it.is_of(name))) {
            changes.extend(filter.changes(write_set.clone())?.into_iter().map(|it| (filter, it)));
        }
        // A row that moves between partitions leaves one before it enters the other.
        changes.sort_by_key(|(_, change)| match change {
            RowChange::Reset => 0,
            RowChange::Row(before, _) => 1 + u8::from(before.is_none()),
        });
        for (RowFilter { table, .. }, change) in changes {
            let (kind, before, after) = match change {
                RowChange::Reset => ("reset", None, None),
                RowChange::Row(None, after) => ("insert", None, after),
                RowChange::Row(before, None) => ("delete", before, None),
                RowChange::Row(before, after) => ("update", before, after),
            };
            let images =
                Vec::from_iter(before.iter().chain(&after).map(String::as_str)).join(" -> ");
            count += usize::from(!images.is_empty());
            if options.json {
                let proxy = proxy_name(keyring, record.ticket.proxy);
                say!(
                    "{}",
                    json_line(&json!({
                        "position": position, "time": began, "role": role, "proxy": proxy,
                        "change": kind, "before": before, "after": after, "table": table,
                    }))
                );
            } else {
                let what = match filters {
                    _ if !images.is_empty() => images,
                    [_] => "the table is new, emptied or rewritten".into(),
                    _ => format!("{table} is new, emptied or rewritten"),
                };
                say!("{position:>8}  {began}  {}  {kind}  {}", printable(role), printable(&what));
            }
        }
    }
    Ok(count)
}
