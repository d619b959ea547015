//! Thins out certificates, which would otherwise be half of all messages.
//!
//! Consensus has every member send each certificate to every other, although each assembles its own
//! from the votes. Here only the leader does so at once. The others send their latest once a tick,
//! which covers for a leader that fails to. To consensus this is a network that delays and loses.

use std::{sync::Arc, time::SystemTime};

use commonware_actor::{Feedback, Unreliable};
use commonware_cryptography::ed25519::PublicKey;
use commonware_p2p::{CheckedSender, LimitedSender, Recipients, Sender as _};
use commonware_runtime::{IoBuf, IoBufs};
use parking_lot::Mutex;

use super::{gate::Gate, network::Sender};

// The first byte of an encoded certificate.
const NOTARIZATION: u8 = 0;
const FINALIZATION: u8 = 2;

#[derive(Default)]
struct Held {
    leading: bool,
    notarization: Option<IoBuf>,
    finalization: Option<IoBuf>,
}

#[derive(Clone)]
pub struct Holdback {
    sender: Gate<Sender>,
    held: Arc<Mutex<Held>>,
}

impl Holdback {
    pub fn new(sender: Gate<Sender>) -> Self {
        Self { sender, held: Arc::default() }
    }

    pub fn set_leading(&self, leading: bool) {
        self.held.lock().leading = leading;
    }

    pub fn is_holding(&self) -> bool {
        let held = self.held.lock();
        held.notarization.is_some() || held.finalization.is_some()
    }

    pub fn release(&mut self) {
        let mut held = self.held.lock();
        for certificate in held.finalization.take().into_iter().chain(held.notarization.take()) {
            self.sender.send(Recipients::All, certificate, true);
        }
    }
}

impl LimitedSender for Holdback {
    type PublicKey = PublicKey;
    type Checked<'a> = Addressed<'a>;

    fn check(&mut self, to: Recipients<PublicKey>) -> Result<Addressed<'_>, SystemTime> {
        Ok(Addressed(self, to))
    }
}

pub struct Addressed<'a>(&'a mut Holdback, Recipients<PublicKey>);

impl CheckedSender for Addressed<'_> {
    type PublicKey = PublicKey;

    fn recipients(&self) -> Vec<PublicKey> {
        Vec::new()
    }

    fn send(self, certificate: impl Into<IoBufs> + Send, urgent: bool) -> Unreliable<Feedback> {
        let (Self(holdback, to), certificate) = (self, certificate.into().coalesce());
        let mut held = holdback.held.lock();
        let may_wait = !held.leading && matches!(to, Recipients::All);
        match certificate.as_ref().first() {
            Some(&NOTARIZATION) if may_wait => held.notarization = Some(certificate),
            Some(&FINALIZATION) if may_wait => held.finalization = Some(certificate),
            _ => drop(holdback.sender.send(to, certificate, urgent)),
        }
        Unreliable::new(Feedback::Ok)
    }
}
