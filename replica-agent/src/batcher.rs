//! The coordinator's loop: propose what waits, collect votes, and have the certificate ordered.
//!
//! One batch is in flight at a time, since followers replay it on its parent. Whatever is signed
//! meanwhile shares the next.

use std::{io, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use pgbft_protocol::{
    Batch, Certificate, Cluster, Digest, Entry, Epoch, Failure, FaultProfile, Head, Header,
    LogEntry, PublicKey, ReplicaId, Reply, Request, Signed, Tally, Transaction, Verdict, Vote,
    WriteSet, backers,
};
use tokio::time::{Instant, sleep, timeout_at};

use crate::{
    agent::Agent,
    excuses::LONG_WORK,
    monitor::Phase,
    queue::Waiting,
    spares::{self, Rota},
    write_set,
};

const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// After n−f votes, how long to wait for one that could still confirm a transaction.
const GRACE_TO_CONFIRM: Duration = Duration::from_secs(1);
/// And how long for one that could only tell why it failed.
const GRACE_TO_EXPLAIN: Duration = Duration::from_millis(250);

pub async fn run(agent: &Arc<Agent>) {
    let (queue, mut last_round, mut rota) = (&agent.queue, Duration::ZERO, Rota::new(agent));
    // Lingering halves the number of batches, and leaves followers idle meanwhile. That pays only
    // where four or more replicas sign and check every round of the log.
    let lingers = agent.cluster().profile == FaultProfile::Bft;
    loop {
        queue.first().await;
        if lingers {
            queue.linger(last_round).await;
        }
        let _turn = queue.turn.lock().await;
        while let Some(round) = propose(agent, &mut rota).await {
            // Followers can replay the next while this one commits here.
            let runs_ahead = !lingers && !round.went_alone && queue.is_pressing();
            if !runs_ahead {
                committed(agent).await;
            }
            last_round = round.started.elapsed();
            if last_round > LONG_WORK {
                queue.send_back(round.proxy);
            }
            if !runs_ahead {
                break;
            }
        }
        committed(agent).await;
    }
}

struct Round {
    started: Instant,
    /// That of its oldest transaction.
    proxy: PublicKey,
    /// It may have changed the schema, which decides who is spared the next.
    went_alone: bool,
}

/// Proposes what waits, if anything does, and returns once the log has moved on.
async fn propose(agent: &Agent, rota: &mut Rota) -> Option<Round> {
    let (mut decided, mut standing) = (agent.decided.subscribe(), agent.standing.subscribe());
    let (parent, epoch) = (*decided.borrow(), agent.roster().epoch);
    let mut taken = agent.queue.take(agent);
    let (proxy, went_alone) =
        taken.first().map(|it| (it.ticket().proxy, it.transaction.goes_alone()))?;
    let (started, _busy) = (Instant::now(), agent.motions.busy());
    tokio::select! {
        biased;
        _ = decided.wait_for(|head| *head != parent) => {}
        _ = standing.wait_for(|standing| standing.roster.epoch != epoch) => {}
        bare = certify(agent, batch(epoch, parent, &taken), rota) => {
            taken = taken.into_iter().map(|waiting| waiting.replace(agent, bare.clone())).collect();
        }
    }
    agent.queue.defer(agent, taken);
    Some(Round { started, proxy, went_alone })
}

/// Waits until all that is decided is committed here.
async fn committed(agent: &Agent) {
    let decided = agent.decided.borrow().position;
    let _ = agent.head.subscribe().wait_for(|head| head.position >= decided).await;
}

fn batch(epoch: Epoch, parent: Head, taken: &[Waiting]) -> Arc<Batch> {
    let entry = |(index, waiting): (usize, &Waiting)| {
        let record = &waiting.transaction.record.value;
        let follows_others = index > 0 && waiting.transaction.is_serializable();
        let on_parent =
            waiting.ran_on == Some(parent.position) && !record.blameless && !follows_others;
        Entry {
            ticket: record.ticket,
            transaction: waiting.digest,
            on_parent,
            blameless: record.blameless,
        }
    };
    let header = Header { epoch, parent, entries: taken.iter().enumerate().map(entry).collect() };
    Arc::new(Batch { header, transactions: taken.iter().map(|w| w.transaction.clone()).collect() })
}

/// The caller drops it once the log has moved on. It returns only to have a lone transaction
/// proposed again in another form.
async fn certify(agent: &Agent, batch: Arc<Batch>, rota: &mut Rota) -> Transaction {
    let (position, cluster) = (batch.header.position(), &agent.cluster());
    for entry in &batch.header.entries {
        tracing::debug!(transaction = %entry.ticket.id, %position, "proposed");
    }
    let voting = agent.monitor().time(Phase::Vote);
    agent.proposals.remember(batch.clone());
    let digest = batch.header.digest();
    let (ask, spares) =
        (|replica| ask_for_vote(agent, replica, &batch, digest), rota.spares(agent, &batch).await);
    let mut voters: FuturesUnordered<_> =
        cluster.replica_ids().filter(|replica| !spares.contains(replica)).map(ask).collect();
    let (started, mut votes, mut quorum_at) = (Instant::now(), Vec::new(), None);
    if !spares.is_empty() {
        let (deadline, call) = (started + spares::patience(&batch), agent.peers.call());
        spares.iter().for_each(|spare| call.tell(*spare, &Request::Offer(batch.clone())));
        while let Ok(Some(vote)) = timeout_at(deadline, voters.next()).await {
            votes.push(vote);
        }
        if grace(cluster, &batch.header, &votes) != Some(Duration::ZERO) {
            let voted = |replica| votes.iter().any(|vote| vote.value.replica == replica);
            rota.demote(|replica| !voted(replica) && !spares.contains(&replica));
            voters.extend(spares.iter().copied().map(ask));
        }
    }
    loop {
        let vote = match grace(cluster, &batch.header, &votes) {
            None => voters.next().await,
            Some(Duration::ZERO) => None,
            Some(grace) => {
                let quorum_at = *quorum_at.get_or_insert_with(Instant::now);
                let voted = |replica: &ReplicaId| votes.iter().any(|v| v.value.replica == *replica);
                let may_vote =
                    |replica: ReplicaId| replica == agent.me || agent.peers.is_up(replica);
                let deadline = quorum_at + grace + (quorum_at - started);
                match cluster.replica_ids().filter(|replica| !voted(replica)).any(may_vote) {
                    true => timeout_at(deadline, voters.next()).await.ok().flatten(),
                    false => None,
                }
            }
        };
        let Some(vote) = vote else { break };
        votes.push(vote);
    }
    let unable = |vote: &Signed<Vote>| vote.value.verdicts == [Verdict::Unable];
    if backers(&votes, &[0]) < cluster.quorum()
        && votes.iter().any(unable)
        && let Ok(Some(bare)) = without_trail(agent, &batch.transactions[0]).await
    {
        return bare;
    }
    drop(voting);
    let _ordering = agent.monitor().time(Phase::Order);
    let certificate = Certificate::decide(cluster, batch.header.clone(), votes);
    let entry = LogEntry::Certificate(agent.key.sign(cluster.id, certificate));
    let obstacle = agent.stall.obstacle();
    obstacle.note(format_args!("the log does not order position {position}"));
    while !agent.submit(&entry) {
        sleep(RETRY_PAUSE).await;
    }
    std::future::pending().await
}

/// `None` if it has none.
async fn without_trail(
    agent: &Agent,
    transaction: &Transaction,
) -> io::Result<Option<Transaction>> {
    let WriteSet { lines, schema: true } = &transaction.write_set else { return Ok(None) };
    let bare = write_set::without_trail(agent, agent.blobs.get(lines)?).await?;
    if bare.bytes() == lines.bytes() {
        return Ok(None);
    }
    let write_set = WriteSet { lines: agent.blobs.put(bare).await?, schema: true };
    Ok(Some(Transaction { write_set, ..transaction.clone() }))
}

/// How much longer more votes are worth waiting for; `None` until there are n−f. A faulty
/// follower can answer first and match nothing, so n−f votes are not always enough.
fn grace(cluster: &Cluster, header: &Header, votes: &[Signed<Vote>]) -> Option<Duration> {
    let all: Vec<usize> = (0..header.entries.len()).collect();
    let hopeful: Vec<usize> = all
        .iter()
        .copied()
        .filter(|entry| !Tally::new(cluster, votes, *entry).is_hopeless())
        .collect();
    if votes.len() < cluster.quorum() {
        None
    } else if backers(votes, &all) >= cluster.quorum() {
        Some(Duration::ZERO)
    } else if backers(votes, &hopeful) >= cluster.quorum() {
        let explained = |entry: &usize| {
            let failure =
                Tally::new(cluster, votes, *entry).failure(header.entries[*entry].on_parent);
            hopeful.contains(entry) || failure == Failure::Overtaken
        };
        Some(if all.iter().all(explained) { Duration::ZERO } else { GRACE_TO_EXPLAIN })
    } else {
        Some(GRACE_TO_CONFIRM)
    }
}

async fn ask_for_vote(
    agent: &Agent,
    replica: ReplicaId,
    batch: &Arc<Batch>,
    digest: Digest,
) -> Signed<Vote> {
    let entries = batch.transactions.len();
    loop {
        if replica == agent.me {
            match agent.batches.put(batch.clone(), true).await {
                Ok(()) => {
                    let vote =
                        Vote { replica, batch: digest, verdicts: vec![Verdict::Matched; entries] };
                    return agent.key.sign(agent.cluster().id, vote);
                }
                Err(error) => agent.fail_to_store("a batch", &error),
            }
        } else {
            let mut call = agent.peers.call();
            call.send(replica, &Request::Propose(batch.clone())).await;
            match call.next_from(replica).await {
                Reply::Vote(vote)
                    if vote.value.replica == replica
                        && vote.counts(&agent.cluster(), digest, entries) =>
                {
                    return vote;
                }
                Reply::Unavailable(_) => {}
                _ => agent.drop_message("not a vote on the batch that was proposed"),
            }
        }
        sleep(RETRY_PAUSE).await;
    }
}
