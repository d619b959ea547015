//! Turns the rows that a table has into those that it should have, as row images.

use std::{io, pin::pin, sync::Arc, time::SystemTime};

use bytes::Bytes;
use futures::SinkExt;
use pgbft_frames::{Spool, SpoolWriter};
use pgbft_protocol::{CHUNK_BYTES, Clock, Part};

use super::Repair;
use crate::{backend::Mode, site::Superuser, store::blocking, survey::lines};

/// About this much is applied in one transaction.
const PORTION_BYTES: usize = 16 << 20;

/// Lines of a write set, and how many rows they stand for.
type Images = (Spool, u64);

impl Repair<'_> {
    /// Returns how many rows it removed, and how many it added.
    pub(super) async fn copy_rows(
        &mut self,
        client: &Superuser,
        part: &Part,
        table: &str,
        found: Spool,
    ) -> anyhow::Result<(u64, u64)> {
        let (wanted, directory) = (self.fetch(part).await?, self.site.spool_directory());
        let (name, bytes) = (lines::escape(table), wanted.bytes());
        let [removed, added] =
            blocking(move || difference(&name, found, wanted, directory)).await?;
        self.backup.keep_rows(part.database().unwrap_or_default(), removed.0.clone())?;
        // A row is removed by its key, so all removals come first.
        for mut images in [removed.0, added.0] {
            let total = images.bytes();
            while images.bytes() > 0 {
                self.apply_portion(client, &mut images).await?;
                let share = 1.0 - images.bytes() as f64 / total as f64 / 2.0;
                self.tracker.advance_within((bytes as f64 * share) as u64);
            }
        }
        Ok((removed.1, added.1))
    }

    async fn apply_portion(&self, client: &Superuser, images: &mut Spool) -> anyhow::Result<()> {
        let (key, mode, clock) =
            (&self.key[..], Mode::Apply as i32, Clock::of(SystemTime::now()).0);
        client.batch_execute("BEGIN; TRUNCATE pg_bft.incoming").await?;
        client.execute("SELECT pg_bft.open($1, $2, $3, '')", &[&key, &mode, &clock]).await?;
        let mut copy = pin!(client.copy_in::<_, Bytes>("COPY pg_bft.incoming FROM STDIN").await?);
        let mut sent = 0;
        while let Some(mut chunk) = images.clone().next(CHUNK_BYTES)? {
            let end =
                chunk.iter().position(|byte| *byte == b'\n').filter(|_| sent >= PORTION_BYTES);
            chunk.truncate(end.map_or(chunk.len(), |end| end + 1));
            sent += images.split_to(chunk.len() as u64).bytes() as usize;
            copy.send(chunk).await?;
            if end.is_some() {
                break;
            }
        }
        copy.finish().await?;
        let apply = "SELECT pg_bft.apply_to_views_too(); TRUNCATE pg_bft.incoming; COMMIT";
        Ok(client.batch_execute(apply).await?)
    }
}

/// What to remove, and what to add.
fn difference(
    table: &str,
    found: Spool,
    wanted: Spool,
    directory: Arc<std::path::Path>,
) -> io::Result<[Images; 2]> {
    let mut sides = [(); 2].map(|()| (SpoolWriter::new(directory.clone()), 0));
    lines::compare(found, wanted, |row, count| {
        let (images, rows) = &mut sides[usize::from(count > 0)];
        *rows += count.unsigned_abs();
        [format!("R\t{table}\t{count}\t").as_bytes(), row, b"\n"]
            .iter()
            .try_for_each(|it| images.write(it))
    })?;
    let [removed, added] = sides.map(|(images, rows)| images.finish().map(|images| (images, rows)));
    Ok([removed?, added?])
}
