-- Drawing from sequences. The coordinator draws and reports each value; a follower is fed them.
--
-- A sequence that this transaction created or reset is "claimed": nobody else can draw from it, so
-- every replica draws for real, nothing is reported, and the seal digests where it ended.

CALL pg_bft.retire('nextval(regclass)', 'currval(regclass)', 'lastval()',
  'setval(regclass, int8)', 'setval(regclass, int8, bool)');

-- What this transaction knows about sequences, as JSON in a setting that only a superuser can
-- change, and that has no effect once a session has started. With S a sequence's OID, the keys are:
--   vS  currval             last   the sequence of lastval     cS  claimed
--   nS  its name, in hex    iS     the real currval at the last draw
--   feed  which feed is in force                                  shapes  see check_shapes()
--   mixed  see outline.sql                                        ledger  see ledger_shapes()
--   hidden  see hidden_writes()
-- and with N its name in hex:  rN  its register in this feed     pN  values taken from this feed
CREATE OR REPLACE FUNCTION pg_bft.memo() RETURNS jsonb LANGUAGE sql
RETURN CASE WHEN starts_with(current_setting('session_preload_libraries'), '{')
            THEN current_setting('session_preload_libraries')::jsonb ELSE '{}' END;

CREATE OR REPLACE FUNCTION pg_bft.remember(entries jsonb) RETURNS bool LANGUAGE sql
RETURN pg_bft.real_set_config(
  'session_preload_libraries', (pg_bft.memo() || entries)::text, true) IS NOT NULL;

CREATE OR REPLACE FUNCTION pg_bft.parse_draws(draws bytea)
RETURNS TABLE (line int8, name text, first int8, delta int8, count int8) LANGUAGE sql STABLE
BEGIN ATOMIC
  SELECT line, split_part(fields, ' ', 1), split_part(fields, ' ', 2)::int8,
    split_part(fields, ' ', 3)::int8, split_part(fields, ' ', 4)::int8
  FROM string_to_table(encode(draws, 'escape'), E'\n') WITH ORDINALITY lines(fields, line)
  WHERE fields <> '';
END;

CREATE OR REPLACE FUNCTION pg_bft.sequence_named(hex text) RETURNS oid LANGUAGE sql STABLE
RETURN to_regclass(convert_from(decode(hex, 'hex'), 'UTF8'));

-- Runs of values to hand out: the run covers the draws numbered from upto - count + 1 to upto.
CREATE UNLOGGED TABLE IF NOT EXISTS pg_bft.fed (
  xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
  feed int4 NOT NULL,
  name text COLLATE "C" NOT NULL,
  upto int8 NOT NULL,
  first int8 NOT NULL,
  delta int8 NOT NULL,
  count int8 NOT NULL
);
CREATE INDEX IF NOT EXISTS fed_xid_feed_name_upto_idx ON pg_bft.fed (xid, feed, name, upto);

-- A draw stays drawn when its subtransaction rolls back, so the place in the feed must too. The
-- currval of a register is such a place, private to one backend. A statement's ninth sequence and
-- beyond keep theirs in the memo.
DO $$ BEGIN
  FOR n IN 1..8 LOOP
    EXECUTE format('CREATE UNLOGGED SEQUENCE IF NOT EXISTS pg_bft.register_%s MINVALUE 0', n);
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.feed(key bytea, draws bytea) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  done bool := pg_bft.check_key(key) AND (pg_bft.in_mode('2') OR pg_bft.refuse_state());
  -- Unlike the memo, this does not go back with a savepoint or start again with each turn.
  number int4 := pg_stat_get_xact_tuples_inserted('pg_bft.fed'::regclass) % 2147483647;
  entries jsonb := jsonb_build_object('feed', number);
  registers int4 := 0;
  register regclass;
  run record;
BEGIN
  FOR run IN
    WITH runs AS (
      INSERT INTO pg_bft.fed (feed, name, upto, first, delta, count)
      SELECT number, name, sum(count) OVER (PARTITION BY name ORDER BY line), first, delta, count
      FROM pg_bft.parse_draws(draws) RETURNING *)
    SELECT name, first FROM runs WHERE upto = count
  LOOP
    registers := registers + 1;
    register := to_regclass('pg_bft.register_' || registers);
    done := pg_bft.real_setval(register, 0) IS NULL;
    entries := entries || jsonb_build_object('r' || run.name, register::oid, 'p' || run.name, 0);
    -- A row is routed by the identity value drawn here, before a trigger can replace it.
    PERFORM pg_bft.real_setval(objid, run.first, false)
    FROM pg_depend JOIN pg_partitioned_table ON partrelid = refobjid
    WHERE classid = 'pg_class'::regclass AND objid = pg_bft.sequence_named(run.name)
      AND deptype = 'i' AND partattrs::int2[] && ARRAY[0, refobjsubid]::int2[];
  END LOOP;
  done := pg_bft.remember(entries);
END $$;

-- NULL once the feed has no more.
CREATE OR REPLACE FUNCTION pg_bft.take_fed(memo jsonb, hex text) RETURNS int8 LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  register oid := memo ->> ('r' || hex);
  number int4 := memo ->> 'feed';
  place int8;
  value int8;
  done bool;
BEGIN
  IF NOT memo ? ('p' || hex) THEN
    RETURN NULL;
  ELSIF register IS NOT NULL THEN
    place := pg_bft.real_setval(register, pg_bft.real_currval(register) + 1);
  ELSE
    place := (memo -> ('p' || hex))::int8 + 1;
    done := pg_bft.remember(jsonb_build_object('p' || hex, place));
  END IF;
  SELECT first + delta::numeric * (place - 1 - (upto - count)) INTO value FROM pg_bft.fed
  WHERE xid = pg_current_xact_id_if_assigned() AND feed = number AND name = hex AND upto >= place
  ORDER BY upto LIMIT 1;
  RETURN value;
END $$;

-- How far past a sequence's committed values a coordinator may be. Each transaction that draws takes
-- a whole block of `cache` values, whether it commits or not.
CREATE OR REPLACE FUNCTION pg_bft.steps_ahead_max(cache int8) RETURNS numeric LANGUAGE sql IMMUTABLE
RETURN greatest(100000000, 10000 * cache::numeric);

-- The coordinator drew no further value. If check_draws() would let it reach the end of the
-- sequence, it may have, with draws that rolled back. Its error must then be this replica's too.
CREATE OR REPLACE FUNCTION pg_bft.refuse_unfed(sequence oid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_bft.fail('2200H', format('nextval: reached %s value of sequence "%s" (%s)',
    CASE WHEN seqincrement > 0 THEN 'maximum' ELSE 'minimum' END, relname, bound))
  FROM pg_sequence JOIN pg_class c ON c.oid = seqrelid,
    LATERAL (SELECT CASE WHEN seqincrement > 0 THEN seqmax ELSE seqmin END) b(bound)
  WHERE seqrelid = sequence AND NOT seqcycle
    AND (bound::numeric - (pg_bft.sequence_state(sequence)).value) / seqincrement
      <= pg_bft.steps_ahead_max(seqcache);
  PERFORM pg_bft.fail('40001', 'the replay drew more sequence values than the coordinator did',
    'The transaction might succeed if retried.');
END $$;

CREATE OR REPLACE FUNCTION pg_bft.created_here(relation oid) RETURNS bool LANGUAGE sql
RETURN EXISTS (
  SELECT FROM pg_attribute WHERE attrelid = relation AND attnum = -1 AND pg_bft.is_own(xmin));

-- One draw. `drawn` is the real value, if an identity column has taken it already. The agent
-- believes only a report whose context names this function. Callers pin search_path.
CREATE OR REPLACE FUNCTION pg_bft.next_value(sequence oid, drawn int8) RETURNS int8
LANGUAGE plpgsql AS $$
DECLARE
  memo jsonb := pg_bft.memo();
  name text := memo ->> ('n' || sequence);
  value int8;
  done bool;
BEGIN
  IF name IS NULL THEN
    name := pg_bft.hex(pg_bft.plain_name(sequence));
    done := pg_bft.remember(jsonb_build_object('n' || sequence, name));
    IF pg_stat_get_xact_tuples_inserted('pg_sequence'::regclass) > 0 THEN
      IF pg_bft.created_here(sequence) THEN
        done := pg_bft.remember(jsonb_build_object('c' || sequence, true));
        memo := pg_bft.memo();
      END IF;
    END IF;
  END IF;

  IF memo ? ('c' || sequence) THEN
    drawn := coalesce(drawn, pg_bft.real_nextval(sequence));
    value := drawn;
  ELSIF pg_bft.in_mode('1') THEN
    drawn := coalesce(drawn, pg_bft.real_nextval(sequence));
    value := drawn;
    RAISE INFO '% %', value, name USING ERRCODE = 'PB002';
  ELSE
    value := pg_bft.take_fed(memo, name);
    IF value IS NULL THEN
      PERFORM pg_bft.refuse_unfed(sequence);
    END IF;
    -- claim_restarted() takes a sequence that has never been called for one just restarted.
    IF pg_sequence_last_value(sequence) IS NULL THEN
      drawn := pg_bft.real_nextval(sequence);
    END IF;
  END IF;
  done := pg_bft.remember(jsonb_build_object('v' || sequence, value, 'last', sequence,
    'i' || sequence, coalesce(drawn, (memo ->> ('i' || sequence))::int8)));
  RETURN value;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.plain_name(relation regclass) RETURNS text LANGUAGE plpgsql
SET quote_all_identifiers = off AS $$
BEGIN
  RETURN relation::text;
END $$;

-- A definer function cannot see who called it. These domains are checked as the caller, so having
-- a value of one proves the privilege.
CREATE OR REPLACE FUNCTION pg_bft.permitted(sequence oid, privileges text) RETURNS bool LANGUAGE sql
RETURN has_sequence_privilege(sequence, privileges) IS NOT FALSE OR pg_bft.fail('42501',
  'permission denied for sequence '
    || (pg_identify_object('pg_class'::regclass, sequence, 0)).name);

CALL pg_bft.once($$CREATE DOMAIN pg_bft.drawable AS oid
  CHECK (pg_bft.permitted(VALUE, 'USAGE, UPDATE'))$$);
CALL pg_bft.once($$CREATE DOMAIN pg_bft.readable AS oid
  CHECK (pg_bft.permitted(VALUE, 'USAGE, SELECT'))$$);
CALL pg_bft.once($$CREATE DOMAIN pg_bft.settable AS oid
  CHECK (pg_bft.permitted(VALUE, 'UPDATE'))$$);
REVOKE ALL ON DOMAIN pg_bft.drawable, pg_bft.readable, pg_bft.settable FROM PUBLIC;

-- False in an operator's session, where sequences work as they do in plain PostgreSQL.
CREATE OR REPLACE FUNCTION pg_bft.replicating_sequences(caller text) RETURNS bool
LANGUAGE plpgsql AS $$
BEGIN
  IF current_setting('transaction_read_only')::bool OR pg_bft.in_mode('0') THEN
    RETURN pg_bft.fail('25006', format('cannot execute %s() in a read-only transaction', caller));
  ELSIF pg_bft.state(1) = ANY ('{1,2}') THEN
    RETURN true;
  END IF;
  RETURN NOT pg_bft.is_operator() AND pg_bft.refuse_state();
END $$;

CREATE OR REPLACE FUNCTION pg_bft.draw(sequence pg_bft.drawable) RETURNS int8
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN CASE WHEN pg_bft.replicating_sequences('nextval') THEN pg_bft.next_value(sequence, NULL)
              ELSE pg_bft.real_nextval(sequence::oid) END;
END $$;

-- Unlike PostgreSQL's, this setval rolls back: otherwise a transaction that never reached the log
-- would move the coordinator's sequence alone. RESTART gives the sequence new storage, which only
-- a commit keeps.
CREATE OR REPLACE FUNCTION pg_bft.set_value(sequence pg_bft.settable, value int8, called bool)
RETURNS int8
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_bft.replicating_sequences('setval') THEN
    EXECUTE format('ALTER SEQUENCE %s RESTART', sequence::oid::regclass);
    PERFORM pg_bft.remember(jsonb_build_object('c' || sequence, true) || CASE WHEN called
      THEN jsonb_build_object('v' || sequence, value, 'i' || sequence, value) ELSE '{}' END);
  ELSE
    -- An audit compares origins, and so finds what an operator did to this replica alone.
    UPDATE pg_bft.origins o
    SET at = DEFAULT, first = (value + called::int4 * increment::numeric) * sign(increment::numeric)
    WHERE o.sequence = $1::oid;
  END IF;
  RETURN pg_bft.real_setval(sequence::oid, value, called);
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.nextval(regclass) RETURNS int8 LANGUAGE sql
RETURN pg_bft.draw($1::oid::pg_bft.drawable);

CREATE OR REPLACE FUNCTION pg_catalog.setval(regclass, int8, bool) RETURNS int8 LANGUAGE sql
RETURN pg_bft.set_value($1::oid::pg_bft.settable, $2, $3);

CREATE OR REPLACE FUNCTION pg_catalog.setval(regclass, int8) RETURNS int8 LANGUAGE sql
RETURN pg_bft.set_value($1::oid::pg_bft.settable, $2, true);
