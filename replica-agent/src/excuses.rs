//! When a long batch explains why a proxy is kept waiting.
//!
//! It does only so often, or a coordinator could keep its office by keeping the followers busy. A
//! correct one lets the proxies take turns after a long batch, and so stays within that.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use pgbft_protocol::{Epoch, PublicKey};

pub const LONG_WORK: Duration = Duration::from_secs(1);
const LONG_WORK_ECHO: Duration = Duration::from_secs(5);

/// A piece of work on a batch is known by when it began.
#[derive(Default)]
pub struct Excuses {
    working: Vec<Instant>,
    /// The last long piece, and when it ended.
    ended: Option<(Instant, Instant)>,
    epoch: Epoch,
    /// The pieces that each proxy has been put off with since its last commit.
    used: HashMap<PublicKey, BTreeSet<Instant>>,
}

impl Excuses {
    pub fn begin(&mut self, now: Instant) {
        self.working.push(now);
    }

    pub fn end(&mut self, began: Instant, now: Instant) {
        self.working.retain(|other| *other != began);
        if now - began > LONG_WORK {
            self.ended = Some((began, now));
        }
    }

    pub fn note_commit(&mut self, proxy: PublicKey) {
        self.used.remove(&proxy);
    }

    /// Whether the complaint of one of `proxies` proxies is to be ignored.
    pub fn explain(
        &mut self,
        proxy: PublicKey,
        proxies: usize,
        epoch: Epoch,
        now: Instant,
    ) -> bool {
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.used.clear();
        }
        let running = self.working.iter().find(|began| now - **began > LONG_WORK);
        let recent = self.ended.as_ref().filter(|(_, at)| now - *at < LONG_WORK_ECHO);
        let Some(work) = running.or(recent.map(|(began, _)| began)) else { return false };
        // A batch is replayed and applied, once for each proxy and for the one that was in flight.
        let (used, used_max) = (self.used.entry(proxy).or_default(), 2 * proxies + 2);
        used.contains(work) || (used.len() < used_max && used.insert(*work))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_batches_put_a_proxy_off_only_a_few_times_between_its_commits() {
        let (mut excuses, mut now, proxy) =
            (Excuses::default(), Instant::now(), PublicKey([1; 32]));
        assert!(!excuses.explain(proxy, 1, Epoch(0), now));
        let mut long_batch = |excuses: &mut Excuses| {
            let began = now;
            excuses.begin(began);
            now += 100 * LONG_WORK;
            let explained = [(); 9].map(|()| excuses.explain(proxy, 1, Epoch(0), now));
            excuses.end(began, now);
            explained == [true; 9]
        };
        assert_eq!([(); 5].map(|()| long_batch(&mut excuses)), [true, true, true, true, false]);
        excuses.note_commit(proxy);
        assert!(long_batch(&mut excuses));
    }
}
