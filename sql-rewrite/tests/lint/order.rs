use crate::marks;

#[test]
fn a_limit_needs_an_order_at_its_own_level() {
    marks(
        "unordered-limit",
        &[
            "SELECT * FROM t «LIMIT 10» OFFSET 5",
            "SELECT * FROM t «OFFSET $1»",
            "SELECT * FROM unknown «FETCH FIRST 2 ROWS ONLY»",
            "TABLE t «LIMIT 1»",
            "SELECT * FROM (SELECT * FROM t «LIMIT 1») s ORDER BY id",
            "SELECT string_agg(b, '' ORDER BY b), a FROM t GROUP BY a «LIMIT 1»",
            "SELECT rank() OVER (ORDER BY a) FROM t «LIMIT 1»",
            "WITH w AS MATERIALIZED (SELECT * FROM t «LIMIT 1») DELETE FROM u USING w",
            "SELECT (SELECT a FROM u «LIMIT 1») FROM t ORDER BY 1",
            "SELECT a FROM t UNION SELECT a FROM u «LIMIT 1»",
            "(SELECT a FROM t ORDER BY a) UNION (SELECT a FROM u ORDER BY a) «LIMIT 1»",
            "(SELECT a FROM t «LIMIT 1») UNION ALL (SELECT a FROM u «LIMIT 2») ORDER BY 1",
            "INSERT INTO u (a) SELECT a FROM t «LIMIT 1» ON CONFLICT DO NOTHING RETURNING id",
            "INSERT INTO u (a) WITH data AS (TABLE t) SELECT a FROM data «LIMIT 1»",
            "CREATE VIEW v AS SELECT a FROM t «LIMIT 1» WITH CHECK OPTION",
            "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT a FROM u «LIMIT 1»)",
            "COPY (SELECT a FROM t «LIMIT 1») TO STDOUT",
            "DECLARE c CURSOR FOR SELECT a FROM t «LIMIT 1» FOR NO KEY UPDATE",
            "MERGE INTO t USING (SELECT * FROM u «LIMIT 1») s ON true WHEN MATCHED THEN DELETE",
            "SELECT * FROM t WHERE EXISTS (SELECT FROM (SELECT a FROM u «LIMIT 1») s WHERE a = 1)",
            "SELECT * FROM t WHERE id = 1 OR a = 2 «LIMIT 1»",
            "SELECT * FROM t WHERE id >= 1 «LIMIT 1»",
            "SELECT * FROM t WHERE id = ANY ($1) «LIMIT 1»",
            "SELECT * FROM t WHERE id = a «LIMIT 1»",
            "DO $$ DECLARE x int; r record; BEGIN
           SELECT a INTO x FROM t «LIMIT 1»;
           SELECT INTO x a FROM t «LIMIT 1»;
           x := a FROM t «LIMIT 1»;
           FOR r IN SELECT a FROM t «LIMIT 2» LOOP NULL; END LOOP;
         END $$",
        ],
    );
}

#[test]
fn a_limit_is_fine_where_order_cannot_matter() {
    marks(
        "unordered-limit",
        &[
            "SELECT * FROM t ORDER BY id LIMIT 1 OFFSET 2",
            "(SELECT * FROM t ORDER BY id) LIMIT 1",
            "SELECT a FROM t UNION SELECT a FROM u ORDER BY 1 LIMIT 1",
            "SELECT EXISTS (SELECT * FROM t LIMIT 1), NOT EXISTS ((SELECT a FROM t LIMIT 1))",
            "SELECT EXISTS (SELECT a FROM t UNION SELECT a FROM u LIMIT 1)",
            "SELECT 1 AS one FROM t WHERE a = $1 LIMIT 1",
            "SELECT count(*) > 99 FROM (SELECT * FROM t LIMIT 100) s",
            "SELECT * FROM t, LATERAL (SELECT t.a, t.* FROM u LIMIT 1) s",
            "SELECT max(a) FROM t LIMIT 1",
            "SELECT * FROM t LIMIT 0; SELECT * FROM t LIMIT ALL OFFSET 0; SELECT 1 + 1 LIMIT 1",
            "SELECT * FROM t WHERE a > 0 AND (id = $1) LIMIT 1",
            "SELECT * FROM u JOIN t ON t.id = u.t_id WHERE u.code = 'x' LIMIT 1",
            "SELECT * FROM generate_series(1, 9) LIMIT 2; VALUES (1), (2) LIMIT 1",
            "SELECT * FROM (SELECT * FROM t ORDER BY id) s LIMIT 1",
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n LIMIT 9",
            "SELECT id FROM t LIMIT 1 FOR UPDATE SKIP LOCKED",
            "SELECT \"limit\", t.limit, 1 AS limit, 'LIMIT 1' FROM t /* LIMIT 1 */",
            "CREATE ROLE r CONNECTION LIMIT 5; FETCH FIRST FROM c",
            "DO $$ BEGIN PERFORM a FROM t LIMIT 1; IF EXISTS (SELECT a FROM t LIMIT 1) THEN NULL; END IF; END $$",
        ],
    );
}

#[test]
fn distinct_on_needs_an_order_inside_each_group() {
    marks(
        "unordered-distinct-on",
        &[
            "SELECT «DISTINCT ON (a)» a, b FROM t",
            "SELECT «DISTINCT ON (t.a, 2)» a, lower(b) AS l, id FROM t ORDER BY 1 DESC, l",
            "SELECT DISTINCT ON (a) a, b FROM t ORDER BY a, id DESC",
            "SELECT DISTINCT ON (a) a FROM t; SELECT DISTINCT ON (id) * FROM t; SELECT DISTINCT a FROM t",
        ],
    );
}

#[test]
fn a_window_needs_an_order_if_its_function_shows_one() {
    marks(
        "unordered-window",
        &[
            "SELECT «row_number() OVER ()», «lag(a) OVER (PARTITION BY b)» FROM t ORDER BY id",
            "SELECT «first_value(a) OVER w» FROM t WINDOW v AS (ORDER BY id), w AS (PARTITION BY b)",
            "SELECT «sum(a) FILTER (WHERE a > 0) OVER (ROWS 1 PRECEDING)», «array_agg(a) OVER ()» FROM t",
            "SELECT lead(a) OVER (w ROWS 1 PRECEDING), ntile(2) OVER x FROM t WINDOW w AS (ORDER BY id), x AS (w)",
            "SELECT count(*) OVER (), sum(a) OVER (PARTITION BY b), rank() OVER () FROM t",
            "SELECT max(a) OVER (ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) FROM t",
            "SELECT row_number() OVER () FROM unnest($1::int[])",
        ],
    );
}

#[test]
fn a_collecting_aggregate_needs_an_order() {
    marks(
        "unordered-aggregate",
        &[
            "SELECT «array_agg(a)», «pg_catalog.string_agg(b, ',')» FROM t ORDER BY 1",
            "SELECT «json_agg((SELECT a FROM u ORDER BY id LIMIT 1))» FROM t",
            "SELECT «ARRAY(SELECT a FROM t)», ARRAY(SELECT a FROM t ORDER BY a), ARRAY[1, 2]",
            "SELECT «jsonb_object_agg(a, id)», jsonb_object_agg(code, id) FROM u",
            "SELECT array_agg(a ORDER BY id), array_agg(DISTINCT a), cardinality(array_agg(a)) FROM t",
            "SELECT json_agg(s) FROM (SELECT * FROM t ORDER BY id) s",
            "SELECT (SELECT string_agg(x, '') FROM unnest(string_to_array(b, ',')) x) FROM t",
            "SELECT * FROM t WHERE a = ANY (ARRAY(SELECT a FROM u))",
            "CREATE AGGREGATE array_agg(int) (sfunc = f, stype = int)",
        ],
    );
}

#[test]
fn a_sum_of_floats_is_found_where_the_schema_shows_the_type() {
    marks(
        "float-sum",
        &[
            "SELECT «sum(f)», «avg(x.f * 2)», «stddev(coalesce(f, 0))», «sum(a::real)» FROM t x",
            "SELECT «sum(CAST(a AS double precision))», «sum(f)» OVER () FROM t",
            "WITH w AS (SELECT f AS g FROM t) SELECT «sum(g)» FROM u, w",
            "CREATE DOMAIN m AS real; CREATE TABLE n (x m); CREATE VIEW v AS TABLE n; SELECT «sum(x)» FROM v",
            "ALTER TABLE u ADD g float4, ALTER a TYPE float; SELECT «sum(g)», «sum(a)» FROM u",
            "ALTER TABLE t RENAME f TO g; ALTER TABLE t RENAME TO n; SELECT «sum(g)» FROM public.n",
            "ALTER TABLE t ALTER COLUMN f SET DATA TYPE numeric; SELECT sum(f) FROM t",
            "SELECT sum(a), sum(f::numeric), sum(f ORDER BY id), max(f), sum((f > 0)::int) FROM t",
            "SELECT sum(CASE WHEN f > 0 THEN 1 END), «sum(CASE WHEN a > 0 THEN f END)» FROM t",
            "SELECT sum(f) FROM unknown",
        ],
    );
}

#[test]
fn an_update_from_a_join_needs_a_key() {
    marks(
        "ambiguous-update",
        &[
            "UPDATE t SET a = u.a «FROM u» WHERE u.t_id = t.id",
            "UPDATE x SET a = y.a «FROM y» WHERE y.id = x.id",
            "UPDATE ONLY t AS x SET b = code «FROM u» WHERE u.id = x.a OR u.id = x.id",
            "UPDATE t SET a = v.a «FROM (VALUES (1, 2), (1, 3)) v» (id, a) WHERE v.id = t.id",
            "UPDATE t SET a = 1 «FROM u» WHERE u.t_id = t.id RETURNING u.id",
            "CREATE UNIQUE INDEX i ON u (t_id) WHERE a > 0; UPDATE t SET a = u.a «FROM u» WHERE u.t_id = t.id",
            "ALTER TABLE u DROP CONSTRAINT u_pkey; UPDATE t SET a = u.a «FROM u» WHERE u.id = t.a",
            "CREATE UNIQUE INDEX i ON u (t_id); UPDATE t SET a = u.a FROM u WHERE u.t_id = t.id;
         DROP INDEX i; UPDATE t SET a = u.a «FROM u» WHERE u.t_id = t.id",
            "UPDATE t SET a = u.a FROM u WHERE t.a = u.id AND u.a > 0",
            "ALTER TABLE ONLY y ADD CONSTRAINT k PRIMARY KEY (p, q);
         UPDATE x SET a = y.a FROM y WHERE y.p = x.p AND y.q = 1",
            "UPDATE t SET a = w.a FROM u JOIN u w ON w.code = u.code WHERE u.id = t.a",
            "UPDATE x SET n = n + 1, done = true FROM y WHERE y.k = x.k",
            "UPDATE t SET a = v.a FROM (VALUES (1, 2), (2, 2)) v (id, a) WHERE v.id = t.id",
            "UPDATE x SET a = s.n FROM (SELECT k, count(*) n FROM y GROUP BY 1) s WHERE s.k = x.k",
            "UPDATE x SET a = s.n FROM (SELECT max(a) AS n FROM y) s",
            "WITH r AS (SELECT id, row_number() OVER (ORDER BY id) n FROM t) UPDATE t SET a = n FROM r WHERE r.id = t.id",
            "UPDATE t SET a = extract(day FROM at), b = (a IS DISTINCT FROM 1)",
        ],
    );
}

#[test]
fn chance_that_depends_on_storage_is_a_warning() {
    marks(
        "tablesample",
        &[
            "SELECT * FROM t x «TABLESAMPLE SYSTEM (1)» REPEATABLE (7)",
            "SELECT 1 AS tablesample FROM t TABLESAMPLE BERNOULLI (100)",
        ],
    );
    marks(
        "random-order",
        &[
            "SELECT * FROM t ORDER BY «random()» LIMIT 1",
            "SELECT * FROM generate_series(1, 9) ORDER BY random()",
        ],
    );
    marks(
        "skip-locked",
        &[
            "DO $$ BEGIN PERFORM FROM t ORDER BY id FOR UPDATE OF t «SKIP LOCKED»; END $$",
            "WITH j AS (SELECT id FROM t ORDER BY id LIMIT 9 FOR UPDATE SKIP LOCKED)
         UPDATE t SET a = 1 FROM j WHERE j.id = t.id RETURNING *",
        ],
    );
}
