-- The outline as comments, each on one line, and what every version has alike of pgbft's own.
SELECT '-- outline: ' || pg_bft.copy_escape(line) COLLATE "C" FROM (
  SELECT pg_bft.outline()
  UNION ALL
  SELECT 'pgbft''s own functions ' || encode(sha256(convert_to(
    string_agg(concat(proname, prosrc, prosecdef), '' ORDER BY proname, prosrc COLLATE "C"), 'UTF8')), 'hex')
  FROM pg_proc WHERE pronamespace = 'pg_bft'::regnamespace AND oid >= 16384 AND proname !~ '^identity_[0-9]+$'
  UNION ALL
  -- A detached partition captures the same events with other triggers than a table that is restored.
  SELECT concat_ws(' ', 'pgbft''s triggers', tgrelid::regclass, bit_or(tgtype), array_agg(DISTINCT tgenabled))
  FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
  WHERE tgisinternal AND tgname ^@ 'pg_bft_' AND relpersistence <> 't'
  GROUP BY tgrelid, CASE WHEN tgname NOT IN ('pg_bft_rows', 'pg_bft_inserts') THEN tgname END
) lines(line) ORDER BY 1
