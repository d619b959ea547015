//! SQL whose result depends on chance, the clock, a sequence, OIDs or the order of rows.

use futures::future::join_all;
use pgbft_frames::Frame;
use pgbft_integration_tests::{Cluster, Dialogue, Wire, fails, rows, value};

#[tokio::test]
async fn nondeterministic_sql_leaves_the_replicas_identical() {
    let cluster = Cluster::start().await;
    chance_and_clocks_work_wherever_they_are(&cluster).await;
    concurrent_inserters_get_the_same_ids_everywhere(&cluster).await;
    binary_arrays_and_records_of_users_types_are_confirmed(&cluster).await;
    a_sequence_runs_out(&cluster).await;
    row_order_may_differ(&cluster).await;
    routines_may_run_their_ddl_in_any_order(&cluster).await;
    cluster.assert_identical().await;
    assert_eq!(cluster.states().await, ["healthy"; 4]);
    a_replica_whose_routines_run_other_ddl_follows_the_rest(&cluster).await;
    cluster.assert_identical().await;
    a_statement_that_outvotes_every_coordinator_is_refused(&cluster).await;
}

async fn chance_and_clocks_work_wherever_they_are(cluster: &Cluster) {
    let all = "concat_ws(' ', now(), CURRENT_TIME, clock_timestamp(), timeofday(), 'today'::date,
        random(), gen_random_uuid(), uuid_generate_v4(), uuid_generate_v1(), uuid_generate_v1mc(),
        gen_salt('bf'), gen_random_bytes(4), nextval('s'))";
    let script = format!(
        "CREATE EXTENSION pgcrypto; CREATE EXTENSION \"uuid-ossp\"; CREATE SEQUENCE s;
         CREATE TABLE chance (id int, a text DEFAULT {all}, b text);
         CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
             NEW.b := {all}; RETURN NEW; END$$;
         CREATE TRIGGER fill BEFORE INSERT ON chance FOR EACH ROW EXECUTE FUNCTION fill();
         CREATE VIEW fresh AS SELECT {all} AS a;
         INSERT INTO chance (id) SELECT generate_series(1, 3);
         INSERT INTO chance SELECT 4, a FROM fresh;
         COPY chance (id) FROM STDIN;\n5\n\\.\n
         CREATE TABLE copied AS SELECT {all} FROM generate_series(1, 3);
         ALTER TABLE chance ADD c text DEFAULT {all};"
    );
    let output = cluster.proxy().psql(script).await;
    assert_eq!(output.stderr, "");
    let distinct = "SELECT count(DISTINCT v) FROM chance, unnest(ARRAY[a, b, c]) v";
    cluster.assert_everywhere(distinct, &["15"]).await;

    let client = cluster.connect().await;
    let bare =
        "INSERT INTO moments VALUES ('NOW', 'now', 'now'), (timestamp 'now', 'now'::time, 'Now')";
    rows(&client, &format!("CREATE TABLE moments (a timestamptz, b time, c text); {bare}")).await;
    rows(&client, bare).await;
    let update = "UPDATE moments SET a = 'now' WHERE c <> $1 AND a <= 'now'";
    assert_eq!(client.execute(update, &[&"now"]).await.unwrap(), 2);
    let moments = "SELECT count(DISTINCT a), count(DISTINCT b), min(c), max(c) FROM moments";
    cluster.assert_everywhere(moments, &["3|2|Now|now"]).await;

    let built = "DO $$BEGIN EXECUTE 'INSERT INTO copied VALUES (CURRENT_' || 'TIMESTAMP)'; END$$";
    assert!(fails(&client, built, "0A000").await.hint().is_some());
}

async fn a_statement_that_outvotes_every_coordinator_is_refused(cluster: &Cluster) {
    let client = cluster.connect().await;
    let function =
        "CREATE FUNCTION role() RETURNS bool LANGUAGE sql AS 'SELECT pg_bft.in_mode(''1'')'";
    rows(&client, &format!("{function}; CREATE TABLE roles (coordinates bool)")).await;
    let epoch = async || cluster.status().await.epoch.unwrap();
    let before = epoch().await;
    fails(&client, "INSERT INTO roles SELECT role()", "0A000").await;
    assert!(epoch().await <= before + 2);
}

async fn a_sequence_runs_out(cluster: &Cluster) {
    let client = cluster.connect().await;
    rows(&client, "CREATE SEQUENCE short MAXVALUE 3").await;
    for sql in ["SELECT nextval('short') FROM generate_series(1, 5)", "SELECT nextval('short')"] {
        let error = fails(&client, sql, "2200H").await;
        assert_eq!(error.message(), "nextval: reached maximum value of sequence \"short\" (3)");
    }
}

async fn concurrent_inserters_get_the_same_ids_everywhere(cluster: &Cluster) {
    let schema = "CREATE TABLE numbered (id serial PRIMARY KEY, n int GENERATED ALWAYS AS IDENTITY,
        client int, at timestamptz DEFAULT now())";
    cluster.proxy().rows(schema).await;
    let insert = async |number: usize| {
        let (client, mut told) = (cluster.connect().await, Vec::new());
        let insert =
            format!("INSERT INTO numbered (client) SELECT {number} RETURNING id, n, client");
        for _ in 0..8 {
            told.push(value(&client, &insert).await);
            rows(&client, &format!("BEGIN; {insert}; ROLLBACK")).await;
        }
        told
    };
    let mut told = join_all((0..8).map(insert)).await.concat();
    told.sort_by_key(|row| row.split('|').next().unwrap().parse::<u32>().unwrap());
    let told: Vec<_> = told.iter().map(String::as_str).collect();
    cluster.assert_everywhere("SELECT id, n, client FROM numbered ORDER BY id", &told).await;

    // Only the coordinator has seen the last draws, which rolled back. pg_dump asks this.
    let last = told.last().unwrap().split('|').next().unwrap();
    let state = cluster.proxy().value("SELECT last_value, is_called FROM numbered_id_seq").await;
    assert_eq!(state, format!("{last}|t"));
}

async fn binary_arrays_and_records_of_users_types_are_confirmed(cluster: &Cluster) {
    for replica in 0..4 {
        let skew =
            format!("SELECT lo_unlink(lo_create(0)) FROM generate_series(1, {replica} * 99)");
        cluster.tamper(replica, &skew).await;
    }
    let schema = "CREATE TYPE mood AS ENUM ('calm', 'cross'); CREATE TYPE day AS (n int, m mood[]);
        CREATE TABLE diary (d day[]); INSERT INTO diary VALUES (ARRAY[(1, '{calm}')::day])";
    cluster.proxy().rows(schema).await;
    let mut wire = Wire::log_in(&cluster.proxy()).await;
    let binary = |sql, value: &[Option<&[u8]>]| {
        let bound = Dialogue::default().parse("", sql, &[]).bind_as("", "", &[1], value, &[1]);
        bound.execute("", 0).message(b'S', "").until(b"2E")
    };
    wire.play(&binary("SELECT d, ROW('cross'::mood) FROM diary", &[])).await;
    let row: Frame = wire.next().await.unwrap();
    assert_eq!((row.tag(), wire.until(b"Z").await.len()), (b'D', 2), "{row:?}");

    let mut fields = row.fields();
    let days = fields.list(|fields| fields.value()).unwrap().remove(0);
    wire.play(&binary("INSERT INTO diary VALUES ($1) RETURNING d", &[days.as_deref()])).await;
    let replies = wire.until(b"Z").await;
    assert!(replies[1].starts_with("C INSERT 0 1") && replies.len() == 3, "{replies:?}");
    cluster.assert_everywhere("SELECT DISTINCT d[1].m FROM diary", &["{calm}"]).await;
}

async fn row_order_may_differ(cluster: &Cluster) {
    let client = cluster.connect().await;
    let schema = "CREATE TABLE shuffled (id int PRIMARY KEY, tie int DEFAULT 0);
        CREATE TABLE renumbered (n serial, id int); INSERT INTO shuffled SELECT generate_series(1, 40)";
    rows(&client, schema).await;
    for replica in 0..4 {
        let shuffle = format!(
            "WITH gone AS (DELETE FROM shuffled RETURNING *)
             INSERT INTO shuffled SELECT * FROM gone ORDER BY md5(id || '.{replica}')"
        );
        cluster.tamper(replica, &shuffle).await;
    }
    for (sql, count) in [
        ("TABLE shuffled", 40),
        ("SELECT * FROM shuffled LIMIT 3", 3),
        ("SELECT * FROM shuffled ORDER BY tie LIMIT 3 OFFSET 2", 3),
        ("SELECT sum(id) FROM (SELECT id, tie FROM shuffled s ORDER BY tie LIMIT 5) few", 1),
        ("SELECT array_agg(id), string_agg(tie || '.' || id, ',') FROM shuffled", 1),
        ("BEGIN; UPDATE shuffled SET tie = 0 WHERE false; SELECT * FROM shuffled LIMIT 2; END", 2),
        ("INSERT INTO renumbered (id) SELECT id + tie FROM shuffled RETURNING n", 40),
        (
            "DELETE FROM shuffled WHERE id IN (SELECT id + tie FROM shuffled LIMIT 4) RETURNING id",
            4,
        ),
    ] {
        assert_eq!(rows(&client, sql).await.len(), count, "{sql}");
    }
    // No rewrite orders an UPDATE, so it is refused with a way out that works.
    let update = "UPDATE shuffled SET tie = random() * 1e6";
    assert!(fails(&client, update, "0A000").await.hint().unwrap().contains("CLUSTER"));
    rows(&client, "CLUSTER shuffled USING shuffled_pkey").await;
    rows(&client, update).await;
}

async fn routines_may_run_their_ddl_in_any_order(cluster: &Cluster) {
    cluster
        .proxy()
        .rows("CREATE TABLE names AS SELECT 'n' || n AS name FROM generate_series(1, 9) n")
        .await;
    for replica in 0..4 {
        let shuffle = format!(
            "WITH gone AS (DELETE FROM names RETURNING *)
             INSERT INTO names SELECT * FROM gone ORDER BY md5(name || '.{replica}')"
        );
        cluster.tamper(replica, &shuffle).await;
    }
    let each = "DO $$DECLARE n text; BEGIN FOR n IN TABLE names LOOP
        EXECUTE format('CREATE SCHEMA %I', n); END LOOP; END$$";
    cluster.proxy().rows(each).await;
    let count = "SELECT count(*) FROM pg_namespace WHERE nspname ~ '^n.$'";
    cluster.assert_everywhere(count, &["9"]).await;
    let all =
        "DO $$BEGIN EXECUTE (SELECT 'DROP SCHEMA ' || string_agg(name, ',') FROM names); END$$";
    cluster.proxy().rows(all).await;
    cluster.assert_everywhere(count, &["0"]).await;
}

async fn a_replica_whose_routines_run_other_ddl_follows_the_rest(cluster: &Cluster) {
    let schema = "CREATE ROLE mallory LOGIN; GRANT CREATE ON SCHEMA public TO mallory;
        CREATE TABLE sides AS VALUES ('heads'), ('tails'); GRANT SELECT ON sides TO mallory";
    cluster.proxy().rows(schema).await;
    let turn = "WITH gone AS (DELETE FROM sides RETURNING *)
        INSERT INTO sides SELECT * FROM gone ORDER BY 1 DESC";
    cluster.tamper(3, turn).await;
    let script = r#"\set ON_ERROR_STOP
        \c - mallory
        BEGIN;
        CREATE TABLE tossed (id serial);
        DO $$DECLARE side text; BEGIN FOR side IN TABLE sides LOOP
            EXECUTE format($f$ALTER TABLE tossed ADD %I text DEFAULT E'\t\\é'$f$, side);
            INSERT INTO tossed (id) VALUES (length(side));
        END LOOP; END$$;
        DO $$BEGIN IF (TABLE sides LIMIT 1) = 'tails' THEN CREATE TABLE stray (); END IF; END$$;
        DO $$BEGIN IF (TABLE sides LIMIT 1) = 'heads' THEN
            EXECUTE 'CREATE TABLE won (n int); CREATE INDEX ON won (n)'; INSERT INTO won VALUES (1);
        END IF; END$$;
        SELECT setval('tossed_id_seq', 70);
        COMMIT;
        INSERT INTO won VALUES (2);"#;
    cluster.proxy().psql(script).await.success();
    let made =
        "SELECT (SELECT sum(n) FROM won), to_regclass('stray') IS NULL, to_json(t.*) FROM tossed t";
    let row = r#"3|t|{"id":5,"heads":"\t\\é","tails":"\t\\é"}"#;
    cluster.assert_everywhere(made, &[row, row]).await;
}
