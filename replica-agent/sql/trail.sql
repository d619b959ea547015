-- The trail: the DDL that a transaction's routines ran, as the O lines of its write set.
--
-- Which DDL a routine runs can depend on the order of rows, or on a fact about the server. If n-f
-- replicas happen to agree, another may never get their definitions by running the routine. It then
-- follows their trail instead.

-- Fires just before the triggers that leave the trail, and as the command's own role. A trail is
-- followed as the session's role, so it must hold nothing that ran with other rights.
CREATE OR REPLACE FUNCTION pg_bft.actor() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM pg_bft.real_set_config('pgbft.as_session',
    (current_user = coalesce(nullif(current_setting('role'), 'none'), session_user))::text, true);
END $$;

-- `context` is the PG_CONTEXT of an event trigger whose command changed a permanent object.
CREATE OR REPLACE FUNCTION pg_bft.leave_trail(context text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  opening CONSTANT text := 'SQL statement "';
  closing CONSTANT text := E'"\nPL/pgSQL function ';
  callers text := substr(context, strpos(context, E'\n') + 1);
  ending int4 := strpos(callers, closing);
BEGIN
  IF NOT callers ^@ opening OR ending = 0
    OR substr(callers, ending + length(closing)) ^@ 'pg_bft.'
    OR current_setting('pgbft.as_session', true) IS DISTINCT FROM 'true'
  THEN
    RETURN;
  ELSIF pg_bft.memo() -> 'following' = 'true' THEN
    PERFORM pg_bft.fail('55000', 'the DDL of routines is taken from the trail');
  END IF;
  INSERT INTO pg_bft.changes (kind, name, after) VALUES ('O',
    lpad((pg_bft.captured() - pg_bft.state(7)::int8)::text, 10, '0'),
    md5(current_query()) || substr(left(callers, ending - 1), length(opening) + 1));
END $$;

-- Takes the trail of the offered write set. From here on, a routine that runs DDL fails.
CREATE OR REPLACE FUNCTION pg_bft.take_trail(key bytea) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
BEGIN
  PERFORM pg_bft.check_key(key) AND (pg_bft.in_mode('2') OR pg_bft.refuse_state());
  INSERT INTO pg_bft.changes (kind, name, before)
  SELECT 'O', split_part(line, E'\t', 2), pg_bft.copy_unescape(split_part(line, E'\t', 4))
  FROM pg_bft.offered_lines() line WHERE line ^@ 'O';
  DELETE FROM pg_bft.offered;
  PERFORM pg_bft.remember('{"following": true}');
END $$;

-- Hands out what the routines of one statement ran, and lets DDL through until none is left.
CREATE OR REPLACE FUNCTION pg_bft.trail_of(key bytea, statement bytea) RETURNS text[]
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  digest text := md5(convert_from(statement, pg_client_encoding()));
  commands text[];
BEGIN
  PERFORM pg_bft.check_key(key);
  WITH taken AS (
    DELETE FROM pg_bft.own_changes WHERE kind = 'O' AND before ^@ digest RETURNING name, before)
  SELECT array_agg(substr(before, length(digest) + 1) ORDER BY name) INTO commands FROM taken;
  PERFORM pg_bft.remember(jsonb_build_object('following', commands IS NULL));
  RETURN commands;
END $$;

-- Runs as the caller and under the caller's settings. A text with several commands is in the trail
-- once for each, so errors are passed over: converge() judges the result.
CREATE OR REPLACE FUNCTION pg_bft.follow_trail(key bytea, statement bytea) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  commands pg_catalog.text[] := pg_bft.trail_of(key, statement);
  command pg_catalog.text;
BEGIN
  WHILE commands IS NOT NULL LOOP
    FOREACH command IN ARRAY commands LOOP
      BEGIN
        EXECUTE command;
      EXCEPTION WHEN OTHERS THEN
        NULL;
      END;
    END LOOP;
    commands := pg_bft.trail_of(key, statement);
  END LOOP;
END $$;
