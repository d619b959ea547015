-- Session settings. These functions run with the caller's privileges and search_path.

CREATE OR REPLACE FUNCTION pg_bft.hex(value text) RETURNS text LANGUAGE sql STABLE
RETURN encode(convert_to(value, 'UTF8'), 'hex');

CREATE OR REPLACE FUNCTION pg_bft.set(name bytea, value bytea) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  result pg_catalog.text := pg_bft.real_set_config(
    pg_catalog.convert_from(name, 'UTF8'), pg_catalog.convert_from(value, 'UTF8'), false);
BEGIN
END $$;

-- Makes a custom setting known, without giving it a value.
CREATE OR REPLACE FUNCTION pg_bft.define(name bytea) RETURNS void LANGUAGE sql BEGIN ATOMIC
  SELECT pg_bft.real_set_config(convert_from(name, 'UTF8'), NULL, true);
END;

CREATE OR REPLACE FUNCTION pg_bft.get(name bytea) RETURNS bytea LANGUAGE plpgsql AS $$
BEGIN
  RETURN pg_catalog.convert_to(
    pg_catalog.current_setting(pg_catalog.convert_from(name, 'UTF8'), true), 'UTF8');
END $$;

-- Gives the proxy a value to keep for the session, as part of the reply that replicas compare.
CREATE OR REPLACE FUNCTION pg_bft.tell_proxy(name text, value text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
  RAISE INFO 'l % %', pg_bft.hex(name), pg_bft.hex(value) USING ERRCODE = 'PB001';
END $$;

-- Tells the proxy of the change, so that it can carry the setting to other connections.
CREATE OR REPLACE FUNCTION pg_catalog.set_config(text, text, bool) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
  result pg_catalog.text;
BEGIN
  -- The proxy keeps this time. The server does not restart a timer that is already running.
  IF pg_catalog.lower($1) OPERATOR(pg_catalog.=) 'transaction_timeout' AND NOT pg_bft.in_mode('') THEN
    result := pg_bft.real_set_config($1, '2147483647', true);
  END IF;
  result := pg_bft.real_set_config($1, $2, $3);
  IF NOT pg_bft.in_mode('') THEN
    RAISE INFO '% % %', CASE WHEN $3 THEN 'l' ELSE 's' END, pg_bft.hex($1), pg_bft.hex(result)
      USING ERRCODE = 'PB001';
  END IF;
  RETURN result;
END $$;
