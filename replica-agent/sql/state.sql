-- The schema, and the state of the transaction that the agent opened.
--
-- The state lives in backtrace_functions, set locally. Anyone can read that setting and only a
-- superuser can change it. RESET ALL erases it, after which every write and the seal fail. Its
-- comma-separated fields are:
--   1 mode: 0 read, 1 speculate, 2 replay, 3 apply, s sealed
--   2 the transaction's clock      3 the statement's clock      4 the seed
--   5 uuids_made() at the last tick      6 shared_deletes() at open      7 captured() at open
--
-- Clients choose search_path. So a function here does one of three things: it pins search_path;
-- it has a SQL-standard body, which is bound on creation; or, where pinning costs too much or the
-- caller's settings must stay in force, it qualifies every name and uses no bare operator.
--
-- PL/pgSQL prepares each expression anew in every transaction that reaches it, at a cost for each
-- call in it. So functions that every transaction runs keep their error paths in other statements.

CREATE SCHEMA IF NOT EXISTS pg_bft;

CREATE OR REPLACE FUNCTION pg_bft.format() RETURNS int4 LANGUAGE sql IMMUTABLE RETURN 7;

-- For the kinds of object that have neither OR REPLACE nor IF NOT EXISTS.
CREATE OR REPLACE PROCEDURE pg_bft.once(definition text) LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE definition;
EXCEPTION WHEN duplicate_object THEN
  NULL;
END $$;

DO $$ BEGIN
  EXECUTE format(
    'CREATE OR REPLACE FUNCTION pg_bft.key_hash() RETURNS bytea LANGUAGE sql IMMUTABLE RETURN %L::bytea',
    decode(current_setting('pgbft.key_hash'), 'hex'));
END $$;

-- Whether the history must always add up to each table's rows: see contents.sql.
DO $$ BEGIN
  EXECUTE format('CREATE OR REPLACE FUNCTION pg_bft.keeps_ledger() RETURNS bool LANGUAGE sql '
    'IMMUTABLE RETURN %s', (current_setting('pgbft.ledger', true) = 'true' IS TRUE)::text);
END $$;

-- Renames a built-in function to pg_bft.real_NAME, so that a replacement can take its name.
-- Replacing it in place would do nothing: PostgreSQL dispatches built-in functions by OID.
CREATE OR REPLACE PROCEDURE pg_bft.retire(VARIADIC functions regprocedure[])
LANGUAGE sql BEGIN ATOMIC
  UPDATE pg_proc SET pronamespace = 'pg_bft'::regnamespace, proname = 'real_' || proname
  WHERE oid = ANY (functions::oid[]) AND oid < 16384 AND proname !~ '^real_';
END;

CALL pg_bft.retire('set_config(text, text, bool)');

CREATE OR REPLACE FUNCTION pg_bft.fail(code text, message text, hint text DEFAULT NULL) RETURNS bool
LANGUAGE plpgsql PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF hint IS NULL THEN
    RAISE USING ERRCODE = code, MESSAGE = message;
  END IF;
  RAISE USING ERRCODE = code, MESSAGE = message, HINT = hint;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.unsupported(feature text, hint text) RETURNS bool LANGUAGE sql
RETURN pg_bft.fail('0A000', 'pgbft cannot replicate ' || feature, hint);

CREATE OR REPLACE FUNCTION pg_bft.is_key(key bytea) RETURNS bool LANGUAGE sql
RETURN coalesce(sha256(key) = pg_bft.key_hash(), false);

CREATE OR REPLACE FUNCTION pg_bft.check_key(key bytea) RETURNS bool LANGUAGE sql
RETURN pg_bft.is_key(key) OR pg_bft.fail('42501', 'only the pgbft agent may call this function');

CREATE OR REPLACE FUNCTION pg_bft.state(field int4) RETURNS text LANGUAGE sql STABLE PARALLEL SAFE
RETURN split_part(current_setting('backtrace_functions'), ',', field);

CREATE OR REPLACE FUNCTION pg_bft.in_mode(mode text) RETURNS bool LANGUAGE sql STABLE PARALLEL SAFE
RETURN pg_bft.state(1) = mode;

CREATE OR REPLACE FUNCTION pg_bft.set_state(state text) RETURNS bool LANGUAGE sql
RETURN pg_bft.real_set_config('backtrace_functions', state, true) IS NOT NULL;

-- Whether this is a superuser's own session, rather than a transaction of the agent's.
CREATE OR REPLACE FUNCTION pg_bft.is_operator() RETURNS bool LANGUAGE sql STABLE
RETURN pg_bft.in_mode('') AND (SELECT rolsuper FROM pg_roles WHERE rolname = session_user);

CREATE OR REPLACE FUNCTION pg_bft.refuse_state() RETURNS bool
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN CASE pg_bft.state(1)
    WHEN '0' THEN pg_bft.fail('25006', 'cannot write in a read-only transaction')
    WHEN 's' THEN pg_bft.fail('55000', 'cannot write after the transaction is sealed',
      'A deferred trigger must not defer further writes.')
    WHEN '' THEN pg_bft.fail('55000', 'this transaction is not under the control of pgbft',
      'Connect through the pgbft proxy, and do not run RESET ALL inside a function.')
    ELSE pg_bft.fail('55000', 'pgbft does not allow this in mode ' || pg_bft.state(1))
  END;
END $$;

-- False for the two kinds of write that go unrecorded: row images, and an operator's bypass.
CREATE OR REPLACE FUNCTION pg_bft.refuse_unless_exempt() RETURNS bool
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF current_setting('session_replication_role') = 'replica' THEN
    IF pg_bft.in_mode('3') THEN
      RETURN false;
    ELSIF pg_bft.is_operator() THEN
      RETURN false;
    END IF;
  END IF;
  RETURN pg_bft.refuse_state();
END $$;

-- Whether to record a write. Raises an error if the write is not allowed at all.
CREATE OR REPLACE FUNCTION pg_bft.recording() RETURNS bool LANGUAGE sql
RETURN pg_bft.state(1) = ANY ('{1,2}') OR pg_bft.refuse_unless_exempt();

-- Never drawn from. Its count of block reads is a counter that belongs to one backend, works in a
-- read-only transaction, and does not go back with a savepoint.
CREATE SEQUENCE IF NOT EXISTS pg_bft.uuid_counter;

CREATE OR REPLACE FUNCTION pg_bft.uuids_made() RETURNS int8 LANGUAGE sql
RETURN pg_stat_get_xact_blocks_fetched('pg_bft.uuid_counter'::regclass);

-- Deletions from shared catalogs fire no event trigger and leave no row to find.
CREATE OR REPLACE FUNCTION pg_bft.shared_deletes() RETURNS int8 LANGUAGE sql
RETURN pg_stat_get_xact_tuples_deleted('pg_authid'::regclass)
     + pg_stat_get_xact_tuples_deleted('pg_auth_members'::regclass)
     + pg_stat_get_xact_tuples_deleted('pg_db_role_setting'::regclass)
     + pg_stat_get_xact_tuples_deleted('pg_shdescription'::regclass)
     + pg_stat_get_xact_tuples_deleted('pg_parameter_acl'::regclass);

-- Seeds random(). setseed keeps 52 bits, so a hash that is not cryptographic loses nothing.
CREATE OR REPLACE FUNCTION pg_bft.reseed(seed text, clock int8) RETURNS bool LANGUAGE sql
RETURN setseed(hashtextextended(seed COLLATE "C", clock) / 2::float8 ^ 63) IS NOT NULL;

CREATE OR REPLACE FUNCTION pg_bft.open(key bytea, mode int4, clock int8, seed bytea) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
  digits pg_catalog.text := pg_catalog.encode(seed, 'hex');
BEGIN
  IF pg_bft.is_key(key) AND pg_bft.reseed(digits, clock)
    AND pg_bft.set_state(pg_catalog.concat_ws(',', mode, clock, clock, digits,
      pg_bft.uuids_made(), pg_bft.shared_deletes(), pg_bft.captured()))
  THEN
    -- Cached values and currvals belong to earlier clients, perhaps to an earlier coordinator.
    DISCARD SEQUENCES;
  ELSE
    PERFORM pg_bft.check_key(key) AND pg_bft.fail('22004', 'the clock and the seed are required');
  END IF;
END $$;

-- Does for a read what open and tick would, in half of the time. It leaves out what only a seal
-- needs, and what only matters to one who draws from a sequence. `digits` is the seed in hexadecimal.
CREATE OR REPLACE FUNCTION pg_bft.open_read(key bytea, clock int8, tick int8, digits text)
RETURNS bool LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  IF pg_bft.is_key(key) AND pg_bft.reseed(digits, tick)
    AND pg_bft.set_state(pg_catalog.concat_ws(',', 0, clock, tick, digits, pg_bft.uuids_made()))
  THEN
    RETURN true;
  END IF;
  RETURN pg_bft.check_key(key) AND pg_bft.fail('22004', 'the clocks and the seed are required');
END $$;

CREATE OR REPLACE FUNCTION pg_bft.tick(key bytea, clock int8) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  state text[] := string_to_array(current_setting('backtrace_functions'), ',');
  done bool := pg_bft.check_key(key) AND (state[1] IS NOT NULL OR pg_bft.refuse_state());
BEGIN
  -- Starting again from the same clock would repeat random values.
  IF state[3] <> clock::text THEN
    done := pg_bft.reseed(state[4], clock) AND pg_bft.set_state(concat_ws(',',
      state[1], state[2], clock, state[4], pg_bft.uuids_made(), state[6], state[7]));
  END IF;
END $$;
