//! Where a restart takes up the log: the history at one height, all of which the server has synced.

use std::{io, path::Path};

use anyhow::bail;
use borsh::{BorshDeserialize, BorshSerialize};
use pgbft_protocol::{ClusterId, History, Position};

use super::{Damaged, Milestone, Retention, read_sealed, write_sealed};

const FORMAT: u8 = 4;
const FILE_NAME: &str = "checkpoint";

/// Names one committed transaction. Each commits together with its mark, in this order.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize,
)]
pub struct Mark {
    pub position: Position,
    pub index: u32,
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Checkpoint {
    pub cluster: ClusterId,
    /// Lets the agent, and no client, call the functions in `pg_bft`.
    pub key: [u8; 32],
    pub height: u64,
    pub history: History,
    /// The last transaction that the server had committed.
    pub mark: Mark,
    pub retention: Retention,
}

impl Checkpoint {
    fn first(cluster: ClusterId) -> Self {
        let (history, mark, retention) = Default::default();
        Self { cluster, key: rand::random(), height: 0, history, mark, retention }
    }

    pub fn exists(directory: &Path) -> bool {
        directory.join(FILE_NAME).exists()
    }

    /// Reads the checkpoint in `directory`, or writes the first.
    pub fn open(directory: &Path, cluster: ClusterId) -> anyhow::Result<Self> {
        if let Some(checkpoint) = Self::read(directory, cluster)? {
            return Ok(checkpoint);
        }
        let first = Self::first(cluster);
        first.write(directory)?;
        Ok(first)
    }

    /// The checkpoint in `directory`, unless there is none or it is damaged.
    pub fn peek(directory: &Path, cluster: ClusterId) -> anyhow::Result<Option<Self>> {
        match Self::read(directory, cluster) {
            Err(error) if error.is::<Damaged>() => Ok(None),
            read => read,
        }
    }

    fn read(directory: &Path, cluster: ClusterId) -> anyhow::Result<Option<Self>> {
        let checkpoint: Self = match read_sealed(&directory.join(FILE_NAME), FORMAT)? {
            Some((FORMAT, body)) => borsh::from_slice(&body)?,
            Some((format, body)) => Self::deserialize_older(format, &mut &body[..])?,
            None => return Ok(None),
        };
        if checkpoint.cluster != cluster {
            bail!("{} belongs to another cluster; give this agent its own", directory.display());
        }
        Ok(Some(checkpoint))
    }

    /// Like [`open`](Self::open), but a damaged one counts as none.
    pub fn salvage(directory: &Path, cluster: ClusterId) -> anyhow::Result<Self> {
        match Self::open(directory, cluster) {
            Err(error) if error.is::<Damaged>() => Ok(Self::first(cluster)),
            opened => opened,
        }
    }

    /// The history up to `freed` is not here, and the others no longer have it either.
    pub fn after_repair(
        old: &Self,
        height: u64,
        history: History,
        mark: Mark,
        freed: Position,
    ) -> Self {
        let mut retention = old.retention.clone();
        retention.raise(Milestone { height, position: freed });
        Self { cluster: old.cluster, key: old.key, height, history, mark, retention }
    }

    fn deserialize_older(format: u8, bytes: &mut &[u8]) -> io::Result<Self> {
        let (cluster, key, height) = BorshDeserialize::deserialize(bytes)?;
        let history = match format {
            1 => History::deserialize_format_1(bytes)?,
            2 => History::deserialize_format_2(bytes)?,
            _ => History::deserialize_format_3(bytes)?,
        };
        let mark = Mark::deserialize(bytes)?;
        let retention =
            if format == 1 { Retention::default() } else { Retention::deserialize(bytes)? };
        Ok(Self { cluster, key, height, history, mark, retention })
    }

    pub fn write(&self, directory: &Path) -> io::Result<()> {
        write_sealed(&directory.join(FILE_NAME), FORMAT, self)
    }
}
