-- The seal, and the write set that it returns.

CREATE OR REPLACE FUNCTION pg_bft.copy_escape(value text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN replace(replace(replace(replace(value,
  E'\\', E'\\\\'), E'\t', E'\\t'), E'\n', E'\\n'), E'\r', E'\\r');

-- The net effect, in order. One sort key is much faster than three, so it is the whole line, with
-- a newline in place of the count. Readers pin search_path and quote_all_identifiers.
CREATE OR REPLACE VIEW pg_bft.write_set WITH (security_invoker) AS
SELECT replace(entry, E'\n', sum(sign)::text) || E'\n' AS line
FROM (
  SELECT kind::text || E'\t' || pg_bft.copy_escape(coalesce(name, relation::regclass::text))
      || E'\t\n\t' || pg_bft.copy_escape(unnest(ARRAY[before, after])),
    unnest('{-1,1}'::int4[])
  FROM pg_bft.own_changes) images(entry, sign)
WHERE entry IS NOT NULL
GROUP BY entry HAVING sum(sign) <> 0 ORDER BY entry;

CREATE OR REPLACE FUNCTION pg_bft.enter_sealed_mode() RETURNS bool LANGUAGE sql
RETURN pg_bft.state(1) = ANY ('{0,1,2}')
  AND pg_bft.set_state('s' || substr(current_setting('backtrace_functions'), 2));

CREATE OR REPLACE FUNCTION pg_bft.begin_seal(key bytea) RETURNS bool
LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  IF pg_bft.is_key(key) AND pg_bft.enter_sealed_mode() THEN
    RETURN true;
  END IF;
  RETURN pg_bft.check_key(key) AND pg_bft.refuse_state();
END $$;

CREATE OR REPLACE FUNCTION pg_bft.finish_seal(key bytea) RETURNS bytea
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_hashagg = off SET jit = off AS $$
DECLARE
  only_rows bool;
  raw bytea;
BEGIN
  IF NOT (pg_bft.is_key(key) AND pg_bft.in_mode('s')) THEN
    PERFORM pg_bft.check_key(key) AND pg_bft.refuse_state();
  END IF;
  IF pg_my_temp_schema() <> 0 THEN
    PERFORM pg_bft.settle_temporary();
  END IF;
  IF current_setting('session_preload_libraries') ^@ '{' THEN
    PERFORM pg_bft.hand_over_currvals();
  END IF;
  IF pg_current_xact_id_if_assigned() IS NULL THEN
    RETURN '';
  END IF;

  -- The common case: at most 1,000 changes, all of them rows. The agent nets and sorts those in a
  -- fraction of the time. Each field follows a zero byte, which no text holds.
  IF pg_bft.captured() - pg_bft.state(7)::int8 <= 1000
    AND current_setting('transaction_read_only') = 'off' AND NOT pg_bft.catalogs_touched()
  THEN
    SELECT bool_and(kind = 'R'), string_agg(
      decode('00', 'hex') || convert_to(relation::regclass::text, 'UTF8')
      || decode('00', 'hex') || convert_to(coalesce(before, ''), 'UTF8')
      || decode('00', 'hex') || convert_to(coalesce(after, ''), 'UTF8'), '')
    INTO only_rows, raw FROM pg_bft.own_changes;
    IF only_rows IS NULL OR only_rows AND octet_length(raw) <= 1048576 THEN
      RETURN coalesce(raw, '');
    END IF;
  END IF;

  -- The first would put the key in an error from sealed_changes. The others could fail the mark
  -- of a schema transaction, which has no row images to fall back on.
  PERFORM pg_bft.real_set_config(name, '0', true) FROM unnest('{log_parameter_max_length_on_error,
    statement_timeout,lock_timeout,idle_in_transaction_session_timeout}'::text[]) name;
  IF current_setting('transaction_read_only')::bool THEN
    -- The transaction could not write its mark.
    IF pg_bft.catalogs_touched() OR EXISTS (SELECT FROM pg_bft.own_changes) THEN
      PERFORM pg_bft.unsupported('a transaction that turns read-only after it has written',
        'Leave out SET TRANSACTION READ ONLY.');
    END IF;
    RETURN '';
  END IF;
  IF pg_bft.catalogs_touched() OR EXISTS (SELECT FROM pg_bft.own_changes WHERE kind = 'D') THEN
    PERFORM pg_bft.refuse_lockout();
    PERFORM pg_bft.digest_schema();
  END IF;
  IF (SELECT count(*) > 1000 OR sum(size) > 1048576 FROM (
    SELECT coalesce(octet_length(before), 0) + coalesce(octet_length(after), 0)
    FROM pg_bft.own_changes LIMIT 1001) sample(size))
  THEN
    RETURN NULL;
  END IF;
  RETURN (SELECT convert_to(coalesce(string_agg(line, ''), ''), 'UTF8') FROM pg_bft.write_set);
END $$;

-- Runs as the caller and under the caller's settings, as deferred triggers would at COMMIT.
-- A trigger of the first round can defer another. In the second round no write succeeds, so none
-- can be deferred again. Closing the cursors keeps COMMIT from running one declared WITH HOLD.
CREATE OR REPLACE FUNCTION pg_bft.seal(key bytea) RETURNS bytea LANGUAGE plpgsql AS $$
DECLARE
  done pg_catalog.bool;
BEGIN
  SET CONSTRAINTS ALL IMMEDIATE;
  done := pg_bft.begin_seal(key);
  SET CONSTRAINTS ALL IMMEDIATE;
  EXECUTE 'CLOSE ALL';
  RETURN pg_bft.finish_seal(key);
END $$;

CREATE OR REPLACE FUNCTION pg_bft.sealed_changes(key bytea) RETURNS SETOF bytea
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
SET enable_hashagg = off SET jit = off SET work_mem = '32MB' AS $$
BEGIN
  IF pg_bft.check_key(key) AND (pg_bft.in_mode('s') OR pg_bft.refuse_state()) THEN
    RETURN QUERY SELECT convert_to(line, 'UTF8') FROM pg_bft.write_set;
  END IF;
END $$;

-- What sealed_changes nets and sorts. A space before each image tells an empty one from none.
CREATE OR REPLACE FUNCTION pg_bft.sealed_images(key bytea)
RETURNS TABLE (change "char", subject bytea, old_image bytea, new_image bytea)
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
SET jit = off SET work_mem = '32MB' AS $$
BEGIN
  IF pg_bft.check_key(key) AND (pg_bft.in_mode('s') OR pg_bft.refuse_state()) THEN
    RETURN QUERY SELECT kind, convert_to(coalesce(name, relation::regclass::text), 'UTF8'),
      convert_to(' ' || before, 'UTF8'), convert_to(' ' || after, 'UTF8')
    FROM pg_bft.own_changes WHERE name IS NOT NULL OR relation IS NOT NULL;
  END IF;
END $$;
