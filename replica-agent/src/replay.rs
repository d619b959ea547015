//! Runs a signed record's steps again, and compares the replies with the ones that the client saw.

use std::{collections::HashMap, io};

use pgbft_frames::{Report, Spool, reply::expect_code};
use pgbft_protocol::{Blob, Digest, Draws, Expect, Record, Step};

use crate::backend::{Broken, Discard, Transaction};

/// Where a replay finds what is not in the record.
pub struct Inputs<'a> {
    pub blob: &'a (dyn Fn(&Blob) -> io::Result<Spool> + Sync),
    pub draws: &'a [Draws],
    pub check_snapshot: bool,
    /// It has committed elsewhere, so it must finish however slow this replica is.
    pub decided: bool,
}

pub struct Replayed {
    pub replies_match: bool,
    /// Of each step that ran.
    pub replies: Vec<Digest>,
    /// An error that the client did not see. It ended the replay.
    pub surprise: Option<Report>,
    /// `None` unless it reached its seal.
    pub write_set: Option<Spool>,
    /// What it drew for itself, if it speculated.
    pub draws: Vec<Draws>,
}

pub async fn replay(
    transaction: &mut Transaction,
    record: &Record,
    inputs: Inputs<'_>,
) -> Result<Replayed, Broken> {
    let draws: HashMap<u32, &[u8]> = inputs.draws.iter().map(|d| (d.step, &d.lines[..])).collect();
    let steps: Vec<_> =
        (0_u32..).zip(&record.steps).filter(|(_, (_, e))| *e != Expect::Skip).collect();
    let (replies, surprise, write_set) = Default::default();
    let mut replayed =
        Replayed { replies_match: true, replies, surprise, write_set, draws: Vec::new() };
    // The server skips the rest of a pipeline after an error, so each expected error ends one.
    for pipeline in steps.split_inclusive(|(_, (_, expect))| matches!(expect, Expect::Error(_))) {
        for (place, (index, (step, _))) in pipeline.iter().enumerate() {
            let copy = step.copy().map(inputs.blob).transpose()?;
            // The first step of a later pipeline finds the transaction failed.
            if inputs.decided && (place > 0 || replayed.replies.is_empty()) {
                transaction.queue_no_timeouts();
            }
            if *step == Step::Seal && inputs.check_snapshot {
                transaction.queue_snapshot_check();
            }
            transaction.queue_step(step, copy, draws.get(index).copied().unwrap_or_default())?;
            transaction.end_step(place + 1 == pipeline.len());
        }
        for (index, (step, expect)) in pipeline {
            let result = transaction.read_step(step, &mut Discard).await?;
            let seen = match expect {
                Expect::Success(_) if result.catalog_only && result.error.is_none() => *expect,
                // What commits must never rest on an error that a later replay may not get.
                Expect::Error(_)
                    if !record.commits()
                        && result.error.as_ref().map(expect_code) == Some(*expect) =>
                {
                    *expect
                }
                _ => result.expect(),
            };
            replayed.replies_match &= seen == *expect;
            replayed.replies.push(if let Expect::Success(digest) = seen {
                digest
            } else {
                result.digest
            });
            replayed.write_set = result.write_set;
            if !result.draws.is_empty() {
                replayed.draws.push(Draws { step: *index, lines: result.draws });
            }
            if result.error.is_some()
                && !matches!((seen, expect), (Expect::Error(_), Expect::Error(_)))
            {
                replayed.surprise = result.error;
                return match transaction.backend.finish().await {
                    Ok(()) | Err(Broken::Refused(_)) => Ok(replayed),
                    Err(broken) => Err(broken),
                };
            }
        }
    }
    Ok(replayed)
}

/// Runs a record, leaving out each statement that fails, as for lack of its session's temporary
/// objects. Routines' DDL is taken from `trail`, a certified write set, if that is given. Returns the
/// write set.
pub async fn replay_what_works(
    transaction: &mut Transaction,
    record: &Record,
    inputs: Inputs<'_>,
    trail: Option<Spool>,
) -> Result<Option<Spool>, Broken> {
    let follows = trail.is_some();
    if let Some(trail) = trail {
        transaction.take_trail(trail).await?;
    }
    let guard = format!("guard_{:016x}", rand::random::<u64>());
    let mut write_set = None;
    for (index, (step, expect)) in (0_u32..).zip(&record.steps) {
        if !matches!(expect, Expect::Success(_)) {
            continue;
        }
        // A savepoint of the client's must not be inside one that is released.
        let guarded = matches!(step, Step::Run(statement) if !matches!(
            pgbft_sql::first_word(&statement.sql).as_deref(),
            Some("savepoint" | "release" | "rollback")
        ));
        transaction.queue_no_timeouts();
        if guarded {
            transaction.backend.queue_own(format!("SAVEPOINT {guard}").as_bytes(), None);
        }
        let copy = step.copy().map(inputs.blob).transpose()?;
        let draws = inputs.draws.iter().find(|draws| draws.step == index);
        transaction.queue_step(step, copy, draws.map_or(&[], |draws| &draws.lines))?;
        transaction.end_step(true);
        let result = transaction.read_step(step, &mut Discard).await?;
        let end = match result.error {
            Some(error) if error.is_transient() || !guarded => return Err(Broken::Refused(error)),
            Some(_) => format!("ROLLBACK TO {guard}; RELEASE {guard}"),
            None => format!("RELEASE {guard}"),
        };
        if guarded {
            transaction.backend.query(&end).await?;
        }
        if let Step::Run(statement) = step
            && follows
            && statement.arguments.is_some()
        {
            transaction.follow_trail(statement).await?;
        }
        write_set = result.write_set;
    }
    Ok(write_set)
}
