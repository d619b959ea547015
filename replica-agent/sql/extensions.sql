-- The random functions of uuid-ossp and pgcrypto, from the record's seed. When either extension
-- is created, its C functions are pointed at these. pg_dump does not dump an extension's functions.

CREATE OR REPLACE FUNCTION pg_bft.random_bytes(count int4) RETURNS bytea
LANGUAGE plpgsql STRICT PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  bytes bytea := '';
BEGIN
  IF count NOT BETWEEN 1 AND 1024 THEN
    RAISE 'Length not in range' USING ERRCODE = '39000';
  END IF;
  WHILE length(bytes) < count LOOP
    bytes := bytes || CASE WHEN pg_bft.in_mode('')
      THEN sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()))
      ELSE pg_bft.random_block() END;
  END LOOP;
  RETURN substr(bytes, 1, count);
END $$;

-- A time-based UUID. Its node is random and marked multicast, since each server has its own address.
CREATE OR REPLACE FUNCTION pg_bft.uuid_v1() RETURNS uuid
LANGUAGE plpgsql PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  -- In units of 100 ns since the start of the Gregorian calendar.
  ticks text := lpad(to_hex(((extract(epoch FROM clock_timestamp()) + 12219292800) * 1e7)::int8),
    15, '0');
  noise bytea := pg_bft.random_bytes(8);
BEGIN
  noise := set_byte(set_byte(noise, 0, get_byte(noise, 0) & 63 | 128), 2, get_byte(noise, 2) | 3);
  RETURN (right(ticks, 8) || substr(ticks, 4, 4) || '1' || left(ticks, 3) || encode(noise, 'hex'));
END $$;

-- A setting for crypt(). `rounds` is 0 for the algorithm's default.
CREATE OR REPLACE FUNCTION pg_bft.salt(algorithm text, rounds int4) RETURNS text
LANGUAGE plpgsql STRICT PARALLEL RESTRICTED SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  letters CONSTANT text := 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz';
  digits CONSTANT text := '0123456789';
  noise text := translate(encode(pg_bft.random_bytes(16), 'base64'),
    letters || digits || '+/=', './' || letters || digits);
BEGIN
  algorithm := lower(algorithm);
  IF algorithm = 'des' AND rounds IN (0, 25) THEN
    RETURN left(noise, 2);
  ELSIF algorithm = 'md5' THEN
    RETURN '$1$' || left(noise, 8);
  ELSIF algorithm = 'bf' AND (rounds = 0 OR rounds BETWEEN 4 AND 31) THEN
    RETURN '$2a$' || lpad(coalesce(nullif(rounds, 0), 6)::text, 2, '0') || '$' || noise;
  ELSIF algorithm = 'xdes' AND (rounds = 0 OR rounds BETWEEN 1 AND 16777215 AND rounds % 2 = 1) THEN
    RETURN '_' || (
      SELECT string_agg(substr('./' || digits || letters,
        (coalesce(nullif(rounds, 0), 725) >> 6 * n & 63) + 1, 1), '' ORDER BY n)
      FROM generate_series(0, 3) n) || left(noise, 4);
  END IF;
  RAISE 'gen_salt: %', CASE WHEN algorithm IN ('des', 'bf', 'xdes')
    THEN 'Incorrect number of rounds' ELSE 'Unknown salt algorithm' END USING ERRCODE = '22023';
END $$;

CREATE OR REPLACE FUNCTION pg_bft.seed_extensions() RETURNS void LANGUAGE sql BEGIN ATOMIC
  UPDATE pg_proc SET prosrc = 'SELECT ' || replacement, probin = NULL, proparallel = 'r',
    prolang = (SELECT oid FROM pg_language WHERE lanname = 'sql')
  FROM (VALUES
    ('$libdir/uuid-ossp', 'uuid_generate_v4', 'pg_catalog.gen_random_uuid()'),
    ('$libdir/uuid-ossp', 'uuid_generate_v1', 'pg_bft.uuid_v1()'),
    ('$libdir/uuid-ossp', 'uuid_generate_v1mc', 'pg_bft.uuid_v1()'),
    ('$libdir/pgcrypto', 'pg_random_uuid', 'pg_catalog.gen_random_uuid()'),
    ('$libdir/pgcrypto', 'pg_random_bytes', 'pg_bft.random_bytes($1)'),
    ('$libdir/pgcrypto', 'pg_gen_salt', 'pg_bft.salt($1, 0)'),
    ('$libdir/pgcrypto', 'pg_gen_salt_rounds', 'pg_bft.salt($1, $2)')
  ) replacements(library, symbol, replacement)
  WHERE probin = library AND prosrc = symbol;
END;

-- For extensions that were created under an earlier format.
SELECT pg_bft.seed_extensions();
