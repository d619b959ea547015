-- What the agent asks about a read. OIDs from 16384 up were assigned after initdb.

-- Counting function calls needs track_functions = all. NULL if the statement can reach users' code
-- that the counters miss.
CREATE OR REPLACE FUNCTION pg_bft.user_reads(statement bytea) RETURNS int8 LANGUAGE plpgsql STRICT
SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  statement_bytes_max CONSTANT int4 := 262144;
BEGIN
  IF octet_length(statement) > statement_bytes_max THEN
    RETURN NULL;
  ELSIF statement <> '' AND pg_bft.mentions_user_code(convert_from(statement, pg_client_encoding())) THEN
    RETURN NULL;
  END IF;
  RETURN (
    SELECT coalesce(sum(pg_stat_get_xact_numscans(oid) + pg_stat_get_xact_blocks_fetched(oid)), 0)
    FROM pg_class WHERE oid >= 16384
      AND relnamespace NOT IN ('pg_bft'::regnamespace, 'pg_toast'::regnamespace)
  ) + (
    SELECT coalesce(sum(pg_stat_get_xact_function_calls(oid)), 0)
    FROM pg_proc WHERE oid >= 16384
      AND pronamespace NOT IN ('pg_bft'::regnamespace, 'pg_catalog'::regnamespace));
END $$;

-- pg_class is read in the transaction's snapshot, while pg_relation_filenode sees the present.
CREATE OR REPLACE FUNCTION pg_bft.check_snapshot() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
  changed regclass;
BEGIN
  SELECT l.relation INTO changed FROM pg_locks l LEFT JOIN pg_class c ON c.oid = l.relation
  WHERE l.pid = pg_backend_pid() AND l.locktype = 'relation' AND l.relation >= 16384
    AND CASE WHEN c.oid IS NULL
      THEN (pg_identify_object('pg_class'::regclass, l.relation, 0)).type NOT LIKE '%index'
      ELSE c.relkind IN ('r', 'm') AND c.relfilenode <> pg_relation_filenode(c.oid) END
  LIMIT 1;
  IF FOUND THEN
    PERFORM pg_bft.fail('40001',
      format('could not serialize access: %s was created or rewritten concurrently', changed),
      'The transaction might succeed if retried.');
  END IF;
END $$;

-- Users' types whose binary form is neither an array nor a record, and so holds no OID.
CREATE OR REPLACE FUNCTION pg_bft.opaque_types() RETURNS bytea LANGUAGE sql STABLE BEGIN ATOMIC
  WITH RECURSIVE opaque(type) AS (
    SELECT oid FROM pg_type WHERE typtype IN ('b', 'r', 'm')
      AND typsubscript <> 'array_subscript_handler'::regproc
    UNION SELECT oid FROM pg_type JOIN opaque ON typbasetype = type)
  SELECT coalesce(string_agg(oidsend(type), ''), '') FROM opaque WHERE type >= 16384;
END;
