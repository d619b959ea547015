-- What the replicas agree on about each sequence: where it last started, and which values have
-- been committed since. Values here are multiplied by the sign of the increment, so that every
-- sequence ascends. `at` orders rows in time on this server, whatever snapshot wrote them.

CREATE TABLE IF NOT EXISTS pg_bft.origins (
  sequence oid PRIMARY KEY,
  at pg_lsn NOT NULL DEFAULT pg_current_wal_insert_lsn(),
  first numeric NOT NULL,
  increment int8 NOT NULL,
  cycle bool NOT NULL,
  -- False once the increment or CYCLE has changed: the sequence then goes on from the
  -- coordinator's own place, which the others do not know.
  anchored bool NOT NULL DEFAULT true
);

-- Disjoint ranges, unless the sequence cycles. Transactions only insert; tidy() merges.
CREATE TABLE IF NOT EXISTS pg_bft.used (
  sequence oid NOT NULL,
  at pg_lsn NOT NULL DEFAULT pg_current_wal_insert_lsn(),
  low numeric NOT NULL,
  high numeric NOT NULL
);
CREATE INDEX IF NOT EXISTS used_sequence_high_idx ON pg_bft.used (sequence, high);

CREATE OR REPLACE FUNCTION pg_bft.sequence_state(sequence regclass, OUT value int8, OUT called bool)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  EXECUTE format('SELECT last_value, is_called FROM %s', sequence) INTO value, called;
END $$;

-- Where a sequence stands by its committed draws alone, which is the same on every replica. NULLs
-- for one that cycles, and for any other kind of relation.
CREATE OR REPLACE FUNCTION pg_bft.agreed_state(target oid, OUT last_value int8, OUT is_called bool)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  SELECT coalesce(top, first) * sign(increment::numeric), top IS NOT NULL INTO last_value, is_called
  FROM pg_bft.origins o, LATERAL (
    SELECT max(high) FROM pg_bft.used u WHERE u.sequence = target AND u.at >= o.at) used(top)
  WHERE o.sequence = target AND NOT cycle
    AND has_table_privilege(session_user, target, 'SELECT');
END $$;

-- Claims the sequences that this transaction has just restarted. An unused sequence at its origin
-- is left alone: on a follower it looks the same after any ALTER SEQUENCE, and a restart to there
-- changes nothing that was agreed.
CREATE OR REPLACE FUNCTION pg_bft.claim_restarted() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = on AS $$
DECLARE
  s oid;
BEGIN
  FOR s IN
    SELECT oid FROM pg_class WHERE relkind = 'S' AND relpersistence <> 't' AND pg_bft.is_own(xmin)
  LOOP
    CONTINUE WHEN pg_bft.memo() ? ('c' || s);
    IF pg_bft.created_here(s) OR pg_sequence_last_value(s) IS NULL AND (
      pg_bft.memo() ? ('v' || s) OR NOT EXISTS (
        SELECT FROM pg_bft.origins o
        WHERE sequence = s AND first * sign(increment::numeric) = (pg_bft.sequence_state(s)).value
          AND NOT EXISTS (SELECT FROM pg_bft.used u WHERE u.sequence = s AND u.at >= o.at)))
    THEN
      PERFORM pg_bft.remember(jsonb_build_object('c' || s, true));
    END IF;
  END LOOP;
END $$;

-- At the seal: digests each claimed sequence, and starts its memory afresh.
CREATE OR REPLACE FUNCTION pg_bft.settle_sequences() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  s record;
BEGIN
  PERFORM pg_bft.claim_restarted();
  FOR s IN
    SELECT seqrelid, seqincrement, seqcycle, value, called
    FROM (SELECT * FROM pg_sequence WHERE seqrelid = ANY (ARRAY(
      SELECT substr(entry, 2)::oid FROM jsonb_object_keys(pg_bft.memo()) entry WHERE entry ^@ 'c'))
      AND seqrelid <> ALL (pg_bft.temporary_objects()) OFFSET 0) claimed, pg_bft.sequence_state(seqrelid)
  LOOP
    INSERT INTO pg_bft.changes (kind, name, after)
    VALUES ('D', s.seqrelid::regclass::text, concat_ws(' ', 'sequence', s.value, s.called));
    DELETE FROM pg_bft.origins WHERE sequence = s.seqrelid;
    INSERT INTO pg_bft.origins (sequence, first, increment, cycle) VALUES (s.seqrelid,
      (s.value + s.called::int4 * s.seqincrement::numeric) * sign(s.seqincrement::numeric),
      s.seqincrement, s.seqcycle);
  END LOOP;
  UPDATE pg_bft.origins o
  SET at = DEFAULT, increment = seqincrement, cycle = seqcycle, anchored = false,
    first = sign(seqincrement::numeric) * coalesce(seqincrement + sign(increment::numeric) * (
      SELECT max(high) FROM pg_bft.used u WHERE u.sequence = o.sequence AND u.at >= o.at AND NOT cycle
    ), first * sign(increment::numeric))
  FROM pg_sequence WHERE seqrelid = sequence AND (increment, cycle) <> (seqincrement, seqcycle);
END $$;

-- The values of a run as ascending ranges, each without a hole.
CREATE OR REPLACE FUNCTION pg_bft.run_ranges(first int8, delta int8, count int8, increment int8)
RETURNS TABLE (low numeric, high numeric) LANGUAGE sql IMMUTABLE BEGIN ATOMIC
  SELECT (first + delta::numeric * n) * sign(increment::numeric),
    (first + delta::numeric * CASE WHEN delta = increment THEN count - 1 ELSE n END)
      * sign(increment::numeric)
  FROM generate_series(0, CASE WHEN delta = increment THEN 0 ELSE count - 1 END) n;
END;

-- Moves the real sequence to `target` or beyond. setval could undo a concurrent draw, so it only
-- covers the start of a long way, and nextval walks the rest.
CREATE OR REPLACE FUNCTION pg_bft.advance(sequence oid, target int8, increment int8) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  walk_max CONSTANT numeric := 100000;
  place numeric := coalesce(pg_sequence_last_value(sequence), pg_bft.real_nextval(sequence));
BEGIN
  IF (target - place) / increment > 2 * walk_max THEN
    place := pg_bft.real_setval(sequence, (target - walk_max * increment)::int8);
  END IF;
  IF (target - place) / increment > 1 THEN
    -- With a CACHE, one draw moves the sequence by a whole block.
    PERFORM pg_bft.real_nextval(sequence);
    place := pg_sequence_last_value(sequence);
  END IF;
  WHILE (target - place) * increment > 0 LOOP
    place := pg_bft.real_nextval(sequence);
  END LOOP;
EXCEPTION WHEN sequence_generator_limit_exceeded THEN
  RETURN;
END $$;

-- At the mark: remembers a transaction's draws, and moves the real sequences past them.
CREATE OR REPLACE FUNCTION pg_bft.record_draws(draws bytea) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  memo jsonb := pg_bft.memo();
  hex text;
  s oid;
  p record;
  furthest int8;
BEGIN
  FOR hex IN SELECT DISTINCT name FROM pg_bft.parse_draws(draws) LOOP
    -- This transaction may have renamed or dropped the sequence since.
    SELECT oid INTO s FROM pg_class WHERE relkind = 'S' AND oid = coalesce(
      (SELECT min(substr(key, 2)::oid) FROM jsonb_each_text(memo) WHERE key ^@ 'n' AND value = hex),
      pg_bft.sequence_named(hex)) AND relnamespace <> 'pg_bft'::regnamespace;
    CONTINUE WHEN s IS NULL OR memo ? ('c' || s);
    p := pg_sequence_parameters(s);

    IF p.cycle_option THEN
      SELECT first + delta::numeric * (count - 1) INTO furthest FROM pg_bft.parse_draws(draws)
      WHERE name = hex ORDER BY line DESC LIMIT 1;
      INSERT INTO pg_bft.used (sequence, low, high) VALUES (s, 0, 0);
      -- A cycle has no "forwards". Only a transaction that really drew is known to be there.
      IF (memo ? 'feed' OR NOT memo ? ('v' || s))
        AND furthest BETWEEN p.minimum_value AND p.maximum_value
      THEN
        PERFORM pg_bft.real_setval(s, furthest);
      END IF;
      CONTINUE;
    END IF;

    WITH added AS (
      INSERT INTO pg_bft.used (sequence, low, high)
      SELECT s, low, high
      FROM pg_bft.parse_draws(draws), pg_bft.run_ranges(first, delta, count, p.increment)
      WHERE name = hex RETURNING high)
    SELECT max(high) * sign(p.increment::numeric) INTO furthest FROM added;
    PERFORM pg_bft.advance(s, least(greatest(furthest, p.minimum_value), p.maximum_value),
      p.increment);
  END LOOP;
END $$;

-- Whether an honest coordinator could have drawn these values. It takes no lock on a sequence, so
-- it does not wait for the transactions that it judges.
CREATE OR REPLACE FUNCTION pg_bft.check_draws(draws bytea) RETURNS bool LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp SET jit = off SET enable_seqscan = off
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  ranges_max CONSTANT int8 := 10000000;
  s record;
  top numeric;
BEGIN
  IF encode(draws, 'escape') !~ E'^([0-9a-f]+ -?[0-9]+ -?[0-9]+ [1-9][0-9]*\n)*$' THEN
    RETURN false;
  END IF;
  FOR s IN
    SELECT runs.*, seqincrement AS increment, seqcycle AS cycle, seqmin, seqmax, seqcache,
      coalesce(o.at, '0/0') AS at, CASE WHEN anchored THEN o.first END AS origin
    FROM (
      SELECT pg_bft.sequence_named(name) AS sequence, array_agg(first) AS firsts,
        array_agg(delta) AS deltas, array_agg(count) AS counts,
        min(least(first, first + delta::numeric * (count - 1))) AS smallest,
        max(greatest(first, first + delta::numeric * (count - 1))) AS largest
      FROM pg_bft.parse_draws(draws) GROUP BY 1
    ) runs JOIN pg_sequence ON seqrelid = runs.sequence
      LEFT JOIN pg_bft.origins o ON o.sequence = runs.sequence
  LOOP
    IF s.smallest < s.seqmin OR s.largest > s.seqmax THEN
      RETURN false;
    END IF;
    CONTINUE WHEN s.cycle;

    SELECT high INTO top FROM pg_bft.used WHERE sequence = s.sequence AND at >= s.at
    ORDER BY high DESC LIMIT 1;
    IF (CASE WHEN s.increment > 0 THEN s.largest ELSE -s.smallest END) - coalesce(top, s.origin)
        > pg_bft.steps_ahead_max(s.seqcache) * abs(s.increment::numeric)
      OR ranges_max < (SELECT sum(count) FROM unnest(s.deltas, s.counts) run(delta, count)
        WHERE delta <> s.increment)
    THEN
      RETURN false;
    END IF;

    IF EXISTS (
      SELECT FROM (
        SELECT low, high, lag(high) OVER (ORDER BY low) AS previous
        FROM unnest(s.firsts, s.deltas, s.counts) run(first, delta, count),
          pg_bft.run_ranges(first, delta, count, s.increment)) r
      WHERE low <= previous OR low < s.origin OR (low - s.origin) % s.increment <> 0
        OR low <= top AND high >= (
          SELECT u.low FROM pg_bft.used u
          WHERE u.sequence = s.sequence AND u.high >= r.low AND u.at >= s.at
          ORDER BY u.high LIMIT 1))
    THEN
      RETURN false;
    END IF;
  END LOOP;
  RETURN true;
EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation OR feature_not_supported THEN
  -- A number or a name that does not parse.
  RETURN false;
END $$;

-- Merges adjacent ranges. Beyond gaps_max gaps in a sequence, the oldest count as used.
CREATE OR REPLACE FUNCTION pg_bft.tidy_sequences() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
  gaps_max CONSTANT int4 := 1000;
BEGIN
  DELETE FROM pg_bft.fed;
  DELETE FROM pg_bft.origins WHERE NOT EXISTS (SELECT FROM pg_sequence WHERE seqrelid = sequence);
  DELETE FROM pg_bft.used u WHERE NOT EXISTS (SELECT FROM pg_sequence WHERE seqrelid = sequence)
    OR at < (SELECT o.at FROM pg_bft.origins o WHERE o.sequence = u.sequence);

  WITH ranges AS (
    SELECT u.ctid AS place, sequence, at, low, high, coalesce(
      lag(low) OVER newest_first > high + abs(seqincrement::numeric), false) AS after_gap
    FROM pg_bft.used u JOIN pg_sequence ON seqrelid = sequence
    WHERE at >= coalesce((SELECT o.at FROM pg_bft.origins o WHERE o.sequence = u.sequence), '0/0')
    WINDOW newest_first AS (PARTITION BY sequence ORDER BY high DESC)
  ), islands AS (
    SELECT sequence, max(at) AS at, min(low) AS low, max(high) AS high, array_agg(place) AS places
    FROM (SELECT *, least(gaps_max, count(*) FILTER (WHERE after_gap)
      OVER (PARTITION BY sequence ORDER BY high DESC)) AS island FROM ranges) numbered
    GROUP BY sequence, island HAVING count(*) > 1
  ), removed AS (
    DELETE FROM pg_bft.used WHERE ctid = ANY (ARRAY(SELECT unnest(places) FROM islands)))
  INSERT INTO pg_bft.used SELECT sequence, at, low, high FROM islands;
END $$;
