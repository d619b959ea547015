//! Has a proxy blacklisted for what it has signed.

use pgbft_protocol::{LogEntry, Misconduct, Record, Signed};

use crate::{agent::Agent, ledger};

/// A proof that is too long for an entry of the log is not used.
pub fn report(agent: &Agent, misconduct: Misconduct) {
    if misconduct.proven(&agent.cluster()).is_some_and(|it| it.epoch == agent.roster().epoch) {
        agent.submit(&LogEntry::Misconduct(misconduct));
    }
}

/// Call when the ticket of `record` turns out to be used.
pub async fn report_reuse(agent: &Agent, record: Signed<Record>) {
    let ticket = record.value.ticket;
    let earlier = match agent.queue.find(&ticket).or_else(|| agent.proposals.find(&ticket)) {
        Some(earlier) => Some(earlier),
        None => ledger::committed(agent, &ticket).await.ok().map(|(_, earlier)| earlier),
    };
    if let Some(earlier) = earlier {
        report(agent, Misconduct::Equivocation(Box::new([earlier.record.clone(), record])));
    }
}
