-- How far this database has applied the log. Transactions only insert here, so they never conflict.

CREATE TABLE IF NOT EXISTS pg_bft.marks (position int8 NOT NULL, index int4 NOT NULL);

CREATE OR REPLACE FUNCTION pg_bft.may_mark(key bytea) RETURNS bool LANGUAGE sql
RETURN pg_bft.is_key(key) AND pg_bft.state(1) = ANY ('{s,3}');

CREATE OR REPLACE FUNCTION pg_bft.mark(key bytea, "position" int8, index int4, draws bytea)
RETURNS void
LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  IF NOT pg_bft.may_mark(key) THEN
    PERFORM pg_bft.check_key(key) AND (pg_bft.is_operator()
      OR pg_bft.fail('55000', 'only a sealed transaction can be marked as applied'));
  END IF;
  INSERT INTO pg_bft.marks VALUES ($2, $3);
  IF pg_catalog.byteane(draws, '') THEN
    PERFORM pg_bft.record_draws(draws);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.applied(OUT "position" int8, OUT index int4)
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT m.position, m.index FROM pg_bft.marks m UNION ALL SELECT 0, 0
  ORDER BY 1 DESC, 2 DESC LIMIT 1;
END;

CREATE OR REPLACE FUNCTION pg_bft.tidy() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
  DELETE FROM pg_bft.marks m WHERE (m.position, m.index) < (SELECT * FROM pg_bft.applied());
  -- By the index, since the table stays as long as the largest transaction made it.
  DELETE FROM pg_bft.changes WHERE xid > '0';
  PERFORM pg_bft.tidy_sequences();
  PERFORM pg_bft.tidy_identity_functions();
END $$;
