-- The D lines of a write set: digests, by names, of the catalog rows that this transaction wrote.

CREATE OR REPLACE FUNCTION pg_bft.in_progress(writer xid) RETURNS bool
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  top int8 := pg_current_xact_id()::text::int8;
  ahead int8 := (writer::text::int8 - top) & 4294967295;
BEGIN
  RETURN ahead = 0 OR pg_xact_status((top + ahead)::text::xid8) = 'in progress';
EXCEPTION WHEN invalid_parameter_value THEN
  -- A frozen row from before the counter wrapped around.
  RETURN false;
END $$;

-- A row that is visible while its writer is in progress was written by this transaction.
CREATE OR REPLACE FUNCTION pg_bft.is_own(writer xid) RETURNS bool LANGUAGE sql
RETURN age(writer) <= 0 AND pg_bft.in_progress(writer);

CREATE OR REPLACE FUNCTION pg_bft.object_name(catalog regclass, object oid) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN object <> 0 THEN (pg_identify_object(catalog, object, 0)).identity END;

CREATE OR REPLACE FUNCTION pg_bft.object_names(catalog regclass, objects oid[]) RETURNS text[]
LANGUAGE sql STABLE
RETURN ARRAY(SELECT pg_bft.object_name(catalog, object) FROM unnest(objects) object);

CREATE OR REPLACE FUNCTION pg_bft.is_toast(relation oid) RETURNS bool LANGUAGE sql STABLE
RETURN (pg_identify_object('pg_class'::regclass, relation, 0)).schema = 'pg_toast';

-- For each catalog, how to describe its row `c` without OIDs and without facts about one server.
CREATE TABLE IF NOT EXISTS pg_bft.catalogs (
  catalog regclass NOT NULL,
  relation text NOT NULL,   -- the OID of the table that the row is about
  columns text NOT NULL,
  condition text NOT NULL   -- which rows to digest; $1 says whether any DDL ran
);

DELETE FROM pg_bft.catalogs;
INSERT INTO pg_bft.catalogs
WITH reference AS (
  SELECT fktable, fkcols[1] AS attname, pktable, is_array FROM pg_get_catalog_foreign_keys()
  WHERE cardinality(fkcols) = 1 AND pkcols = '{oid}'
), special(relname, extra, condition) AS (VALUES
  ('pg_attrdef', 'pg_get_expr(adbin, adrelid)', NULL),
  ('pg_attribute', NULL, 'pg_bft.is_own(c.xmin) AND attnum > 0 AND NOT pg_bft.is_toast(attrelid)'),
  -- TRUNCATE, REINDEX and ANALYZE update pg_class and change no definition. Flags such as
  -- relhassubclass are cleared lazily, so setting one updates the row on some servers only: the
  -- rows that may be so updated always count.
  ('pg_class', 'pg_get_expr(relpartbound, c.oid)', $$relnamespace <> 'pg_toast'::regnamespace AND (
    ($1 OR relkind = 'S') AND pg_bft.is_own(c.xmin) OR c.oid IN (
      SELECT inhparent FROM pg_inherits WHERE pg_bft.is_own(xmin)
      UNION ALL SELECT ev_class FROM pg_rewrite WHERE pg_bft.is_own(xmin)
      UNION ALL SELECT tgrelid FROM pg_trigger WHERE pg_bft.is_own(xmin)))$$),
  ('pg_constraint', 'pg_get_constraintdef(c.oid)', NULL),
  ('pg_depend', 'pg_bft.object_name(classid, objid), pg_bft.object_name(refclassid, refobjid)',
    $$pg_bft.is_own(c.xmin) AND (deptype IN ('e', 'x')
      OR deptype = 'a' AND classid = 'pg_class'::regclass AND NOT pg_bft.is_toast(objid))$$),
  ('pg_description', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_index', 'pg_get_indexdef(indexrelid)',
    '($1 OR indisclustered) AND pg_bft.is_own(c.xmin) AND NOT pg_bft.is_toast(indrelid)'),
  ('pg_init_privs', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_namespace', NULL, $$pg_bft.is_own(c.xmin) AND nspname !~ '^pg_(toast_)?temp_'$$),
  ('pg_partitioned_table', 'pg_get_partkeydef(partrelid)', NULL),
  ('pg_policy', 'pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)', NULL),
  ('pg_proc', 'pg_get_function_arguments(c.oid), pg_get_function_sqlbody(c.oid)',
    $$pg_bft.is_own(c.xmin) AND pronamespace <> 'pg_bft'::regnamespace$$),
  ('pg_publication_rel', 'pg_get_expr(prqual, prrelid)', NULL),
  ('pg_rewrite', 'pg_get_ruledef(c.oid)', NULL),
  ('pg_seclabel', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_shdescription', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_shseclabel', 'pg_bft.object_name(classoid, objoid)', NULL),
  ('pg_statistic_ext', 'pg_get_statisticsobjdef(c.oid)', NULL),
  ('pg_trigger', 'pg_get_triggerdef(c.oid)', 'pg_bft.is_own(c.xmin) AND NOT tgisinternal'),
  -- typdefault is the default as printed under the client's settings.
  ('pg_type', 'pg_get_expr(typdefaultbin, 0)', NULL)
)
SELECT c.oid,
  coalesce(CASE c.relname WHEN 'pg_class' THEN 'c.oid' WHEN 'pg_index' THEN 'indrelid' END,
    (array_agg(a.attname::text ORDER BY attnum) FILTER (
      WHERE pktable = 'pg_class'::regclass AND a.attname ~ 'relid$|^ev_class$'))[1], '0::oid'),
  concat_ws(', ', string_agg(CASE
    WHEN is_array THEN format('pg_bft.object_names(%L, c.%I::oid[])', pktable, a.attname)
    WHEN pktable IS NOT NULL THEN format('pg_bft.object_name(%L, c.%I)', pktable, a.attname)
    WHEN atttypid <> ALL ('{oid,oid[],oidvector,xid,pg_node_tree}'::regtype[]::oid[])
      THEN format('c.%I', a.attname)
  END, ', ' ORDER BY attnum), s.extra),
  coalesce(s.condition, 'pg_bft.is_own(c.xmin)')
FROM pg_class c
  JOIN pg_attribute a ON attrelid = c.oid AND attnum > 0
  LEFT JOIN reference r ON fktable = c.oid AND r.attname = a.attname
  LEFT JOIN special s ON s.relname = c.relname
WHERE c.relnamespace = 'pg_catalog'::regnamespace AND c.relkind = 'r'
  AND c.relname NOT IN ('pg_statistic', 'pg_statistic_ext_data', 'pg_shdepend')
  AND a.attname NOT IN ('relpages', 'reltuples', 'relallvisible', 'relallfrozen', 'reltoastrelid',
    'relhasindex', 'relhasrules', 'relhastriggers', 'relhassubclass', 'indcheckxmin',
    'collversion', 'datcollversion', 'dathasloginevt', 'typdefault')
GROUP BY c.oid, c.relname, s.extra, s.condition;

-- The column that names the object that a catalog's row is, or is a part of.
CREATE OR REPLACE FUNCTION pg_bft.object_column(catalog regclass) RETURNS name LANGUAGE sql STABLE
RETURN (SELECT attname FROM pg_attribute WHERE attrelid = catalog
  AND attnum = CASE WHEN catalog = ANY ('{pg_depend,pg_enum}'::regclass[]) THEN 2 ELSE 1 END);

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

-- Adds this transaction's digests to pg_bft.changes.
CREATE OR REPLACE FUNCTION pg_bft.digest_schema() RETURNS void LANGUAGE plpgsql
SET enable_seqscan = on SET standard_conforming_strings = on SET client_min_messages = error
SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
  created oid[];
  ran_ddl bool;
  shared_deleted bool := pg_bft.shared_deletes() <> pg_bft.state(6)::int8;
  temporary oid[] := pg_bft.temporary_objects();
  mixed bool := pg_bft.memo() ? 'mixed';
  source record;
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
  created := ARRAY(SELECT unnest(created) EXCEPT SELECT unnest(temporary));

  IF created <> '{}' OR EXISTS (SELECT FROM pg_bft.own_changes WHERE kind IN ('C', 'D')) THEN
    PERFORM pg_bft.carry_contents(created);
  END IF;
  ran_ddl := EXISTS (SELECT FROM pg_bft.own_changes WHERE kind = 'D');

  IF mixed THEN
    temporary := temporary || pg_bft.extension_parts();
    UPDATE pg_bft.own_changes SET after = pg_bft.respelt(after)
    WHERE kind = 'D' AND after <> pg_bft.respelt(after);
  END IF;
  FOR source IN
    -- A deleted row cannot be seen, so after a deletion all that remains is digested.
    SELECT catalog, relation, condition, pg_bft.object_column(catalog) AS object,
      shared_deleted AND catalog = ANY ('{pg_authid,pg_auth_members,pg_db_role_setting,
        pg_shdescription,pg_parameter_acl}'::regclass[]) AS whole,
      CASE WHEN mixed THEN format(o.columns, 'pg_bft.unqualified') ELSE c.columns END AS columns,
      CASE WHEN mixed THEN o.common ELSE 'true' END AS common
    FROM pg_bft.catalogs c JOIN pg_bft.outlines o USING (catalog)
  LOOP
    CONTINUE WHEN NOT source.whole AND source.catalog <> 'pg_class'::regclass
      AND pg_stat_get_xact_tuples_inserted(source.catalog) = 0
      AND pg_stat_get_xact_tuples_updated(source.catalog) = 0;
    EXECUTE format($sql$
      INSERT INTO pg_bft.changes (kind, name, after)
      SELECT 'D', coalesce(pg_bft.object_name('pg_class', relation), ''),
        %1$L || ' ' || encode(sha256(string_agg(hash, '' ORDER BY hash)), 'hex')
      FROM (SELECT %2$s, sha256(convert_to(textin(record_out(ROW(%3$s))), 'UTF8'))
        FROM %1$s c WHERE (%4$s) AND (%6$s) AND c.%5$I::oid <> ALL ($2)) hashes(relation, hash)
      GROUP BY relation$sql$, source.catalog, source.relation, source.columns,
      CASE WHEN source.whole THEN 'true' ELSE source.condition END, source.object, source.common)
    USING ran_ddl, temporary;
  END LOOP;
END $$;
CALL pg_bft.pin_formats('pg_bft.digest_schema()');
