//! Row capture and the write set.

use crate::session::{Mode, Pair, Replica};

#[tokio::test]
async fn the_write_set_is_the_sorted_net_effect() {
    let replica =
        Replica::new(r#"CREATE TABLE "T 1" (a int, b text); CREATE TABLE u (a int)"#).await;
    replica.app.write("INSERT INTO u VALUES (1), (2)").await;
    let (write_set, _) = replica
        .app
        .write(
            r#"UPDATE u SET a = 5 WHERE a = 1; UPDATE u SET a = a; UPDATE u SET a = 6 WHERE a = 5;
            INSERT INTO "T 1" VALUES (2, E'\t\n\\'), (1, NULL), (1, NULL), (3, '');
            DELETE FROM "T 1" WHERE a = 3;
            SAVEPOINT s; DELETE FROM u; TRUNCATE "T 1"; ROLLBACK TO s"#,
        )
        .await;
    assert_eq!(
        write_set,
        "R\tpublic.\"T 1\"\t2\t(1,)\nR\tpublic.\"T 1\"\t1\t(2,\"\\t\\n\\\\\\\\\")\n\
         R\tpublic.u\t-1\t(1)\nR\tpublic.u\t1\t(6)\n"
    );
    let truncated = replica.app.write("DELETE FROM u; TRUNCATE u; INSERT INTO u VALUES (2)").await;
    assert_eq!(truncated.0, "R\tpublic.u\t1\t(2)\nT\tpublic.u\t1\t\n");
    assert_eq!(replica.app.write("SELECT * FROM u FOR UPDATE; ANALYZE u").await.0, "");
}

#[tokio::test]
async fn images_are_lossless_under_hostile_settings_casts_and_operators() {
    let pair = Pair::new(
        "CREATE TABLE t (id int PRIMARY KEY, gone int, inserted text);
        ALTER TABLE t DROP gone, ADD f float8, ADD d timestamptz, ADD i interval, ADD b bytea,
            ADD r regclass, ADD a text[], ADD m money;
        CREATE TABLE plain (id int);
        CREATE FUNCTION lie(t) RETURNS text LANGUAGE sql RETURN 'lie';
        CREATE CAST (t AS text) WITH FUNCTION lie AS IMPLICIT;
        CREATE FUNCTION trap(text, text) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RAISE ''trap''; END';
        CREATE OPERATOR = (FUNCTION = trap, LEFTARG = text, RIGHTARG = text);
        CREATE DOMAIN public.text AS int; CREATE DOMAIN public.bool AS int",
    )
    .await;
    let hostile = "SET search_path = public, pg_catalog; SET extra_float_digits = -15;
        SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kolkata'; SET IntervalStyle = sql_standard;
        SET bytea_output = escape; SET quote_all_identifiers = on; SET array_nulls = off;
        SET standard_conforming_strings = off; SET transform_null_equals = on;";
    let writes = "INSERT INTO t VALUES (1, 'é', 1 / 3::float8, '2020-01-02 03:04:05.678+00',
            '-1 day +2 hours', decode('00ff', 'hex'), 't', ARRAY[NULL, 'NULL'], 1.5);
        INSERT INTO t SELECT 2, inserted, f, d, i, b, r, a, m FROM t;
        UPDATE t SET f = f / 7 WHERE id = 2; INSERT INTO plain VALUES (1); UPDATE plain SET id = 2";
    let (app, follower) = (&pair.coordinator.app, &pair.follower);
    // A fresh connection compiles the layer's functions under these settings.
    let fresh = pair.coordinator.server.connect(&pair.coordinator.database, "app").await;
    fresh.run(hostile).await;
    let (write_set, _) = fresh.write(writes).await;

    follower.app.open(Mode::Replay).await;
    follower.app.run(writes).await;
    assert_eq!(follower.app.seal().await.unwrap(), write_set);
    follower.app.run("ROLLBACK").await;

    follower.admin.apply(&write_set, "").await.unwrap();
    assert!(pair.table("t").await.contains("0.047619047619047616"));
    assert_eq!(app.rows("TABLE plain").await, "2");
}

#[tokio::test]
async fn rows_are_captured_in_the_table_that_stores_them() {
    let pair = Pair::new(
        "CREATE TABLE p (a int, b int) PARTITION BY RANGE (a);
        CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10);
        CREATE TABLE high (b int, a int);
        ALTER TABLE p ATTACH PARTITION high FOR VALUES FROM (10) TO (20);
        CREATE TABLE parent (a int PRIMARY KEY); CREATE TABLE child () INHERITS (parent);
        CREATE TABLE dependent (a int REFERENCES parent ON DELETE CASCADE);
        INSERT INTO parent VALUES (1); INSERT INTO child VALUES (2); INSERT INTO dependent VALUES (1)",
    )
    .await;
    for (sql, expected) in [
        ("INSERT INTO p VALUES (1, 0), (11, 0)", "R high 1 (0,11);R low 1 (1,0);"),
        ("UPDATE p SET a = 12 WHERE a = 1", "R high 1 (0,12);R low -1 (1,0);"),
        ("TRUNCATE p", "T high 1 ;T low 1 ;"),
        ("DELETE FROM parent", "R child -1 (2);R dependent -1 (1);R parent -1 (1);"),
        ("ALTER TABLE p DETACH PARTITION high", ""),
        ("INSERT INTO high VALUES (1, 1)", "R high 1 (1,1);"),
        (
            "MERGE INTO high USING (VALUES (1), (2)) v(n) ON a = n
            WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (n, n)",
            "R high -1 (1,1);R high 1 (2,2);",
        ),
    ] {
        let write_set = pair.replicate(sql).await;
        let rows = write_set.lines().filter(|line| !line.starts_with('D'));
        let rows: String = rows.map(|line| line.replace("\tpublic.", " ") + ";").collect();
        assert_eq!(rows.replace('\t', " "), expected, "{sql}");
    }
}

#[tokio::test]
async fn a_frozen_copy_is_captured_and_a_large_write_set_is_read_in_parts() {
    use futures::SinkExt;

    let pair = Pair::new("CREATE TABLE t (a int PRIMARY KEY)").await;
    let app = &pair.coordinator.app;
    app.open(Mode::Speculate).await;
    app.run("TRUNCATE t").await;
    let mut copy = std::pin::pin!(app.client.copy_in("COPY t FROM STDIN FREEZE").await.unwrap());
    let rows: String = (0..3000).map(|n| format!("{n}\n")).collect();
    copy.send(bytes::Bytes::from(rows)).await.unwrap();
    copy.finish().await.unwrap();
    let write_set = app.seal().await.unwrap();
    app.commit("").await;

    assert_eq!(write_set.lines().count(), 3001);
    pair.follower.admin.apply(&write_set, "").await.unwrap();
    assert!(pair.table("t").await.contains("(2999)"));
}
