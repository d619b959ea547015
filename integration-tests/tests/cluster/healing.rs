//! Audits, fences and repairs, and replicas that the log has left behind.

mod rebuilding;

use std::fs;

use pgbft_integration_tests::{Cluster, Setup, rows, run, wait_until};

const LIBRARY: &str = include_str!("../../clients/dump/schema.sql");
const ODDITIES: &str = include_str!("healing/oddities.sql");
/// Each is checked against the definitions that a repair restored.
const LATER_CHANGES: &str = r#"
    CREATE TABLE odd_copy (LIKE odd INCLUDING ALL);
    ALTER TABLE odd ADD later int, ALTER grid SET NOT NULL, ALTER added SET NOT NULL;
    ALTER TABLE odd RENAME state TO status;
    ALTER TYPE mood RENAME VALUE 'calm' TO 'still';
    INSERT INTO heir VALUES (3, 'own', 4);
    SET ROLE keeper; DROP EXTENSION ltree; RESET ROLE;
    INSERT INTO library.members (name) VALUES ('After')"#;
const NOTES: &str = "CREATE TABLE notes (id serial PRIMARY KEY, note text);
    INSERT INTO notes (note) SELECT 'note ' || n FROM generate_series(1, 100) n";

async fn with_notes(arguments: &[&str]) -> Cluster {
    let cluster = Cluster::start_with(Setup::with(arguments)).await;
    cluster.proxy().rows(NOTES).await;
    cluster
}

async fn with_library() -> Cluster {
    let cluster = Cluster::start().await;
    let script = format!(
        "\\set ON_ERROR_STOP on\nCREATE ROLE keeper; CREATE ROLE visitor;\n{LIBRARY}\n{ODDITIES}"
    );
    cluster.proxy().psql(script).await.success();
    cluster
}

/// Checks that an audit fences `replica` alone, and says all of `words`.
async fn assert_found(cluster: &Cluster, replica: usize, words: &[&str]) {
    let output = run(cluster.command("audit"), b"").await;
    let report = &output.stdout;
    assert_eq!((output.code, report.matches(" agrees.").count()), (Some(1), 3), "{output:?}");
    assert!(report.contains(&format!("Replica {replica} differs")), "{report}");
    assert!(words.iter().all(|word| report.contains(word)), "{words:?} in {report}");
    assert!(!report.contains("SCRAM"), "{report}");
    wait_until("the replica is fenced", async || cluster.fenced().await == [replica]).await;
    assert_ne!(cluster.coordinator().await, replica);
}

async fn assert_well(cluster: &mut Cluster) {
    cluster.wait_until_serving().await;
    cluster.assert_identical().await;
    assert_eq!(cluster.states().await, ["healthy"; 4]);
}

fn overwritten(cluster: &Cluster, replica: usize) -> String {
    let repairs = cluster.replica_directory(replica).join("agent/overwritten").read_dir().unwrap();
    let files = repairs.flat_map(|repair| repair.unwrap().path().read_dir().unwrap());
    files.map(|file| fs::read_to_string(file.unwrap().path()).unwrap_or_default()).collect()
}

#[tokio::test]
async fn an_audit_names_what_differs_and_a_repair_mends_it() {
    let mut cluster = with_library().await;
    // Each replica prints a reference to a dropped table as an OID of its own, until it is replaced.
    cluster.tamper(1, "UPDATE folded SET source = 4000000 WHERE source::text ~ '^[0-9]'").await;
    cluster.tamper(1, "UPDATE nested SET link.source = 4000000; ALTER TABLE nested ALTER sources SET DEFAULT '{4000000}'").await;
    cluster.assert_audit_passes().await;
    for replica in 0..4 {
        cluster.tamper(replica, "UPDATE folded SET source = 0 WHERE source::text ~ '^[0-9]'").await;
        cluster.tamper(replica, "UPDATE nested SET link.source = 0, sources = NULL; ALTER TABLE nested ALTER sources SET DEFAULT '{-}'").await;
    }
    let before = cluster.assert_identical().await;

    let rows = "UPDATE library.books SET price = 666 WHERE id = 15;
        DELETE FROM library.loans_2024 WHERE id < 4;
        INSERT INTO library.events VALUES ('opened'), (E'\\x1b[2J');
        ALTER ROLE visitor SUPERUSER PASSWORD 'mine'; CREATE ROLE intruder;
        SELECT setval('library.cards', 5000);
        UPDATE pg_class SET relkind = 'r', relhasrules = false WHERE relname = 'popularity';
        DELETE FROM library.popularity;
        UPDATE pg_class SET relkind = 'm', relhasrules = true WHERE relname = 'popularity'";
    cluster.tamper(0, rows).await;
    let words = [
        "table library.books in database \"postgres\": 1 extra, 1 missing",
        "666.00",
        "table library.loans_2024 in database \"postgres\": 0 extra, 3 missing",
        "extra   (\\u{1b}[2J)",
        "role \"intruder\"",
        "sequence \"library.cards\"",
        "library.popularity",
    ];
    assert_found(&cluster, 0, &words).await;
    assert_eq!(cluster.replica_directory(1).join("agent/evidence").read_dir().unwrap().count(), 1);
    assert!(cluster.evidence(1).await.1.contains("replicas [0] signed for other data"));
    let said = cluster.repair(0).await;
    assert!(said.contains("rows removed 1, added 1") && !said.contains("anew"), "{said}");
    assert!(overwritten(&cluster, 0).contains("666.00"));
    assert_eq!(cluster.assert_identical().await, before);

    let hidden_from_index =
        "UPDATE pg_index SET indisready = false WHERE indexrelid = 'odd_pkey'::regclass;
        UPDATE pg_class SET relhasindex = true WHERE oid = 'odd'::regclass;
        CREATE TEMP TABLE kept AS TABLE odd; DELETE FROM odd; INSERT INTO odd TABLE kept;
        UPDATE pg_index SET indisready = true WHERE indexrelid = 'odd_pkey'::regclass;
        SELECT pg_bft.real_setval('library.members_id_seq', 1)";
    cluster.tamper(1, hidden_from_index).await;
    assert_found(
        &cluster,
        1,
        &["index public.odd_pkey", "amcheck", "sequence library.members_id_seq"],
    )
    .await;
    assert!(!cluster.repair(1).await.contains("anew"));

    let definitions = "DROP TABLE library.bookings; UPDATE pg_trigger SET tgenabled = 'D' WHERE tgrelid = 'heir'::regclass; CREATE TABLE planted (secret text);
        INSERT INTO planted VALUES ('left by the intruder');
        CREATE OR REPLACE FUNCTION library.is_late(day date) RETURNS boolean RETURN false";
    cluster.tamper(2, definitions).await;
    let words = [
        "library.bookings in database \"postgres\": it is missing",
        "public.planted",
        "is_late",
        "triggers are off on \"public.heir\"",
    ];
    assert_found(&cluster, 2, &words).await;
    assert!(cluster.repair(2).await.contains("database \"postgres\" is made anew"));
    assert!(overwritten(&cluster, 2).contains("left by the intruder"));
    assert_eq!(cluster.assert_identical().await, before);

    cluster.wipe(3).await;
    assert_eq!(cluster.audit().await["replicas"][3]["result"], "unknown");
    cluster.repair(3).await;
    assert_eq!(cluster.assert_identical().await, before);

    // Two replicas are now originals, and two are copies. Any three must agree on a change.
    cluster.proxy().psql(format!("\\set ON_ERROR_STOP on\n{LATER_CHANGES}")).await.success();
    assert_well(&mut cluster).await;
    let lent = cluster.direct(3).value("SELECT nextval('library.loans_id_seq')").await;
    assert_eq!(lent, "61");
}

/// Checks that an audit says `word` of `replica`, and that nobody is fenced for it.
async fn assert_reported_only(cluster: &Cluster, replica: usize, word: &str) {
    let report = cluster.audit().await["replicas"][replica].to_string();
    assert!(report.contains("differs") && report.contains(word), "{report}");
    assert_eq!(cluster.fenced().await, [0; 0]);
}

#[tokio::test]
async fn a_definition_that_prints_differently_since_a_repair_fences_nobody_when_it_changes() {
    let mut cluster = with_notes(&[]).await;
    let (proxy, forge) = (cluster.proxy(), "UPDATE notes SET note = 'forged' WHERE id = 7");
    let view = "CREATE VIEW letters AS SELECT * FROM (SELECT note FROM notes UNION SELECT 'b') u";
    proxy.rows(view).await;
    cluster.tamper(3, "DROP VIEW letters").await;
    assert!(cluster.repair(3).await.contains("anew"));

    proxy.rows("ALTER TABLE notes RENAME TO memos").await;
    assert_reported_only(&cluster, 3, "letters").await;
    proxy.rows("ALTER TABLE memos RENAME TO notes").await;
    // The peers come to print what this replica has printed since its repair.
    let printed = cluster.direct(0).value("SELECT pg_get_viewdef('letters')").await;
    proxy.rows(&format!("CREATE OR REPLACE VIEW letters AS {printed}")).await;
    assert_reported_only(&cluster, 3, "letters").await;

    proxy.rows("CREATE TABLE codes (c varchar CHECK (c IN ('a', 'b'::varchar(3))))").await;
    cluster.tamper(3, "DROP TABLE codes").await;
    assert!(cluster.repair(3).await.contains("anew"));
    let check =
        "SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conname = 'codes_c_check'";
    let printed = cluster.direct(0).value(check).await;
    proxy.rows(&format!("ALTER TABLE codes DROP CONSTRAINT codes_c_check, ADD {printed}")).await;
    assert_reported_only(&cluster, 3, "codes_c_check").await;
    proxy.rows("DROP TABLE codes").await;
    cluster.tamper(3, forge).await;
    assert_reported_only(&cluster, 3, "forged").await;

    // A repair that finds the definitions right makes the replica answerable again.
    assert!(!cluster.repair(3).await.contains("anew"));
    cluster.tamper(3, forge).await;
    assert_found(&cluster, 3, &["forged"]).await;
}

#[tokio::test]
async fn a_liar_is_audited_fenced_and_repaired_with_no_operator_while_writes_go_on() {
    let mut cluster = with_notes(&["--audit-interval=3600", "--auto-repair"]).await;
    cluster.tamper(2, "UPDATE notes SET note = 'forged' WHERE id = 7").await;
    let (client, mut written) = (cluster.connect().await, 100);
    wait_until("the replica is repaired and cleared", async || {
        assert_eq!(rows(&client, "SELECT note FROM notes WHERE id = 7").await, ["note 7"]);
        rows(&client, "INSERT INTO notes (note) VALUES ('more')").await;
        written += 1;
        cluster.log("agent-2").contains("this replica is repaired")
            && cluster.states().await == ["healthy"; 4]
    })
    .await;
    assert!(cluster.log("agent-0").contains("a replica is fenced"));
    assert!(overwritten(&cluster, 2).contains("forged"));
    cluster.assert_everywhere("SELECT count(*) FROM notes", &[&written.to_string()]).await;
    assert_well(&mut cluster).await;
}

#[tokio::test]
async fn a_scheduled_audit_finds_what_no_statement_meets_and_the_fence_holds() {
    let cluster = with_notes(&["--audit-interval=2"]).await;
    let forge = "UPDATE notes SET note = 'forged' WHERE id = 7";
    cluster.tamper(1, forge).await;
    wait_until("the replica is fenced", async || cluster.fenced().await == [1]).await;

    // Beside a second liar it would be one of f+1.
    cluster.tamper(0, forge).await;
    for _ in 0..6 {
        assert_eq!(cluster.proxy().value("SELECT note FROM notes WHERE id = 7").await, "note 7");
    }
    assert_eq!(cluster.coordinator().await, 2);
}

#[tokio::test]
async fn a_replica_that_cannot_follow_the_log_copies_the_others_state() {
    let mut cluster = with_notes(&["--log-kept=1"]).await;
    let client = cluster.connect().await;
    let copied =
        |cluster: &Cluster| cluster.log("agent-3").matches("this replica is repaired").count();
    cluster.kill_agent(3).await;
    let (blobs, mut seen) = (cluster.replica_directory(1).join("agent/blobs"), Vec::new());
    let before = cluster.view(0).await.unwrap().horizon;
    wait_until("the others have freed what it lacks", async || {
        if seen.len() < 40 {
            rows(&client, "INSERT INTO notes (note) VALUES (repeat(md5(random()::text), 20000))")
                .await;
        }
        seen.extend(blobs.read_dir().unwrap().take(1).map(|blob| blob.unwrap().path()));
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        seen.iter().any(|blob| !blob.exists())
            && cluster.view(0).await.unwrap().horizon > before + 3
    })
    .await;
    cluster.revive(&[3]).await;
    assert_eq!(copied(&cluster), 1);
    assert_well(&mut cluster).await;

    rows(&client, "CREATE ROLE app LOGIN; GRANT CREATE ON SCHEMA public TO app").await;

    // Three replicas happen to agree on what this does, and the fourth never will.
    cluster.settle().await;
    let port = cluster.direct(3).port();
    let split = format!(
        "CREATE FUNCTION make() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
            IF current_setting('port') <> '{port}' THEN TRUNCATE mine; CREATE TABLE chosen (); END IF;
         END $$; CREATE TABLE mine AS SELECT 1 AS n"
    );
    let app = cluster.proxy().as_role("app");
    app.rows(&split).await;
    app.rows("SELECT make()").await;
    wait_until("the fourth has copied the others", async || copied(&cluster) == 2).await;
    assert_well(&mut cluster).await;

    cluster.restart().await;
    cluster.kill_agent(0).await;
    cluster.proxy().rows("INSERT INTO notes (note) VALUES ('needs its vote')").await;
}

#[tokio::test]
async fn a_damaged_file_or_a_full_disk_stops_one_replica_until_it_is_repaired() {
    let mut cluster = with_notes(&[]).await;
    let cases = [
        ("checkpoint", "checkpoint is damaged"),
        ("log/journal", "journal\" is damaged"),
        ("batches/000000000000", "No space left on device"),
    ];
    for (replica, (name, message)) in cases.into_iter().enumerate() {
        cluster.settle().await;
        cluster.kill_agent(replica).await;
        let path = cluster.replica_directory(replica).join("agent").join(name);
        fs::remove_file(&path).unwrap();
        match name.starts_with("batches") {
            true => std::os::unix::fs::symlink("/dev/full", &path).unwrap(),
            false => fs::write(&path, [7; 600]).unwrap(),
        }
        fs::write(cluster.replica_directory(replica).join("revive"), "").unwrap();
        let stopped = format!("agent {replica} failed: ");
        wait_until("the agent has stopped", async || {
            cluster.proxy().rows("INSERT INTO notes (note) VALUES ('unharmed')").await;
            cluster.output().contains(&stopped)
        })
        .await;
        assert!(cluster.output().contains(message), "{}", cluster.output());
        if path.is_symlink() {
            fs::remove_file(path).unwrap();
        }
        cluster.repair(replica).await;
    }
    assert_well(&mut cluster).await;

    let error = cluster.pgbft("repair", &["--replica", "4"]).await.failure();
    assert!(error.contains("the ids are 0 to 3"), "{error}");
    cluster.wait_until_serving().await;
}
