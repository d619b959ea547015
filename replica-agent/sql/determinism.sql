-- The clock and random UUIDs, from the record. random() stays as it is: open and tick seed it.

CALL pg_bft.retire('now()', 'transaction_timestamp()', 'statement_timestamp()',
  'clock_timestamp()', 'timeofday()', 'age(timestamptz)', 'age(timestamp)', 'gen_random_uuid()');

-- The clock in a field of the state, or NULL outside the agent's transactions.
CREATE OR REPLACE FUNCTION pg_bft.clock(field int4) RETURNS timestamptz
LANGUAGE sql STABLE PARALLEL SAFE
RETURN timestamptz 'epoch' + nullif(pg_bft.state(field), '')::int8 * interval '1 microsecond';

-- Not SQL like the rest: inlining it into each statement costs more than planning a small INSERT.
CREATE OR REPLACE FUNCTION pg_catalog.now() RETURNS timestamptz
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
  RETURN coalesce(pg_bft.clock(2), pg_bft.real_now());
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.transaction_timestamp() RETURNS timestamptz
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(pg_bft.clock(2), pg_bft.real_transaction_timestamp());

CREATE OR REPLACE FUNCTION pg_catalog.statement_timestamp() RETURNS timestamptz
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(pg_bft.clock(3), pg_bft.real_statement_timestamp());

CREATE OR REPLACE FUNCTION pg_catalog.clock_timestamp() RETURNS timestamptz
LANGUAGE sql PARALLEL SAFE
RETURN coalesce(pg_bft.clock(3), pg_bft.real_clock_timestamp());

CREATE OR REPLACE FUNCTION pg_catalog.timeofday() RETURNS text LANGUAGE sql PARALLEL SAFE
RETURN coalesce(
  to_char(pg_bft.clock(3), 'Dy Mon DD HH24:MI:SS.US YYYY TZ'), pg_bft.real_timeofday());

CREATE OR REPLACE FUNCTION pg_catalog.age(timestamptz) RETURNS interval
LANGUAGE sql STABLE PARALLEL SAFE
RETURN age(now()::date::timestamptz, $1);

CREATE OR REPLACE FUNCTION pg_catalog.age(timestamp) RETURNS interval
LANGUAGE sql STABLE PARALLEL SAFE
RETURN age(now()::date::timestamp, $1);

-- 32 bytes that depend on the whole seed, the statement's clock and how many came before.
-- Independent of random(), so setseed cannot make them repeat.
CREATE OR REPLACE FUNCTION pg_bft.random_block() RETURNS bytea
LANGUAGE plpgsql SECURITY DEFINER PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  counted int8 := pg_sequence_last_value('pg_bft.uuid_counter');
BEGIN
  RETURN sha256(decode(pg_bft.state(4), 'hex') || int8send(pg_bft.state(3)::int8)
    || int8send(pg_bft.uuids_made() - pg_bft.state(5)::int8));
END $$;

-- Sets the version and variant of a random UUID.
CREATE OR REPLACE FUNCTION pg_bft.uuid_from(block bytea) RETURNS uuid
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN encode(substr(set_byte(set_byte(block, 6, get_byte(block, 6) & 15 | 64),
    8, get_byte(block, 8) & 63 | 128), 1, 16), 'hex')::uuid;
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.gen_random_uuid() RETURNS uuid
LANGUAGE sql PARALLEL RESTRICTED
RETURN CASE WHEN pg_bft.in_mode('') THEN pg_bft.real_gen_random_uuid()
            ELSE pg_bft.uuid_from(pg_bft.random_block()) END;

-- Ordered by time, in steps of 1/4096 ms. Each since the last tick is a step later, so they ascend.
CREATE OR REPLACE FUNCTION pg_bft.uuid_v7(shift interval) RETURNS uuid
LANGUAGE plpgsql STRICT SECURITY DEFINER PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  noise text := gen_random_uuid();
  steps int8 := floor(extract(epoch FROM clock_timestamp() + shift) * 4096000)
    + coalesce(pg_bft.uuids_made() - nullif(pg_bft.state(5), '')::int8, 0);
  digits text := right(lpad(to_hex(steps), 16, '0'), 15);
BEGIN
  RETURN left(digits, 12) || '7' || right(digits, 3) || replace(substr(noise, 20), '-', '');
END $$;

DO $$ BEGIN
  IF current_setting('server_version_num')::int4 >= 180000 THEN
    CALL pg_bft.retire('uuidv4()', 'uuidv7()', 'uuidv7(interval)');
    CREATE OR REPLACE FUNCTION pg_catalog.uuidv4() RETURNS uuid
    LANGUAGE sql PARALLEL RESTRICTED RETURN gen_random_uuid();
    CREATE OR REPLACE FUNCTION pg_catalog.uuidv7() RETURNS uuid
    LANGUAGE sql PARALLEL RESTRICTED RETURN pg_bft.uuid_v7('0');
    CREATE OR REPLACE FUNCTION pg_catalog.uuidv7(shift interval) RETURNS uuid
    LANGUAGE sql PARALLEL RESTRICTED RETURN pg_bft.uuid_v7(shift);
  END IF;
END $$;
