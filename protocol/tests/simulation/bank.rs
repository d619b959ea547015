//! The database, and what its transactions look like as records.

use bytes::Bytes;
use pgbft_protocol::*;

pub const ACCOUNTS: u8 = 3;

/// Each transfer moves a share of what it finds, so it depends on all before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bank([i64; ACCOUNTS as usize]);

pub type Transfer = [u8; 2];

impl Bank {
    pub const FIRST: Self = Self([1 << 40; ACCOUNTS as usize]);

    /// Returns the digest of the reply, and the write set.
    pub fn transfer(&mut self, accounts: Transfer) -> (Digest, WriteSet) {
        let [from, to] = accounts.map(usize::from);
        let found = self.0[from];
        self.0[from] -= found / 7 + 1;
        self.0[to] += found / 7 + 1;
        let rows = accounts.map(|account| (account, self.0[usize::from(account)]));
        (
            Digest::of("reply", &found),
            WriteSet { lines: Blob::Inline(encode(&rows).into()), schema: false },
        )
    }

    /// Runs it, and says whether the reply and the write set are those that it claims.
    pub fn replay(&mut self, transaction: &Transaction) -> bool {
        let (Step::Run(statement), expected) = &transaction.record.value.steps[0] else {
            return false;
        };
        let (reply, write_set) = self.transfer([statement.sql[0], statement.sql[1]]);
        *expected == Expect::Success(reply) && write_set == transaction.write_set
    }

    pub fn apply(&mut self, write_set: &WriteSet) {
        let Blob::Inline(lines) = &write_set.lines else { unreachable!() };
        for (account, balance) in borsh::from_slice::<[(u8, i64); 2]>(lines).unwrap() {
            self.0[usize::from(account)] = balance;
        }
    }

    pub fn digest(&self) -> Digest {
        Digest::of("bank", &self.0)
    }
}

pub fn record(ticket: Ticket, transfer: Transfer, reply: Digest) -> Record {
    let login = Login { database: "bank".into(), role: "app".into(), options: Vec::new() };
    let (settings, isolation) = (Vec::new(), Isolation::Serializable);
    let context = Context { login, settings, isolation, clock: Clock(0), seed: [0; 32] };
    let statement = Statement { sql: Bytes::copy_from_slice(&transfer), ..Statement::default() };
    let steps =
        vec![(Step::Run(statement), Expect::Success(reply)), (Step::Seal, Expect::Success(reply))];
    Record { ticket, context, snapshot: None, blameless: false, steps }
}
