-- Session settings. These functions run with the caller's privileges and search_path.

CREATE FUNCTION pg_bft.hex(value text) RETURNS text LANGUAGE sql STABLE
RETURN encode(convert_to(value, 'UTF8'), 'hex');

CREATE FUNCTION pg_bft.set(name bytea, value bytea) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  result pg_catalog.text := pg_bft.real_set_config(
    pg_catalog.convert_from(name, 'UTF8'), pg_catalog.convert_from(value, 'UTF8'), false);
BEGIN
END $$;

CREATE FUNCTION pg_bft.get(name bytea) RETURNS bytea LANGUAGE plpgsql AS $$
BEGIN
  RETURN pg_catalog.convert_to(
    pg_catalog.current_setting(pg_catalog.convert_from(name, 'UTF8'), true), 'UTF8');
END $$;

-- Tells the proxy of the change, so that it can carry the setting to other connections.
CREATE FUNCTION pg_catalog.set_config(text, text, bool) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  result pg_catalog.text := pg_bft.real_set_config($1, $2, $3);
BEGIN
  IF NOT pg_bft.in_mode('') THEN
    RAISE INFO '% % %', CASE WHEN $3 THEN 'l' ELSE 's' END, pg_bft.hex($1), pg_bft.hex(result)
      USING ERRCODE = 'PB001';
  END IF;
  RETURN result;
END $$;
