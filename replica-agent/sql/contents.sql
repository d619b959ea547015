-- The rows that a schema transaction carries. Captured images are in the shape that their table had
-- at the time, so a table whose shape changes afterwards is carried whole, like one that is
-- created or rewritten.

-- Changes whenever the same row could print differently. Only compared within one transaction.
CREATE OR REPLACE FUNCTION pg_bft.shape(target oid) RETURNS text LANGUAGE sql BEGIN ATOMIC
  WITH RECURSIVE types(type) AS (
    SELECT reltype FROM pg_class WHERE oid = target
    UNION
    SELECT part FROM types JOIN pg_type t ON t.oid = type, LATERAL (
      VALUES (typelem), (typbasetype)
      UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0
      UNION ALL SELECT rngsubtype FROM pg_range WHERE type IN (rngtypid, rngmultitypid)
    ) parts(part))
  SELECT left(encode(sha256(convert_to(string_agg(concat(type,
    ARRAY(SELECT (attnum, atttypid) FROM pg_attribute
      WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
    ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = type ORDER BY oid),
    -- These print the names of objects, which any command may change.
    CASE WHEN type < 16384 AND typname ~ '^(reg|aclitem)' THEN pg_bft.captured() END
  ), ' ' ORDER BY type), 'UTF8')), 'hex'), 24)
  FROM types JOIN pg_type t ON t.oid = type;
END;

-- Runs before each command that could change a shape, and at the seal. The memo's key `shapes`
-- holds the shape in which each table's rows were captured, or null once that is outdated.
CREATE OR REPLACE FUNCTION pg_bft.check_shapes() RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
  shapes jsonb := coalesce(pg_bft.memo() -> 'shapes', '{}');
  target oid;
  -- The counters save reading all captured rows again for each command.
  written oid[] := ARRAY(
    SELECT oid FROM pg_class WHERE relkind = 'r' AND oid >= 16384
      AND relnamespace <> 'pg_bft'::regnamespace AND NOT shapes ? oid::text
      AND pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid)
        + pg_stat_get_xact_tuples_deleted(oid) > 0);
BEGIN
  FOR target IN SELECT key FROM jsonb_each_text(shapes) WHERE value <> pg_bft.shape(key::oid) LOOP
    INSERT INTO pg_bft.changes (kind, relation) VALUES ('C', target);
    shapes := shapes || jsonb_build_object(target, NULL);
  END LOOP;
  FOR target IN SELECT DISTINCT relation FROM pg_bft.own_changes
    WHERE written <> '{}' AND kind = 'R' AND relation = ANY (written)
  LOOP
    shapes := shapes || jsonb_build_object(target, pg_bft.shape(target));
  END LOOP;
  IF shapes <> '{}' THEN
    PERFORM pg_bft.remember(jsonb_build_object('shapes', shapes));
  END IF;
END $$;

-- A ledger also carries each table that is renamed or changes its shape, so that its history always
-- adds up to its rows. The memo's key `ledger` holds these from before the first such command.
CREATE OR REPLACE FUNCTION pg_bft.ledger_shapes() RETURNS jsonb LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off SET jit = off AS $$
BEGIN
  RETURN (
    SELECT coalesce(jsonb_object_agg(oid, oid::regclass || pg_bft.shape(oid)), '{}') FROM pg_class
    WHERE relkind IN ('r', 'm') AND relpersistence <> 't' AND oid >= 16384
      AND relnamespace <> 'pg_bft'::regnamespace);
END $$;

-- The images of a relation's rows, or of those that this transaction wrote.
CREATE OR REPLACE FUNCTION pg_bft.contents(target regclass, only_own bool) RETURNS SETOF text
LANGUAGE plpgsql
SET constraint_exclusion = off SET max_parallel_workers_per_gather = 0 AS $$
BEGIN
  -- The planner would run the users' functions in index and statistics expressions, here as a
  -- superuser. Hide those from it, and undo that by leaving the block with an error.
  DELETE FROM pg_statistic_ext WHERE stxrelid = target;
  UPDATE pg_class SET relhasindex = false WHERE oid = target;
  RETURN QUERY EXECUTE format('SELECT textin(record_out(%s)) FROM ONLY %s t WHERE %s',
    pg_bft.stored_row(target), target, CASE WHEN only_own THEN 'pg_bft.is_own(t.xmin)' ELSE 'true' END);
  RAISE SQLSTATE 'PB000';
EXCEPTION WHEN SQLSTATE 'PB000' THEN
  RETURN;
END $$;
CALL pg_bft.pin_formats('pg_bft.contents(regclass, bool)');

-- Replaces what was captured for the tables that are carried whole, and drops it for those that are
-- gone. Callers pin the formats.
CREATE OR REPLACE FUNCTION pg_bft.carry_contents(created oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  whole oid[];
  source record;
BEGIN
  IF pg_bft.memo() ? 'shapes' THEN
    PERFORM pg_bft.check_shapes();
  END IF;
  whole := created || ARRAY(SELECT relation FROM pg_bft.own_changes WHERE kind = 'C');
  IF pg_bft.memo() ? 'ledger' THEN
    whole := whole || ARRAY(SELECT key::oid FROM (SELECT * FROM jsonb_each(pg_bft.ledger_shapes())
      EXCEPT SELECT * FROM jsonb_each(pg_bft.memo() -> 'ledger')) changed);
  END IF;
  -- A grant on ctid gets a table into `created` too, but leaves alone what ties its row type to it.
  PERFORM pg_bft.remember(jsonb_build_object('hidden', ARRAY(
    SELECT oid FROM pg_class c WHERE oid = ANY (whole)
      AND NOT EXISTS (SELECT FROM pg_depend d WHERE classid = 'pg_type'::regclass AND objid = c.reltype
        AND deptype = 'i' AND pg_bft.is_own(d.xmin))
      AND NOT pg_has_role(session_user, relowner, 'MEMBER')
      AND oid IN (SELECT relation FROM pg_bft.own_changes WHERE kind IN ('R', 'T')))));
  DELETE FROM pg_bft.own_changes WHERE kind NOT IN ('D', 'O')
    AND (relation = ANY (whole) OR NOT EXISTS (SELECT FROM pg_class WHERE oid = relation));
  FOR source IN
    SELECT oid, relispopulated FROM pg_class
    WHERE relkind IN ('r', 'm') AND relpersistence <> 't' AND oid = ANY (whole)
  LOOP
    INSERT INTO pg_bft.changes (kind, relation, after)
    VALUES ('D', source.oid, 'contents'), ('T', source.oid, '');
    CONTINUE WHEN NOT source.relispopulated;
    INSERT INTO pg_bft.changes (kind, relation, after)
    SELECT 'R', source.oid, image FROM pg_bft.contents(source.oid, false) image;
  END LOOP;
END $$;

-- The tables of other owners whose captured changes carry_contents replaced. No limit can count those.
CREATE OR REPLACE FUNCTION pg_bft.hidden_writes(key bytea) RETURNS SETOF bytea
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM pg_bft.check_key(key) AND (pg_bft.in_mode('s') OR pg_bft.refuse_state());
  RETURN QUERY SELECT convert_to(target::oid::regclass::text, 'UTF8')
  FROM jsonb_array_elements_text(pg_bft.memo() -> 'hidden') target ORDER BY 1;
END $$;
