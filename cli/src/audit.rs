//! `pgbft audit`: whether the replicas hold the same.

use std::process::ExitCode;

use anyhow::Result;
use pgbft_agent::audit::{Difference, Finding, Report, Sample};
use serde_json::{Value, json};

pub use crate::terminal::printable;
use crate::{
    host::{Host, Member},
    terminal::json_line,
};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    host: Host,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(options: Options) -> Result<ExitCode> {
    let (Member { cluster, key }, spool) = options.host.target()?.member()?;
    let report = pgbft_agent::audit::audit(&cluster, &key, &spool, true).await?;
    if options.json {
        say!("{}", json_line(&as_json(&report)));
    } else {
        print(&report);
    }
    Ok(if report.all_agree() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn print(report: &Report) {
    match report.position {
        Some(position) if report.all_agree() => {
            return say!("All {} replicas agree at position {position}.", report.replicas.len());
        }
        Some(position) => say!("At position {position}:\n"),
        None => say!("Too few replicas could be compared.\n"),
    }
    for (id, finding) in &report.replicas {
        match finding {
            Finding::Agrees => say!("Replica {id} agrees."),
            Finding::Unknown(reason) => {
                say!("Replica {id} was not compared: {}.", printable(reason))
            }
            Finding::Differs(differences) => {
                let mend = format!("Mend it with \"pgbft repair --replica {id}\".");
                if differences.iter().any(|one| one.departs_from_history) {
                    say!("Replica {id} departs from the signed history. {mend}");
                } else if report.replicas.len() == 2 {
                    say!("Replica {id} differs from the other.");
                } else {
                    say!("Replica {id} differs. {mend}");
                }
                differences.iter().for_each(print_difference);
            }
        }
    }
}

fn print_difference(Difference { database, kind, name, note, missing, extra, .. }: &Difference) {
    let name = name.as_ref().map(|name| format!(" {name}")).unwrap_or_default();
    let subject = match database {
        Some(database) => format!("{kind}{name} in database {}", quoted(database)),
        None => "roles and databases".into(),
    };
    let counts = format!("{} extra, {} missing", extra.count, missing.count);
    say!("  {}: {}", printable(&subject), note.unwrap_or(&counts));
    for (label, sample) in [("extra  ", extra), ("missing", missing)] {
        sample.examples.iter().for_each(|example| say!("    {label} {}", printable(example)));
    }
}

/// As in SQL, so that no name can seem to end early.
fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn as_json(report: &Report) -> Value {
    let sample = |sample: &Sample| json!({ "count": sample.count, "examples": sample.examples });
    let difference = |it: &Difference| {
        json!({
            "database": it.database, "kind": it.kind, "name": it.name, "note": it.note,
            "extra": sample(&it.extra), "missing": sample(&it.missing),
            "departs_from_history": it.departs_from_history,
        })
    };
    let replica = |(id, finding): (_, &Finding)| {
        let (result, reason, differences) = match finding {
            Finding::Agrees => ("agrees", None, &[][..]),
            Finding::Differs(differences) => ("differs", None, &differences[..]),
            Finding::Unknown(reason) => ("unknown", Some(reason), &[][..]),
        };
        let differences: Vec<_> = differences.iter().map(difference).collect();
        json!({ "id": id, "result": result, "reason": reason, "differences": differences })
    };
    let replicas: Vec<_> = report.replicas.iter().map(replica).collect();
    json!({ "position": report.position, "agree": report.all_agree(), "replicas": replicas })
}
