//! No vote leaves this replica before the journal that records it is on disk.
//!
//! Consensus asks for a sync after each certificate too, but a certificate proves itself, and
//! forgetting one is like never having received it. So only sending a vote syncs.
//!
//! A vote can also leave inside a certificate that this replica assembles. Consensus hands a vote
//! to its own assembler and to the network without yielding in between, and all its tasks share one
//! thread, so the sync comes first there as well. If the sync fails, every gate stays shut.

use std::{sync::Arc, time::SystemTime};

use commonware_p2p::{LimitedSender, Recipients};
use parking_lot::Mutex;

use super::journal::Journal;

#[derive(Clone)]
pub struct Gate<S> {
    sender: S,
    journal: Arc<Mutex<Journal>>,
    syncs: bool,
}

impl<S> Gate<S> {
    pub fn for_votes(sender: S, journal: &Arc<Mutex<Journal>>) -> Self {
        Self { sender, journal: journal.clone(), syncs: true }
    }

    pub fn for_certificates(sender: S, journal: &Arc<Mutex<Journal>>) -> Self {
        Self { sender, journal: journal.clone(), syncs: false }
    }
}

impl<S: LimitedSender> LimitedSender for Gate<S> {
    type PublicKey = S::PublicKey;
    type Checked<'a> = S::Checked<'a>;

    fn check(&mut self, to: Recipients<S::PublicKey>) -> Result<S::Checked<'_>, SystemTime> {
        let mut journal = self.journal.lock();
        let open = if self.syncs { journal.sync() } else { journal.check() };
        open.map_err(|_| SystemTime::now())?;
        self.sender.check(to)
    }
}
