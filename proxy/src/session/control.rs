//! Transaction control, which the proxy carries out itself: replicas refuse it from clients.

use std::sync::Arc;

use pgbft_frames::Report;
use pgbft_protocol::Isolation;
use pgbft_sql::Modes;

use super::{Session, Stop, query::Query, transaction::Savepoint};
use crate::{cluster::Answer, errors};

const SAVEPOINTS_BYTES_MAX: usize = 32 << 20;
const CHANNEL_BYTES: usize = 128;

impl Session {
    pub(super) fn begin(&mut self, modes: Modes, start: bool) -> Result<Answer, Stop> {
        let answer = Answer::tag(if start { "START TRANSACTION" } else { "BEGIN" });
        let nested = std::mem::replace(&mut self.transaction().explicit, true);
        self.set_modes(modes)?;
        let warning = || errors::warning("25001", "there is already a transaction in progress");
        Ok(if nested { answer.with_notice(&warning()) } else { answer })
    }

    pub(super) fn set_modes(&mut self, wanted: Modes) -> Result<(), Report> {
        let transaction = self.transaction();
        let (used, nested, modes) =
            (transaction.used, !transaction.savepoints.is_empty(), &mut transaction.modes);
        let too_late = |what: &str| match (used, nested) {
            (true, _) => {
                Err(Report::error("25001", format!("{what} must be called before any query")))
            }
            (_, true) => Err(Report::error(
                "25001",
                format!("{what} must not be called in a subtransaction"),
            )),
            _ => Ok(()),
        };
        let isolation = wanted.isolation.map(|isolation| match isolation {
            pgbft_sql::Isolation::ReadCommitted => Isolation::ReadCommitted,
            pgbft_sql::Isolation::RepeatableRead => Isolation::RepeatableRead,
            pgbft_sql::Isolation::Serializable => Isolation::Serializable,
        });
        if let Some(isolation) = isolation.filter(|isolation| *isolation != modes.isolation) {
            too_late("SET TRANSACTION ISOLATION LEVEL")?;
            modes.isolation = isolation;
        }
        if isolation.is_some() {
            modes.uncommitted = wanted.uncommitted;
        }
        if let Some(deferrable) = wanted.deferrable {
            too_late("SET TRANSACTION [NOT] DEFERRABLE")?;
            modes.deferrable = deferrable;
        }
        match wanted.read_only {
            Some(false) if modes.read_only && nested => Err(Report::error(
                "25001",
                "cannot set transaction read-write mode inside a read-only transaction",
            )),
            Some(false) if modes.read_only && used => Err(Report::error(
                "25001",
                "transaction read-write mode must be set before any query",
            )),
            Some(true) if transaction.writer.is_some() => Err(errors::unsupported(
                "making a transaction read-only after it has written",
                "Set READ ONLY before the first write.",
            )),
            read_only => {
                modes.read_only = read_only.unwrap_or(modes.read_only);
                Ok(())
            }
        }
    }

    /// COMMIT if `commit`, or else ROLLBACK.
    pub(super) async fn end(&mut self, commit: bool, chain: bool) -> Result<Answer, Stop> {
        let transaction = self.transaction();
        let (explicit, modes, commit) =
            (transaction.explicit, transaction.modes, commit && !transaction.failed);
        let tag = if commit { "COMMIT" } else { "ROLLBACK" };
        if chain && !explicit {
            return Err(errors::needs_block(&format!("{tag} AND CHAIN")).into());
        }
        match (commit, explicit) {
            (true, _) => drop(self.commit().await?),
            (false, true) => self.roll_back().await?,
            (false, false) => self.abort().await?,
        }
        if chain {
            // The journal is of the transaction that has ended, which must not run again.
            self.journal = None;
            self.output.keep();
            let transaction = self.transaction();
            (transaction.explicit, transaction.modes) = (true, modes);
        }
        let warning = || errors::warning("25P01", "there is no transaction in progress");
        Ok(if explicit { Answer::tag(tag) } else { Answer::tag(tag).with_notice(&warning()) })
    }

    pub(super) async fn savepoint(&mut self, query: &Query, name: &[u8]) -> Result<Answer, Stop> {
        if !self.in_block() {
            return Err(errors::needs_block("SAVEPOINT").into());
        }
        let settings = self.state.settings.clone();
        let transaction = self.transaction();
        let last = transaction.savepoints.last();
        let same_channels =
            last.is_some_and(|last| Arc::ptr_eq(&last.channels, &transaction.channels));
        let channels = if same_channels { 0 } else { transaction.channels.len() };
        let shared = last.is_some_and(|last| last.settings.is_shared_with(&settings));
        let own = size_of::<Savepoint>() + name.len() + if shared { 0 } else { settings.bytes() };
        let own = own + channels * CHANNEL_BYTES;
        let bytes = last.map_or(0, |last| last.bytes) + own;
        if bytes > SAVEPOINTS_BYTES_MAX {
            return Err(errors::too_many("savepoints").into());
        }
        let answer = self.mirror_command(query.sql.clone(), "SAVEPOINT").await?;
        let transaction = self.transaction();
        let (read_only, channels) = (transaction.modes.read_only, transaction.channels.clone());
        transaction.savepoints.push(Savepoint {
            name: name.into(),
            settings,
            read_only,
            channels,
            bytes,
        });
        Ok(answer)
    }

    fn find_savepoint(&mut self, command: &str, name: &[u8]) -> Result<usize, Report> {
        if !self.in_block() {
            return Err(errors::needs_block(command));
        }
        let found =
            self.transaction().savepoints.iter().rposition(|savepoint| savepoint.name == name);
        found.ok_or_else(|| errors::no_savepoint(name))
    }

    pub(super) async fn release(&mut self, query: &Query, name: &[u8]) -> Result<Answer, Stop> {
        let index = self.find_savepoint("RELEASE SAVEPOINT", name)?;
        let answer = self.mirror_command(query.sql.clone(), "RELEASE").await?;
        let transaction = self.transaction();
        transaction.modes.read_only = transaction.savepoints[index].read_only;
        transaction.savepoints.truncate(index);
        self.state.portals.retain(|portal| {
            portal.depth = portal.depth.min(index);
            true
        });
        Ok(answer)
    }

    pub(super) async fn rollback_to(&mut self, query: &Query, name: &[u8]) -> Result<Answer, Stop> {
        let index = self.find_savepoint("ROLLBACK TO SAVEPOINT", name)?;
        let answer = self.mirror_command(query.sql.clone(), "ROLLBACK").await?;
        let transaction = self.transaction();
        transaction.savepoints.truncate(index + 1);
        let Savepoint { settings, read_only, channels, .. } = &transaction.savepoints[index];
        transaction.channels = channels.clone();
        (transaction.failed, transaction.modes.read_only) = (false, *read_only);
        // A statement clock that was set after the savepoint is undone with it.
        transaction.must_tick |= transaction.tick != transaction.clock;
        self.state.settings = settings.clone();
        self.state.portals.retain(|portal| portal.depth <= index);
        Ok(answer)
    }
}
