//! Takes the log's entries in order, and is the only task that changes the data.
//!
//! It also starts each verification, so that a replay sees exactly its batch's parent.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::Bytes;
use pgbft_protocol::{
    Batch, Begin, Certificate, Cluster, Digest, Ignored, LogEntry, Outcome, Ticket, Transaction,
    TransactionId, Verdict,
};
use tokio::time::{Instant, sleep_until};

use crate::{
    agent::{Agent, Held, Standing, Task},
    backlog::{self, Backlog},
    checkpoints::Checkpoints,
    commit::{apply_together, commit},
    evidence, fetch, ledger,
    listeners::Receivers,
    log::{self, Deliveries},
    members::{self, Changed},
    monitor::Phase,
    pins,
    priority::Priority,
    store::{Checkpoint, Mark},
    verifier,
    write_set::{may_change_logins, may_rewrite},
};

const TICK: Duration = Duration::from_secs(1);
/// How long the log may deliver nothing, before its peers' horizons are taken for the reason.
const STALL_MAX: Duration = Duration::from_secs(3);
/// About what a block takes besides its entries.
const BLOCK_BYTES: usize = 512;

pub struct Applier<'a> {
    agent: &'a Arc<Agent>,
    checkpoints: Checkpoints,
    /// The last transaction that the server has committed.
    mark: Mark,
    /// Submitted at the start. Once it is delivered, all that was ordered before is applied.
    barrier: Begin,
    verification: Option<(Digest, Task<Vec<Verdict>>)>,
    receivers: Receivers,
    backlog: Option<Backlog>,
    /// Their proxies are told once the backlog is applied.
    decided: Vec<Ticket>,
}

impl<'a> Applier<'a> {
    pub fn new(agent: &'a Arc<Agent>, checkpoint: Checkpoint, mark: Mark) -> Self {
        let id = TransactionId { instance: 0, serial: 0 };
        let barrier = Begin { id, nonce: rand::random(), database: String::new() };
        Self {
            agent,
            checkpoints: Checkpoints::new(checkpoint),
            mark,
            barrier,
            verification: None,
            receivers: Receivers::default(),
            backlog: None,
            decided: Vec::new(),
        }
    }

    pub async fn run(mut self, mut deliveries: Deliveries) -> anyhow::Result<()> {
        let agent = self.agent;
        anyhow::ensure!(
            agent.submit(&LogEntry::Begin(self.barrier.clone())),
            "the log did not start"
        );
        let (mut ticks, mut served) = (tokio::time::interval(TICK), Instant::now());
        loop {
            let due = self.backlog.as_ref().map(|backlog| backlog.due);
            tokio::select! {
                biased;
                delivery = deliveries.next() => {
                    let (height, entries) = delivery.ok_or_else(|| agent.log.failure())?;
                    if let Some(restarted) = self.take(height, &entries).await? {
                        deliveries = restarted;
                    }
                    served = Instant::now();
                }
                () = agent.proposals.arrived.notified() => {}
                () = agent.demand.risen.notified(), if due.is_some() => {}
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
                () = agent.surveys.fell_due.notified() => {}
                _ = ticks.tick() => if served.elapsed() > STALL_MAX {
                    agent.check_horizons()?;
                },
            }
            if agent.surveys.is_due() {
                self.apply_backlog().await?;
                self.publish().await;
                agent.surveys.keep(agent, agent.height.load(Ordering::Relaxed)).await;
            }
            if self.is_backlog_due(deliveries.is_empty()) {
                self.apply_backlog().await?;
                self.publish().await;
            }
            // Both need the data to be as of the history.
            if self.backlog.is_some() {
                continue;
            }
            self.checkpoints.consider(agent, self.mark);
            if deliveries.is_empty() {
                self.start_verification().await;
            }
        }
    }

    /// Takes up one block. If that changes the log's members, what they deliver is returned.
    async fn take(&mut self, height: u64, entries: &[Bytes]) -> anyhow::Result<Option<Deliveries>> {
        let agent = self.agent;
        let era = || agent.history.lock().membership().era();
        let (cluster, era_before) = (agent.cluster(), era());
        // A log ends with the entry that changes its members.
        for entry in entries.iter().take_while(|_| era() == era_before) {
            agent.log.note_delivered(entry);
            self.deliver(entry).await?;
        }
        agent.height.store(height, Ordering::Relaxed);
        let bytes: usize = entries.iter().map(|entry| entry.len()).sum();
        self.checkpoints.stored_bytes += (bytes + BLOCK_BYTES) as u64;
        if agent.cluster().revision == cluster.revision {
            return Ok(None);
        }
        Box::pin(self.change_members(&cluster, Some(era()).filter(|era| *era != era_before))).await
    }

    async fn change_members(
        &mut self,
        old: &Cluster,
        new_era: Option<u32>,
    ) -> anyhow::Result<Option<Deliveries>> {
        let (agent, next) = (self.agent, self.agent.cluster());
        tracing::warn!(next.revision, changes = ?old.differences(&next), "the cluster file changed");
        self.apply_backlog().await?;
        self.publish().await;
        if let Some(era) = new_era {
            members::hand_over(agent, old).await;
            agent.height.store(log::first_height(era), Ordering::Relaxed);
        }
        self.checkpoints.write_now(agent, self.mark, new_era.is_some()).await?;
        let changed = old.changed_in(&next);
        if changed.contains(&agent.me) {
            return Err(Changed(next).into());
        }
        agent.endpoint.adopt(next.clone())?;
        if changed.is_empty() && new_era.is_none() {
            return Ok(None);
        }
        let height = agent.height.load(Ordering::Relaxed);
        let deliveries = agent.log.restart(&agent.site, &next, agent.me, height)?;
        agent.log.forget_below(agent.horizon().height);
        Ok(Some(deliveries))
    }

    async fn deliver(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        let agent = self.agent;
        let fenced = || agent.history.lock().roster().fenced.clone();
        let fenced_before = fenced();
        let (coordinator, mut is_false) = (agent.history.lock().roster().coordinator, false);
        let delivered = LogEntry::decode(bytes).and_then(|entry| {
            let taken = agent.history.lock().deliver(&agent.cluster(), &entry);
            is_false = matches!((taken, &entry), (Err(Ignored::Quorum), LogEntry::Certificate(_)));
            taken.map(|()| entry)
        });
        for replica in fenced().into_iter().filter(|replica| !fenced_before.contains(replica)) {
            tracing::error!(%replica, "a replica is fenced");
            evidence::keep(agent, &format!("replica-{replica}"), bytes).await?;
        }
        // This counts even where no more replicas can be fenced.
        if is_false {
            evidence::keep_first(agent, &format!("replica-{coordinator}"), bytes).await?;
        }
        let pins = matches!(delivered, Ok(LogEntry::Begin(_)));
        if self.backlog.is_some() && pins {
            self.apply_backlog().await?;
            self.publish().await;
        }
        match delivered {
            Ok(LogEntry::Certificate(certificate)) => {
                let head = agent.history.lock().head();
                agent.decided.send_replace(head);
                agent.monitor().note_batch(agent, &certificate.value);
                let link = ledger::link(&agent.history.lock(), &certificate.value);
                agent.batches.note_link(link);
                evidence::note_splits(agent, &certificate.value, bytes).await?;
                let _timer = agent.monitor().time(Phase::Apply);
                self.apply(&certificate.value).await?;
                self.decided
                    .extend(certificate.value.header.entries.iter().map(|entry| entry.ticket));
            }
            Ok(LogEntry::Abort(ticket)) => self.decided.push(ticket.value),
            Ok(LogEntry::Motion(_) | LogEntry::Readmission(_)) => {}
            Ok(LogEntry::Misconduct(_)) => {
                tracing::error!("a proxy broke the protocol, and is blacklisted");
                evidence::keep(agent, "proxy", bytes).await?;
            }
            Ok(LogEntry::Consent(_)) => agent.note_consent(),
            Ok(LogEntry::Survey(secret)) => agent.surveys.deliver(secret),
            Ok(LogEntry::Evidence(evidence)) => {
                agent.monitor().note_audit();
                let now = std::time::Instant::now();
                agent
                    .audited
                    .judged
                    .lock()
                    .extend(evidence.0.iter().map(|it| (it.value.replica, now)));
            }
            Ok(LogEntry::Begin(begin)) if begin == self.barrier => {
                tracing::info!(position = %agent.position(), "caught up with the log");
                agent.standing.send_modify(|standing| standing.catching_up = false);
            }
            Ok(LogEntry::Begin(begin)) if begin.database.is_empty() => {}
            Ok(LogEntry::Begin(begin)) => pins::deliver(agent, begin).await,
            Err(ignored) if ignored.is_forgery() => agent.drop_message("a forged log entry"),
            Err(ignored) => tracing::debug!(?ignored, "ignored a log entry"),
        }

        if self.backlog.is_some() && *agent.history.lock().roster() != agent.roster() {
            self.apply_backlog().await?;
        }
        if self.backlog.is_none() {
            self.publish().await;
        }
        Ok(())
    }

    /// Puts the history in force, all of which is applied.
    async fn publish(&mut self) {
        let agent = self.agent;
        let (head, roster) = {
            let history = agent.history.lock();
            (history.head(), history.roster().clone())
        };
        if roster.epoch != agent.roster().epoch {
            agent.monitor().note_rotation();
            self.stop_verification().await;
        }
        agent.touched.fetch_max(head.position.0, Ordering::Relaxed);
        agent.head.send_if_modified(|old| std::mem::replace(old, head) != head);
        if roster != agent.roster() {
            tracing::warn!(epoch = %roster.epoch, coordinator = %roster.coordinator, suspects = ?roster.suspects, fenced = ?roster.fenced, "the roster changed");
            agent.standing.send_modify(|Standing { roster: old, .. }| *old = roster);
        }
        let history = agent.history.lock();
        agent.held.lock().retain(|_, held| history.admits(&held.ticket));
        for ticket in self.decided.drain(..) {
            if let Some(outcome) = history.outcome(&ticket) {
                tracing::debug!(transaction = %ticket.id, ?outcome, "decided");
                if let Outcome::Committed(_) = outcome {
                    agent.motions.note_commit(ticket.proxy);
                }
                agent.proxies.tell(&ticket, outcome);
            }
        }
    }

    /// `caught_up` says that no delivery is waiting.
    fn is_backlog_due(&self, caught_up: bool) -> bool {
        let (agent, Some(backlog)) = (self.agent, &self.backlog) else { return false };
        let head = agent.history.lock().head();
        backlog.is_due()
            || (caught_up
                && (agent.demand.is_any() || agent.proposals.is_due(&agent.roster(), head)))
    }

    async fn apply_backlog(&mut self) -> anyhow::Result<()> {
        let (agent, Some(backlog)) = (self.agent, self.backlog.take()) else { return Ok(()) };
        let transactions: Vec<&Transaction> =
            backlog.transactions.iter().map(Arc::as_ref).collect();
        let (priority, _busy) = (Priority::default(), agent.motions.busy());
        agent.touched.fetch_max(backlog.mark.position.0, Ordering::Relaxed);
        let work = Box::pin(commit(agent, &transactions, None, backlog.mark, &priority));
        priority.escort(&agent.database, work).await?;
        transactions.iter().zip(backlog.marks).for_each(|(it, mark)| agent.proofs.feed(it, mark));
        transactions.first().inspect(|first| agent.database.note_written(first.database()));
        self.mark = backlog.mark;
        Ok(())
    }

    fn put_off(&mut self, batch: &Batch, commits: &[usize]) {
        let position = batch.header.position();
        for &index in commits.iter().filter(|i| batch.transactions[**i].record.value.commits()) {
            let mark = Mark { position, index: index as u32 };
            self.backlog.get_or_insert_with(Backlog::new).push(&batch.transactions[index], mark);
        }
        self.agent.demand.note_put_off(position);
    }

    async fn apply(&mut self, certificate: &Certificate) -> anyhow::Result<()> {
        let (agent, header) = (self.agent, &certificate.header);
        let (position, digest) = (header.position(), header.digest());
        let _busy = agent.motions.busy();
        let committed = |index: &usize| {
            let outcome = agent.history.lock().outcome(&header.entries[*index].ticket);
            outcome == Some(Outcome::Committed(position))
                && Mark { position, index: *index as u32 } > self.mark
        };
        let commits: Vec<usize> = certificate.commits().filter(committed).collect();
        // A replay that is under way is usually nearer its end than the row images would be.
        let verdicts =
            match self.verification.take_if(|(of, _)| *of == digest && !commits.is_empty()) {
                Some((_, verification)) => verification.await.ok().flatten(),
                None => None,
            };
        self.stop_verification().await;

        if !commits.is_empty() {
            let verdicts = verdicts.unwrap_or_default();
            let dissents = |index: &usize| {
                !header.entries[*index].blameless
                    && certificate.is_contradicted(&agent.cluster(), &verdicts, *index)
            };
            // Its vote may have come too late for the certificate, so it reports itself.
            if commits.iter().any(dissents) {
                agent.motions.accuse(agent.me);
            }
            // What was replayed in turn is good only for that very batch, and all together.
            let in_turn = |index: &usize| verdicts[*index] == Verdict::MatchedInTurn;
            let whole = (0..verdicts.len()).filter(in_turn).eq(commits.iter().copied());
            agent.held.lock().retain(|_, held| whole || !held.chained);
            let is_held = |index: &usize| {
                let held = agent.held.lock();
                held.contains_key(&header.entries[*index].transaction)
                    || held.values().any(|held| held.chained)
            };
            let batch = match agent.proposals.recall(digest) {
                // Whatever is held was stored with its batch and its blobs.
                Some(batch) if commits.iter().all(is_held) => batch,
                _ => {
                    let voters: Vec<_> =
                        certificate.votes.iter().map(|vote| vote.value.replica).collect();
                    fetch::certified(agent, position, digest, &commits, &voters).await?
                }
            };
            let has_room = |backlog: &Backlog| backlog.takes(&batch) && !backlog.is_due();
            if !agent.is_coordinator()
                && !commits.iter().any(is_held)
                && backlog::admits(&batch)
                && self.backlog.as_ref().map_or(batch.transactions.len() > 1, has_room)
            {
                self.put_off(&batch, &commits);
            } else {
                self.apply_backlog().await?;
                self.commit_all(&batch, &commits).await?;
            }
        }
        if !agent.is_coordinator() {
            agent.held.lock().clear();
        }
        Ok(())
    }

    /// One after another, so that whatever a reader sees is a prefix of the history.
    async fn commit_all(&mut self, batch: &Batch, commits: &[usize]) -> anyhow::Result<()> {
        let (agent, position, priority) =
            (self.agent, batch.header.position(), Priority::default());
        agent.touched.fetch_max(position.0, Ordering::Relaxed);
        let mut groups: Vec<(Vec<&Transaction>, Option<Held>, usize)> = Vec::new();
        for &index in commits.iter().filter(|i| batch.transactions[**i].record.value.commits()) {
            let transaction = &*batch.transactions[index];
            let held = agent.held.lock().remove(&batch.header.entries[index].transaction);
            match groups.last_mut() {
                _ if held.as_ref().is_some_and(|held| held.chained) => {
                    let chain = commits.iter().map(|index| &*batch.transactions[*index]).collect();
                    groups = vec![(chain, held, index)];
                }
                Some((group, None, last))
                    if held.is_none() && apply_together(group[0], transaction) =>
                {
                    group.push(transaction);
                    *last = index;
                }
                _ => groups.push((vec![transaction], held, index)),
            }
        }
        let work = async {
            for (group, held, last) in groups {
                let mark = Mark { position, index: last as u32 };
                if group.iter().any(|transaction| may_rewrite(&transaction.write_set.lines)) {
                    agent.rewritten.store(position.0, Ordering::Relaxed);
                }
                if group[0].write_set.schema || group[0].record.value.ordered().is_some() {
                    agent.redefined.store(position.0, Ordering::Relaxed);
                }
                let (first, held) = (group[0], held.map(|held| held.transaction));
                let (database, id) = (first.database(), first.record.value.ticket.id);
                self.receivers.tune(agent, database).await;
                commit(agent, &group, held, mark, &priority).await?;
                group.iter().for_each(|transaction| agent.proofs.feed(transaction, mark));
                self.receivers.relay(agent, database, position, id).await;
                if first.write_set.schema {
                    agent.database.pool.note_schema_change();
                    if may_change_logins(&first.write_set.lines) {
                        agent.database.pool.outdate();
                    }
                }
                agent.database.note_written(database);
                self.mark = mark;
            }
            Ok(())
        };
        priority.escort(&agent.database, Box::pin(work)).await
    }

    async fn start_verification(&mut self) {
        let agent = self.agent.clone();
        let head = *agent.head.borrow();
        // After a restart the server is ahead of the history for a while.
        if agent.touched() != head.position {
            return;
        }
        let Some(proposal) = agent.proposals.take(&agent.roster(), head) else { return };
        self.stop_verification().await;
        agent.held.lock().clear();
        let digest = proposal.batch.header.digest();
        let task = self.agent.spawn(async move {
            let (_busy, _timer) = (agent.motions.busy(), agent.monitor().time(Phase::Replay));
            Box::pin(verifier::verify(&agent, proposal)).await
        });
        self.verification = Some((digest, task));
    }

    async fn stop_verification(&mut self) {
        if let Some((_, task)) = self.verification.take() {
            task.abort();
            let _ = task.await;
        }
    }
}
