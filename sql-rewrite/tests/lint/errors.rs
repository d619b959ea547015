use crate::marks;

#[test]
fn a_servers_value_is_an_error_wherever_it_is_stored_or_mixed() {
    marks(
        "server-value",
        &[
            "INSERT INTO t (a) VALUES («pg_backend_pid()»)",
            "insert into t (a) select «PG_CATALOG . \"pg_backend_pid\" /* ! */ ( )»",
            "INSERT INTO t (a) VALUES («U&\"pg\\005fbackend_pid\"()»)",
            "UPDATE t SET a = «txid_current()», b = «inet_client_addr()»",
            "SELECT id, «pg_current_wal_lsn()» FROM t",
            "SELECT «pg_backend_pid()» INTO copy",
            "WITH w AS (DELETE FROM t WHERE a = «pg_backend_pid()» RETURNING id) SELECT 1",
            "CREATE TABLE d (pid int DEFAULT «pg_backend_pid()»)",
            "ALTER TABLE t ALTER a SET DEFAULT «txid_current()»",
            "CREATE VIEW v AS SELECT «pg_postmaster_start_time()»",
            "CREATE POLICY p ON t FOR SELECT USING (a = «pg_backend_pid()»)",
            "CALL p(«pg_backend_pid()»)",
            "INSERT INTO t (b) VALUES («current_setting('PORT')»)",
            "INSERT INTO t (a) SELECT «c.oid» FROM pg_class c WHERE relname = 't'",
            "INSERT INTO t (a) VALUES («'t'::regclass::oid»)",
            "EXPLAIN ANALYZE INSERT INTO t (a) VALUES («pg_backend_pid()»)",
            "SELECT app.f(«pg_backend_pid()»)",
        ],
    );
    marks(
        "server-statistics",
        &[
            "INSERT INTO t (a) VALUES («pg_relation_size('t')»)",
            "SELECT * FROM t, «pg_catalog.pg_stat_activity»",
            "CREATE TABLE s AS TABLE «pg_stat_user_tables»",
            "INSERT INTO t (a) SELECT «reltuples» FROM pg_class",
        ],
    );
}

#[test]
fn code_in_strings_is_checked_at_its_place() {
    marks(
        "server-value",
        &[
            "DO $$ BEGIN INSERT INTO t (a) VALUES («pg_backend_pid()»); END $$",
            "DO LANGUAGE plpgsql $x$\nDECLARE p int := «pg_backend_pid()»;\nBEGIN\n  RAISE NOTICE '%', «txid_current()»;\nEND $x$",
            "CREATE FUNCTION f() RETURNS text AS 'SELECT ''é'' || «pg_backend_pid()»' LANGUAGE 'sql'",
            "CREATE FUNCTION f() RETURNS text LANGUAGE sql AS E'SELECT\\n\\'a\\' || «pg_backend_pid()»'",
            "CREATE FUNCTION f() RETURNS int RETURN «pg_backend_pid()»",
            "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; SELECT «pg_backend_pid()»; END; SELECT pg_backend_pid()",
            "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.a := «txid_current()»; RETURN NEW; END $$",
            "DO $a$ BEGIN CREATE FUNCTION f() RETURNS int LANGUAGE sql AS $b$ SELECT «pg_backend_pid()» $b$; END $a$",
            "DO $$ BEGIN EXECUTE format('INSERT INTO %I VALUES («pg_backend_pid()»)', 't'); END $$",
            "CREATE FUNCTION f() RETURNS int LANGUAGE plpython3u AS $$ return pg_backend_pid() $$",
            "DO $$ BEGIN RAISE NOTICE 'SELECT pg_backend_pid()'; PERFORM txid_current(); END $$",
        ],
    );
}

#[test]
fn what_a_cluster_accepts_is_no_error() {
    marks(
        "server-value",
        &[
            "SELECT pg_backend_pid(), version(), pg_relation_size('t')",
            "SELECT a.pid FROM pg_stat_activity a JOIN pg_locks USING (pid), information_schema.tables",
            "WITH s AS (SELECT * FROM pg_stat_user_tables) SELECT * FROM s",
            "EXPLAIN INSERT INTO t (a) VALUES (pg_backend_pid())",
            "INSERT INTO t (b) VALUES ('pg_backend_pid()'), ($$txid_current()$$) -- pg_backend_pid()",
            "INSERT INTO t (a) SELECT \"PG_BACKEND_PID\"() + app.pg_backend_pid() + pg_backend_pid FROM u",
            "CREATE TABLE version (id int); INSERT INTO version (id) VALUES (1); CREATE INDEX ON version (id)",
            "CREATE TABLE r (id int REFERENCES version (id))",
            "REVOKE ALL ON FUNCTION pg_backend_pid(), pg_read_file(text) FROM PUBLIC",
            "INSERT INTO t (b) VALUES (current_setting('app.user'))",
            "INSERT INTO t (b) SELECT format_type(atttypid, NULL) FROM pg_attribute WHERE attrelid = 't'::regclass",
            "DO $$ BEGIN
           IF to_regclass('t') IS NULL OR current_setting('server_version_num')::int < 150000
             OR NOT EXISTS (SELECT 1 FROM pg_constraint c JOIN pg_class r ON r.oid = c.conrelid)
           THEN CREATE TABLE n (); END IF;
         END $$",
            "LISTEN jobs; NOTIFY jobs; SELECT pg_advisory_lock(1); CREATE DATABASE app; DROP DATABASE app",
            "CREATE INDEX CONCURRENTLY ON t (a); VACUUM ANALYZE t; SELECT * FROM t FOR NO KEY UPDATE",
        ],
    );
    marks(
        "server-dependent",
        &[
            "INSERT INTO t (b) VALUES («version()»), («current_setting('work_mem')»)",
            "DELETE FROM t WHERE NOT EXISTS (SELECT FROM «pg_stat_activity» WHERE pid = t.a)",
        ],
    );
}

#[test]
fn a_system_column_is_an_error_where_its_value_shows() {
    marks(
        "system-column",
        &[
            "SELECT «ctid», «t.xmin», «\"tableoid\"» FROM t",
            "UPDATE t SET a = 1 WHERE «xmin» = $1",
            "DELETE FROM t WHERE «ctid» = '(0,1)' OR «ctid» IN ($1)",
            "INSERT INTO t (id) VALUES (1) RETURNING «xmin»",
            "SELECT «ctid» FROM (SELECT ctid FROM t) s",
            "DELETE FROM t WHERE ctid IN (SELECT ctid FROM t WHERE a = 1)",
            "DELETE FROM t WHERE ctid = ANY (ARRAY(SELECT ctid FROM t ORDER BY id LIMIT 9))",
            "UPDATE t SET a = 1 RETURNING xmin = pg_current_xact_id()::xid, ctid IS NOT NULL",
            "SELECT tableoid::pg_catalog.regclass, count(*) FROM t GROUP BY tableoid",
            "INSERT INTO t (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET a = 1 RETURNING (xmax = 0)",
            "SELECT min(a) AS xmin, max(a) xmax, \"XMIN\", 'ctid', xmin(b) FROM t",
            "SELECT xmin FROM (SELECT min(a) AS xmin FROM t) box",
            "CREATE FUNCTION f(xmin int) RETURNS int LANGUAGE sql AS 'SELECT xmin + 1'",
        ],
    );
    marks(
        "physical-order",
        &[
            "DELETE FROM t a USING t b WHERE «a.ctid» < b.ctid",
            "DELETE FROM t WHERE ctid NOT IN (SELECT min(«ctid») FROM t GROUP BY a)",
            "SELECT id FROM t ORDER BY «ctid»",
        ],
    );
}

#[test]
fn what_the_proxy_refuses_is_an_error() {
    marks(
        "server-file",
        &[
            "COPY t FROM «'/tmp/t.csv'» (FORMAT csv)",
            "COPY (SELECT 'x') TO «PROGRAM 'gzip'»",
            "COPY t TO «:'path'»",
            "SELECT «pg_read_file('a')», «pg_ls_dir('.')», app.pg_read_file('b')",
            "DO $$ DECLARE x text; BEGIN x := «pg_read_file('a')»; COPY t TO «'/tmp/t'»; END $$",
            "GRANT reader, «pg_read_server_files» TO app",
            "CREATE ROLE app IN ROLE «pg_execute_server_program»",
            "COPY t TO STDOUT (DELIMITER ',')",
        ],
    );
    marks(
        "foreign-data",
        &[
            "«CREATE SERVER s FOREIGN DATA WRAPPER w»; «IMPORT FOREIGN SCHEMA s FROM SERVER s INTO p»",
            "SELECT * FROM «ext.dblink('c', 'SELECT 1')» AS r (a int)",
            "«CREATE SUBSCRIPTION s CONNECTION 'c' PUBLICATION p»",
            "ALTER TABLE t ADD FOREIGN KEY (a) REFERENCES u",
        ],
    );
    marks(
        "server-administration",
        &[
            "«ALTER SYSTEM RESET ALL»; «LOAD 'x'»; «CLUSTER»; «REINDEX DATABASE d»; REINDEX TABLE t",
            "DO $$ DECLARE load int; cluster int; BEGIN load := 1; cluster = 2; END $$",
        ],
    );
    marks("prepared-transaction", &["«COMMIT PREPARED 'x'»; PREPARE transaction AS SELECT 1"]);
    marks(
        "unsupported",
        &[
            "«SET TRANSACTION SNAPSHOT 'x'»",
            "EXPLAIN ANALYZE «CREATE UNLOGGED» TABLE n AS SELECT 1",
        ],
    );
}

#[test]
fn what_replicas_refuse_is_an_error() {
    marks(
        "transaction-control",
        &[
            "CREATE PROCEDURE p() LANGUAGE plpgsql AS $$ BEGIN
           FOR i IN 1..9 LOOP IF i > 1 THEN «COMMIT AND CHAIN»; ELSE «ROLLBACK»; END IF; END LOOP;
         END $$",
            "DO $$ <<l>> BEGIN «commit»; EXCEPTION WHEN others THEN «rollback»; END $$",
            "BEGIN; COMMIT; DO $$ BEGIN RAISE 'COMMIT;'; SELECT 1 AS commit; END $$",
        ],
    );
    marks(
        "late-read-only",
        &[
            "BEGIN; DELETE FROM t; «SET transaction_read_only = on»",
            "BEGIN; DELETE FROM t; COMMIT; BEGIN; SELECT 1; SET TRANSACTION READ ONLY",
        ],
    );
    marks("event-trigger", &["«CREATE EVENT TRIGGER» e ON sql_drop EXECUTE FUNCTION f()"]);
    marks("large-object", &["SELECT «pg_catalog.lo_create('1')»;\n«\\lo_import a.png»\nSELECT 1"]);
    marks("unseeded-random", &["CREATE TABLE n (b bytea DEFAULT «ext.pgp_sym_encrypt('', 'k')»)"]);
    marks(
        "unreplaced-clock",
        &[
            "DO $$ BEGIN INSERT INTO t (b, at) VALUES ('now', «'now'»), ('now', 'now'::timestamptz); END $$",
            "PREPARE p AS INSERT INTO t VALUES (1, 2, 'now', 3, «'NOW'»)",
            "DO $$ BEGIN UPDATE t SET b = 'now', at = «'now'»; END $$; UPDATE t SET at = 'now'",
            "CREATE TABLE n (a timestamp(3) NOT NULL DEFAULT «'now'», time text DEFAULT 'now')",
            "DO $$ BEGIN EXECUTE 'UPDATE t SET at = «CURRENT_TIMESTAMP»'; UPDATE t SET at = CURRENT_TIMESTAMP; END $$",
        ],
    );
}

#[test]
fn notes_mark_what_pgbft_makes_deterministic() {
    marks(
        "clock",
        &[
            "SELECT «now()», «current_date», «'today'»::date, timestamp «'now'», 'now', 1 AS localtime",
            "SELECT now, \"current_date\", t.localtime FROM t",
        ],
    );
    marks("random-value", &["UPDATE t SET f = «random()», b = «public.uuid_generate_v4()»"]);
    marks(
        "sequence",
        &[
            "SELECT «nextval('s')», «currval('s')»",
            "CREATE TABLE n (a «bigserial», serial text, b int GENERATED ALWAYS AS «IDENTITY»)",
            "ALTER TABLE t ADD serial text",
        ],
    );
    marks("unverified-read", &["SELECT «version()», «oid» FROM pg_class, «pg_locks»"]);
}
