//! One statement put to several replicas at once, and their answers.

use std::time::Duration;

use pgbft_frames::Report;
use pgbft_protocol::{Order, ReplicaId, Reply, Request};
use pgbft_transport::Call;
use tokio::time::{Instant, timeout_at};

use super::{
    Answer, Replicas,
    answer::{Collector, spool_error},
};

pub struct Heard {
    pub replica: ReplicaId,
    pub answer: Answer,
    /// Otherwise the answer is only a digest, on the replica's word.
    pub has_rows: bool,
}

/// Dropping it stops the statement wherever it still runs.
pub struct Round {
    call: Call,
    started: Instant,
    /// With a collector for each replica that sends rows.
    waiting: Vec<(ReplicaId, Option<Collector>)>,
    pub heard: Vec<Heard>,
    /// Why the last replica that could not answer could not.
    pub excuse: Option<String>,
    /// Why the proxy could not keep an answer.
    pub unspooled: Option<Report>,
}

impl Round {
    pub fn new(replicas: &Replicas) -> Self {
        let call = replicas.links.call();
        let (waiting, heard, excuse, unspooled) = Default::default();
        Self { call, started: Instant::now(), waiting, heard, excuse, unspooled }
    }

    /// `rows` is the order of the rows that `request` asks for, if it asks for any.
    pub fn ask(
        &mut self,
        replicas: &Replicas,
        replica: ReplicaId,
        request: &Request,
        rows: Option<Order>,
    ) {
        self.call.post(replica, request);
        let mixed = matches!(request, Request::Read { context, .. } | Request::Maintain { context, .. }
            if context.is_mixed());
        self.waiting.push((replica, rows.map(|order| Collector::new(replicas, order, mixed))));
    }

    pub fn waiting(&self) -> impl Iterator<Item = ReplicaId> {
        self.waiting.iter().map(|(replica, _)| *replica)
    }

    /// Listens until `enough`, or until no replica is left to answer.
    pub async fn listen(&mut self, enough: impl Fn(&Self) -> bool) {
        while !self.waiting.is_empty() && !enough(self) {
            let (replica, reply) = self.call.next().await;
            let Some(index) = self.waiting().position(|waiting| waiting == replica) else {
                continue;
            };
            if let (Reply::Frames(frames), Some(collector)) = (&reply, &mut self.waiting[index].1) {
                match collector.add(frames) {
                    Ok(()) => continue,
                    Err(error) => self.note_unusable(&error),
                }
            }
            match (reply, self.waiting.swap_remove(index).1) {
                (Reply::Done(done), Some(collector)) => match collector.finish(&done) {
                    Ok(answer) => self.heard.push(Heard { replica, answer, has_rows: true }),
                    Err(error) => self.note_unusable(&error),
                },
                (Reply::Done(done), None) => {
                    let (digest, position, exact) = (done.digest, done.position, done.exact);
                    let answer = Answer {
                        digest,
                        position,
                        exact,
                        catalog_only: done.catalog_only,
                        ..Answer::default()
                    };
                    self.heard.push(Heard { replica, answer, has_rows: false });
                }
                (Reply::Unavailable(reason), _) => {
                    tracing::debug!(transaction = %self.call.id(), %replica, ?reason, "a replica cannot answer");
                    self.excuse = Some(reason);
                }
                _ => self.call.tell(replica, &Request::Close),
            }
        }
    }

    fn note_unusable(&mut self, error: &std::io::Error) {
        self.excuse = Some(error.to_string());
        self.unspooled = spool_error(error).or(self.unspooled.take());
    }

    /// Like [`listen`](Self::listen), but gives the rest only `grace` beyond twice the time so far.
    pub async fn listen_briefly(&mut self, grace: Duration, enough: impl Fn(&Self) -> bool) {
        if !self.waiting.is_empty() && !enough(self) {
            let deadline = Instant::now() + self.started.elapsed() + grace;
            let _ = timeout_at(deadline, self.listen(enough)).await;
        }
    }

    /// Leaves the statement running on the replicas that have not answered.
    pub fn detach(&mut self) {
        self.waiting.clear();
    }
}

impl Drop for Round {
    fn drop(&mut self) {
        self.waiting.iter().for_each(|(replica, _)| self.call.tell(*replica, &Request::Close));
    }
}
