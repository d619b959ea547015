-- Converging: a replica that ran a certified schema transaction again, and wrote other rows,
-- applies the difference between the certified write set and its own.

CREATE UNLOGGED TABLE IF NOT EXISTS pg_bft.offered (
  xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
  -- Rises with each piece.
  place int8 NOT NULL,
  bytes bytea NOT NULL
);
ALTER TABLE pg_bft.offered ALTER bytes SET STORAGE EXTERNAL;

CREATE OR REPLACE FUNCTION pg_bft.offer(key bytea, bytes bytea) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_bft.check_key(key) AND (pg_bft.state(1) IN ('2', 's') OR pg_bft.refuse_state()) THEN
    INSERT INTO pg_bft.offered (place, bytes)
    VALUES (pg_stat_get_xact_tuples_inserted('pg_bft.offered'::regclass), $2);
  END IF;
END $$;

-- A piece can end inside a character, so text is decoded only up to a newline.
CREATE OR REPLACE FUNCTION pg_bft.offered_lines() RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
  piece bytea;
  cut int4;
  pending bytea[] := '{}';
BEGIN
  FOR piece IN
    (SELECT bytes FROM pg_bft.offered WHERE xid = pg_current_xact_id_if_assigned() ORDER BY place)
    UNION ALL SELECT decode('0a', 'hex')
  LOOP
    cut := position(decode('0a', 'hex') IN piece);
    IF cut > 0 THEN
      RETURN QUERY SELECT line FROM string_to_table(convert_from(
        (SELECT string_agg(part, '') FROM unnest(pending || substr(piece, 1, cut)) part), 'UTF8'),
        E'\n') line WHERE line <> '';
      pending := '{}';
    END IF;
    pending := pending || substr(piece, cut + 1);
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.unescape_parts(value text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN array_to_string(ARRAY(
  SELECT replace(replace(replace(part, E'\\t', E'\t'), E'\\n', E'\n'), E'\\r', E'\r')
  FROM string_to_table(value, E'\\\\') part), E'\\');

CREATE OR REPLACE FUNCTION pg_bft.copy_unescape(value text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN strpos(value, E'\\') = 0 THEN value ELSE pg_bft.unescape_parts(value) END;

-- No command writes chosen rows to a materialized view, so for a moment it is a table.
CREATE OR REPLACE FUNCTION pg_bft.apply_to_views_too() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  views oid[] := ARRAY(SELECT oid FROM pg_class WHERE relkind = 'm'
    AND oid IN (SELECT relation::regclass FROM pg_bft.incoming GROUP BY relation));
BEGIN
  UPDATE pg_class SET relkind = 'r', relhasrules = false WHERE oid = ANY (views);
  PERFORM pg_bft.apply_incoming();
  UPDATE pg_class SET relkind = 'm', relhasrules = true WHERE oid = ANY (views);
END $$;

CREATE OR REPLACE FUNCTION pg_bft.converge(key bytea) RETURNS bool LANGUAGE plpgsql SECURITY DEFINER
SET session_replication_role = replica SET standard_conforming_strings = on SET jit = off
SET enable_seqscan = on SET enable_hashjoin = on SET enable_indexscan = on SET enable_tidscan = on
SET max_parallel_workers_per_gather = 0 SET work_mem = '32MB' AS $$
DECLARE
  sealed text := current_setting('backtrace_functions');
BEGIN
  PERFORM pg_bft.check_key(key) AND (pg_bft.in_mode('s') OR pg_bft.refuse_state());
  INSERT INTO pg_bft.incoming
  SELECT kind::"char", pg_bft.copy_unescape(relation), sum(count), pg_bft.copy_unescape(image)
  FROM (
    SELECT split_part(line, E'\t', 1), split_part(line, E'\t', 2),
      sign * split_part(line, E'\t', 3)::int8, split_part(line, E'\t', 4)
    FROM (SELECT line COLLATE "C", 1 FROM pg_bft.offered_lines() line
      UNION ALL SELECT left(line, -1), -1 FROM pg_bft.write_set) lines(line, sign)
    WHERE NOT line ^@ 'O'
  ) fields(kind, relation, count, image)
  GROUP BY kind, relation, image HAVING sum(count) <> 0;
  DELETE FROM pg_bft.offered;
  IF EXISTS (SELECT FROM pg_bft.incoming WHERE kind = 'D') THEN
    PERFORM pg_bft.accept_former_digests();
  END IF;
  IF EXISTS (SELECT FROM pg_bft.incoming WHERE kind <> 'R') THEN
    DELETE FROM pg_bft.incoming;
    RETURN false;
  END IF;
  -- Rows that differ only in the OIDs of dropped objects cancel out.
  WITH referring AS MATERIALIZED (
    SELECT relation, pg_bft.references_of(relation::regclass) AS places
    FROM pg_bft.incoming GROUP BY relation
  ), taken AS (
    DELETE FROM pg_bft.incoming i USING referring r WHERE r.relation = i.relation AND places IS NOT NULL
    RETURNING i.relation, count, pg_bft.blank(image, places, 'all') AS image)
  INSERT INTO pg_bft.incoming
  SELECT 'R', relation, sum(count), image FROM taken GROUP BY relation, image HAVING sum(count) <> 0;

  PERFORM pg_bft.set_state('3' || substr(sealed, 2));
  PERFORM pg_bft.apply_to_views_too();
  PERFORM pg_bft.set_state(sealed);
  RETURN true;
END $$;
CALL pg_bft.pin_formats('pg_bft.converge(bytea)');
