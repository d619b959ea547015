//! Where a restart takes up the log: the history at one height, all of which the server has synced.

use std::{io, path::Path};

use anyhow::{Context, bail};
use borsh::{BorshDeserialize, BorshSerialize};
use pgbft_frames::Spool;
use pgbft_protocol::{ClusterId, FORMAT_VERSION, History, Position, encode};

use super::write_durably;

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
}

impl Checkpoint {
    /// Reads the checkpoint in `directory`, or writes the first.
    pub fn open(directory: &Path, cluster: ClusterId) -> anyhow::Result<Self> {
        let path = directory.join(FILE_NAME);
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let (history, mark) = Default::default();
                let first = Self { cluster, key: rand::random(), height: 0, history, mark };
                first.write(directory)?;
                return Ok(first);
            }
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let checked =
            bytes.split_last_chunk::<32>().filter(|(body, sum)| blake3::hash(body) == **sum);
        let checkpoint: Self = match checked {
            Some(([FORMAT_VERSION, body @ ..], _)) => borsh::from_slice(body)?,
            Some(_) => bail!("{} was written by a newer pgbft; upgrade this one", path.display()),
            None => bail!("{} is damaged; restore this replica from a backup", path.display()),
        };
        if checkpoint.cluster != cluster {
            bail!("{} belongs to another cluster; give this agent its own", directory.display());
        }
        Ok(checkpoint)
    }

    pub fn write(&self, directory: &Path) -> io::Result<()> {
        let mut bytes = encode(&(FORMAT_VERSION, self));
        bytes.extend_from_slice(blake3::hash(&bytes).as_bytes());
        write_durably(&directory.join(FILE_NAME), Spool::Memory(bytes.into()))
    }
}
