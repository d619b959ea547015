//! How often each proxy's word may end an epoch.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use pgbft_protocol::{Epoch, PublicKey};

/// Once its burst is spent, a proxy ends at most one epoch in this time.
const INTERVAL: Duration = Duration::from_secs(10);

/// For each proxy, the last epoch that it was charged for, and when all its charges are paid.
#[derive(Default)]
pub struct Allowance(HashMap<PublicKey, (Epoch, Instant)>);

impl Allowance {
    /// Whether `proxy` may speak against the coordinator of `epoch`. Saying it again is free.
    pub fn spend(&mut self, proxy: PublicKey, epoch: Epoch, burst: u32, now: Instant) -> bool {
        let paid = match self.0.get(&proxy) {
            Some((charged, _)) if *charged == epoch => return true,
            Some((_, paid)) => now.max(*paid),
            None => now,
        } + INTERVAL;
        let allowed = paid <= now + INTERVAL * burst;
        if allowed {
            self.0.insert(proxy, (epoch, paid));
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_that_has_spent_its_burst_waits_and_no_other_does() {
        let (mut allowance, now) = (Allowance::default(), Instant::now());
        let mut spend =
            |proxy, epoch, at| allowance.spend(PublicKey([proxy; 32]), Epoch(epoch), 2, at);
        assert_eq!(
            [0, 0, 1, 1, 2].map(|epoch| spend(1, epoch, now)),
            [true, true, true, true, false]
        );
        assert!(spend(2, 2, now));
        assert_eq!([2, 3].map(|epoch| spend(1, epoch, now + INTERVAL)), [true, false]);
    }
}
