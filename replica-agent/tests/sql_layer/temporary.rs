//! Temporary objects stay out of the write set, and nothing permanent rests on them.

use crate::session::{Mode, Pair, Replica};

#[tokio::test]
async fn temporary_objects_are_no_part_of_a_write_set() {
    let pair = Pair::new("CREATE TABLE t (a int)").await;
    for sql in [
        "CREATE TEMP TABLE x (id serial PRIMARY KEY, n int GENERATED ALWAYS AS IDENTITY, note text
            CHECK (note <> '')); INSERT INTO x DEFAULT VALUES",
        "CREATE TYPE pg_temp.e AS ENUM ('a'); ALTER TABLE x ADD e pg_temp.e, ALTER note TYPE name",
        "CREATE FUNCTION pg_temp.f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
            CREATE TRIGGER f BEFORE INSERT ON x FOR EACH ROW EXECUTE FUNCTION pg_temp.f();
            CREATE TEMP VIEW v AS TABLE x; COMMENT ON VIEW v IS 'brief'",
        "INSERT INTO x DEFAULT VALUES; SELECT setval('x_id_seq', 9); TRUNCATE x",
        "INSERT INTO x DEFAULT VALUES; DROP TABLE x CASCADE",
    ] {
        assert_eq!(pair.replicate(sql).await, "", "{sql}");
    }
    let mixed = "CREATE TEMP TABLE y AS SELECT 1; INSERT INTO t TABLE y";
    assert_eq!(pair.replicate(mixed).await, "R\tpublic.t\t1\t(1)\n");
}

#[tokio::test]
async fn the_seal_tells_of_what_was_written_to_temporary_tables() {
    let replica = Replica::new("SELECT").await;
    let checksum = async |sql: &str| {
        replica.app.open(Mode::Speculate).await;
        replica.app.run(sql).await;
        replica.app.seal().await.unwrap();
        let told =
            replica.app.take_notices("PB001").pop().map(|notice| notice.message().to_owned());
        replica.app.run("ROLLBACK").await;
        told
    };
    assert_eq!(checksum("CREATE TEMP TABLE x (); DROP TABLE x").await, None);
    let create = |value| format!("CREATE TEMP TABLE x AS SELECT {value} AS a");
    assert_ne!(checksum(&create(1)).await, checksum(&create(2)).await);
    replica.app.write(&create(1)).await;
    let update = |value| format!("UPDATE x SET a = {value}");
    assert_eq!(checksum(&update(2)).await, checksum(&update(2)).await);
    assert_ne!(checksum(&update(2)).await, checksum(&update(3)).await);
}

#[tokio::test]
async fn nothing_permanent_may_be_tied_to_a_temporary_object() {
    let replica = Replica::new("CREATE TABLE t (a int)").await;
    let setup =
        "CREATE TEMP TABLE x (a int, b int); CREATE FUNCTION pg_temp.f() RETURNS int RETURN 1";
    replica.app.write(setup).await;
    for sql in [
        "ALTER TABLE t ADD row x",
        "ALTER TABLE t ALTER a SET DEFAULT pg_temp.f()",
        "CREATE FUNCTION f() RETURNS int RETURN (SELECT a FROM x)",
        "CREATE TEMP TABLE child () INHERITS (t)",
        "CREATE STATISTICS public.s ON a, b FROM x",
        "CREATE TYPE pg_temp.r AS RANGE (subtype = int, multirange_type_name = public.m)",
        "CREATE INDEX ON t ((a + pg_temp.g()))",
    ] {
        let g = "CREATE FUNCTION pg_temp.g() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'";
        assert_eq!(
            replica.app.refusal(Mode::Speculate, &format!("{g}; {sql}")).await,
            "0A000",
            "{sql}"
        );
    }
}
