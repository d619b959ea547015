//! One session's subscription to notifications, each believed once f+1 replicas have sent it.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use pgbft_frames::Report;
use pgbft_protocol::{
    NOTIFICATIONS_BYTES_MAX, Notification, Notified, Position, ReplicaId, Reply, Request,
    Subscription, TransactionId,
};
use pgbft_transport::Call;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch},
    task::AbortHandle,
    time::{interval, timeout},
};

use super::{Replicas, answer::refusal};
use crate::errors;

const RESUBSCRIBE_INTERVAL: Duration = Duration::from_millis(250);
/// How long LISTEN waits for every replica that is up, and then for n−f.
const GRACE_ALL: Duration = Duration::from_millis(500);
const GRACE_QUORUM: Duration = Duration::from_secs(10);
/// What may wait for the client, and what each replica's unconfirmed reports may hold.
const WAITING_BYTES_MAX: usize = 4 * NOTIFICATIONS_BYTES_MAX;
const REPORTS_MAX: usize = 1024;
const SETTLED_MAX: usize = 4096;

/// The notifications of one commit, and their room in the queue.
/// `Notified::notifications` is `None` if some were lost.
pub struct Delivery(pub Notified, pub Option<OwnedSemaphorePermit>);

/// What has become of the latest subscription.
#[derive(Clone, Default, PartialEq, Eq)]
struct Progress {
    /// How many replicas have it.
    subscribed: usize,
    /// Why f+1 will not.
    refusal: Option<Report>,
}

pub struct Listener {
    replicas: Arc<Replicas>,
    wanted: watch::Sender<Subscription>,
    progress: watch::Receiver<Progress>,
    pub deliveries: mpsc::UnboundedReceiver<Delivery>,
    task: AbortHandle,
}

impl Listener {
    pub fn new(replicas: &Arc<Replicas>) -> Self {
        let (wanted, changes) = watch::channel(Subscription::default());
        let (report, progress) = watch::channel(Progress::default());
        let (deliver, deliveries) = mpsc::unbounded_channel();
        let subscriber = Subscriber { call: replicas.links.call(), replicas: replicas.clone() };
        let task = tokio::spawn(subscriber.run(changes, report, deliver)).abort_handle();
        Self { replicas: replicas.clone(), wanted, progress, deliveries, task }
    }

    /// Fails unless enough replicas have it for every later commit to be heard of.
    pub async fn subscribe(&mut self, subscription: Subscription) -> Result<(), Report> {
        if *self.wanted.borrow() == subscription {
            return Ok(());
        }
        self.progress.mark_unchanged();
        let before = self.wanted.send_replace(subscription);
        let (links, cluster) = (&self.replicas.links, &self.replicas.cluster);
        let up = cluster.replica_ids().filter(|replica| links.is_up(*replica)).count();
        let reaches = |count| move |it: &Progress| it.subscribed >= count || it.refusal.is_some();
        let _ = self.progress.changed().await;
        let _ = timeout(GRACE_ALL, self.progress.wait_for(reaches(up))).await;
        let _ = timeout(GRACE_QUORUM, self.progress.wait_for(reaches(cluster.quorum()))).await;
        let Progress { subscribed, refusal } = self.progress.borrow().clone();
        if subscribed >= cluster.quorum() {
            return Ok(());
        }
        self.wanted.send_replace(before);
        Err(refusal.unwrap_or_else(|| errors::unavailable("Too few replicas can listen.")))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Subscriber {
    replicas: Arc<Replicas>,
    call: Call,
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        let request = Request::Listen(Subscription::default());
        self.replicas.cluster.replica_ids().for_each(|replica| self.call.tell(replica, &request));
    }
}

impl Subscriber {
    /// Always takes what the links bring, since they are shared with every other session.
    async fn run(
        mut self,
        mut wanted: watch::Receiver<Subscription>,
        report: watch::Sender<Progress>,
        deliver: mpsc::UnboundedSender<Delivery>,
    ) {
        let cluster = self.replicas.cluster.clone();
        let room = Arc::new(Semaphore::new(WAITING_BYTES_MAX));
        let mut votes = Votes::new(cluster.replicas.len(), cluster.witnesses());
        // For each replica: how many requests it has yet to answer, or `None` if it has dropped them.
        let mut unanswered: Vec<Option<u32>> = vec![None; cluster.replicas.len()];
        let mut resubscribe = interval(RESUBSCRIBE_INTERVAL);
        let mut refusals: Vec<Option<Report>> = vec![None; cluster.replicas.len()];
        loop {
            let (mut ask_all, mut ask_lost, mut agreed) = (false, false, Vec::new());
            tokio::select! {
                biased;
                Ok(()) = wanted.changed() => ask_all = true,
                (replica, reply) = self.call.next() => match (reply, &mut unanswered[replica.index()]) {
                    (Reply::Notified(report), _) => agreed.extend(votes.add(replica, report)),
                    (Reply::Listening, left) => *left = left.map(|left| left.saturating_sub(1)),
                    (Reply::Done(done), left) => (*left, refusals[replica.index()]) = (None, refusal(&done)),
                    (_, left) => *left = None,
                },
                _ = resubscribe.tick() => (ask_lost, agreed) = (true, votes.agreed_in_any_order()),
            }
            for (replica, left) in cluster.replica_ids().zip(&mut unanswered) {
                if ask_all || (ask_lost && left.is_none()) {
                    self.call.post(replica, &Request::Listen(wanted.borrow().clone()));
                    *left = Some(left.unwrap_or(0).saturating_add(1));
                    refusals[replica.index()] = None;
                }
            }
            let subscribed = unanswered.iter().filter(|left| **left == Some(0)).count();
            let refusal = self.replicas.witnessed_refusal(refusals.iter().flatten());
            let progress = Progress { subscribed, refusal };
            if *report.borrow() != progress || ask_all {
                report.send_replace(progress);
            }
            for notified in agreed {
                let Ok(permit) = room.clone().try_acquire_many_owned(bytes(&notified) as u32)
                else {
                    let _ =
                        deliver.send(Delivery(Notified { notifications: None, ..notified }, None));
                    return;
                };
                let _ = deliver.send(Delivery(notified, Some(permit)));
            }
        }
    }
}

fn bytes(notified: &Notified) -> usize {
    let each = |sent: &Notification| sent.bytes() + size_of::<Notification>();
    size_of::<Delivery>() + notified.notifications.iter().flatten().map(each).sum::<usize>()
}

type Commit = (Position, TransactionId);

struct Votes {
    witnesses: usize,
    /// What each replica has said that is not yet agreed, with its size and whether it is old.
    reports: Vec<VecDeque<(Notified, usize, bool)>>,
    settled: BTreeSet<Commit>,
}

impl Votes {
    fn new(replicas: usize, witnesses: usize) -> Self {
        Self { witnesses, reports: vec![VecDeque::new(); replicas], settled: BTreeSet::new() }
    }

    fn add(&mut self, replica: ReplicaId, report: Notified) -> Option<Notified> {
        let (commit, size) = ((report.position, report.transaction), bytes(&report));
        let forgotten = self.settled.len() == SETTLED_MAX && self.settled.first() > Some(&commit);
        if forgotten || self.settled.contains(&commit) {
            return None;
        }
        let own = &mut self.reports[replica.index()];
        own.push_back((report.clone(), size, false));
        while own.len() > REPORTS_MAX
            || own.iter().map(|(_, size, _)| size).sum::<usize>() > 2 * WAITING_BYTES_MAX
        {
            own.pop_front();
        }
        self.settle(report, |a, b| a == b)
    }

    /// Correct replicas notify in the order of their own rows. So when they have had time to agree
    /// on an order and have not, any will do.
    fn agreed_in_any_order(&mut self) -> Vec<Notified> {
        let sorted = |report: &Notified| {
            let mut report = report.clone();
            report.notifications.iter_mut().for_each(|all| all.sort());
            report
        };
        let mut old = Vec::new();
        for (report, _, is_old) in self.reports.iter_mut().flatten() {
            old.extend(std::mem::replace(is_old, true).then(|| report.clone()));
        }
        old.sort_by_key(|report| report.position);
        old.into_iter()
            .filter_map(|report| self.settle(report, |a, b| sorted(a) == sorted(b)))
            .collect()
    }

    fn settle(
        &mut self,
        report: Notified,
        same: impl Fn(&Notified, &Notified) -> bool,
    ) -> Option<Notified> {
        let commit = (report.position, report.transaction);
        let of_commit = |other: &Notified| (other.position, other.transaction) == commit;
        let backs = |own: &&VecDeque<(Notified, usize, bool)>| {
            own.iter().any(|(other, ..)| of_commit(other) && same(other, &report))
        };
        if self.reports.iter().filter(backs).count() < self.witnesses {
            return None;
        }
        self.reports.iter_mut().for_each(|own| own.retain(|(other, ..)| !of_commit(other)));
        self.settled.insert(commit);
        if self.settled.len() > SETTLED_MAX {
            self.settled.pop_first();
        }
        Some(report)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(payloads: &[&'static str]) -> Notified {
        let sent = |payload: &&'static str| Notification {
            channel: "c".into(),
            payload: (*payload).into(),
        };
        let transaction = TransactionId { instance: 1, serial: 1 };
        let notifications = Some(payloads.iter().map(sent).collect());
        Notified { position: Position(1), transaction, notifications }
    }

    #[test]
    fn a_notification_takes_two_replicas_and_comes_once() {
        let mut votes = Votes::new(4, 2);
        let mut add = |replica, payload| votes.add(ReplicaId(replica), report(&[payload]));
        assert_eq!([add(0, "forged"), add(0, "forged"), add(1, "true")], [None, None, None]);
        assert_eq!(add(2, "true"), Some(report(&["true"])));
        assert_eq!([add(3, "true"), add(0, "true")], [None, None]);
        assert_eq!([votes.agreed_in_any_order(), votes.agreed_in_any_order()], [[], []]);
    }

    #[test]
    fn replicas_that_differ_only_in_order_agree_after_a_while() {
        let mut votes = Votes::new(4, 2);
        assert_eq!(votes.add(ReplicaId(0), report(&["a", "b"])), None);
        assert_eq!(votes.add(ReplicaId(1), report(&["b", "a"])), None);
        assert_eq!(votes.agreed_in_any_order(), []);
        assert_eq!(votes.agreed_in_any_order(), [report(&["a", "b"])]);
    }
}
