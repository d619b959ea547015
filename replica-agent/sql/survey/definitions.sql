-- The definitions that pg_dump leaves out, as statements or comments. Those that `vary` can differ
-- between correct replicas, or mean nothing to users, but count in later schema changes' digests.
WITH relations AS (
  SELECT * FROM pg_class WHERE oid >= 16384 AND relpersistence <> 't'
    AND relnamespace::regnamespace::text !~ '^pg_'
), enums AS (
  SELECT e.* FROM pg_enum e JOIN pg_type t ON t.oid = enumtypid
  WHERE typnamespace::regnamespace::text !~ '^pg_'
), columns AS (
  SELECT a.*, relkind, format('WHERE attrelid = %L::regclass AND attnum = %s',
    attrelid::regclass, attnum) AS which
  FROM pg_attribute a JOIN relations r ON r.oid = attrelid WHERE attnum > 0 AND NOT attisdropped
)
SELECT CASE WHEN vary THEN '/* varies */ ' ELSE '' END || statement COLLATE "C" FROM (
  SELECT false, '-- pgbft''s own functions: ' || encode(sha256(convert_to(
    coalesce(string_agg(line, '' ORDER BY line COLLATE "C"), ''), 'UTF8')), 'hex')
  FROM (
    SELECT concat(pg_get_functiondef(oid), proowner::regrole, proacl) FROM pg_proc
    WHERE (pronamespace = to_regnamespace('pg_bft')
        OR oid >= 16384 AND pronamespace = 'pg_catalog'::regnamespace)
      AND prokind <> 'a' AND proname !~ '^(identity_[0-9]+|key_hash|captured|check_index)$'
    UNION ALL SELECT concat(evtname, evtevent, evtenabled, evtfoid::regproc) FROM pg_event_trigger
  ) layer(line)
  UNION ALL
  SELECT false, concat('-- locale: ', jsonb_build_array(encoding, datcollate, datctype, datlocprovider))
  FROM pg_database WHERE datname = current_database()
  UNION ALL
  SELECT false, concat('-- pgbft''s triggers are off on ', to_jsonb(r.oid::regclass::text))
  FROM relations r WHERE relkind = 'r' AND 4 + 8 + 16 + 32 <> (SELECT coalesce(bit_or(tgtype), 0) & ~1
    FROM pg_trigger WHERE tgrelid = r.oid AND tgisinternal AND tgname ^@ 'pg_bft_' AND tgenabled = 'A')
  UNION ALL
  SELECT false, format('UPDATE pg_trigger SET tgenabled = %L FROM pg_constraint c '
    'WHERE tgrelid = %L::regclass AND c.oid = tgconstraint AND conname = %L AND tgfoid = %s',
    tgenabled, tgrelid::regclass, conname, tgfoid)
  FROM pg_trigger JOIN pg_constraint c ON c.oid = tgconstraint JOIN relations r ON r.oid = tgrelid
  WHERE tgisinternal AND tgenabled <> 'O'
  UNION ALL
  SELECT false, concat('-- the order of ', jsonb_build_object(enumtypid::regtype::text,
    array_agg(enumlabel ORDER BY enumsortorder)))
  FROM enums GROUP BY enumtypid
  UNION ALL
  SELECT false, format('WITH e AS (UPDATE pg_extension SET extowner = %L::regrole, '
    'extconfig = %L::regclass[], extcondition = %L WHERE extname = %L RETURNING tableoid, *) '
    'INSERT INTO pg_shdepend SELECT d.oid, e.tableoid, e.oid, 0, 1260, extowner, ''o'' '
    'FROM e, pg_database d WHERE datname = current_database() AND extowner <> 10',
    extowner::regrole, extconfig::regclass[], extcondition, extname)
  FROM pg_extension WHERE extowner <> 10 OR extconfig IS NOT NULL

  UNION ALL
  SELECT true, format('UPDATE pg_attribute SET attndims = %s %s', attndims, which)
  FROM columns JOIN pg_type t ON t.oid = atttypid
  WHERE relkind IN ('r', 'p', 'c') AND attndims <> (typcategory = 'A' AND typtype = 'b')::int4
  UNION ALL
  SELECT true, format('UPDATE pg_attribute SET atthasmissing = true, '
    'attmissingval = array_in(%L, atttypid, atttypmod) %s', attmissingval, which)
  FROM columns JOIN pg_type t ON t.oid = atttypid
  WHERE atthasmissing AND (t.oid < 16384 OR typtype = 'e')
  UNION ALL
  SELECT true, format('UPDATE pg_attribute SET attname = %L %s', c.attname, which)
  FROM columns c JOIN pg_index ON indexrelid = c.attrelid
    JOIN pg_attribute a ON a.attrelid = indrelid AND a.attnum = indkey[c.attnum - 1]
  WHERE a.attname <> c.attname
  UNION ALL
  SELECT true, format('UPDATE pg_enum SET enumsortorder = enumsortorder + 1e6 WHERE enumtypid = %1$L::regtype; '
    'UPDATE pg_enum SET enumsortorder = (%2$L::float4[])[enumsortorder - 1e6] WHERE enumtypid = %1$L::regtype',
    enumtypid::regtype, array_agg(enumsortorder ORDER BY enumsortorder))
  FROM enums GROUP BY enumtypid HAVING min(enumsortorder) <> 1 OR max(enumsortorder) <> count(*)
  UNION ALL
  SELECT true, format('UPDATE pg_attribute SET attacl = %L %s', attacl, which)
  FROM columns WHERE attacl IS NOT NULL
  UNION ALL
  SELECT true, format('UPDATE %s SET %s = %L WHERE oid = %L::%s', catalog, field, acl, name, type)
  FROM (
    SELECT 'pg_class', 'relacl', relacl, oid::regclass::text, 'regclass', relnamespace FROM relations
    UNION ALL SELECT 'pg_proc', 'proacl', proacl, oid::regprocedure::text, 'regprocedure', pronamespace
    FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT 'pg_type', 'typacl', typacl, oid::regtype::text, 'regtype', typnamespace
    FROM pg_type WHERE oid >= 16384
    UNION ALL SELECT 'pg_namespace', 'nspacl', nspacl, oid::regnamespace::text, 'regnamespace', oid
    FROM pg_namespace
  ) objects(catalog, field, acl, name, type, schema)
  WHERE acl IS NOT NULL AND schema::regnamespace::text !~ '^pg_'
) statements(vary, statement) ORDER BY 1
