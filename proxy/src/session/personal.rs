//! What a session has that no rollback or retry takes back: advisory locks, temporary objects, the
//! values of `currval`, and the custom settings that it has named.

use std::time::Duration;

use pgbft_frames::reply::{CURRVALS_SETTING, Change, TEMPORARY_SETTING};
use pgbft_protocol::{Epoch, SessionId, Setting};
use tokio::time::Instant;

use super::Session;
use crate::{client::Ended, cluster::Lease, errors};

const LOCKS_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const CURRVALS_MAX: usize = 256;
const DEFINED_MAX: usize = 256;

pub struct Personal {
    id: SessionId,
    lease: Option<Lease>,
    /// How many commits in a row have left it temporary objects.
    temporary: u64,
    /// The epoch whose coordinator holds advisory locks for it.
    pub locks: Option<Epoch>,
    /// When to make sure of that again.
    pub locks_due: Instant,
    /// Each is a sequence's name and a value; that of `lastval` is last.
    currvals: Vec<String>,
}

impl Default for Personal {
    fn default() -> Self {
        let id = SessionId(rand::random());
        Self {
            id,
            lease: None,
            temporary: 0,
            locks: None,
            locks_due: Instant::now(),
            currvals: Vec::new(),
        }
    }
}

impl Personal {
    pub fn for_writing(&self) -> pgbft_protocol::Session {
        pgbft_protocol::Session {
            id: self.id,
            temporary: self.temporary,
            locks: self.locks.is_some(),
        }
    }

    pub fn for_reading(&self) -> Option<pgbft_protocol::Session> {
        (self.temporary > 0).then(|| pgbft_protocol::Session { locks: false, ..self.for_writing() })
    }

    pub fn currvals(&self) -> Option<Setting> {
        let setting = || Setting { name: CURRVALS_SETTING.into(), value: self.currvals.join(",") };
        (!self.currvals.is_empty()).then(setting)
    }

    pub fn forget_currvals(&mut self) {
        self.currvals.clear();
    }
}

pub fn leaves_temporary(sealed: &[Change]) -> bool {
    sealed.iter().any(|change| change.setting.name == TEMPORARY_SETTING)
}

impl Session {
    /// Takes in what the seal of a transaction that has committed said.
    pub(super) fn note_commit(&mut self, sealed: &[Change]) {
        let personal = &mut self.personal;
        personal.temporary = if leaves_temporary(sealed) { personal.temporary + 1 } else { 0 };
        let currvals = sealed.iter().filter(|change| change.setting.name == CURRVALS_SETTING);
        for pair in currvals.flat_map(|change| change.setting.value.split(',')) {
            let sequence = pair.split(' ').next();
            personal.currvals.retain(|old| old.split(' ').next() != sequence);
            personal.currvals.push(pair.into());
            if personal.currvals.len() > CURRVALS_MAX {
                personal.currvals.remove(0);
            }
        }
        if personal.temporary > 0 {
            self.hold_lease();
        }
    }

    pub(super) fn note_locks(&mut self, epoch: Epoch, held: bool) {
        self.personal.locks = held.then_some(epoch);
        self.journal = None;
        self.hold_lease();
    }

    /// The coordinator can lose the connection that holds the locks, and a read would not notice.
    pub(super) async fn check_locks(&mut self) -> Result<(), Ended> {
        let Some(epoch) = self.personal.locks.filter(|_| self.personal.locks_due <= Instant::now())
        else {
            return Ok(());
        };
        if !Box::pin(self.replicas.holds_locks(self.personal.id, epoch)).await {
            return Err(Ended::Fatal(errors::session_lost()));
        }
        self.personal.locks_due = Instant::now() + LOCKS_CHECK_INTERVAL;
        Ok(())
    }

    fn hold_lease(&mut self) {
        let id = self.personal.id;
        self.personal.lease.get_or_insert_with(|| Lease::new(&self.replicas, id));
    }

    /// PostgreSQL knows a custom setting from its first use to the end of the session.
    pub(super) fn note_setting(&mut self, name: &str) {
        if Setting::is_custom(name)
            && !name.contains(' ')
            && name.len() <= 256
            && self.defined.len() < DEFINED_MAX
            && !self.defined.iter().any(|known| known == name)
        {
            self.defined.push(name.into());
        }
    }
}
