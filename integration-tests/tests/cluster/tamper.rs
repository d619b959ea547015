//! One replica's database is edited behind pgbft's back.

use std::collections::BTreeSet;

use pgbft_integration_tests::{Cluster, Shape, fails, rows, try_rows, value, wait_until};
use tokio_postgres::Client;

/// Every balance is 100. Each lie is about an account of its own.
const SCHEMA: &str = "
    CREATE TABLE accounts (id int PRIMARY KEY, balance int);
    INSERT INTO accounts SELECT id, 100 FROM generate_series(1, 200) id;
    CREATE TABLE copies (id int, balance int)";
const INFLATE: &str = "UPDATE accounts SET balance = 666 WHERE id = $id";
const HIDE: &str = "DELETE FROM accounts WHERE id = $id";
const BALANCE: &str = "SELECT balance FROM accounts WHERE id = $id";
const COPY: &str = "SELECT balance FROM copies WHERE id = $id";
const LIED: &str = "40B01";

struct Scene {
    cluster: Cluster,
    client: Client,
    account: u32,
}

/// A lie, the first statement to meet it, and the truth.
struct Case {
    lie: &'static str,
    statement: &'static str,
    /// Rows, or a SQLSTATE.
    answer: Result<&'static [&'static str], &'static str>,
    /// A query, and the one value that it gives afterwards on each honest replica.
    stored: (&'static str, &'static str),
}

impl Scene {
    async fn new() -> Self {
        let cluster = Shape::chosen().start().await;
        let client = cluster.connect().await;
        rows(&client, SCHEMA).await;
        Self { cluster, client, account: 0 }
    }

    fn sql(&self, template: &str) -> String {
        template.replace("$id", &self.account.to_string())
    }

    async fn lie(&mut self, liar: usize, template: &str) {
        self.account += 1;
        self.cluster.tamper(liar, &self.sql(template)).await;
    }

    /// The coordinator, or else the next follower that is not yet suspected.
    async fn pick(&self, coordinates: bool) -> usize {
        let coordinator = self.cluster.coordinator().await;
        let suspects = self.cluster.suspects().await;
        let size = self.cluster.size();
        let mut candidates =
            (usize::from(!coordinates)..size).map(|step| (coordinator + step) % size);
        candidates.find(|replica| !suspects.contains(replica)).unwrap()
    }

    async fn assert_answer(&self, case: &Case, liar: usize) {
        let statement = self.sql(case.statement);
        let answer = try_rows(&self.client, &statement).await;
        let right = match (&answer, case.answer) {
            (Ok(rows), Ok(expected)) => rows == expected,
            (Err(error), Err(code)) => error.code().code() == code,
            _ => false,
        };
        assert!(right, "replica {liar} lies: {statement}: {answer:?}");
    }

    async fn assert_stored(&self, liar: usize, (query, expected): (&str, &str)) {
        self.cluster.settle().await;
        for honest in (0..self.cluster.size()).filter(|replica| *replica != liar) {
            let stored = self.cluster.direct(honest).value(&self.sql(query)).await;
            assert_eq!(stored, expected, "replica {honest}, after {liar} lied: {query}");
        }
    }

    /// Returns the replica that lied.
    async fn outvote(&mut self, case: &Case, coordinates: bool) -> usize {
        let liar = self.pick(coordinates).await;
        self.lie(liar, case.lie).await;
        self.assert_answer(case, liar).await;
        let what = format!("replica {liar} is suspected after {}", self.sql(case.statement));
        wait_until(&what, async || {
            // A read does not wait for a follower that it has no need of.
            if case.statement.starts_with("SELECT") {
                self.assert_answer(case, liar).await;
            }
            self.cluster.suspects().await == [liar]
        })
        .await;
        assert_ne!(self.cluster.coordinator().await, liar);
        self.assert_stored(liar, case.stored).await;
        liar
    }
}

#[tokio::test]
async fn each_replica_is_outvoted_and_named_as_coordinator_and_as_follower() {
    let cases = [
        Case { lie: INFLATE, statement: BALANCE, answer: Ok(&["100"]), stored: (BALANCE, "100") },
        Case {
            lie: INFLATE,
            statement: "UPDATE accounts SET balance = balance + 1 WHERE id = $id RETURNING balance",
            answer: Ok(&["101"]),
            stored: (BALANCE, "101"),
        },
        // The liar's reply is the true one, so only the write set tells.
        Case {
            lie: INFLATE,
            statement: "INSERT INTO copies SELECT * FROM accounts WHERE id = $id",
            answer: Ok(&[]),
            stored: (COPY, "100"),
        },
    ];
    let mut scene = Scene::new().await;
    for case in &cases {
        let mut turns = BTreeSet::new();
        while turns.len() < 2 * scene.cluster.size() {
            for coordinates in [true, false] {
                turns.insert((scene.outvote(case, coordinates).await, coordinates));
            }
        }
    }
}

#[tokio::test]
async fn invented_and_hidden_rows_are_outvoted() {
    let cases = [
        Case {
            lie: "INSERT INTO accounts VALUES (-$id, 666)",
            statement: "INSERT INTO accounts VALUES (-$id, 5)",
            answer: Ok(&[]),
            stored: ("SELECT balance FROM accounts WHERE id = -$id", "5"),
        },
        Case { lie: HIDE, statement: BALANCE, answer: Ok(&["100"]), stored: (BALANCE, "100") },
        Case {
            lie: HIDE,
            statement: "UPDATE accounts SET balance = balance + 1 WHERE id = $id",
            answer: Ok(&[]),
            stored: (BALANCE, "101"),
        },
        Case {
            lie: HIDE,
            statement: "INSERT INTO accounts VALUES ($id, 5)",
            answer: Err("23505"),
            stored: (BALANCE, "100"),
        },
        Case {
            lie: "UPDATE accounts SET balance = 0 WHERE id = $id",
            statement: "SELECT 1000 / balance FROM accounts WHERE id = $id",
            answer: Ok(&["10"]),
            stored: (BALANCE, "100"),
        },
    ];
    let mut scene = Scene::new().await;
    for case in &cases {
        scene.outvote(case, true).await;
        // Three votes settle a record that commits nothing, and the fourth is then not heard.
        if case.answer.is_ok() {
            scene.outvote(case, false).await;
        }
    }
}

#[tokio::test]
async fn a_block_that_saw_a_lie_cannot_commit() {
    let mut scene = Scene::new().await;
    let written = "SELECT count(*) FROM copies WHERE id = $id";
    for level in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] {
        let begin = format!("BEGIN ISOLATION LEVEL {level}");
        for ask in [BALANCE, "SELECT balance FROM accounts WHERE id = $id AND version() <> ''"] {
            // After its first write, a block has the coordinator's word until COMMIT.
            let liar = scene.pick(true).await;
            scene.lie(liar, INFLATE).await;
            rows(&scene.client, &begin).await;
            rows(&scene.client, &scene.sql("INSERT INTO copies VALUES ($id, 0)")).await;
            assert_eq!(value(&scene.client, &scene.sql(ask)).await, "666");
            // Correct replicas may differ on `version()`, so that statement convicts nobody.
            fails(&scene.client, "COMMIT", if ask == BALANCE { LIED } else { "40001" }).await;
            scene.cluster.assert_everywhere(&scene.sql(written), &["0"]).await;
            if ask == BALANCE {
                let named = async || scene.cluster.suspects().await == [liar];
                wait_until(&format!("the coordinator is suspected at {level}"), named).await;
            }
        }

        // Before its first write, it is told only the truth.
        let liar = scene.pick(true).await;
        scene.lie(liar, INFLATE).await;
        rows(&scene.client, &begin).await;
        assert_eq!(value(&scene.client, &scene.sql(BALANCE)).await, "100");
        rows(&scene.client, &scene.sql("INSERT INTO copies VALUES ($id, 100)")).await;
        rows(&scene.client, "COMMIT").await;
        scene.cluster.assert_everywhere(&scene.sql(written), &["1"]).await;
    }

    // A false error is a lie too, though the block rolls back past it.
    let liar = scene.pick(true).await;
    scene.lie(liar, "INSERT INTO accounts VALUES (-$id, 666)").await;
    rows(&scene.client, &scene.sql("BEGIN; INSERT INTO copies VALUES ($id, 0); SAVEPOINT s")).await;
    fails(&scene.client, &scene.sql("INSERT INTO accounts VALUES (-$id, 5)"), "23505").await;
    rows(&scene.client, "ROLLBACK TO s").await;
    fails(&scene.client, "COMMIT", LIED).await;
    scene.cluster.assert_everywhere(&scene.sql(written), &["0"]).await;

    a_verified_rollback_tells_of_a_lie(&mut scene).await;
}

async fn a_verified_rollback_tells_of_a_lie(scene: &mut Scene) {
    for (verify, level, fail) in [
        ("off", "READ COMMITTED", false),
        ("on", "READ COMMITTED", true),
        ("on", "REPEATABLE READ", false),
        ("on", "SERIALIZABLE", false),
    ] {
        rows(&scene.client, &format!("SET pgbft.verify_rollback = {verify}")).await;
        assert_eq!(value(&scene.client, "SHOW pgbft.verify_rollback").await, verify);
        let liar = scene.pick(true).await;
        for balance in ["100", "666"] {
            scene.lie(liar, &INFLATE.replace("666", balance)).await;
            let begin =
                format!("BEGIN ISOLATION LEVEL {level}; INSERT INTO copies VALUES ($id, 0)");
            rows(&scene.client, &scene.sql(&begin)).await;
            assert_eq!(value(&scene.client, &scene.sql(BALANCE)).await, balance);
            if fail {
                fails(&scene.client, "SELECT 1 / 0", "22012").await;
            }
            match (verify, balance) {
                ("on", "666") => drop(fails(&scene.client, "ROLLBACK", LIED).await),
                _ => drop(rows(&scene.client, "ROLLBACK").await),
            }
            assert!(rows(&scene.client, &scene.sql(COPY)).await.is_empty());
        }
    }
}

#[tokio::test]
async fn facts_about_one_server_are_no_way_round_the_vote() {
    let mut scene = Scene::new().await;
    a_stored_fact_is_refused_and_nobody_is_blamed(&scene).await;

    let functions = |rate: u32| {
        format!(
            "CREATE OR REPLACE FUNCTION called() RETURNS int LANGUAGE plpgsql
                 AS 'BEGIN RETURN {rate}; END';
             CREATE OR REPLACE FUNCTION folded() RETURNS int LANGUAGE plpgsql IMMUTABLE
                 AS 'BEGIN RETURN {rate}; END';
             CREATE OR REPLACE FUNCTION inlined() RETURNS int LANGUAGE sql AS 'SELECT {rate}';
             CREATE OR REPLACE FUNCTION inlined_set() RETURNS SETOF int LANGUAGE sql STABLE
                 AS 'SELECT {rate}'"
        )
    };
    rows(&scene.client, &functions(100)).await;
    rows(&scene.client, "CREATE VIEW balances AS TABLE accounts").await;
    let sources = [
        BALANCE,
        "SELECT balance FROM balances WHERE id = $id",
        "SELECT (xpath('//balance/text()', query_to_xml(
            'SELECT balance FROM accounts WHERE id = $id', true, false, '')))[1]::text",
        "SELECT called()",
        "SELECT folded()",
        "SELECT inlined()",
        "SELECT * FROM inlined_set()",
    ];
    let questions = [
        ("SELECT ($source) WHERE version() <> ''", Ok("100")),
        ("SELECT ($source) FROM pg_catalog.pg_class WHERE relname = 'accounts'", Ok("100")),
        ("PREPARE q AS SELECT ($source) WHERE version() <> ''; EXECUTE q; DEALLOCATE q", Ok("100")),
        // No two replicas give this the same answer.
        ("SELECT ($source), pg_backend_pid()", Err("0A000")),
    ];
    let mut wrong = Vec::new();
    for source in sources {
        for (question, expected) in questions {
            let liar = scene.pick(true).await;
            scene.lie(liar, &format!("{INFLATE}; {}", functions(666))).await;
            let sql = scene.sql(&question.replace("$source", source));
            let answer = try_rows(&scene.client, &sql).await.map(|rows| rows.join("\n"));
            if answer.as_deref().map_err(|error| error.code().code()) != expected {
                wrong.push(format!("{sql}: {answer:?}"));
            }
            scene.cluster.tamper(liar, &functions(100)).await;
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

async fn a_stored_fact_is_refused_and_nobody_is_blamed(Scene { cluster, client, .. }: &Scene) {
    let unverified = async || cluster.metric("pgbft_unverified_answers_total").await;
    let before = unverified().await;
    value(client, "SELECT pg_backend_pid()").await.parse::<u32>().unwrap();
    assert_eq!(unverified().await, before + 1.0);
    // pg_dump asks in this way.
    rows(client, "PREPARE fact(pg_catalog.oid) AS SELECT pg_backend_pid() WHERE $1 > 0").await;
    value(client, "EXECUTE fact('1')").await.parse::<u32>().unwrap();
    assert_eq!(unverified().await, before + 2.0);

    let insert = "INSERT INTO copies VALUES (pg_backend_pid())";
    let alone = fails(client, insert, "0A000").await;
    rows(client, &format!("BEGIN; UPDATE accounts SET balance = 0; {insert}")).await;
    for error in [alone, fails(client, "COMMIT", "0A000").await] {
        assert!(error.message().contains("copies") && error.hint().is_some(), "{error:?}");
    }
    let stored = "SELECT min(balance), (SELECT count(*) FROM copies) FROM accounts";
    cluster.assert_everywhere(stored, &["100|0"]).await;
    cluster.assert_healthy().await;
}
