-- Applying a write set as row images.
--
-- Index expressions and partition keys still run users' code. So rows are written by
-- a role that is not a superuser, inside a definer function, where SET ROLE is refused.

CREATE UNLOGGED TABLE IF NOT EXISTS pg_bft.incoming (
  kind "char" NOT NULL,
  relation text COLLATE "C" NOT NULL,
  count int8 NOT NULL,
  image text COLLATE "C" NOT NULL
);

-- The prefix pg_ hides the role from \du and pg_dumpall, and CREATE ROLE refuses it.
DO $$ BEGIN
  IF to_regrole('pg_bft_apply') IS NULL THEN
    CREATE ROLE pgbft_apply BYPASSRLS IN ROLE pg_read_all_data, pg_write_all_data;
    UPDATE pg_authid SET rolname = 'pg_bft_apply' WHERE rolname = 'pgbft_apply';
  END IF;
END $$;

-- Reads an image as a row of the same type as `model`, without looking for a cast.
CREATE OR REPLACE FUNCTION pg_bft.parse_image(image text, model anyelement) RETURNS anyelement
LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN pg_catalog.record_in(pg_catalog.textout(image), pg_catalog.pg_typeof(model), -1);
END $$;

-- An index's function may name others without their schema, so all schemas are on the path. Every
-- name in `statement` must therefore be qualified.
CREATE OR REPLACE FUNCTION pg_bft.execute_unprivileged(statement text, images text[], counts int8[])
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM pg_bft.real_set_config('search_path', current_setting('pgbft.apply_path'), true);
  EXECUTE statement USING images, counts;
END $$;
ALTER FUNCTION pg_bft.execute_unprivileged OWNER TO pg_bft_apply;

-- The number of commands in this transaction that have written, this one included.
CREATE OR REPLACE FUNCTION pg_bft.commands_used() RETURNS int8 LANGUAGE sql BEGIN ATOMIC
  INSERT INTO pg_bft.changes (kind) VALUES ('C') RETURNING cmin::text::int8;
END;

-- Runs one statement, and fails if the users' code that it reached wrote or left anything behind.
-- That code may have changed search_path, hence the qualified names.
CREATE OR REPLACE FUNCTION pg_bft.write_rows(statement text, images text[], counts int8[])
RETURNS void
LANGUAGE plpgsql SET array_nulls = on SET xmloption = content AS $$
DECLARE
  commands pg_catalog.int8 := pg_bft.commands_used();
  settings pg_catalog.text := pg_bft.apply_settings();
BEGIN
  PERFORM pg_bft.execute_unprivileged(statement, images, counts);
  IF NOT pg_bft.undisturbed(commands, settings) THEN
    RAISE 'a function called while applying row images wrote data or changed the session'
      USING ERRCODE = '55000';
  END IF;
END $$;
CALL pg_bft.pin_formats('pg_bft.write_rows(text, text[], int8[])');

-- The settings that applying relies on, and the statements prepared in SQL.
CREATE OR REPLACE FUNCTION pg_bft.apply_settings() RETURNS text LANGUAGE sql
RETURN (SELECT array_agg(current_setting(name))::text FROM unnest('{backtrace_functions,
  session_replication_role,search_path,quote_all_identifiers,DateStyle,IntervalStyle,TimeZone,
  extra_float_digits,bytea_output,lc_monetary,array_nulls,xmloption,pgbft.apply_path}'::text[]) name)
  || ARRAY(SELECT (name, statement) FROM pg_prepared_statements WHERE from_sql ORDER BY name)::text;

-- A held cursor would run at COMMIT, and a prepared statement could take the name of one of the
-- agent's. Both would then run as a superuser.
CREATE OR REPLACE FUNCTION pg_bft.undisturbed(commands int8, settings text) RETURNS bool
LANGUAGE sql
RETURN pg_bft.commands_used() = commands + 2 AND pg_bft.apply_settings() = settings
  AND NOT EXISTS (SELECT FROM pg_cursors WHERE is_holdable);

-- For each plain unique index, the condition that row `t` and image `i.r` have the same key.
CREATE OR REPLACE FUNCTION pg_bft.key_conditions(target oid)
RETURNS TABLE (is_primary bool, condition text)
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT indisprimary, string_agg(format('t.%1$I%2$s OPERATOR(%3$s.%4$s) (i.r).%1$I%2$s', attname,
    CASE WHEN typtype <> 'p' THEN '::' || format_type(opcintype, -1) END,
    oprnamespace::regnamespace, oprname), ' AND ')
  FROM pg_index
    CROSS JOIN generate_series(0, indnkeyatts - 1) n
    JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[n]
    JOIN pg_opclass c ON c.oid = indclass[n]
    JOIN pg_type y ON y.oid = opcintype
    JOIN pg_amop ON amopfamily = opcfamily AND amopstrategy = 3
      AND amoplefttype = opcintype AND amoprighttype = opcintype
    JOIN pg_operator o ON o.oid = amopopr
  WHERE indrelid = target AND indisunique AND indisvalid AND indexprs IS NULL AND indpred IS NULL
  GROUP BY indexrelid, indisprimary
  HAVING bool_and(indcollation[n] = attcollation);
END;

-- Runs a statement over a relation's images with counts in a range, a bounded number at a time.
CREATE OR REPLACE FUNCTION pg_bft.write_in_chunks(statement text, target text, low int8, high int8)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  chunk_bytes CONSTANT int4 := 4194304;
  chunk record;
BEGIN
  FOR chunk IN
    SELECT array_agg(image) AS images, array_agg(count) AS counts FROM (
      SELECT image, count, sum(octet_length(image) + 32) OVER (ROWS UNBOUNDED PRECEDING)
      FROM pg_bft.incoming WHERE kind = 'R' AND relation = target AND count BETWEEN low AND high
    ) numbered(image, count, bytes) GROUP BY bytes / chunk_bytes
  LOOP
    PERFORM pg_bft.write_rows(statement, chunk.images, chunk.counts);
  END LOOP;
END $$;

-- Deletes first and inserts last, so no unique index sees two versions of a row. Whatever holds
-- the key of a new row goes too: it can only be a row that this replica should not have.
CREATE OR REPLACE FUNCTION pg_bft.apply_relation(target text, has_old bool, truncated bool)
RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  most CONSTANT int8 := 9223372036854775807;
  parsed text := format('(SELECT pg_bft.parse_image(image, NULL::%s), count '
    'FROM unnest($1, $2) u(image, count) OFFSET 0) i(r, count)', target::regclass);
  places jsonb := pg_bft.references_of(target::regclass);
  own_image text := 'pg_catalog.textin(pg_catalog.record_out(%s))';
  by_image bool := has_old
    AND NOT EXISTS (SELECT FROM pg_bft.key_conditions(target::regclass) WHERE is_primary);
  keys record;
  columns record;
BEGIN
  -- A dangling reference has another OID here, so no key finds its row.
  IF places IS NOT NULL THEN
    IF by_image OR EXISTS (SELECT FROM pg_bft.incoming WHERE kind = 'R' AND relation = target
      AND count < 0 AND pg_bft.blank(image, places, 'mark') <> image)
    THEN
      by_image := true;
      own_image := format('pg_bft.blanked_image(%%s, %L)', places);
      WITH old AS (DELETE FROM pg_bft.incoming WHERE kind = 'R' AND relation = target AND count < 0
        RETURNING count, pg_bft.blank(image, places, 'all') AS image)
      INSERT INTO pg_bft.incoming SELECT 'R', target, sum(count), image FROM old GROUP BY image;
    END IF;
    UPDATE pg_bft.incoming SET image = pg_bft.blank(image, places, 'foreign')
    WHERE kind = 'R' AND relation = target AND count > 0;
  END IF;

  IF by_image THEN
    PERFORM pg_bft.write_in_chunks(format($sql$
      DELETE FROM ONLY %1$s WHERE ctid OPERATOR(pg_catalog.=) ANY (ARRAY(
        SELECT place FROM (
          SELECT t.ctid,
            u.count OPERATOR(pg_catalog.+) pg_catalog.row_number() OVER (PARTITION BY u.image)
          FROM ONLY %1$s t JOIN unnest($1, $2) u(image, count)
            ON u.image OPERATOR(pg_catalog.=) %2$s COLLATE "C"
        ) copies(place, surplus) WHERE surplus OPERATOR(pg_catalog.<=) 0))$sql$,
      target::regclass, format(own_image, pg_bft.stored_row(target::regclass))), target, -most, -1);
  END IF;
  FOR keys IN SELECT * FROM pg_bft.key_conditions(target::regclass) WHERE NOT truncated LOOP
    PERFORM pg_bft.write_in_chunks(
      format('DELETE FROM ONLY %s t USING %s WHERE %s', target::regclass, parsed, keys.condition),
      target, CASE WHEN keys.is_primary AND NOT by_image THEN -most ELSE 1 END, most);
  END LOOP;

  SELECT '(' || string_agg(quote_ident(attname), ', ') || ')' AS names,
    string_agg('(i.r).' || quote_ident(attname), ', ') AS fields
  INTO columns FROM pg_attribute
  WHERE attrelid = target::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = '';
  PERFORM pg_bft.write_in_chunks(format(
    'INSERT INTO %s %s OVERRIDING SYSTEM VALUE SELECT %s '
    'FROM %s, pg_catalog.generate_series(1, i.count)',
    target::regclass, columns.names, columns.fields, parsed), target, 1, most);
END $$;

CREATE OR REPLACE FUNCTION pg_bft.calls_user_function(catalog oid, object oid) RETURNS bool
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_depend
  WHERE classid = catalog AND objid = object AND refclassid = 'pg_proc'::regclass);

CREATE OR REPLACE FUNCTION pg_bft.indexes_call_users() RETURNS bool LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND refobjid >= 16384
  AND refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass));

-- Turns off, for this transaction, what session_replication_role leaves on: triggers and rules
-- enabled ALWAYS or for replicas, and the checks and generated columns that might come out
-- differently here than where the row was made. Returns the statements that turn them on again.
CREATE OR REPLACE FUNCTION pg_bft.suspend_user_code(targets oid[]) RETURNS text[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  item record;
  -- Updating its pg_class row makes the backend reload a table's definition.
  change CONSTANT text := 'UPDATE %I SET %I = %L WHERE %s;'
    'UPDATE pg_class SET relkind = relkind WHERE oid = %s';
  undo text[] := '{}';
BEGIN
  FOR item IN
    SELECT 'pg_trigger' AS catalog, 'tgenabled' AS field, tgenabled::text AS was, 'D' AS off,
      'oid = ' || oid AS which, tgrelid AS relation
    FROM pg_trigger WHERE tgrelid = ANY (targets) AND tgenabled IN ('A', 'R') AND NOT tgisinternal
    UNION ALL
    SELECT 'pg_rewrite', 'ev_enabled', ev_enabled::text, 'D', 'oid = ' || oid, ev_class
    FROM pg_rewrite WHERE ev_class = ANY (targets) AND ev_enabled IN ('A', 'R')
    UNION ALL
    SELECT 'pg_class', 'relchecks', relchecks::text, '0', 'oid = ' || t.oid, 0
    FROM pg_class t WHERE t.oid = ANY (targets) AND relchecks > 0 AND EXISTS (
      SELECT FROM pg_constraint c WHERE conrelid = t.oid AND (NOT convalidated
        OR pg_bft.calls_user_function(c.tableoid, c.oid) OR conbin::text ~ 'SQLVALUEFUNCTION'))
    UNION ALL
    SELECT 'pg_constraint', 'contype', 'c', 'x', 'oid = ' || oid, 0
    FROM pg_constraint WHERE conrelid = 0 AND contype = 'c' AND oid >= 16384 AND (NOT convalidated
      OR pg_bft.calls_user_function(tableoid, oid) OR conbin::text ~ 'SQLVALUEFUNCTION')
    UNION ALL
    SELECT 'pg_attribute', 'attgenerated', 's', '',
      format('attrelid = %s AND attnum = %s', attrelid, attnum), attrelid
    FROM pg_attrdef d JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum
    WHERE adrelid = ANY (targets) AND attgenerated = 's'
      AND pg_bft.calls_user_function(d.tableoid, d.oid)
  LOOP
    EXECUTE format(change, item.catalog, item.field, item.off, item.which, item.relation);
    undo := undo || format(change, item.catalog, item.field, item.was, item.which, item.relation);
  END LOOP;
  RETURN undo;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.apply_incoming() RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET jit = off SET client_min_messages = error AS $$
DECLARE
  truncated text[] := ARRAY(SELECT relation FROM pg_bft.incoming WHERE kind = 'T');
  targets oid[];
  target record;
  undo text[];
  statement text;
BEGIN
  IF EXISTS (SELECT FROM pg_bft.incoming WHERE kind NOT IN ('R', 'T')) THEN
    PERFORM pg_bft.fail('22023', 'a schema change cannot be applied as row images');
  END IF;
  targets := ARRAY(SELECT relation::regclass FROM pg_bft.incoming GROUP BY relation);
  IF EXISTS (SELECT FROM pg_class WHERE oid = ANY (targets)
    AND (relkind <> 'r' OR oid < 16384 OR relnamespace = 'pg_bft'::regnamespace))
  THEN
    PERFORM pg_bft.fail('22023', 'row images apply only to the tables of users');
  END IF;

  PERFORM pg_bft.real_set_config('pgbft.apply_path', concat_ws(',', 'pg_catalog',
    string_agg(quote_ident(nspname), ',' ORDER BY nspname <> 'public', nspname), 'pg_temp'), true)
  FROM pg_namespace WHERE nspname !~ '^pg_|^information_schema$';

  -- CASCADE adds only partitioned parents: every table with rows was truncated in the original.
  undo := pg_bft.suspend_user_code(CASE WHEN truncated = '{}' THEN targets
    ELSE targets || ARRAY(SELECT partrelid FROM pg_partitioned_table) END);
  IF truncated <> '{}' THEN
    EXECUTE format('TRUNCATE %s CASCADE',
      (SELECT string_agg('ONLY ' || name::regclass, ', ') FROM unnest(truncated) name));
  END IF;
  FOR target IN
    SELECT relation, min(count) < 0 AS has_old FROM pg_bft.incoming WHERE kind = 'R'
    GROUP BY relation ORDER BY relation
  LOOP
    PERFORM pg_bft.apply_relation(target.relation, target.has_old,
      target.relation = ANY (truncated));
  END LOOP;
  FOREACH statement IN ARRAY undo LOOP
    EXECUTE statement;
  END LOOP;
  DELETE FROM pg_bft.incoming;
END $$;

-- Changing session_replication_role discards the connection's cached plans. A connection that
-- applies many write sets saves that by starting with it set to replica.
CREATE OR REPLACE FUNCTION pg_bft.apply() RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET session_replication_role = replica AS $$
BEGIN
  IF pg_bft.in_mode('3') OR pg_bft.refuse_state() THEN
    PERFORM pg_bft.apply_incoming();
  END IF;
END $$;
