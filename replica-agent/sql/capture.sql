-- Row capture: hidden triggers on every user table copy each change into pg_bft.changes.
--
-- A setting would be a cheaper place than a table, but an unsafe one. ANALYZE, REINDEX and others
-- undo the settings that an index function changed, and keep the rows that it wrote.

-- Rows stay after their transaction commits, until tidy() deletes them. Kinds:
--   R  a row, before and after           T  a truncation
--   D  a schema change, under `name`     C  the seal must carry this relation's contents
--   O  a command that a routine ran: see trail.sql
CREATE UNLOGGED TABLE IF NOT EXISTS pg_bft.changes (
  xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
  kind "char" NOT NULL,
  relation oid,
  name text COLLATE "C",
  before text COLLATE "C",
  after text COLLATE "C"
) WITH (autovacuum_enabled = off); -- The agent vacuums it, and no plan needs its statistics.
ALTER TABLE pg_bft.changes ALTER before SET STORAGE EXTERNAL, ALTER after SET STORAGE EXTERNAL;
CREATE INDEX IF NOT EXISTS changes_xid_idx ON pg_bft.changes (xid);

CREATE OR REPLACE VIEW pg_bft.own_changes WITH (security_invoker) AS
SELECT * FROM pg_bft.changes WHERE xid = pg_current_xact_id_if_assigned();

-- Rises by one for each change captured, and for each 2 kB of a long image.
DO $$ BEGIN
  EXECUTE format('CREATE OR REPLACE FUNCTION pg_bft.captured() RETURNS int8 LANGUAGE sql RETURN '
    'pg_stat_get_xact_tuples_inserted(%s::oid) + pg_stat_get_xact_tuples_inserted(%s::oid)',
    'pg_bft.changes'::regclass::oid,
    (SELECT reltoastrelid FROM pg_class WHERE oid = 'pg_bft.changes'::regclass));
END $$;

-- Makes a function print and parse values in one lossless way, whatever the client has set.
CREATE OR REPLACE PROCEDURE pg_bft.pin_formats(target regprocedure) LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE format($sql$ALTER FUNCTION %s
    SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
    SET DateStyle = 'ISO, YMD' SET IntervalStyle = postgres SET TimeZone = 'UTC'
    SET extra_float_digits = 3 SET bytea_output = hex SET lc_monetary = 'C'$sql$, target);
END $$;

-- Each trigger function has a "plain" twin that pins nothing, for tables whose column types print
-- the same under all settings. record_out is called by name because a user can define a cast.
DO $do$
DECLARE
  variant text;
BEGIN
  FOREACH variant IN ARRAY ARRAY['plain', 'pinned'] LOOP
    EXECUTE format($sql$
      CREATE OR REPLACE FUNCTION pg_bft.capture_row_%1$s() RETURNS trigger
      LANGUAGE plpgsql SECURITY DEFINER AS $$
      BEGIN
        IF pg_bft.recording() THEN
          INSERT INTO pg_bft.changes (kind, relation, before, after) VALUES ('R', TG_RELID,
            pg_catalog.textin(pg_catalog.record_out(OLD)),
            pg_catalog.textin(pg_catalog.record_out(NEW)));
        END IF;
        RETURN NULL;
      END $$;

      CREATE OR REPLACE FUNCTION pg_bft.capture_inserts_%1$s() RETURNS trigger
      LANGUAGE plpgsql SECURITY DEFINER AS $$
      #variable_conflict use_variable
      BEGIN
        IF pg_bft.recording() THEN
          INSERT INTO pg_bft.changes (kind, relation, after)
          SELECT 'R', TG_RELID, pg_catalog.textin(pg_catalog.record_out(ROW(inserted.*)))
          FROM inserted;
        END IF;
        RETURN NULL;
      END $$$sql$, variant);
  END LOOP;
END $do$;
CALL pg_bft.pin_formats('pg_bft.capture_row_pinned()');
CALL pg_bft.pin_formats('pg_bft.capture_inserts_pinned()');

CREATE OR REPLACE FUNCTION pg_bft.capture_truncate() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
  IF pg_bft.recording() THEN
    DELETE FROM pg_bft.own_changes WHERE relation = TG_RELID AND kind IN ('R', 'T');
    INSERT INTO pg_bft.changes (kind, relation, after) VALUES ('T', TG_RELID, '');
    PERFORM pg_bft.claim_restarted();
  END IF;
  RETURN NULL;
END $$;

CALL pg_bft.once($$CREATE TYPE pg_bft.hidden_trigger AS (
  name name, function oid, type int2, columns int2vector, new_table name)$$);

CREATE OR REPLACE FUNCTION pg_bft.has_virtual(target oid) RETURNS bool LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_attribute WHERE attrelid = target AND attgenerated = 'v');

-- SQL for the row `t` as it is stored, and as a trigger sees it: with null for each virtual column.
CREATE OR REPLACE FUNCTION pg_bft.stored_row(target oid) RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN NOT pg_bft.has_virtual(target) THEN 't.*' ELSE (
  SELECT 'ROW(' || string_agg(CASE attgenerated WHEN 'v' THEN 'NULL::pg_catalog.text'
    ELSE 't.' || quote_ident(attname) END, ', ' ORDER BY attnum) || ')'
  FROM pg_attribute WHERE attrelid = target AND attnum > 0 AND NOT attisdropped) END;

-- The triggers that a table should have. Inserts are captured once a statement, which is several
-- times faster, except in a partition: its statement triggers miss rows routed from its parent.
-- Nor can a statement trigger read the rows of a table with a virtual column.
-- The bits of `type`: 1 each row, 2 before, 4 insert, 8 delete, 16 update, 32 truncate.
CREATE OR REPLACE FUNCTION pg_bft.capture_triggers(target oid) RETURNS SETOF pg_bft.hidden_trigger
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT t.name, ('pg_bft.' || t.function)::regproc, t.type, ''::int2vector, t.new_table
  FROM pg_class c,
    LATERAL (SELECT CASE WHEN c.reloftype <> 0 OR EXISTS (
      SELECT FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
        AND atttypid <> ALL (
          '{bool,int2,int4,int8,numeric,text,varchar,bpchar,uuid,json,jsonb}'::regtype[]::oid[])
    ) THEN 'pinned' ELSE 'plain' END, c.relispartition OR pg_bft.has_virtual(c.oid)) v(variant, by_row),
    LATERAL (VALUES
      ('pg_bft_rows', 'capture_row_' || variant,
        CASE WHEN by_row THEN 1 + 4 + 8 + 16 ELSE 1 + 8 + 16 END, NULL),
      ('pg_bft_inserts', 'capture_inserts_' || variant, 4, 'inserted'),
      ('pg_bft_truncate', 'capture_truncate', 32, NULL)
    ) t(name, function, type, new_table)
  WHERE c.oid = target AND NOT (by_row AND t.new_table IS NOT NULL);
END;

-- Gives a table exactly the hidden triggers that it should have. It writes the catalog itself,
-- because no command makes a trigger that is internal and that only goes with its table.
CREATE OR REPLACE FUNCTION pg_bft.attach_triggers(target oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  wanted pg_bft.hidden_trigger[] := ARRAY(
    SELECT t FROM (SELECT * FROM pg_bft.capture_triggers(target)
      UNION ALL SELECT * FROM pg_bft.identity_triggers(target)) t ORDER BY t.name);
  present pg_bft.hidden_trigger[];
  present_oids oid[];
  enabled bool;
  had_statement_capture bool;
BEGIN
  SELECT array_agg((tgname, tgfoid, tgtype, tgattr, tgnewtable)::pg_bft.hidden_trigger
      ORDER BY tgname),
    array_agg(t.oid), bool_and(tgenabled = 'A'), bool_or(tgnewtable IS NOT NULL)
  INTO present, present_oids, enabled, had_statement_capture
  FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
  WHERE tgrelid = target AND tgisinternal AND pronamespace = 'pg_bft'::regnamespace;
  IF enabled AND present::text = wanted::text THEN
    RETURN;
  END IF;

  -- A user's function can write to the table in the middle of the command that outdates its
  -- triggers. The old ones may have missed such a row, or printed it with loss.
  IF pg_bft.state(1) IN ('1', '2') AND (
    EXISTS (SELECT FROM pg_bft.own_changes WHERE relation = target AND kind = 'R')
    OR had_statement_capture AND (SELECT relispartition FROM pg_class WHERE oid = target)
      AND pg_stat_get_xact_tuples_inserted(target) > 0
      AND EXISTS (SELECT FROM pg_bft.contents(target, true)))
  THEN
    INSERT INTO pg_bft.changes (kind, relation) VALUES ('C', target);
  END IF;

  DELETE FROM pg_depend WHERE classid = 'pg_trigger'::regclass AND objid = ANY (present_oids);
  DELETE FROM pg_description
  WHERE classoid = 'pg_trigger'::regclass AND objoid = ANY (present_oids);
  DELETE FROM pg_trigger WHERE oid = ANY (present_oids);
  WITH added AS (
    INSERT INTO pg_trigger (oid, tgrelid, tgparentid, tgname, tgfoid, tgtype, tgenabled,
      tgisinternal, tgconstrrelid, tgconstrindid, tgconstraint, tgdeferrable, tginitdeferred,
      tgnargs, tgattr, tgargs, tgnewtable)
    SELECT pg_nextoid('pg_trigger', 'oid', 'pg_trigger_oid_index'), target, 0, w.name, w.function,
      w.type, 'A', true, 0, 0, 0, false, false, 0, w.columns, '', w.new_table
    FROM unnest(wanted) w RETURNING oid)
  INSERT INTO pg_depend (classid, objid, objsubid, refclassid, refobjid, refobjsubid, deptype)
  SELECT 'pg_trigger'::regclass, oid, 0, 'pg_class'::regclass, target, 0, 'i' FROM added;
  -- Any update of this row also makes every backend reload the table's triggers.
  UPDATE pg_class SET relhastriggers = true WHERE oid = target;
END $$;

-- Makes relations fit to replicate: logged, and with their triggers.
CREATE OR REPLACE FUNCTION pg_bft.adopt(relations oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  r record;
BEGIN
  FOR r IN
    SELECT oid, relkind, relpersistence FROM pg_class
    WHERE oid = ANY (relations) AND relkind IN ('r', 'S')
      AND oid >= 16384 AND relnamespace <> 'pg_bft'::regnamespace
    ORDER BY oid
  LOOP
    IF r.relpersistence = 'u' THEN
      EXECUTE format('ALTER %s %s SET LOGGED',
        CASE r.relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, r.oid::regclass);
    END IF;
    IF r.relkind = 'r' THEN
      PERFORM pg_bft.attach_triggers(r.oid);
    END IF;
  END LOOP;
END $$;
