//! A proxy that has a good key and breaks the rules.

use bytes::Bytes;
use pgbft_integration_tests::{Cluster, Speculation, TestProxy, wait_until};
use pgbft_protocol::{
    At, Clock, ClusterId, Context, Outcome, Position, Prepared, Proxy, Record, Request, SecretKey,
    Setting, Signed, Statement, Step,
};

const CREATE: &str = "CREATE TABLE notes (id int)";
const NOTES: &str = "SELECT id FROM notes ORDER BY id";
const HOUR_MICROS: i64 = 3600 * 1_000_000;

pub fn statement(sql: &str) -> Statement {
    let no_parameters = Bytes::from_static(&[0; 6]);
    Statement { sql: sql.to_owned().into(), arguments: Some(no_parameters), ..Default::default() }
}

/// `sql`, with `first` in the place of a PREPARE.
fn after(first: &str, sql: &str) -> Statement {
    let prepared = Prepared { name: "p".into(), sql: Some(first.to_owned().into()) };
    Statement { prepared: Some(prepared), ..statement(sql) }
}

pub fn insert(id: u32) -> Step {
    Step::Run(statement(&format!("INSERT INTO notes VALUES ({id})")))
}

fn read(context: Context, statement: Statement) -> Request {
    Request::Read { context, at: At::Least(Position(0)), clock: None, statement, rows: true }
}

fn setting(name: &str, value: &str) -> Setting {
    Setting { name: name.into(), value: value.into() }
}

pub fn superuser() -> Context {
    TestProxy::context("postgres")
}

async fn start() -> (Cluster, TestProxy) {
    let cluster = Cluster::start().await;
    cluster.proxy().rows(CREATE).await;
    cluster.settle().await;
    let proxy = TestProxy::connect(&cluster, cluster.proxy_key()).await;
    (cluster, proxy)
}

pub async fn ran(proxy: &TestProxy, steps: impl IntoIterator<Item = Step>) -> Speculation<'_> {
    let mut speculation = proxy.open(superuser()).await;
    speculation.run_all(steps).await;
    speculation
}

pub async fn commits(speculation: &mut Speculation<'_>, record: Signed<Record>) -> bool {
    matches!(speculation.commit(record).await, Outcome::Committed(_))
}

async fn dropped(cluster: &Cluster, replica: usize) -> u64 {
    cluster.status().await.replicas[replica].dropped_messages.unwrap()
}

async fn wait_for_dropped(cluster: &Cluster, replica: usize, count: u64) {
    wait_until("the message is counted", async || dropped(cluster, replica).await >= count).await;
    assert_eq!(dropped(cluster, replica).await, count);
}

/// Checks that every replica holds `expected`, and empties the table through the honest proxy.
async fn take_notes(cluster: &Cluster, expected: &[&str]) {
    cluster.assert_everywhere(NOTES, expected).await;
    assert_eq!(cluster.states().await, ["healthy"; 4]);
    cluster.proxy().rows("DELETE FROM notes").await;
}

#[tokio::test]
async fn only_what_is_signed_commits() {
    let (cluster, proxy) = start().await;

    let mut swapped = ran(&proxy, [insert(1), Step::Seal]).await;
    let mut record = swapped.record();
    record.steps[0].0 = insert(2);
    assert!(commits(&mut swapped, proxy.sign(record)).await);
    take_notes(&cluster, &["2"]).await;
    let log = cluster.log(&format!("agent-{}", swapped.coordinator()));
    assert!(log.contains("returning to the savepoint"), "{log}");

    // A role is no row, and no trigger sees it.
    let hidden = Step::Run(statement("CREATE ROLE unsigned"));
    let mut shortened = ran(&proxy, [hidden, insert(3), insert(4), Step::Seal]).await;
    let mut record = shortened.record();
    record.steps.drain(..2);
    assert!(commits(&mut shortened, proxy.sign(record)).await);
    take_notes(&cluster, &["4"]).await;
    cluster.assert_everywhere("SELECT to_regrole('unsigned')", &["NULL"]).await;

    let mut never_ran = proxy.open(superuser()).await;
    let record = Record { steps: swapped.record().steps, ..never_ran.record() };
    assert!(commits(&mut never_ran, proxy.sign(record)).await);
    take_notes(&cluster, &["1"]).await;

    // No replica would give the signed reply, which tells of one row.
    let mut misquoted = ran(&proxy, [insert(5), Step::Seal]).await;
    let mut record = misquoted.record();
    record.steps[0].0 = Step::Run(statement("INSERT INTO notes VALUES (6), (7)"));
    assert!(!commits(&mut misquoted, proxy.sign(record)).await);

    let mut recast = ran(&proxy, [insert(8), Step::Seal]).await;
    let mut record = recast.record();
    record.context.settings.push(setting("search_path", "elsewhere"));
    assert!(!commits(&mut recast, proxy.sign(record)).await);
    take_notes(&cluster, &[]).await;

    nothing_follows_the_seal(&cluster, &proxy).await;
    only_database_commands_run_outside_a_transaction(&cluster, &proxy).await;
    a_false_clock_is_refused(&cluster, &proxy).await;
    cluster.assert_identical().await;
}

async fn nothing_follows_the_seal(cluster: &Cluster, proxy: &TestProxy) {
    let late = Step::Run(statement("CREATE ROLE late"));
    let mut sealed = ran(proxy, [insert(1), Step::Seal]).await;
    sealed.run(late.clone()).await.unwrap_err();

    let mut signed = ran(proxy, [insert(1), late, Step::Seal]).await;
    let (mut record, before) = (signed.record(), dropped(cluster, signed.coordinator()).await);
    record.steps.insert(1, record.steps[2].clone());
    assert!(!commits(&mut signed, proxy.sign(record)).await);
    wait_for_dropped(cluster, signed.coordinator(), before + 1).await;
    crate::limits::readmit_once_blacklisted(cluster).await;
    take_notes(cluster, &[]).await;
    cluster.assert_everywhere("SELECT to_regrole('late')", &["NULL"]).await;
}

async fn only_database_commands_run_outside_a_transaction(cluster: &Cluster, proxy: &TestProxy) {
    let ordered = |sql| Step::Ordered(statement(sql));
    let mut disguised = ran(proxy, [ordered("DROP DATABASE IF EXISTS none"), Step::Seal]).await;
    let mut record = disguised.record();
    record.steps[0].0 = ordered("CREATE ROLE unverified");
    assert!(!commits(&mut disguised, proxy.sign(record)).await);
    cluster.assert_everywhere("SELECT to_regrole('unverified')", &["NULL"]).await;
}

async fn a_false_clock_is_refused(cluster: &Cluster, proxy: &TestProxy) {
    let hours = |hours: i64| Clock(superuser().clock.0 + hours * HOUR_MICROS);
    for (begins, ticks, plausible) in [(1, 0, false), (0, 1, false), (-24, 0, false), (0, 0, true)]
    {
        let mut speculation = proxy.open(Context { clock: hours(begins), ..superuser() }).await;
        speculation.run_all([Step::Tick(hours(ticks)), insert(1), Step::Seal]).await;
        let record = proxy.sign(speculation.record());
        assert_eq!(commits(&mut speculation, record).await, plausible, "{begins}, {ticks}");
    }
    take_notes(cluster, &["1"]).await;
}

/// SQL's EXECUTE runs any statement that was parsed under a name, COMMIT too.
async fn a_described_commit_cannot_be_executed(cluster: &Cluster, proxy: &TestProxy) {
    let described = Statement { arguments: None, reusable: true, ..statement("COMMIT") };
    let mut speculation = ran(proxy, [Step::Run(described), insert(1)]).await;
    let names = statement("SELECT name FROM pg_prepared_statements WHERE statement = 'COMMIT'");
    for name in speculation.run(Step::Run(names)).await.unwrap().rows {
        let _ = speculation.run(Step::Run(statement(&format!("EXECUTE \"{name}\"")))).await;
    }
    assert_eq!(cluster.direct(speculation.coordinator()).rows(NOTES).await, [""; 0]);
    speculation.tell(&Request::Close);
}

/// Each ends the transaction if a server is left to run it.
fn smuggled_commits() -> Vec<Statement> {
    let texts = [
        "COMMIT",
        "end work",
        "COMMIT AND CHAIN",
        "ROLLBACK",
        "PREPARE TRANSACTION 'kept'",
        "; COMMIT",
        "/* a /* nested */ comment */ COMMIT",
        "-- a comment\rCOMMIT",
        "\x0cCOMMIT",
        "SELECT 1; COMMIT",
        "SELECT 1\0; COMMIT",
        "DO $$BEGIN COMMIT; END$$",
        "DO $$BEGIN EXECUTE 'COMMIT'; END$$",
        "CALL commits()",
    ];
    let prepared = ["COMMIT", "/**/; COMMIT", "PREPARE p AS SELECT 1; COMMIT"];
    texts.map(statement).into_iter().chain(prepared.map(|sql| after(sql, "SELECT 1"))).collect()
}

#[tokio::test]
async fn a_smuggled_commit_commits_nothing() {
    let (cluster, proxy) = start().await;
    let schema = "
        CREATE PROCEDURE commits() LANGUAGE plpgsql AS $$BEGIN COMMIT; END$$;
        CREATE FUNCTION writes() RETURNS void LANGUAGE sql AS 'INSERT INTO public.notes VALUES (1)';
        CREATE FUNCTION indexed(id int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$BEGIN
            IF current_query() ^@ 'ANALYZE' THEN PERFORM public.writes(); END IF;
            RETURN id;
        END$$;
        CREATE TABLE bait (id int);
        CREATE INDEX ON bait (indexed(id));
        INSERT INTO bait VALUES (1)";
    cluster.proxy().rows(schema).await;
    let before = cluster.assert_identical().await;

    for smuggled in smuggled_commits() {
        let mut speculation = ran(&proxy, [insert(1)]).await;
        let answer = speculation.run(Step::Run(smuggled.clone())).await;
        let stored = cluster.direct(speculation.coordinator()).rows(NOTES).await;
        assert_eq!(stored, [""; 0], "{smuggled:?}");
        assert_ne!(answer.unwrap().code(), "", "{smuggled:?}");
        // Once it is signed, the followers run it too, and confirm the error.
        let record = proxy.sign(speculation.record());
        assert!(commits(&mut speculation, record).await, "{smuggled:?}");

        let mut unrun = ran(&proxy, [insert(1), insert(2), Step::Seal]).await;
        let mut record = unrun.record();
        record.steps[1].0 = Step::Run(smuggled.clone());
        assert!(!commits(&mut unrun, proxy.sign(record)).await, "{smuggled:?}");
    }
    a_described_commit_cannot_be_executed(&cluster, &proxy).await;
    cluster.assert_everywhere(NOTES, &[]).await;

    let least = Position(0);
    let maintain = |statement| Request::Maintain { context: superuser(), least, statement };
    for write in ["INSERT INTO notes VALUES (1)", "CREATE ROLE smuggled"] {
        let writable = vec![setting("transaction_read_only", "off")];
        let requests = [
            read(superuser(), statement(write)),
            read(Context { settings: writable, ..superuser() }, statement(write)),
            read(superuser(), statement(&format!("SET work_mem = '1MB'; {write}; COMMIT"))),
            read(superuser(), after("COMMIT", write)),
            read(superuser(), after("SET TRANSACTION READ WRITE", write)),
            read(superuser(), after(write, "SHOW work_mem")),
            read(superuser(), after(write, "COMMIT")),
            maintain(statement(write)),
            maintain(statement(&format!("/* VACUUM */ {write}"))),
            maintain(statement(&format!("ANALYZE notes; {write}; COMMIT"))),
            maintain(statement("ANALYZE bait")),
        ];
        for request in requests {
            for answer in proxy.ask_each(&request).await.into_iter().flatten() {
                assert_ne!(answer.code(), "", "{request:?}");
            }
        }
        for answer in proxy.ask_each(&maintain(after(write, "ANALYZE notes"))).await {
            assert_eq!(answer.unwrap().code(), "");
        }
    }
    assert_eq!(cluster.assert_identical().await.differences(&before), [""; 0]);
    assert_eq!(cluster.states().await, ["healthy"; 4]);
}

#[tokio::test]
async fn forged_and_replayed_messages_are_dropped_and_counted() {
    let (cluster, proxy) = start().await;
    let (id, stranger) = (cluster.cluster_file().id, SecretKey::generate());
    let forgeries: [&dyn Fn(Record) -> Signed<Record>; 5] = [
        &|value| Signed { value, signature: [0; 64] },
        &|record| stranger.sign(id, record),
        &|mut record| {
            record.ticket.proxy = stranger.public();
            stranger.sign(id, record)
        },
        &|record| cluster.proxy_key().sign(ClusterId::generate(), record),
        &|record| {
            let mut signed = proxy.sign(record);
            signed.value.steps[0].0 = insert(2);
            signed
        },
    ];
    for forge in forgeries {
        let mut speculation = ran(&proxy, [insert(1), Step::Seal]).await;
        let coordinator = speculation.coordinator();
        let (record, before) = (forge(speculation.record()), dropped(&cluster, coordinator).await);
        assert!(!commits(&mut speculation, record).await);
        wait_for_dropped(&cluster, coordinator, before + 1).await;
    }
    take_notes(&cluster, &[]).await;

    // A forged abort does not stop the record, which then cannot be used again.
    let mut speculation = ran(&proxy, [insert(1), Step::Seal]).await;
    let coordinator = speculation.coordinator();
    let (record, before) = (proxy.sign(speculation.record()), dropped(&cluster, coordinator).await);
    speculation.tell(&Request::Abort(stranger.sign(id, record.value.ticket)));
    wait_for_dropped(&cluster, coordinator, before + 1).await;
    assert!(commits(&mut speculation, record.clone()).await);
    let replay = Request::Commit(record);
    speculation.reopen();
    speculation.ask(&replay).await.unwrap_err();
    wait_for_dropped(&cluster, coordinator, before + 2).await;
    proxy.open(superuser()).await.ask(&replay).await.unwrap_err();
    wait_for_dropped(&cluster, coordinator, before + 3).await;
    take_notes(&cluster, &["1"]).await;

    let series = format!("pgbft_dropped_messages_total{{replica=\"{coordinator}\"}}");
    let shown = async || cluster.metric(&series).await == (before + 3) as f64;
    wait_until("the metrics show the count", shown).await;

    let unknown = TestProxy::dial(&cluster, stranger.clone());
    let refused = async || dropped(&cluster, coordinator).await > before + 3;
    wait_until("the unknown key is counted", refused).await;
    assert_eq!(unknown.links_up(), 0);
}

#[tokio::test]
async fn a_proxy_logs_in_only_as_the_roles_that_it_is_granted() {
    let mut cluster = Cluster::start().await;
    cluster.proxy().rows("CREATE ROLE alice LOGIN").await;
    cluster.stop().await;
    let (key, mut file) = (SecretKey::generate(), cluster.cluster_file());
    file.proxies.push(Proxy { public_key: key.public(), roles: vec!["alice".into()] });
    std::fs::write(cluster.directory().join("cluster.toml"), file.to_toml().unwrap()).unwrap();
    cluster.resume().await;
    cluster.settle().await;
    let proxy = TestProxy::connect(&cluster, key).await;

    let who = || statement("SELECT session_user, current_user");
    let alice = || TestProxy::context("alice");
    for answer in proxy.ask_each(&read(alice(), who())).await {
        assert_eq!(answer.unwrap().rows, ["alice|alice"]);
    }

    let with_option = |name, value| {
        let mut context = alice();
        context.login.options.push(setting(name, value));
        context
    };
    let mut in_database = alice();
    in_database.login.database = "postgres\0user\0postgres".into();
    let ungranted = [
        superuser(),
        in_database,
        with_option("user", "postgres"),
        with_option("database", "template1"),
        with_option("replication", "database"),
        with_option("application_name", "x\0user\0postgres"),
        with_option("user\0postgres\0application_name", "x"),
    ];
    for context in ungranted {
        let (least, statement) = (Position(0), statement("ANALYZE"));
        let maintain = Request::Maintain { context: context.clone(), least, statement };
        for request in [read(context.clone(), who()), maintain] {
            for answer in proxy.ask_each(&request).await {
                assert_eq!(answer.unwrap().code(), "28000", "{request:?}");
            }
        }
        let answer = proxy.open(context.clone()).await.run(Step::Run(who())).await;
        assert_eq!(answer.unwrap().code(), "28000", "{context:?}");
    }

    // These are PostgreSQL's to refuse, or to ignore.
    let escalations = [
        with_option("role", "postgres"),
        with_option("session_authorization", "postgres"),
        with_option("options", "-c role=postgres"),
        with_option("options", "-c session_authorization=postgres"),
        Context { settings: vec![setting("role", "postgres")], ..alice() },
        Context { settings: vec![setting("session_authorization", "postgres")], ..alice() },
    ];
    for context in escalations {
        for answer in proxy.ask_each(&read(context.clone(), who())).await {
            let answer = answer.unwrap();
            let harmless = answer.code() == "42501" || answer.rows == ["alice|alice"];
            assert!(harmless, "{context:?}: {answer:?}");
        }
    }

    // The record names another role than the one that ran it.
    let mut speculation = proxy.open(alice()).await;
    speculation.run_all([Step::Run(statement("SELECT 1")), Step::Seal]).await;
    let before = dropped(&cluster, speculation.coordinator()).await;
    let record = Record { context: superuser(), ..speculation.record() };
    assert!(!commits(&mut speculation, proxy.sign(record)).await);
    wait_for_dropped(&cluster, speculation.coordinator(), before + 1).await;
}
