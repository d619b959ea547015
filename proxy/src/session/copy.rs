//! COPY FROM STDIN. The data is spooled first, so that it can be signed, and sent again on a retry.

use bytes::Bytes;
use pgbft_frames::{Report, Spool, SpoolWriter};
use pgbft_protocol::Statement;

use super::{Item, Session, Stop, state::Prepared};
use crate::{
    client::{Arguments, Ended, Message},
    cluster::Answer,
    errors,
};

const PROBE_BEGIN: Bytes = Bytes::from_static(b"SAVEPOINT pgbft_copy");
const PROBE_UNDO: Bytes = Bytes::from_static(b"ROLLBACK TO pgbft_copy");
const PROBE_END: Bytes = Bytes::from_static(b"RELEASE pgbft_copy");

impl Session {
    /// `first` says that it is the first statement of its transaction.
    pub(super) async fn copy_in(
        &mut self,
        prepared: &Prepared,
        arguments: &Arguments,
        first: bool,
    ) -> Result<Answer, Stop> {
        let query = &prepared.query;
        let statement =
            Statement { reusable: false, ..query.statement(Some(arguments.bytes.clone())) };
        if self.transaction().modes.read_only {
            return self.read_or_write(query, statement, None).await;
        }
        let data = match self.copies.pop_front() {
            Some(data) => data,
            None => {
                // A COPY that is given no data shows whether it may run, and what the client must
                // be told to start sending.
                self.write_command(PROBE_BEGIN).await?;
                let probe = self.write_statement(query, statement.clone(), None).await?;
                let Some(response) = probe.copy.clone().filter(|frame| frame.tag() == b'G') else {
                    return match probe.error() {
                        Some(_) => Ok(probe),
                        None => {
                            Err(errors::unavailable("The coordinator did not start the COPY.")
                                .into())
                        }
                    };
                };
                self.write_command(PROBE_UNDO).await?;
                self.write_command(PROBE_END).await?;

                let current =
                    self.journal.as_ref().and_then(|journal| journal.items.last().cloned());
                self.settle_without_rows();
                self.output.frame(&response);
                self.flush().await?;
                if let Some((item, bytes)) = current.filter(|_| first && !self.in_block()) {
                    self.start_journal();
                    self.record(&item, bytes);
                }
                self.receive().await?
            }
        };
        if let Some(journal) = &mut self.journal {
            journal.copies.push(data.clone());
        }
        let blob = {
            let data = data.clone();
            tokio::task::spawn_blocking(move || data.blob())
                .await
                .unwrap_or_else(|error| Err(error.into()))
        };
        let copy = Some(blob.map_err(|error| errors::spool(&error))?);
        self.write_statement(query, Statement { copy, ..statement }, Some(data)).await
    }

    async fn receive(&mut self) -> Result<Spool, Stop> {
        let mut data = SpoolWriter::new(self.replicas.spool_directory.clone());
        loop {
            // The rest of the COPY's own Query stays where it is.
            let index = self.queue.iter().position(|(item, _)| matches!(item, Item::Message(_)));
            let message = match index.and_then(|index| self.queue.remove(index)) {
                Some((Item::Message(message), _)) => message,
                _ => match self.client.take()? {
                    Some((message, _)) => message,
                    None => {
                        let filled =
                            tokio::time::timeout(self.patience(), self.client.fill()).await;
                        filled.unwrap_or_else(|_| Err(errors::idle_in_transaction().into()))?;
                        continue;
                    }
                },
            };
            let error = match message {
                Message::CopyData(_) if self.registration.cancel.is_requested() => {
                    errors::cancelled()
                }
                Message::CopyData(bytes)
                    if data.bytes() + bytes.len() as u64
                        > self.replicas.in_force().transaction_bytes_max =>
                {
                    Report::transaction_too_large()
                }
                Message::CopyData(bytes) => match data.write(&bytes) {
                    Ok(()) => continue,
                    Err(error) => errors::spool(&error),
                },
                Message::CopyDone => {
                    return Ok(data.finish().map_err(|error| errors::spool(&error))?);
                }
                Message::CopyFail(reason) => {
                    Report::error("57014", [b"COPY from stdin failed: ", &reason[..]].concat())
                }
                Message::Sync | Message::Flush => continue,
                _ => {
                    return Err(Ended::Fatal(errors::protocol(
                        "unexpected message type during COPY from stdin",
                    ))
                    .into());
                }
            };
            // The client has sent its data, and will not send it again for another attempt.
            self.journal = None;
            return Err(error.into());
        }
    }
}
