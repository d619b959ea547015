-- Hands the lines of a part to the other scripts here, as the setting pgbft.wanted.
SELECT set_config('pgbft.wanted', coalesce(jsonb_agg(jsonb_build_object(
  'kind', split_part(line, E'\t', 1), 'name', split_part(line, E'\t', 2)::jsonb,
  'is', split_part(line, E'\t', 3)::jsonb)), '[]')::text, false)
FROM string_to_table($1, E'\n') line WHERE line <> ''
