-- Temporary objects. They are real ones, in a connection that each replica keeps for the session.
-- Replicas compare what was written to them, but it is no part of the write set, and no permanent
-- object may depend on them: a replica can lose them at any time.

-- This connection's temporary objects, with the parts that are dropped with them.
CREATE OR REPLACE FUNCTION pg_bft.temporary_parts() RETURNS TABLE (catalog oid, object oid)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
  RETURN QUERY WITH RECURSIVE parts(class, id) AS (
    SELECT classid, objid FROM pg_depend
    WHERE refclassid = 'pg_namespace'::regclass AND refobjid = pg_my_temp_schema()
    UNION
    SELECT d.* FROM parts, LATERAL (SELECT classid, objid FROM pg_depend
      WHERE refclassid = class AND refobjid = id AND deptype IN ('a', 'i') OFFSET 0) d)
  SELECT * FROM parts;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.temporary_objects() RETURNS oid[] LANGUAGE sql
RETURN CASE WHEN pg_my_temp_schema() = 0 THEN '{}'
            ELSE ARRAY(SELECT object FROM pg_bft.temporary_parts()) END;

CREATE OR REPLACE FUNCTION pg_bft.refuse_mixed_lifetimes(temporary oid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF EXISTS (
      SELECT FROM pg_bft.temporary_parts(), LATERAL (SELECT FROM pg_depend
        WHERE refclassid = catalog AND refobjid = object AND objid <> ALL (temporary) OFFSET 0) d)
    -- These go with a temporary object, and are or alter a permanent one.
    OR EXISTS (SELECT FROM pg_depend WHERE objid = ANY (temporary) AND deptype IN ('a', 'i', 'e')
      AND refobjid <> ALL (temporary) AND refobjid <> pg_my_temp_schema())
    OR EXISTS (SELECT FROM pg_bft.temporary_parts(), pg_identify_object(catalog, object, 0)
      WHERE schema !~ '^pg_(toast_)?temp(_[0-9]+)?$')
    OR EXISTS (SELECT FROM pg_inherits
      WHERE inhrelid = ANY (temporary) AND inhparent <> ALL (temporary))
  THEN
    PERFORM pg_bft.unsupported('a permanent object that is tied to a temporary one',
      'Make both permanent, or both temporary.');
  END IF;
END $$;

-- At the seal: takes the rows of temporary tables out of the write set, and if any temporary object
-- remains, says so with a checksum of those rows. It only has to tell correct replicas apart.
CREATE OR REPLACE FUNCTION pg_bft.settle_temporary() RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
  temporary oid[] := pg_bft.temporary_objects();
  whole oid[];
  checksum numeric := 0;
BEGIN
  IF pg_current_xact_id_if_assigned() IS NOT NULL
    AND current_setting('transaction_read_only') = 'off'
  THEN
    IF pg_bft.memo() ? 'shapes' THEN
      PERFORM pg_bft.check_shapes();
    END IF;
    whole := ARRAY(SELECT oid FROM pg_class WHERE oid = ANY (temporary) AND relkind = 'r' AND (
      pg_bft.created_here(oid)
      OR oid IN (SELECT relation FROM pg_bft.own_changes WHERE kind = 'C')));
    WITH gone AS (
      DELETE FROM pg_bft.own_changes WHERE kind NOT IN ('D', 'O') AND (relation = ANY (temporary)
        OR NOT EXISTS (SELECT FROM pg_class WHERE oid = relation)) RETURNING *)
    SELECT sum(coalesce(hashtextextended(after, 0), 0)::numeric
      - coalesce(hashtextextended(before, 0), 0))
    INTO checksum FROM gone WHERE relation = ANY (temporary) AND relation <> ALL (whole);
    checksum := coalesce(checksum, 0) + (
      SELECT coalesce(sum(hashtextextended(image COLLATE "C", 0)), 0)
      FROM unnest(whole) target, pg_bft.contents(target, false) image);
    IF temporary <> '{}' AND pg_stat_get_xact_tuples_inserted('pg_depend'::regclass) > 0 THEN
      PERFORM pg_bft.refuse_mixed_lifetimes(temporary);
    END IF;
  END IF;
  IF temporary <> '{}' THEN
    PERFORM pg_bft.tell_proxy('pgbft.temporary', checksum::text);
  END IF;
END $$;
