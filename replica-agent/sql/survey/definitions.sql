-- The definitions that pg_dump leaves out, as statements or comments. Those that `vary` can differ
-- between correct replicas, or mean nothing to users, but show in later digests or results.
WITH RECURSIVE relations AS (
  SELECT * FROM pg_class WHERE oid >= 16384 AND relpersistence <> 't'
    AND relnamespace::regnamespace::text !~ '^pg_'
), enums AS (
  SELECT e.* FROM pg_enum e JOIN pg_type t ON t.oid = enumtypid
  WHERE typnamespace::regnamespace::text !~ '^pg_'
), columns AS (
  SELECT a.*, relkind, format('WHERE attrelid = %L::regclass AND attnum = %s',
    attrelid::regclass, attnum) AS which
  FROM pg_attribute a JOIN relations r ON r.oid = attrelid WHERE attnum > 0 AND NOT attisdropped
), foreign_keys(id, root) AS (
  SELECT oid, conrelid::regclass || ' ' || conname FROM pg_constraint
  WHERE contype = 'f' AND conparentid = 0 AND conrelid IN (SELECT oid FROM relations)
  UNION ALL SELECT oid, root FROM foreign_keys JOIN pg_constraint ON conparentid = id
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
  SELECT true, format('UPDATE pg_type SET typndims = %s WHERE oid = %L::regtype', typndims, oid::regtype)
  FROM pg_type WHERE oid >= 16384 AND typndims > 1 AND typnamespace::regnamespace::text !~ '^pg_'
  UNION ALL
  SELECT true, format('UPDATE pg_sequence SET seqtypid = %s WHERE seqrelid = %L::regclass',
    seqtypid, seqrelid::regclass)
  FROM pg_sequence JOIN pg_depend ON (classid, objid, deptype) = ('pg_class'::regclass, seqrelid, 'i')
    JOIN columns ON (attrelid, attnum) = (refobjid, refobjsubid)
  WHERE seqtypid <> atttypid
  UNION ALL
  -- A foreign key's copies for partitions are numbered as they are made, and errors name them.
  SELECT true, format($sql$UPDATE pg_constraint SET conname = 'pgbft ' || oid WHERE contype = 'f' AND conparentid <> 0;
    WITH RECURSIVE keys(id, root) AS (
      SELECT oid, conrelid::regclass || ' ' || conname FROM pg_constraint WHERE contype = 'f' AND conparentid = 0
      UNION ALL SELECT oid, root FROM keys JOIN pg_constraint ON conparentid = id)
    UPDATE pg_constraint SET conname = %L::jsonb ->> concat_ws(' ', root, conrelid::regclass, confrelid::regclass)
    FROM keys WHERE id = oid AND conparentid <> 0$sql$,
    jsonb_object_agg(concat_ws(' ', root, conrelid::regclass, confrelid::regclass), conname))
  FROM foreign_keys JOIN pg_constraint ON oid = id WHERE conparentid <> 0 HAVING count(*) > 0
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

  -- See survey/creation.rs. Each object but a role is named by how pg_dump's statement for it begins.
  UNION ALL
  SELECT true, format('-- made: %s %s %s', kind, row_number() OVER (PARTITION BY kind ORDER BY oid), key)
  FROM (
    SELECT 'role', oid, rolname::text FROM pg_authid WHERE oid >= 16384
    UNION ALL
    SELECT 'relation', oid, format(CASE relkind WHEN 'v' THEN 'CREATE VIEW %s '
      WHEN 'm' THEN 'CREATE MATERIALIZED VIEW %s ' WHEN 'S' THEN E'CREATE SEQUENCE %s\n'
      ELSE 'CREATE TABLE %s ' END, oid::regclass)
    FROM relations WHERE relkind IN ('r', 'p', 'v', 'm', 'S')
    UNION ALL
    SELECT 'index', r.oid, CASE WHEN c.oid IS NULL
      THEN format('CREATE %sINDEX %I ON %s%s ', CASE WHEN indisunique THEN 'UNIQUE ' END, relname,
        CASE relkind WHEN 'I' THEN 'ONLY ' END, indrelid::regclass)
      ELSE format(E'ALTER TABLE ONLY %s\n    ADD CONSTRAINT %I ', indrelid::regclass, conname) END
    FROM relations r JOIN pg_index ON indexrelid = r.oid
      LEFT JOIN pg_constraint c ON conindid = r.oid AND contype IN ('p', 'u', 'x')
    UNION ALL
    SELECT 'reference', c.oid, format(E'ALTER TABLE %s%s\n    ADD CONSTRAINT %I ',
      CASE relkind WHEN 'r' THEN 'ONLY ' END, conrelid::regclass, conname)
    FROM pg_constraint c JOIN relations r ON r.oid = conrelid WHERE contype = 'f' AND conparentid = 0
  ) made(kind, oid, key)
) statements(vary, statement) ORDER BY 1
