-- What servers must have in common to give the same results. A setting that this session, its role
-- or its database overrides hides the server's own value, and is left out.
SELECT 'major version', (current_setting('server_version_num')::int / 10000)::text
UNION ALL
SELECT trait.name, replace(lower(coalesce(trait.value, '')), '-', '')
FROM pg_database d, LATERAL (VALUES
  ('encoding', pg_encoding_to_char(d.encoding)::text),
  ('collation', d.datcollate),
  ('character classes', d.datctype),
  ('locale provider', d.datlocprovider::text),
  ('ICU locale', coalesce(to_jsonb(d) ->> 'daticulocale', to_jsonb(d) ->> 'datlocale')),
  ('collation version', pg_database_collation_actual_version(d.oid))
) trait (name, value)
WHERE d.datname = 'template0'
UNION ALL
SELECT name, CASE WHEN name LIKE 'lc\_%' THEN replace(lower(setting), '-', '') ELSE setting END
FROM pg_settings
WHERE source NOT IN ('client', 'user', 'database', 'database user', 'global') AND name IN (
  'DateStyle', 'IntervalStyle', 'TimeZone', 'array_nulls', 'backslash_quote', 'bytea_output',
  'check_function_bodies', 'client_min_messages', 'default_text_search_config',
  'default_transaction_deferrable', 'default_transaction_isolation', 'default_transaction_read_only',
  'escape_string_warning', 'extra_float_digits', 'lc_messages', 'lc_monetary', 'lc_numeric',
  'lc_time', 'quote_all_identifiers', 'row_security', 'standard_conforming_strings',
  'timezone_abbreviations', 'transform_null_equals', 'xmlbinary', 'xmloption')
