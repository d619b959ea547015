-- The outline as comments, each on one line, and what every version has alike of pgbft's own.
SELECT '-- outline: ' || pg_bft.copy_escape(line) COLLATE "C" FROM (
  SELECT pg_bft.outline()
  UNION ALL
  SELECT 'pgbft''s own functions ' || encode(sha256(convert_to(
    string_agg(concat(proname, prosrc, prosecdef), '' ORDER BY proname, prosrc COLLATE "C"), 'UTF8')), 'hex')
  FROM pg_proc WHERE pronamespace = 'pg_bft'::regnamespace AND oid >= 16384 AND proname !~ '^identity_[0-9]+$'
  UNION ALL
  SELECT concat_ws(' ', 'pgbft''s trigger', tgrelid::regclass, tgname, tgtype, tgenabled)
  FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
  WHERE tgisinternal AND tgname ^@ 'pg_bft_' AND relpersistence <> 't'
) lines(line) ORDER BY 1
