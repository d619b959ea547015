//! References to dropped objects, which each replica prints as an OID of its own.

use crate::session::Pair;

const SCHEMA: &str = r#"
    CREATE TABLE gone (); CREATE TABLE "a,1,b" (); CREATE FUNCTION lost(int, int) RETURNS int RETURN 1;
    CREATE OPERATOR ### (LEFTARG = int, RIGHTARG = int, FUNCTION = lost);
    CREATE DOMAIN source AS regclass;
    CREATE TYPE pair AS (n int, dropped int, note text, source source);
    ALTER TYPE pair DROP ATTRIBUTE dropped;
    CREATE TYPE nest AS (pairs pair[], grid source[], operator regoperator);
    CREATE TYPE span AS RANGE (subtype = regclass);
    CREATE TABLE keyed (key regclass PRIMARY KEY, n int);
    CREATE TABLE bag (n int, pair pair, nest nest, span span, spans span_multirange);
    INSERT INTO keyed VALUES ('gone', 1), ('bag', 2);
    INSERT INTO bag SELECT n, p, (ARRAY[p, NULL, (7, '', '"a,1,b"')::pair], '[0:1][2:2]={{gone},{NULL}}',
        '###(int,int)')::nest, '[gone,)', '{[gone,)}'
    FROM generate_series(1, 3) n, LATERAL (SELECT (16500, E'"8", \\ (9)', 'gone')::pair) l(p);
    INSERT INTO bag VALUES (4, (NULL, NULL, NULL), NULL, '[bag,)', '{}')"#;

async fn dangling() -> Pair {
    let pair = Pair::new(SCHEMA).await;
    pair.replicate("DROP TABLE gone; DROP FUNCTION lost CASCADE").await;
    pair
}

/// What an audit reads, which must be the same on both.
async fn audited(pair: &Pair, table: &str) -> String {
    let sql = format!("SELECT pg_bft.rows_of('{table}') ORDER BY 1");
    let rows = pair.coordinator.admin.rows(&sql).await;
    assert_eq!(rows, pair.follower.admin.rows(&sql).await);
    rows
}

#[tokio::test]
async fn an_audit_reads_them_as_none_at_any_depth_and_changes_nothing_else() {
    let pair = dangling().await;
    let oracle = r#"SET search_path = pg_catalog;
        SELECT ROW(n, p, (ARRAY[p, NULL, (7, '', 'public."a,1,b"')::public.pair],
            '[0:1][2:2]={{-},{NULL}}', '0')::public.nest, 'empty', '{}')::text
        FROM generate_series(1, 3) n, LATERAL (SELECT (16500, E'"8", \\ (9)', '-')::public.pair) l(p)
        UNION ALL SELECT b::text FROM public.bag b WHERE n = 4 ORDER BY 1"#;
    assert_eq!(audited(&pair, "bag").await, pair.coordinator.app.rows(oracle).await);

    let grants = "CREATE TABLE grants (acl aclitem[]); CREATE ROLE fleeting;
        INSERT INTO grants VALUES ('{fleeting=r/app,app=w/app}'); DROP ROLE fleeting";
    for replica in [&pair.coordinator, &pair.follower] {
        replica.admin.tamper(grants).await;
    }
    assert_eq!(audited(&pair, "grants").await, r#"("{=/postgres,app=w/app}")"#);
}

#[tokio::test]
async fn row_images_find_their_rows_and_name_no_other_object() {
    let pair = dangling().await;
    pair.ship("DELETE FROM bag WHERE n = 1; UPDATE bag SET n = 5 WHERE n = 2").await;
    pair.ship("DELETE FROM bag WHERE n = 4").await;
    pair.ship("UPDATE keyed SET n = n + 10").await;
    assert_eq!(audited(&pair, "bag").await.matches(" (5,").count(), 1);
    assert_eq!(audited(&pair, "keyed").await, "(-,11) (public.bag,12)");

    // As from replicas that were repaired, and from ones where this OID is free.
    let taken = pair.follower.admin.rows("SELECT 'keyed'::regclass::oid").await;
    let images = format!("R\tpublic.keyed\t-1\t(-,11)\nR\tpublic.keyed\t1\t({taken},3)\n");
    pair.follower.admin.apply(&images, "").await.unwrap();
    assert_eq!(pair.follower.admin.rows("SELECT * FROM keyed ORDER BY n").await, "-|3 bag|12");
}

#[tokio::test]
async fn a_schema_change_that_writes_them_converges() {
    let pair = dangling().await;
    let sql = "CREATE TABLE copy AS TABLE bag; DELETE FROM keyed WHERE n = 1";
    let (certified, replayed, draws) = pair.seal(sql).await;
    assert_ne!(certified, replayed);
    assert!(pair.follower.app.converge(&certified, 1000).await.unwrap());
    pair.coordinator.app.commit(&draws).await;
    pair.follower.app.commit(&draws).await;
    assert_eq!(audited(&pair, "keyed").await, "(public.bag,2)");
    assert_eq!(audited(&pair, "copy").await, audited(&pair, "bag").await);
}
