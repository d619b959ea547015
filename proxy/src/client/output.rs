//! Replies that wait to be sent. Those of the open transaction can still be taken back.

use std::{io, path::Path, sync::Arc, time::Duration};

use pgbft_frames::{Frame, Spool, SpoolWriter};
use pgbft_protocol::CHUNK_BYTES;

use super::{Client, Ended};

/// Past this many files, a long result is copied instead of kept open.
const PIECES_MAX: usize = 16;

pub struct Output {
    directory: Arc<Path>,
    pieces: Vec<Spool>,
    tail: SpoolWriter,
    /// How many bytes are final.
    kept: u64,
    /// A failure to spool ends the session at the next flush, since replies are then missing.
    error: Option<io::Error>,
    /// A flush was dropped, so the client may have half a message.
    pub torn: bool,
}

impl Output {
    pub fn new(directory: Arc<Path>) -> Self {
        Self {
            tail: SpoolWriter::new(directory.clone()),
            directory,
            pieces: Vec::new(),
            kept: 0,
            error: None,
            torn: false,
        }
    }

    pub fn bytes(&self) -> u64 {
        self.pieces.iter().map(Spool::bytes).sum::<u64>() + self.tail.bytes()
    }

    pub fn frame(&mut self, frame: &Frame) {
        let written = self.tail.write(frame.bytes());
        self.note(written);
    }

    /// A frame with no body.
    pub fn tag(&mut self, tag: u8) {
        let written = self.tail.write(&[tag, 0, 0, 0, 4]);
        self.note(written);
    }

    /// `frames` holds whole frames.
    pub fn frames(&mut self, mut frames: Spool) {
        if matches!(frames, Spool::File(..))
            && frames.bytes() > CHUNK_BYTES as u64
            && self.pieces.len() < PIECES_MAX
        {
            self.close_tail();
            return self.pieces.push(frames);
        }
        let mut copy = || {
            while let Some(chunk) = frames.next(CHUNK_BYTES)? {
                self.tail.write(&chunk)?;
            }
            Ok(())
        };
        let copied = copy();
        self.note(copied);
    }

    /// Makes everything so far final.
    pub fn keep(&mut self) {
        self.kept = self.bytes();
    }

    /// Drops everything that is not final.
    pub fn take_back(&mut self) {
        self.close_tail();
        let mut left = self.kept;
        for piece in &mut self.pieces {
            *piece = piece.split_to(left);
            left -= piece.bytes();
        }
        self.pieces.retain(|piece| piece.bytes() > 0);
    }

    /// Gives up on a client that takes longer than `patience` over one chunk.
    pub async fn flush(&mut self, client: &mut Client, patience: Duration) -> Result<(), Ended> {
        self.close_tail();
        self.error.take().map_or(Ok(()), Err)?;
        self.kept = 0;
        self.torn = true;
        for mut piece in std::mem::take(&mut self.pieces) {
            while let Some(chunk) = piece.next(CHUNK_BYTES)? {
                let written = tokio::time::timeout(patience, client.write(&chunk)).await;
                written.map_err(|_| Ended::Stalled)??;
            }
        }
        self.torn = false;
        Ok(())
    }

    fn close_tail(&mut self) {
        let tail = std::mem::replace(&mut self.tail, SpoolWriter::new(self.directory.clone()));
        let closed = tail.finish().map(|tail| self.pieces.push(tail));
        self.note(closed);
    }

    fn note(&mut self, result: io::Result<()>) {
        if let Err(error) = result {
            tracing::warn!(%error, "cannot spool a reply");
            self.error = Some(error);
        }
    }
}
