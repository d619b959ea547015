//! Clients that read lists and append to them, and record what they were told.

use std::cell::{Cell, RefCell};

use futures::future::join_all;
use pgbft_integration_tests::{Cluster, Database, rows, try_rows, wait_until};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio_postgres::Client;

use super::check::{History, Level, Operation, Transaction};

const CLIENTS: u64 = 8;
/// This many keys are in use at a time. Each gives way to a new one, which has no row at first.
const KEYS: u64 = 8;
const TRANSACTIONS_PER_KEY: u64 = 12;

/// What happens to the coordinator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Healthy,
    Tampered,
    Killed,
}

#[derive(Debug)]
pub struct Workload {
    pub level: Level,
    pub fault: Fault,
    pub seed: u64,
    pub transactions: u64,
}

/// Counts events, and so orders them.
fn tick(clock: &Cell<u64>) -> u64 {
    clock.replace(clock.get() + 1)
}

fn list(row: &str) -> Vec<u64> {
    row.split_whitespace().map(|element| element.parse().unwrap()).collect()
}

impl Workload {
    pub async fn run(&self, cluster: &mut Cluster, second: &Database) -> History {
        let (table, proxies) = (self.table(), [cluster.proxy(), second.clone()]);
        second.rows(&format!("CREATE TABLE {table} (key int PRIMARY KEY, list text)")).await;
        let (clock, begun, done) = (Cell::new(0), Cell::new(0), RefCell::new(Vec::new()));
        let client = async |number: u64| {
            let mut random = StdRng::seed_from_u64(self.seed * CLIENTS + number);
            let client = proxies[number as usize % 2].connect().await;
            while let id = tick(&begun)
                && id < self.transactions
            {
                let transaction = self.transact(&client, id, &mut random, &clock).await;
                done.borrow_mut().push(transaction);
            }
        };
        let fault = async {
            let coordinator = cluster.coordinator().await;
            // Lists lose their last element, gain one that nobody wrote, or vanish.
            let lies = ["regexp_replace(list, ' [0-9]+$', '')", "list || ' 999999999'", "''"];
            for (quarter, lie) in (1..).zip(lies) {
                while begun.get() < quarter * self.transactions / 4 {
                    let before = begun.get();
                    wait_until("a transaction begins", async || begun.get() > before).await;
                }
                match self.fault {
                    Fault::Tampered => self.tamper(cluster, coordinator, lie).await,
                    Fault::Killed if quarter == 2 => cluster.kill_agent(coordinator).await,
                    _ => {}
                }
            }
        };
        tokio::join!(join_all((0..CLIENTS).map(client)), fault);

        let lists = second.rows(&format!("SELECT key, list FROM {table}")).await;
        let lists = lists.iter().map(|row| row.split_once('|').unwrap());
        let lists = lists.map(|(key, row)| (key.parse().unwrap(), list(row))).collect();
        let history = History { transactions: done.into_inner(), lists };
        let committed = history.transactions.iter().filter(|t| t.committed).count() as u64;
        assert!(committed >= self.transactions / 10, "{self:?}: {}", history.summary());
        history
    }

    fn table(&self) -> String {
        format!("lists_{}", self.seed)
    }

    async fn tamper(&self, cluster: &Cluster, replica: usize, lie: &str) {
        let sql = format!(
            "SET session_replication_role = replica; UPDATE {0} SET list = {lie}
             WHERE key IN (SELECT key FROM {0} FOR UPDATE SKIP LOCKED)",
            self.table()
        );
        // The agent ends a session that holds up its work.
        let done =
            async || cluster.direct(replica).connect().await.batch_execute(&sql).await.is_ok();
        wait_until("the replica is tampered with", done).await;
    }

    async fn transact(
        &self,
        client: &Client,
        id: u64,
        random: &mut StdRng,
        clock: &Cell<u64>,
    ) -> Transaction {
        let (table, start, mut operations) = (self.table(), tick(clock), Vec::new());
        let mut keys: Vec<_> = (0..random.random_range(1..=4))
            .map(|_| id / TRANSACTIONS_PER_KEY + random.random_range(0..KEYS))
            .collect();
        // Each deadlock takes a second to find, so most transactions keep to one order.
        if random.random_ratio(9, 10) {
            keys.sort_unstable();
        }
        let level = self.level.sql();
        let is_block = keys.len() > 1;
        let begin = if is_block { "BEGIN" } else { "SET SESSION CHARACTERISTICS AS TRANSACTION" };
        rows(client, &format!("{begin} ISOLATION LEVEL {level}")).await;
        let run = async {
            for (element, key) in (id * 10..).zip(keys) {
                if random.random_bool(0.4) {
                    operations.push(Operation::Append { key, element });
                    let append = format!(
                        "INSERT INTO {table} AS old VALUES ({key}, ' {element}')
                         ON CONFLICT (key) DO UPDATE SET list = old.list || excluded.list"
                    );
                    try_rows(client, &append).await?;
                } else {
                    let read = format!("SELECT list FROM {table} WHERE key = {key}");
                    operations.push(Operation::Read {
                        key,
                        list: list(&try_rows(client, &read).await?.concat()),
                    });
                }
            }
            if is_block { try_rows(client, "COMMIT").await } else { Ok(Vec::new()) }
        };
        let result = run.await;
        if let Err(error) = &result {
            let allowed = match error.code().code() {
                "40001" | "40P01" => is_block || self.level != Level::ReadCommitted,
                "40B01" => self.fault == Fault::Tampered,
                _ => false,
            };
            assert!(allowed, "{self:?}: {error:?}");
            rows(client, "ROLLBACK").await;
        }
        Transaction { operations, committed: result.is_ok(), start, end: tick(clock) }
    }
}
