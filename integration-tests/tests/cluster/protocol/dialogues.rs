//! What clients say. Each dialogue has a connection of its own, and meets the data that those
//! before it left.

use pgbft_integration_tests::Dialogue;

const INSERT: &str = "INSERT INTO t VALUES ($1, $2)";
const TABLE: &str = "SELECT * FROM t ORDER BY id";
const SERIES: &str = "SELECT generate_series(1, 5)";
const INT4: u32 = 23;

type Named = Vec<(&'static str, Dialogue)>;

pub fn all() -> Named {
    let schema = "CREATE TABLE t (id int PRIMARY KEY, note text);
        CREATE TABLE late (id int REFERENCES t DEFERRABLE INITIALLY DEFERRED);
        CREATE TYPE mood AS ENUM ('calm', 'cross')";
    let schema = vec![("the schema", Dialogue::default().query(schema))];
    let groups = [
        schema,
        simple(),
        extended(),
        failures(),
        portals(),
        copies(),
        session(),
        temporary(),
        remembered(),
        notifications(),
        queues(),
    ];
    let with_result = |(name, dialogue): (_, Dialogue)| (name, dialogue.query(TABLE));
    groups.into_iter().flatten().map(with_result).collect()
}

/// A dialogue that starts with the rows 1 and 2.
fn start() -> Dialogue {
    Dialogue::default().query("DELETE FROM t; INSERT INTO t VALUES (1, 'one'), (2, NULL)")
}

#[rustfmt::skip]
fn simple() -> Named {
    vec![
        ("simple queries", start().queries(&[
            "", " ; -- nothing", "SELECT", "SELECT 1 AS a, 'é' AS \"b c\", NULL, 1.50::numeric(4, 2)",
            "SELECT * FROM t WHERE false", "UPDATE t SET note = 'x' WHERE id = 1 RETURNING *",
            "WITH gone AS (DELETE FROM t WHERE id = 2 RETURNING id) SELECT * FROM gone",
            "INSERT INTO t VALUES (1) ON CONFLICT DO NOTHING", "SELECT 'calm'::mood",
            "SELECT length(repeat('x', 1000000)), repeat('y', 300000)", "VACUUM t", "ANALYZE t",
        ])),
        ("names and types of clock columns", start().query(
            "SELECT now(), CURRENT_TIMESTAMP, CURRENT_DATE, LOCALTIME(2), CURRENT_TIME,
                LOCALTIMESTAMP(0), CURRENT_DATE::text, random() WHERE false",
        )),
        ("notices", start().queries(&[
            "DROP TABLE IF EXISTS missing", "COMMIT", "ROLLBACK", "BEGIN; BEGIN; END",
            "DO $$BEGIN RAISE NOTICE 'a'; INSERT INTO t VALUES (3); RAISE WARNING 'b'; END$$",
            "DO $$BEGIN RAISE NOTICE 'a'; RAISE 'b' USING HINT = 'c', ERRCODE = '22012'; END$$",
        ])),
        ("several statements in one string", start().queries(&[
            "INSERT INTO t VALUES (3); SELECT count(*) FROM t;; SELECT ';'",
            "INSERT INTO t VALUES (4); INSERT INTO t VALUES (1); SELECT 1",
            "INSERT INTO t VALUES (5); SELEC 1",
            "SELECT 1; VACUUM t",
        ])),
        ("several transactions in one string", start().queries(&[
            "BEGIN; INSERT INTO t VALUES (3); COMMIT; INSERT INTO t VALUES (4); SELECT 1 / 0",
            "INSERT INTO t VALUES (5); COMMIT; INSERT INTO t VALUES (6); ROLLBACK; SELECT 1",
            "INSERT INTO t VALUES (7); BEGIN; INSERT INTO t VALUES (8)", "ROLLBACK",
            "BEGIN; SELECT 1 / 0; ROLLBACK", "SELECT 1", "COMMIT",
            "BEGIN READ ONLY; COMMIT AND CHAIN; INSERT INTO t VALUES (9)", "END",
        ])),
        ("error positions", start().queries(&[
            "SELECT missing FROM t", "SELECT 'é'; SELECT 'ü', missing", "SELECT 1 +",
            "SELECT CURRENT_TIMESTAMP, missing, CURRENT_DATE", "SELECT 'open",
            "SELECT 1; INSERT INTO t VALUES (length(CURRENT_DATE::text), missing)",
            "SELECT * FROM t ORDER BY missing LIMIT 1", "INSERT INTO t VALUES ('x')",
        ])),
        ("savepoints", start().queries(&[
            "SAVEPOINT s", "BEGIN", "SAVEPOINT early", "SELECT 1 / 0", "ROLLBACK TO early",
            "INSERT INTO t VALUES (3)", "SAVEPOINT s", "INSERT INTO t VALUES (4)",
            "INSERT INTO t VALUES (1)", "SELECT 1", "RELEASE s", "ROLLBACK TO missing",
            "ROLLBACK TO s", "SAVEPOINT s", "INSERT INTO t VALUES (5)", "RELEASE s",
            "ROLLBACK TO s", "INSERT INTO t VALUES (6)", "SAVEPOINT init",
            "INSERT INTO t VALUES (7)", "ROLLBACK TO init", "COMMIT",
        ])),
        ("a deferred constraint in a block", start().queries(&[
            "BEGIN", "INSERT INTO late VALUES (9)", "INSERT INTO t VALUES (3)", "COMMIT",
        ])),
        ("a deferred constraint outside a block", start()
            .query("INSERT INTO late VALUES (9)")
            .run("INSERT INTO late VALUES (9)", &[]).sync()),
    ]
}

#[rustfmt::skip]
fn extended() -> Named {
    let (seven, yes): (&[u8], &[u8]) = (&7_i32.to_be_bytes(), &[1]);
    vec![
        ("unnamed statements", start()
            .run(INSERT, &["3", "three"]).sync().run(TABLE, &[]).sync().run("", &[]).sync().sync()),
        ("a named statement", start()
            .parse("s", INSERT, &[INT4]).describe('S', "s").sync()
            .bind("", "s", &["3", "a"]).execute("", 0).bind("", "s", &["4", "b"]).execute("", 0).sync()
            .parse("s", TABLE, &[]).sync()
            .close('S', "s").close('S', "s").close('P', "missing").bind("", "s", &[]).sync()),
        ("a client that waits after each Flush", start()
            .parse("s", "SELECT note, $2::mood FROM t WHERE id = $1", &[]).flush(b"1E")
            .describe('S', "s").flush(b"TE")
            .bind("", "s", &["1", "calm"]).flush(b"2E")
            .execute("", 0).flush(b"CE")
            .parse("", INSERT, &[]).describe('S', "").flush(b"nE")
            .bind("", "", &["3", "three"]).execute("", 0).flush(b"CE")
            .sync()),
        ("a block in a pipeline", start()
            .run("BEGIN", &[]).run(INSERT, &["3", "a"]).run("COMMIT", &[])
            .run("BEGIN", &[]).run(INSERT, &["4", "b"]).sync().run("ROLLBACK", &[]).sync()),
        ("several Syncs in one write", start()
            .run(INSERT, &["3", "a"]).message(b'S', "")
            .run(INSERT, &["3", "b"]).message(b'S', "")
            .run(INSERT, &["4", "c"]).sync().until(b"Z").until(b"Z")),
        ("a table that is made in the same pipeline", start()
            .run("CREATE TABLE fresh (id int)", &[]).run("INSERT INTO fresh VALUES ($1)", &["1"])
            .run("TABLE fresh", &[]).sync()),
        ("a described statement whose table changes", start()
            .parse("s", "TABLE fresh", &[]).describe('S', "s").sync()
            .query("ALTER TABLE fresh ADD note text")
            .bind("", "s", &[]).execute("", 0).sync()),
        ("a statement whose table changes", start()
            .parse("s", "TABLE fresh", &[]).bind("", "s", &[]).execute("", 0).sync()
            .query("ALTER TABLE fresh ADD more int")
            .bind("", "s", &[]).execute("", 0).sync()),
        ("binary formats", start()
            .parse("", INSERT, &[]).bind_as("", "", &[1], &[Some(seven), None], &[]).execute("", 0)
            .parse("s", "SELECT $1::int, $2::bool, 1.5::numeric, ARRAY[1, NULL], 'calm'::mood", &[])
            .bind_as("", "s", &[1], &[Some(seven), Some(yes)], &[1]).describe('P', "").execute("", 0)
            .bind_as("", "s", &[0, 1], &[Some(b"8"), Some(yes)], &[1, 0, 1, 0, 1])
            .describe('P', "").execute("", 0).sync()
            .bind_as("", "s", &[1], &[Some(yes), Some(yes)], &[]).execute("", 0).sync()),
    ]
}

#[rustfmt::skip]
fn failures() -> Named {
    let before = || start().run(INSERT, &["3", "lost"]);
    let after = |dialogue: Dialogue| dialogue.run(INSERT, &["4", "skipped"]).sync();
    vec![
        ("a syntax error at Parse", after(before().run("SELEC 1", &[]))),
        ("an unknown table at Parse", after(before().run("TABLE missing", &[]))),
        ("two statements at Parse", after(before().run("SELECT 1; SELECT 2", &[]))),
        ("a Parse that nothing uses", after(before().parse("s", "TABLE missing", &[]))
            .describe('S', "s").sync()),
        ("a bad value at Bind", after(before().run(INSERT, &["x", "y"]))),
        ("too few values at Bind", after(before().run(INSERT, &["5"]))),
        ("too few values for a named statement",
            after(before().parse("s", INSERT, &[]).bind("", "s", &["5"]).execute("", 0))),
        ("an unknown statement at Bind", after(before().bind("", "missing", &[]))),
        ("a duplicate key at Execute", after(before().run(INSERT, &["1", "again"]))),
        ("an unknown portal at Execute", after(before().execute("missing", 0))),
        ("an error after some rows", start()
            .run("SELECT 6 / (3 - n) FROM generate_series(1, 5) n", &[]).run(TABLE, &[]).sync()),
        ("an error before a Flush", start()
            .run(INSERT, &["1", "again"]).flush(b"CE").run(TABLE, &[]).sync()),
        ("a failed block", start()
            .parse("s", TABLE, &[]).run("BEGIN", &[]).run(INSERT, &["1", "again"]).sync()
            .parse("", TABLE, &[]).sync().bind("", "s", &[]).sync().describe('S', "s").sync()
            .run("COMMIT", &[]).sync()),
    ]
}

#[rustfmt::skip]
fn portals() -> Named {
    vec![
        ("a suspended portal", start()
            .parse("", SERIES, &[]).bind("", "", &[]).execute("", 2).flush(b"sE")
            .execute("", 3).execute("", 1).execute("", 1).sync().execute("", 1).sync()),
        ("two portals in a block", start().query("BEGIN")
            .parse("s", SERIES, &[]).bind("a", "s", &[]).bind("b", "s", &[])
            .execute("a", 2).execute("b", 1).sync()
            .run(INSERT, &["3", "between"]).describe('P', "a").execute("a", 0).close('P', "a").sync()
            .query("COMMIT").execute("b", 1).sync()),
        ("a suspended write", start()
            .parse("", "UPDATE t SET note = 'x' RETURNING note", &[]).bind("", "", &[])
            .execute("", 1).execute("", 5).sync()),
        ("a portal that is bound twice", start().query("BEGIN")
            .parse("s", SERIES, &[]).bind("a", "s", &[]).bind("a", "s", &[]).sync().query("END")),
        ("cursors", start().queries(&[
            "DECLARE c CURSOR FOR SELECT 1", "BEGIN",
            "DECLARE c SCROLL CURSOR FOR SELECT generate_series(1, 9)", "FETCH 2 FROM c",
            "MOVE 3 IN c", "FETCH BACKWARD 2 FROM c", "FETCH LAST FROM c", "FETCH c", "CLOSE c",
            "DECLARE b BINARY CURSOR FOR SELECT 1", "FETCH b",
            "DECLARE u CURSOR FOR SELECT * FROM t WHERE id = 1 FOR UPDATE", "FETCH u",
            "UPDATE t SET note = 'here' WHERE CURRENT OF u", "COMMIT", "FETCH u",
        ])),
        ("a held cursor", start().queries(&[
            "BEGIN", "DECLARE h CURSOR WITH HOLD FOR SELECT id FROM t ORDER BY id", "FETCH h",
            "COMMIT", "DELETE FROM t", "FETCH ALL h", "CLOSE h", "CLOSE h",
        ])),
        ("SQL's prepared statements", start().queries(&[
            "PREPARE put (int) AS INSERT INTO t VALUES ($1) RETURNING id", "EXECUTE put (3)",
            "PREPARE get AS SELECT note FROM t WHERE id = $1", "EXECUTE get (1)",
            "PREPARE get AS SELECT 1", "PREPARE bad AS TABLE missing", "EXECUTE put (3)",
            "BEGIN; EXECUTE put (4); EXECUTE get (4); COMMIT", "DEALLOCATE put", "EXECUTE put (5)",
            "DEALLOCATE ALL", "DEALLOCATE get",
        ])),
        ("EXECUTE with too few values", start().query("PREPARE get AS SELECT $1").query("EXECUTE get")),
    ]
}

#[rustfmt::skip]
fn copies() -> Named {
    const COPY: &str = "COPY t FROM STDIN";
    let copying = |sql| start().send_query(sql).until(b"GZ");
    let done = |dialogue: Dialogue| dialogue.message(b'c', "").until(b"Z");
    let long: String = (3..30_000).map(|id| format!("{id}\tnote\n")).collect();
    let binary = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x02\0\0\0\x04\0\0\0\x03\xff\xff\xff\xff\xff\xff";
    vec![
        ("COPY in", done(copying(COPY).message(b'd', "3\tth").message(b'd', "ree\n4\t\\N\n"))),
        ("COPY of nothing", done(copying(COPY))),
        ("a long COPY", done(
            copying("CREATE TABLE long (LIKE t); COPY long FROM STDIN").message(b'd', long),
        )),
        ("binary COPY", done(copying("COPY t FROM STDIN (FORMAT binary)").message(b'd', binary))),
        ("COPY among other statements", done(
            copying("DELETE FROM t; COPY t FROM STDIN (FORMAT csv, HEADER); SELECT count(*) FROM t")
                .message(b'd', "id,note\r\n3,\"a,b\"\r\n"),
        )),
        ("COPY by the extended protocol", start()
            .run(COPY, &[]).message(b'S', "").until(b"GZ")
            .message(b'd', "3\tthree\n").message(b'c', "").sync()),
        ("CopyFail by the extended protocol", start()
            .run(COPY, &[]).message(b'S', "").until(b"GZ").message(b'f', "no\0").sync()),
        ("CopyFail", copying(COPY).message(b'f', "changed my mind\0").until(b"Z")),
        ("COPY of bad data", done(copying(COPY).message(b'd', "3\tfine\nx\tbad\n"))),
        ("COPY of a duplicate key", done(copying(COPY).message(b'd', "1\tagain\n"))),
        ("COPY to an unknown table", copying("COPY missing FROM STDIN")),
        ("a failed COPY in a block", done(
            copying("BEGIN; INSERT INTO t VALUES (3); SAVEPOINT s; COPY t FROM STDIN")
                .message(b'd', "x\n"),
        ).query("ROLLBACK TO s; COMMIT")),
        ("COPY out", start().queries(&[
            "COPY t TO STDOUT", "COPY t TO STDOUT (FORMAT csv, HEADER)",
            "COPY (SELECT * FROM t ORDER BY id DESC) TO STDOUT (FORMAT binary)",
            "COPY (INSERT INTO t VALUES (3) RETURNING id) TO STDOUT",
            "COPY (SELECT 1 / (2 - id) FROM t) TO STDOUT",
        ]).run("COPY t (id) TO STDOUT", &[]).sync()),
    ]
}

#[rustfmt::skip]
fn session() -> Named {
    const NOON: &str = "SELECT '2020-01-02 12:00Z'::timestamptz";
    vec![
        ("SET and RESET", start().queries(&[
            "SET TIME ZONE 'Asia/Tokyo'", "SET DateStyle = German", NOON, "SHOW timezone",
            "INSERT INTO t VALUES (3, '2020-01-02 12:00Z'::timestamptz::text)",
            "SET application_name = 'it''s'", "SET application_name = 'it''s'", "RESET timezone",
            "SET work_mem = 'much'", "SET missing = 1", "SET app.tenant = 7", "SHOW app.tenant",
            "RESET ALL", NOON, "SET IntervalStyle = iso_8601", "DISCARD ALL",
        ])),
        ("settings in transactions", start().queries(&[
            "SET LOCAL timezone = 'Asia/Tokyo'", NOON,
            "BEGIN", "SET LOCAL timezone = 'Asia/Tokyo'", NOON, "INSERT INTO t VALUES (3)", NOON,
            "COMMIT", NOON,
            "BEGIN", "SET timezone = 'Europe/Oslo'", "SAVEPOINT s", "SET DateStyle = SQL", NOON,
            "ROLLBACK TO s", NOON, "ROLLBACK", NOON,
            "SET timezone = 'Europe/Oslo'; SELECT 1 / 0", NOON,
            "BEGIN", "INSERT INTO t VALUES (4)", "SET timezone = 'Europe/Oslo'", "COMMIT", NOON,
        ])),
        ("a setting in a block that fails", start().queries(&[
            "BEGIN", "SET timezone = 'Europe/Oslo'", "SELECT 1 / 0", "ROLLBACK", NOON,
        ])),
        ("set_config", start().queries(&[
            "SELECT set_config('TimeZone', 'Asia/Tokyo', false)", NOON,
            "BEGIN", "SELECT set_config('app.tenant', '7', true)",
            "INSERT INTO t VALUES (3, current_setting('app.tenant'))", "COMMIT",
        ])),
        ("transaction modes", start().queries(&[
            "BEGIN ISOLATION LEVEL SERIALIZABLE", "SHOW transaction_isolation", "SELECT 1",
            "SET TRANSACTION ISOLATION LEVEL READ COMMITTED", "ROLLBACK",
            "BEGIN; SAVEPOINT s; SET TRANSACTION READ ONLY; RELEASE s; SHOW transaction_read_only; END",
            "BEGIN ISOLATION LEVEL READ UNCOMMITTED; SHOW transaction_isolation; END",
            "SET default_transaction_read_only = on", "DELETE FROM t", "RESET ALL",
        ])),
        ("roles", start().queries(&[
            "CREATE ROLE guest", "SET ROLE guest", "SELECT current_user, session_user", TABLE,
            "DELETE FROM t", "RESET ROLE",
        ])),
        ("another encoding", start()
            .query("SET client_encoding = LATIN1").query(b"INSERT INTO t VALUES (3, 'caf\xe9')")
            .query(TABLE).query(b"SELECT caf\xe9").query("RESET client_encoding")
            .query(b"SELECT 'caf\xe9'")),
    ]
}

#[rustfmt::skip]
fn temporary() -> Named {
    vec![
        ("temporary tables across transactions", start().queries(&[
            "CREATE TEMP TABLE scratch (id serial PRIMARY KEY, n int GENERATED ALWAYS AS IDENTITY, note text)",
            "INSERT INTO scratch (note) SELECT note FROM t ORDER BY id", "TABLE scratch",
            "BEGIN; INSERT INTO scratch (note) VALUES ('undone'); ROLLBACK",
            "INSERT INTO scratch (note) VALUES ('after a gap') RETURNING *",
            "INSERT INTO t SELECT id + 10, note FROM scratch", "ALTER TABLE scratch ADD more int DEFAULT 7",
            "CREATE INDEX ON scratch (more)", "CREATE VIEW seen AS SELECT more FROM scratch", "TABLE seen",
            "TRUNCATE scratch RESTART IDENTITY", "INSERT INTO scratch DEFAULT VALUES RETURNING *",
            "SELECT relpersistence FROM pg_class WHERE relname = 'scratch'",
            "DISCARD TEMP", "TABLE scratch",
        ])),
        ("a temporary table hides a permanent one", start().queries(&[
            "SELECT 9 AS id INTO TEMP t", "TABLE t", "DELETE FROM t", "DROP TABLE t",
            "CREATE TABLE pg_temp.t ()", "DISCARD ALL",
        ])),
        ("ON COMMIT", start().queries(&[
            "CREATE TEMP TABLE emptied (id int) ON COMMIT DELETE ROWS",
            "BEGIN; INSERT INTO emptied VALUES (1); TABLE emptied; COMMIT", "TABLE emptied",
            "DO $$BEGIN CREATE TEMP TABLE brief ON COMMIT DROP AS SELECT 5;
                INSERT INTO t TABLE brief; END$$", "TABLE brief",
        ])),
        ("temporary and permanent DDL together", start().queries(&[
            "BEGIN; CREATE TEMP TABLE backup AS TABLE t; CREATE TABLE kept AS TABLE backup; COMMIT",
            "CREATE FUNCTION pg_temp.twice(int) RETURNS int RETURN 2 * $1", "ALTER TABLE kept ADD extra int",
            "BEGIN; CREATE TABLE filled (id int); INSERT INTO filled SELECT pg_temp.twice(id) FROM backup;
                DROP TABLE backup; COMMIT", "TABLE filled",
        ])),
    ]
}

#[rustfmt::skip]
fn remembered() -> Named {
    vec![
        ("currval and lastval", start().queries(&[
            "CREATE SEQUENCE a; CREATE TABLE numbered (id int GENERATED ALWAYS AS IDENTITY (START 50))",
            "SELECT currval('a')", "SELECT lastval()", "SELECT nextval('a')", "SELECT currval('a')",
            "INSERT INTO numbered DEFAULT VALUES", "SELECT lastval(), currval('a')",
            "INSERT INTO t VALUES (currval('numbered_id_seq'))", "SELECT setval('a', 20)",
            "SELECT currval('a')", "DISCARD SEQUENCES", "SELECT currval('a')",
        ])),
        ("a custom setting that was local", start().queries(&[
            "SELECT current_setting('app.user', true)",
            "BEGIN; SET LOCAL app.user = 'ann'; INSERT INTO t VALUES (3); COMMIT",
            "SELECT current_setting('app.user', true)", "INSERT INTO t VALUES (4, current_setting('app.user'))",
        ])),
        ("another session's custom setting", start().queries(&[
            "SELECT current_setting('app.user', true)",
            "INSERT INTO t VALUES (3, current_setting('app.user', true))",
        ])),
        ("advisory locks", start().queries(&[
            "SELECT pg_advisory_lock(1), pg_try_advisory_lock(1), pg_try_advisory_lock_shared(2, 3)",
            "BEGIN; SELECT pg_advisory_lock(4), pg_advisory_xact_lock(1); ROLLBACK",
            "SELECT pg_advisory_unlock(4), pg_advisory_unlock(1), pg_advisory_unlock(1)",
            "SELECT pg_advisory_unlock(1)", "SELECT pg_advisory_unlock_all()",
            "SELECT pg_advisory_unlock_shared(2, 3)",
        ])),
        ("databases", start().queries(&[
            "CREATE TEMP TABLE lasting ()",
            "CREATE DATABASE first ENCODING 'utf-8' TEMPLATE template0", "CREATE DATABASE first",
            "CREATE DATABASE second TEMPLATE first", "CREATE DATABASE third OWNER nobody",
            "CREATE DATABASE third WITH colour = 1", "BEGIN; CREATE DATABASE third", "END",
            "ALTER DATABASE second RENAME TO third", "DROP DATABASE second",
            "DROP DATABASE IF EXISTS second", "DROP DATABASE first WITH (FORCE)", "TABLE lasting",
        ]).run("DROP DATABASE third", &[]).sync()),
    ]
}

#[rustfmt::skip]
fn notifications() -> Named {
    vec![
        ("a session's own notifications", start().queries(&[
            "NOTIFY news, 'unheard'", "LISTEN news; LISTEN \"Odd\"\"one\"", "NOTIFY news, 'é'",
            "BEGIN", "NOTIFY news, 'b'", "SELECT pg_notify('Odd\"one', 'a'), pg_notify('other', '')",
            "NOTIFY news, 'b'", "SAVEPOINT s", "NOTIFY news, 'undone'", "UNLISTEN news", "ROLLBACK TO s",
            "DO $$BEGIN EXECUTE 'NOTIFY news'; END$$", "COMMIT",
            "BEGIN; NOTIFY news; LISTEN other; ROLLBACK", "NOTIFY other", "LISTEN other; NOTIFY other",
            "UNLISTEN news", "NOTIFY news", "UNLISTEN *", "NOTIFY other",
        ])),
    ]
}

#[rustfmt::skip]
fn queues() -> Named {
    vec![
        ("SKIP LOCKED with nothing locked", start().queries(&[
            "SELECT note, id FROM t AS x WHERE id > 0 OR false ORDER BY 2 DESC LIMIT 1 FOR UPDATE SKIP LOCKED",
            "DELETE FROM t WHERE id = (SELECT id FROM public.t ORDER BY id FOR UPDATE OF t SKIP LOCKED LIMIT 1)
                RETURNING *",
            "SELECT FROM t WHERE false FOR SHARE SKIP LOCKED", "SELECT missing FROM t FOR UPDATE SKIP LOCKED",
        ])),
    ]
}
