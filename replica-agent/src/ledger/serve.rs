//! A replica's side: it notes each link, and signs for what it has.

use std::sync::Arc;

use pgbft_protocol::{
    Certificate, Commitment, History, Layout, Link, Outcome, RECEIPT_TRANSACTION_BYTES_MAX, Reply,
    Request, Revision, SEAL_LINKS_MAX, Seal, Ticket, Transaction,
};

use crate::{
    agent::Agent,
    backend::{Broken, Purpose},
    fetch,
};

/// `history` has just taken `certificate`.
pub fn link(history: &History, certificate: &Certificate) -> Link {
    let header = &certificate.header;
    let outcome = Some(Outcome::Committed(header.position()));
    let held = |index: &usize| history.outcome(&header.entries[*index].ticket) == outcome;
    let committed = certificate.commits().filter(held).map(|index| index as u8).collect();
    Link { certificate: certificate.clone(), committed }
}

/// Whoever asks must have the right to.
pub async fn serve(agent: &Agent, request: Request) -> Result<Reply, Broken> {
    if let Some(number) = Revision::requested(&request) {
        return Ok(super::revisions::serve(agent, number));
    }
    let id = agent.cluster().id;
    Ok(match request {
        Request::FetchBatch { position, digest } => {
            fetch::serve_batch(agent, position, digest).await
        }
        Request::FetchBlob { digest, offset } => fetch::serve_blob(agent, digest, offset),
        Request::Links { first, count } => {
            let first = first.max(agent.history_horizon().plus(1));
            let last = agent.history.lock().head().position;
            let links = agent.batches.links(first.0..=last.0, count.min(SEAL_LINKS_MAX)).await?;
            let first = links.first().map_or(last.plus(1), Link::position);
            let seal = Seal { first, links: links.iter().map(Link::digest).collect() };
            Reply::Links(links, agent.key.sign(id, seal))
        }
        Request::Receipt(ticket) => {
            let (commitment, transaction) = committed(agent, &ticket).await?;
            let short = borsh::object_length(&transaction)? <= RECEIPT_TRANSACTION_BYTES_MAX;
            Reply::Commitment(agent.key.sign(id, commitment), short.then_some(transaction))
        }
        Request::Layout { database, table } => {
            Reply::Layout(layout(agent, &database, &table).await?)
        }
        _ => return Err(Broken::Other("that is no question about the history")),
    })
}

/// What committed under `ticket`.
pub async fn committed(
    agent: &Agent,
    ticket: &Ticket,
) -> Result<(Commitment, Arc<Transaction>), Broken> {
    let gone = || Broken::Other("it does not have that transaction");
    let outcome = agent.history.lock().outcome(ticket);
    let Some(Outcome::Committed(position)) = outcome else { return Err(gone()) };
    let link = agent.batches.links(position.0..=position.0, 1).await?.pop().ok_or_else(gone)?;
    let batch = agent.batches.get(position, link.certificate.header.digest()).await?;
    let mut transactions = batch.into_iter().flat_map(|batch| batch.transactions);
    let found = transactions.find(|it| it.record.value.ticket == *ticket).ok_or_else(gone)?;
    Ok((Commitment { head: link.certificate.head(), transaction: found.digest() }, found))
}

async fn layout(agent: &Agent, database: &str, table: &str) -> Result<Option<Layout>, Broken> {
    if database.contains('\0') {
        return Ok(None);
    }
    let sql = format!(
        "WITH RECURSIVE tree(relation, is_part) AS (
            SELECT to_regclass(convert_from(decode('{}', 'hex'), 'UTF8'))::oid, false
            UNION SELECT inhrelid, true FROM tree JOIN pg_inherits ON inhparent = relation)
         SELECT attrelid::regclass, attname, attnum, array_to_string(pg_bft.key_places(attrelid), ' ')
         FROM tree JOIN pg_attribute ON attrelid = relation WHERE attnum > 0 AND NOT attisdropped
         ORDER BY is_part, attrelid::regclass::text COLLATE \"C\", attnum",
        hex::encode(table)
    );
    let rows = agent.database.pool.admin(database, Purpose::Read).await?.query(&sql).await?;
    let field = |row: &Vec<String>, place: usize| row.get(place).cloned().unwrap_or_default();
    let describe = |rows: &[Vec<String>]| {
        (field(&rows[0], 0), rows.iter().map(|row| field(row, 1)).collect::<Vec<_>>())
    };
    let mut tables = rows.chunk_by(|a, b| a.first() == b.first());
    let Some(own) = tables.next() else { return Ok(None) };
    let (table, columns) = describe(own);
    let is_shifted = |(row, place): &(&Vec<String>, u16)| field(row, 2) != (place + 1).to_string();
    Ok(Some(Layout {
        table,
        columns,
        key: field(&own[0], 3).split(' ').filter_map(|place| place.parse().ok()).collect(),
        shifted: own.iter().zip(0..).find(is_shifted).map(|(_, place)| place),
        partitions: tables.map(describe).collect(),
    }))
}
