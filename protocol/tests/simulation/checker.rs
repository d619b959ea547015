//! The guarantees, checked after a run against one bank that runs what committed, in order.

use std::collections::BTreeMap;

use pgbft_protocol::*;

use crate::{bank::Bank, client::Client, world::World};

pub struct Summary {
    pub commits: usize,
    pub fences: usize,
}

fn require(holds: bool, otherwise: &str) -> Result<(), String> {
    holds.then_some(()).ok_or(otherwise.into())
}

pub fn check(World { net, replicas, clients }: &World) -> Result<Summary, String> {
    let correct = || replicas.iter().filter(|replica| replica.liar.is_none());
    let (mut history, mut bank) = (History::default(), Bank::FIRST);
    let (mut committed, mut states, mut fences) = (BTreeMap::new(), BTreeMap::new(), 0);
    for bytes in &net.log {
        let entry = LogEntry::decode(bytes).unwrap();
        let accepted = history.deliver(&net.cluster, &entry).is_ok();
        let fenced = &history.roster().fenced;
        require(!correct().any(|it| fenced.contains(&it.id)), "a correct replica was fenced")?;
        fences = fences.max(fenced.len());
        let (LogEntry::Certificate(Signed { value: Certificate { header, .. }, .. }), true) =
            (entry, accepted)
        else {
            continue;
        };
        let position = header.position();
        for (index, entry) in header.entries.iter().enumerate() {
            if history.outcome(&entry.ticket) != Some(Outcome::Committed(position)) {
                continue;
            }
            let batch = correct().find_map(|replica| replica.batches.get(&header.digest()));
            let transaction =
                &batch.ok_or("no correct replica has a committed batch")?.transactions[index];
            let signed =
                clients.iter().any(|client| client.signed.contains(&transaction.record.value));
            require(signed, "a record that no proxy signed was committed")?;
            require(bank.replay(transaction), "a wrong answer or write set was confirmed")?;
            require(
                committed.insert(entry.ticket, position).is_none(),
                "a record was committed twice",
            )?;
        }
        states.insert(position, bank.clone());
    }
    let mut reached = correct().flat_map(|replica| &replica.states);
    require(
        reached.all(|(position, bank)| states.get(position) == Some(bank)),
        "a correct replica diverged",
    )?;
    for (ticket, outcome, _) in clients.iter().flat_map(|client| &client.told) {
        match outcome {
            Outcome::Committed(at) => {
                require(committed.get(ticket) == Some(at), "an acknowledged commit is lost")?
            }
            _ => require(!committed.contains_key(ticket), "a commit was reported as failed")?,
        }
    }
    require(clients.iter().all(Client::is_done), "work did not go on once the network was calm")?;
    Ok(Summary { commits: committed.len(), fences })
}
