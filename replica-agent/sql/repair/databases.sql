-- Each database that is here or is wanted: its name, and the commands that drop and create it.
SELECT coalesce(datname, wanted ->> 'datname'),
  CASE WHEN datname IS NOT NULL THEN format('DROP DATABASE %I (FORCE)', datname) END,
  CASE WHEN wanted IS NOT NULL THEN format(
    'CREATE DATABASE %I TEMPLATE template0 ENCODING %L LC_COLLATE %L LC_CTYPE %L LOCALE_PROVIDER %s',
    wanted ->> 'datname', pg_encoding_to_char((wanted ->> 'encoding')::int4),
    wanted ->> 'datcollate', wanted ->> 'datctype',
    coalesce('icu ICU_LOCALE ' || quote_literal(coalesce(wanted ->> 'daticulocale',
      CASE WHEN wanted ->> 'datlocprovider' = 'i' THEN wanted ->> 'datlocale' END)), 'libc')) END
FROM pg_database FULL JOIN (
  SELECT line -> 'is' FROM jsonb_array_elements(current_setting('pgbft.wanted')::jsonb) line
  WHERE line ->> 'kind' = 'database'
) lines(wanted) ON datname::text = wanted ->> 'datname'
ORDER BY 1
