-- The seal, and the write set that it returns.

CREATE FUNCTION pg_bft.copy_escape(value text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN replace(replace(replace(replace(value,
  E'\\', E'\\\\'), E'\t', E'\\t'), E'\n', E'\\n'), E'\r', E'\\r');

-- The net effect, unsorted. Its readers pin search_path and quote_all_identifiers.
CREATE VIEW pg_bft.write_set WITH (security_invoker) AS
SELECT convert_to(concat(kind, E'\t', pg_bft.copy_escape(coalesce(name, relation::regclass::text)),
  E'\t', sum(sign), E'\t', pg_bft.copy_escape(image), E'\n'), 'UTF8') AS line
FROM pg_bft.own_changes, LATERAL (VALUES (before, -1), (after, 1)) images(image, sign)
WHERE image IS NOT NULL
GROUP BY relation, image, kind, name HAVING sum(sign) <> 0;

CREATE FUNCTION pg_bft.begin_seal(key bytea) RETURNS bool
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN pg_bft.check_key(key) AND (pg_bft.state(1) = ANY ('{0,1,2}') OR pg_bft.refuse_state())
    AND pg_bft.set_state('s' || substr(current_setting('backtrace_functions'), 2));
END $$;

CREATE FUNCTION pg_bft.finish_seal(key bytea) RETURNS bytea LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_indexscan = on
SET enable_hashagg = off SET jit = off AS $$
DECLARE
  rows_max CONSTANT int4 := 1000;
  bytes_max CONSTANT int4 := 1048576;
  rows int4 := 0;
  bytes int8 := 0;
  ran_ddl bool := false;
BEGIN
  IF pg_bft.check_key(key) AND (pg_bft.in_mode('s') OR pg_bft.refuse_state())
    AND pg_current_xact_id_if_assigned() IS NULL
  THEN
    RETURN '';
  END IF;
  -- The transaction could not record its own commit.
  IF current_setting('transaction_read_only')::bool THEN
    IF pg_bft.catalogs_touched() OR EXISTS (SELECT FROM pg_bft.own_changes) THEN
      PERFORM pg_bft.unsupported('a transaction that turns read-only after it has written',
        'Leave out SET TRANSACTION READ ONLY.');
    END IF;
    RETURN '';
  END IF;

  SELECT count(*), sum(size), bool_or(kind = 'D') INTO rows, bytes, ran_ddl FROM (
    SELECT kind, coalesce(octet_length(before), 0) + coalesce(octet_length(after), 0)
    FROM pg_bft.own_changes LIMIT 1001) sample(kind, size);
  IF rows > rows_max THEN
    ran_ddl := EXISTS (SELECT FROM pg_bft.own_changes WHERE kind = 'D');
  END IF;
  IF ran_ddl OR pg_bft.catalogs_touched() THEN
    PERFORM pg_bft.digest_schema();
  END IF;
  IF rows > rows_max OR bytes > bytes_max THEN
    RETURN NULL;
  END IF;
  RETURN (SELECT coalesce(string_agg(line, '' ORDER BY line), '') FROM pg_bft.write_set);
END $$;

-- Runs as the caller and under the caller's settings, as deferred triggers would at COMMIT.
-- A trigger of the first round can defer another. In the second round no write succeeds, so none
-- can be deferred again. Closing the cursors keeps COMMIT from running one declared WITH HOLD.
CREATE FUNCTION pg_bft.seal(key bytea) RETURNS bytea LANGUAGE plpgsql AS $$
DECLARE
  done pg_catalog.bool := pg_bft.check_key(key);
BEGIN
  SET CONSTRAINTS ALL IMMEDIATE;
  done := pg_bft.begin_seal(key);
  SET CONSTRAINTS ALL IMMEDIATE;
  EXECUTE 'CLOSE ALL';
  RETURN pg_bft.finish_seal(key);
END $$;

CREATE FUNCTION pg_bft.sealed_changes(key bytea) RETURNS SETOF bytea
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
SET enable_hashagg = off SET jit = off SET work_mem = '32MB' AS $$
BEGIN
  IF pg_bft.check_key(key) AND (pg_bft.in_mode('s') OR pg_bft.refuse_state()) THEN
    RETURN QUERY SELECT line FROM pg_bft.write_set ORDER BY line;
  END IF;
END $$;
