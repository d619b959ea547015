//! `pgbft verify`: checks what replicas have signed, with no cluster and no private key.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use pgbft_agent::ledger::{archive, inline_resets, inline_rows};
use pgbft_protocol::{
    Blob, Cluster, Dispute, Expect, FORMAT_VERSION, Head, Keyring, LogEntry, Receipt, Step,
    Transaction,
    printed::{self, DISPUTE_LABEL, RECEIPT_LABEL},
};
use serde_json::{Value, json};

use super::{
    fault,
    keys::{Checker, Keys},
    proxy_name, time,
};
use crate::{
    files,
    terminal::{json_line, printable},
};

const FILE_MIB_MAX: u64 = 160;

#[derive(clap::Args)]
pub struct Options {
    /// Receipts, evidence, and at most one archive, which must then agree with the receipts;
    /// "-" is standard input
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    keys: Keys,
    /// Print a line of JSON for each
    #[arg(long)]
    json: bool,
}

pub async fn run(options: &Options) -> Result<()> {
    let checker = &mut options.keys.checker()?;
    let (archives, others): (Vec<_>, Vec<_>) = options.paths.iter().partition(|it| it.is_dir());
    ensure!(archives.len() < 2, "name one archive at a time");
    let show = |(text, json): (String, Value)| match options.json {
        true => say!("{}", json_line(&json)),
        false => text.lines().for_each(|line| say!("{line}")),
    };
    let mut heads = Vec::new();
    for path in others {
        let bytes = files::read_within(path, FILE_MIB_MAX)?;
        // An agent keeps a log entry as it is. No text starts with its version.
        let checked = match bytes.first() {
            Some(&FORMAT_VERSION) => checker.check(|it| check_entry(it, &bytes)).await.map(show),
            _ => check_file(checker, &files::decode_text(path, bytes)?, &mut heads, show).await,
        };
        checked.with_context(|| format!("{path:?} is refused"))?;
    }
    let Some(directory) = archives.first() else { return Ok(()) };
    let mut transactions = 0;
    let extent = checker.read_archive(directory, |_, entry| {
        let head = entry.link.certificate.head();
        transactions += entry.commits().count();
        let contradicts = |other: &Head| other.position == head.position && *other != head;
        ensure!(!heads.iter().any(contradicts), "entry {} contradicts a receipt", head.position);
        Ok(())
    });
    let archive::Extent { after, head } = extent.await.context("the archive is refused")?;
    let (first, last, digest) = (after.position.plus(1), head.position, head.digest.to_hex());
    if let Some(lacked) = heads.iter().find(|it| !(first..=last).contains(&it.position)) {
        bail!(
            "the archive has {first} to {last}, and lacks entry {}, which a receipt names",
            lacked.position
        );
    }
    show((
        format!(
            "The archive is whole from position {first} to {last}: {transactions} transactions.\nIt ends in {digest}."
        ),
        json!({ "kind": "archive", "first": first, "last": last, "transactions": transactions, "head": digest }),
    ));
    Ok(())
}

fn damaged() -> anyhow::Error {
    anyhow!("it is damaged or cut short")
}

fn check_entry(keyring: &Keyring, bytes: &[u8]) -> Result<(String, Value)> {
    let entry = LogEntry::decode(bytes).map_err(|_| damaged())?;
    let (fault, cluster) = keyring.check(|it| entry.fault(it))?;
    let described = fault::describe(keyring, fault);
    let (text, json) = with_revision(keyring, cluster, described);
    Ok((format!("The evidence is valid: {text}"), json))
}

/// Says so if it is valid only under keys that are no longer in force, since a replica's id may be
/// another host's now.
fn with_revision(
    keyring: &Keyring,
    cluster: &Cluster,
    (mut text, mut json): (String, Value),
) -> (String, Value) {
    let revision = cluster.revision;
    if keyring.clusters().any(|later| later.id == cluster.id && later.revision > revision) {
        text = format!(
            "{}\nIt is signed under revision {revision} of the cluster file, with a key that has \
             since been replaced.",
            text.trim_end()
        );
    }
    json["revision"] = revision.into();
    (text, json)
}

/// Shows each receipt and dispute in `text`, up to the first that is not valid.
async fn check_file(
    checker: &mut Checker,
    text: &str,
    heads: &mut Vec<Head>,
    show: impl Fn((String, Value)),
) -> Result<()> {
    let labels = [RECEIPT_LABEL, DISPUTE_LABEL].into_iter();
    let mut starts: Vec<_> = labels.flat_map(|it| text.match_indices(it)).map(|it| it.0).collect();
    starts.sort_unstable();
    ensure!(
        !starts.is_empty(),
        "it is no receipt or evidence that this pgbft reads; for an archive, name its directory"
    );
    let ends = starts.iter().copied().skip(1).chain([text.len()]);
    for ((start, end), number) in starts.iter().zip(ends).zip(1_usize..) {
        // psql may have put a table around it.
        let item = text[*start..end].split(['(', '"']).next().unwrap_or_default();
        let check = |keyring: &Keyring| match item.starts_with(RECEIPT_LABEL) {
            true => check_receipt(keyring, item, heads),
            false => check_dispute(keyring, item),
        };
        let checked = checker.check(check).await;
        show(match starts.len() {
            1 => checked?,
            count => checked.with_context(|| format!("number {number} of {count}"))?,
        });
    }
    Ok(())
}

fn check_receipt(keyring: &Keyring, text: &str, heads: &mut Vec<Head>) -> Result<(String, Value)> {
    let receipt: Receipt = printed::parse(RECEIPT_LABEL, text.as_bytes()).ok_or_else(damaged)?;
    let cluster = keyring.vouching(&receipt.commitment, receipt.commitment.value.head.position)?;
    let commitment = receipt.check(cluster)?;
    heads.push(commitment.head);
    let (position, digest) = (commitment.head.position, commitment.transaction.to_hex());
    let signers = Vec::from_iter(receipt.commitment.signatures.keys().map(|id| id.0));
    let mut text = format!(
        "The receipt is valid: replicas {signers:?} signed a commit at position {position}.\n"
    );
    let mut json = json!({ "kind": "receipt", "position": position, "replicas": signers, "transaction": digest });
    match &receipt.transaction {
        Some(transaction) => describe(keyring, transaction, &mut text, &mut json)?,
        None => text += &format!("It names the transaction only by its digest, {digest}."),
    }
    Ok(with_revision(keyring, cluster, (text, json)))
}

fn check_dispute(keyring: &Keyring, text: &str) -> Result<(String, Value)> {
    let dispute: Dispute = printed::parse(DISPUTE_LABEL, text.as_bytes()).ok_or_else(damaged)?;
    let (position, cluster) = keyring.check(|cluster| dispute.check(cluster))?;
    let sql = String::from_utf8_lossy(&dispute.statement.sql);
    let described = (
        format!(
            "The evidence is valid: at position {position}, the replicas signed different answers to\n  {}",
            printable(&sql)
        ),
        json!({ "kind": "dispute", "position": position, "statement": sql }),
    );
    Ok(with_revision(keyring, cluster, described))
}

fn describe(
    keyring: &Keyring,
    transaction: &Transaction,
    text: &mut String,
    json: &mut Value,
) -> Result<()> {
    let record = &transaction.record.value;
    let (login, began) = (&record.context.login, time(record.context.clock));
    let proxy = proxy_name(keyring, record.ticket.proxy);
    let mut line =
        |label: &str, value: &str| *text += &format!("  {label:<9} {}\n", printable(value));
    for (name, value) in
        [("time", &began), ("role", &login.role), ("database", &login.database), ("proxy", &proxy)]
    {
        line(name, value);
        json[name] = value.as_str().into();
    }
    let (mut statements, mut rows) = (Vec::new(), Vec::new());
    for step in &record.steps {
        if let (Step::Run(statement) | Step::Ordered(statement), Expect::Success(_)) = step {
            statements.push(String::from_utf8_lossy(&statement.sql));
            statements.last().inspect(|sql| line("ran", sql.trim()));
        }
    }
    let reset = inline_resets(transaction)?;
    reset.iter().for_each(|table| line("reset", table));
    let has_rows = matches!(transaction.write_set.lines, Blob::Inline(_));
    if !has_rows {
        line("rows", "are too many for a receipt, which names them by their digest");
    }
    (json["reset"], json["has_rows"]) = (reset.into(), has_rows.into());
    for (table, count, image) in inline_rows(transaction)? {
        let copies = if count.abs() > 1 { format!(" x{}", count.abs()) } else { String::new() };
        line(if count < 0 { "removed" } else { "wrote" }, &format!("{table} {image}{copies}"));
        rows.push(json!({ "table": table, "count": count, "row": image }));
    }
    (json["statements"], json["rows"]) = (statements.into(), rows.into());
    Ok(())
}
