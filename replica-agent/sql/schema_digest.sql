-- The D lines of a write set: digests, by names, of the catalog rows that this transaction wrote.

-- Whether a catalog may have changed in a way that fires no event trigger. The counters can still
-- hold an earlier transaction's writes, so true only means that it is worth looking.
CREATE OR REPLACE FUNCTION pg_bft.catalogs_touched() RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
  catalog oid;
BEGIN
  FOREACH catalog IN ARRAY '{pg_authid,pg_auth_members,pg_db_role_setting,pg_shdescription,
    pg_shdepend,pg_parameter_acl,pg_class,pg_database,pg_tablespace,pg_largeobject_metadata,
    pg_event_trigger}'::regclass[]::oid[]
  LOOP
    -- From version 16 on, the first row of an empty catalog fetches no block.
    CONTINUE WHEN pg_stat_get_xact_blocks_fetched(catalog) + pg_stat_get_xact_tuples_inserted(catalog) = 0;
    IF pg_stat_get_xact_tuples_inserted(catalog) + pg_stat_get_xact_tuples_updated(catalog)
      + pg_stat_get_xact_tuples_deleted(catalog) > 0
    THEN
      RETURN true;
    END IF;
  END LOOP;
  RETURN false;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.refuse_unsupported_objects() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF EXISTS (SELECT FROM pg_largeobject_metadata WHERE pg_bft.is_own(xmin)) THEN
    PERFORM pg_bft.guard_large_object();
  ELSIF EXISTS (SELECT FROM pg_event_trigger WHERE pg_bft.is_own(xmin)) THEN
    PERFORM pg_bft.unsupported('event triggers', 'Run their work as part of the migration.');
  ELSIF EXISTS (SELECT FROM pg_tablespace WHERE pg_bft.is_own(xmin)) THEN
    PERFORM pg_bft.unsupported('tablespaces', 'Use the default tablespace.');
  ELSIF EXISTS (SELECT FROM pg_auth_members WHERE pg_bft.is_own(xmin) AND roleid::regrole::text IN
    ('pg_bft_apply', 'pg_execute_server_program', 'pg_read_server_files', 'pg_write_server_files'))
  THEN
    PERFORM pg_bft.unsupported('access to the files and programs of a server',
      'Use COPY FROM STDIN and COPY TO STDOUT.');
  END IF;
END $$;

-- The relations whose columns this transaction may have changed. Which rows of pg_attribute a command
-- writes depends on the server's release, and on whether VACUUM FULL has run. So all of theirs count.
CREATE OR REPLACE FUNCTION pg_bft.reshaped(ran_ddl bool) RETURNS oid[] LANGUAGE sql
RETURN ARRAY(
  SELECT attrelid FROM pg_attribute WHERE attnum > 0 AND pg_bft.is_own(xmin)
    -- Without DDL, only REASSIGN OWNED changes a column.
    AND (ran_ddl OR EXISTS (SELECT FROM pg_class c JOIN pg_type t ON t.oid = reltype
      WHERE c.oid = attrelid AND pg_bft.is_own(t.xmin)))
  -- A rewrite, as by ALTER TABLE or CLUSTER, writes the columns that still have a missing value.
  UNION SELECT relation FROM pg_bft.own_changes WHERE kind = 'D' AND relation IS NOT NULL AND after = 'contents'
  UNION SELECT c.oid FROM pg_class c JOIN pg_index ON indrelid = c.oid
  WHERE ran_ddl AND indisclustered AND (pg_bft.is_own(c.xmin) OR c.oid IN (SELECT pg_bft.flagged())));

-- A hash of each row that counts, as the layer of `format` made it. Callers pin the formats.
CREATE OR REPLACE FUNCTION pg_bft.catalog_hashes(format int4)
RETURNS TABLE (source regclass, subject text, hash bytea) LANGUAGE plpgsql
SET enable_seqscan = on SET standard_conforming_strings = on SET client_min_messages = error
SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
  ran_ddl bool := EXISTS (SELECT FROM pg_bft.own_changes WHERE kind = 'D');
  shared_deleted bool := pg_bft.shared_deletes() <> pg_bft.state(6)::int8;
  mixed bool := pg_bft.memo() ? 'mixed';
  ignored oid[] := pg_bft.temporary_objects() || CASE WHEN mixed THEN pg_bft.extension_parts() END;
  reshaped oid[] := pg_bft.reshaped(ran_ddl);
  s record;
BEGIN
  FOR s IN
    SELECT catalog, relation, condition, pg_bft.object_column(catalog) AS object,
      CASE WHEN mixed THEN format(o.columns, 'pg_bft.unqualified') ELSE c.columns END AS columns,
      CASE WHEN mixed THEN o.common ELSE 'true' END AS common
    FROM pg_bft.catalogs c JOIN pg_bft.outlines o USING (catalog)
  LOOP
    IF shared_deleted AND s.catalog = ANY ('{pg_authid,pg_auth_members,pg_db_role_setting,
      pg_shdescription,pg_parameter_acl}'::regclass[])
    THEN
      -- A deleted row cannot be seen, so after a deletion all that remains is digested.
      s.condition := 'true';
    ELSIF s.catalog = 'pg_attribute'::regclass AND format >= 7 THEN
      -- The numbers of the other columns show the place of a dropped one.
      s.condition := 'attrelid = ANY ($3) AND attnum > 0 AND NOT attisdropped '
        'AND NOT pg_bft.is_toast(attrelid) '
        'AND (pg_bft.is_own(c.xmin) OR NOT EXISTS (SELECT FROM pg_index WHERE indexrelid = attrelid))';
    ELSIF s.catalog <> 'pg_class'::regclass THEN
      CONTINUE WHEN pg_stat_get_xact_tuples_inserted(s.catalog) = 0
        AND pg_stat_get_xact_tuples_updated(s.catalog) = 0;
    END IF;
    RETURN QUERY EXECUTE format($sql$
      SELECT c.tableoid::regclass, coalesce(pg_bft.object_name('pg_class', %2$s), ''),
        sha256(convert_to(textin(record_out(ROW(%3$s))), 'UTF8'))
      FROM %1$s c WHERE (%4$s) AND (%5$s) AND c.%6$I::oid <> ALL ($2)$sql$,
      s.catalog, s.relation, pg_bft.as_counted(s.columns, format), s.condition, s.common, s.object)
    USING ran_ddl, ignored, reshaped;
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.digest_catalogs(format int4) RETURNS void LANGUAGE sql BEGIN ATOMIC
  INSERT INTO pg_bft.changes (kind, name, after)
  SELECT 'D', subject, source || ' ' || encode(sha256(string_agg(hash, '' ORDER BY hash)), 'hex')
  FROM pg_bft.catalog_hashes(format) GROUP BY source, subject;
END;

-- Adds this transaction's digests to pg_bft.changes.
CREATE OR REPLACE FUNCTION pg_bft.digest_schema() RETURNS void LANGUAGE plpgsql
SET enable_seqscan = on SET standard_conforming_strings = on SET client_min_messages = error
SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
  created oid[];
BEGIN
  -- Clears the counters once this transaction ends, so that the next need not come here.
  PERFORM pg_stat_force_next_flush();
  PERFORM pg_bft.refuse_unsupported_objects();
  PERFORM pg_bft.settle_sequences();

  -- Only a grant updates the row of a system column. EXPLAIN ANALYZE CREATE TABLE AS fires no event
  -- trigger, so a new table may still lack its triggers.
  created := ARRAY(SELECT attrelid FROM pg_attribute WHERE attnum = -1 AND pg_bft.is_own(xmin));
  IF EXISTS (SELECT FROM pg_class c WHERE oid = ANY (created) AND relkind = 'r'
    AND (relpersistence = 'u' OR relhastriggers) AND NOT EXISTS (
      SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgfoid = 'pg_bft.capture_truncate'::regproc))
  THEN
    PERFORM pg_bft.unsupported('this table made by EXPLAIN', 'Create it without EXPLAIN.');
  END IF;
  PERFORM pg_bft.adopt(ARRAY(
    SELECT oid FROM pg_class WHERE oid = ANY (created) AND NOT relhastriggers));
  created := ARRAY(SELECT unnest(created) EXCEPT SELECT unnest(pg_bft.temporary_objects()));

  IF created <> '{}' OR EXISTS (SELECT FROM pg_bft.own_changes WHERE kind IN ('C', 'D')) THEN
    PERFORM pg_bft.carry_contents(created);
  END IF;
  IF pg_bft.memo() ? 'mixed' THEN
    UPDATE pg_bft.own_changes SET after = pg_bft.respelt(after)
    WHERE kind = 'D' AND after <> pg_bft.respelt(after);
  END IF;
  PERFORM pg_bft.digest_catalogs(pg_bft.format());
END $$;
CALL pg_bft.pin_formats('pg_bft.digest_schema()');
