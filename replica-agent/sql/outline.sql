-- The outline: what PostgreSQL 15 to 18 all keep alike of a definition. Where their versions are
-- mixed, replicas compare only this, at the seal and in an audit.

CREATE OR REPLACE FUNCTION pg_bft.note_mixed(key bytea) RETURNS bool
LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  RETURN pg_bft.check_key(key) AND pg_bft.remember('{"mixed": true}');
END $$;

-- Versions 16 and 17 made keywords of these names, and so quote them. They no longer qualify the type
-- json either. Constants are left alone.
CREATE OR REPLACE FUNCTION pg_bft.respelt(definition text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN definition !~ 'json|merge_action|system_user' THEN definition ELSE regexp_replace(definition,
  $$('(?:[^']|'')*')|"(json(?:_(?:array|arrayagg|exists|object|objectagg|query|scalar|serialize|$$
  || $$table|value))?|merge_action|system_user)"|("(?:[^"]|"")*")|\mpg_catalog\.(json)\M$$, '\1\2\3\4', 'g') END;

-- Version 16 stopped qualifying the columns of a query with one table.
CREATE OR REPLACE FUNCTION pg_bft.unqualified(definition text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN pg_bft.respelt(CASE WHEN definition !~ '\mSELECT\M' THEN definition ELSE regexp_replace(definition,
  $$('(?:[^']|'')*')|(?:"(?:[^"]|"")*"|\m[a-z_][a-z0-9_$]*)\.|("(?:[^"]|"")*")|\s+$$, '\1\2', 'g') END);

-- A definition that was restored from a dump can also have its casts and brackets elsewhere.
CREATE OR REPLACE FUNCTION pg_bft.gist(definition text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN regexp_replace(pg_bft.unqualified(definition), $$('(?:[^']|'')*'|"(?:[^"]|"")*")|[()]|$$
  || '::(?:text|bpchar|character ?varying)(?:\[\])?', '\1', 'g');

-- Without MAINTAIN, which version 17 added.
CREATE OR REPLACE FUNCTION pg_bft.common_privileges(acl aclitem[]) RETURNS text[]
LANGUAGE sql STABLE STRICT
RETURN ARRAY(SELECT item FROM unnest(acl::text[]) given, regexp_replace(given, 'm\*?/([^/]*)$', '/\1') item
  WHERE item !~ '=/[^/]*$' ORDER BY item COLLATE "C");

-- These objects, and all that goes with them.
CREATE OR REPLACE FUNCTION pg_bft.with_parts(objects oid[]) RETURNS oid[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
  RETURN ARRAY(WITH RECURSIVE parts(id) AS (
    SELECT unnest(objects)
    UNION SELECT objid FROM parts JOIN pg_depend ON refobjid = id AND deptype IN ('a', 'i'))
  TABLE parts);
END $$;

CREATE OR REPLACE FUNCTION pg_bft.extension_parts() RETURNS oid[] LANGUAGE sql STABLE
RETURN pg_bft.with_parts(ARRAY(SELECT objid FROM pg_depend WHERE deptype = 'e'));

CREATE TABLE IF NOT EXISTS pg_bft.outlines (
  catalog regclass NOT NULL,
  columns text NOT NULL,   -- as in pg_bft.catalogs; %1$s is the function that tidies a definition
  common text NOT NULL     -- which rows every version has
);

DELETE FROM pg_bft.outlines;
INSERT INTO pg_bft.outlines
SELECT catalog,
  string_agg(CASE WHEN item ~ '^c[.]\w+acl$' THEN 'pg_bft.common_privileges(' || item || ')'
    -- A partition shares its parent's identity from version 17 on.
    WHEN item = 'c.attidentity'
      THEN '(SELECT c.attidentity FROM pg_class p WHERE p.oid = c.attrelid AND NOT p.relispartition)'
    WHEN item ^@ 'pg_bft.object_name' THEN 'pg_bft.respelt(' || item || '::text)'
    WHEN item ^@ 'pg_get_' THEN '%1$s(' || item || ')' ELSE item END, ', ' ORDER BY item COLLATE "C"),
  CASE catalog::text
    WHEN 'pg_constraint' THEN $$contype <> 'n' AND conparentid = 0$$
    -- A dump keeps little of a dropped column. The numbers of the others still show its place.
    WHEN 'pg_attribute' THEN 'NOT attisdropped'
    WHEN 'pg_authid' THEN 'c.oid = 10 OR c.oid >= 16384'
    -- A multirange gets its range's new owner from version 17 on.
    WHEN 'pg_type' THEN 'NOT EXISTS (SELECT FROM pg_range WHERE rngmultitypid IN (c.oid, c.typelem))'
    WHEN 'pg_init_privs' THEN 'false'
    ELSE 'true' END
FROM pg_bft.catalogs, regexp_matches(columns, '[\w.]+\([^)]*\)|c\.\w+', 'g') match,
  LATERAL (SELECT match[1]) items(item)
WHERE item !~ ('c[.](attbyval|attcacheoff|attstattarget|attndims|atthasmissing|attmissingval|stxstattarget|'
  'inherit_option|set_option|grantor|(dat|coll)(iculocale|locale|icurules)|conenforced|conperiod|'
  'pubgencols|extversion|'
  -- These depend on how an object came to be, and so can differ once it is restored.
  'collencoding|connoinherit|seqtypid)\M')
GROUP BY catalog;

-- A line for each row that users' objects have in this database's own catalogs.
CREATE OR REPLACE FUNCTION pg_bft.outline() RETURNS SETOF text LANGUAGE plpgsql
SET standard_conforming_strings = on SET jit = off AS $$
DECLARE
  others oid[] := pg_bft.extension_parts() || pg_bft.with_parts(ARRAY(
    SELECT unnest(ARRAY[n.oid, objid]) FROM pg_namespace n LEFT JOIN pg_depend ON refobjid = n.oid
    WHERE nspname ~ '^pg_' AND n.oid >= 16384
    UNION ALL SELECT oid FROM pg_proc WHERE oid >= 16384 AND pronamespace = 'pg_catalog'::regnamespace));
  source record;
BEGIN
  FOR source IN
    SELECT catalog, pg_bft.as_counted(format(o.columns, 'pg_bft.gist'), pg_bft.format()) AS columns, common,
      regexp_replace(condition, 'pg_bft[.]is_own\([^)]*\)|[$]1', 'true', 'g') AS condition
    FROM pg_bft.catalogs JOIN pg_bft.outlines o USING (catalog) JOIN pg_class ON oid = catalog
    WHERE NOT relisshared
  LOOP
    RETURN QUERY EXECUTE format($sql$
      SELECT %1$L || ' ' || textin(record_out(ROW(%2$s))) FROM %1$s c
      WHERE (c.%3$I >= 16384 OR c.%3$I = 2200) AND c.%3$I NOT IN (SELECT unnest($1))
        AND (%4$s) AND (%5$s)$sql$, source.catalog, source.columns,
      pg_bft.object_column(source.catalog), source.condition, source.common)
    USING array_remove(others, NULL);
  END LOOP;
END $$;
CALL pg_bft.pin_formats('pg_bft.outline()');
