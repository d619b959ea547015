-- An index's function may name others without their schema, and from version 17 on no session's
-- search_path reaches it. So for one transaction, each function that has none gets every schema.
UPDATE pg_proc p SET proconfig = proconfig || (
  SELECT concat_ws(', ', 'search_path=pg_catalog',
    string_agg(quote_ident(nspname), ', ' ORDER BY nspname <> 'public', nspname))
  FROM pg_namespace WHERE nspname !~ '^pg_|^information_schema$')
FROM pg_language l
WHERE l.oid = prolang AND lanpltrusted AND p.oid >= 16384 AND pronamespace::regnamespace::text !~ '^pg_'
  AND NOT EXISTS (SELECT FROM unnest(proconfig) setting WHERE setting ^@ 'search_path=')
