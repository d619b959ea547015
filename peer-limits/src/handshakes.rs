//! A listener's slots for connections that have yet to prove who they are.
//!
//! A new connection always gets a slot. When all are taken, the address that holds the most loses
//! its oldest. So no address can displace one that holds fewer, and connections that only sit there
//! keep nobody out, not even a member that shares their address.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

pub const HANDSHAKES_MAX: usize = 256;

#[derive(Clone, Default)]
pub struct Handshakes(Arc<Mutex<Slots>>);

#[derive(Default)]
struct Slots {
    arrivals: u64,
    /// By order of arrival. Dropping a sender ends its handshake.
    taken: BTreeMap<u64, (IpAddr, oneshot::Sender<()>)>,
}

impl Handshakes {
    pub fn admit(&self, from: IpAddr) -> Slot {
        let (keeper, kept) = oneshot::channel();
        let mut slots = self.0.lock();
        let arrival = slots.arrivals;
        slots.arrivals += 1;
        slots.taken.insert(arrival, (origin(from), keeper));
        if slots.taken.len() > HANDSHAKES_MAX {
            slots.evict();
        }
        Slot { arrival, kept, handshakes: self.clone() }
    }
}

impl Slots {
    fn evict(&mut self) {
        let mut held = HashMap::<IpAddr, usize>::new();
        for (origin, _) in self.taken.values() {
            *held.entry(*origin).or_default() += 1;
        }
        let ranks = self.taken.iter().map(|(arrival, (from, _))| (Reverse(held[from]), *arrival));
        if let Some((_, arrival)) = ranks.min() {
            self.taken.remove(&arrival);
        }
    }
}

/// One IPv6 host can use every address of its /64.
fn origin(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// Freed on drop.
pub struct Slot {
    arrival: u64,
    kept: oneshot::Receiver<()>,
    handshakes: Handshakes,
}

impl Slot {
    /// Runs `handshake`, unless the slot goes to another connection first.
    pub async fn hold<T>(mut self, handshake: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = &mut self.kept => None,
            outcome = handshake => Some(outcome),
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.handshakes.0.lock().taken.remove(&self.arrival);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn kept(slots: Vec<Slot>) -> Vec<usize> {
        let mut kept = Vec::new();
        for (number, slot) in slots.into_iter().enumerate() {
            kept.extend(slot.hold(async { number }).await);
        }
        kept
    }

    #[tokio::test]
    async fn a_host_that_floods_displaces_only_its_own_oldest() {
        type Addresses = fn(usize) -> String;
        let hosts: [(&str, Addresses); 3] = [
            ("192.0.2.1", |_| "192.0.2.2".into()),
            ("::ffff:192.0.2.1", |_| "::ffff:192.0.2.2".into()),
            ("2001:db8:0:1::1", |n| format!("2001:db8:0:2::{n:x}")),
        ];
        for (member, flooder) in hosts {
            let handshakes = Handshakes::default();
            let admit = |address: &str| handshakes.admit(address.parse().unwrap());
            let mut slots = vec![admit(member)];
            slots.extend((1..1000).map(|n| admit(&flooder(n))));
            let expected = [0].into_iter().chain(1000 - (HANDSHAKES_MAX - 1)..1000);
            assert_eq!(kept(slots).await, Vec::from_iter(expected), "{member}");
            assert!(handshakes.0.lock().taken.is_empty());
        }
    }
}
