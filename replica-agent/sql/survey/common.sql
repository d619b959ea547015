-- Of $1, which server.sql gave, what every version of PostgreSQL has alike.
SELECT string_agg(DISTINCT concat_ws(E'\t', kind, name, CASE WHEN kind IN ('database', 'membership')
  THEN (SELECT jsonb_object_agg(key, value) FROM jsonb_each(attributes) WHERE key = ANY ('{admin_option,
    datname, datdba, encoding, datlocprovider, datistemplate, datallowconn, datconnlimit, datcollate,
    datctype, datacl}'))
  ELSE attributes END) COLLATE "C", E'\n')
FROM string_to_table($1, E'\n') line, split_part(line, E'\t', 1) kind, split_part(line, E'\t', 2) name,
  CAST(nullif(split_part(line, E'\t', 3), '') AS jsonb) attributes
WHERE NOT (kind = 'role' AND name ^@ '"pg_' AND name <> '"pg_bft_apply"')
