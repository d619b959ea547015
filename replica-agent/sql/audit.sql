-- What an audit and a repair call. Their queries are in survey/ and repair/.

-- A table's row images. A reference to a dropped object would print as an OID, and is given as none.
-- It does not run as a superuser, in case an index has come since survey/unindexed.sql ran.
CREATE OR REPLACE FUNCTION pg_bft.rows_of(target regclass) RETURNS SETOF text
LANGUAGE plpgsql SECURITY DEFINER SET standard_conforming_strings = on
SET constraint_exclusion = off SET enable_indexonlyscan = off SET enable_seqscan = on AS $$
BEGIN
  RETURN QUERY EXECUTE format('SELECT textin(record_out(ROW(%s))) FROM ONLY %s t', (
    SELECT string_agg(format(CASE WHEN attgenerated = 'v' THEN 'NULL::text' WHEN places IS NULL THEN 't.%1$I'
      ELSE $r$pg_bft.blank(nullif(concat(t.%1$I), ''), %2$L, 'all')$r$ END, attname, places),
      ', ' ORDER BY attnum)
    FROM pg_attribute, pg_bft.references_in(atttypid) places
    WHERE attrelid = target AND attnum > 0 AND NOT attisdropped
  ), target);
END $$;
CALL pg_bft.pin_formats('pg_bft.rows_of(regclass)');
ALTER FUNCTION pg_bft.rows_of OWNER TO pg_bft_apply;

-- amcheck's bt_index_check. The extension itself would show in users' dumps.
DO $$ BEGIN
  CREATE OR REPLACE FUNCTION pg_bft.check_index(index regclass, against_table bool) RETURNS void
  LANGUAGE c STRICT AS '$libdir/amcheck', 'bt_index_check';
EXCEPTION WHEN undefined_file THEN
  NULL;
END $$;

-- Stands in for the function that pg_dump calls, which only pg_upgrade's server may run. The
-- extension's members follow one by one.
CREATE OR REPLACE FUNCTION pg_bft.create_empty_extension(name text, schema text, relocatable bool,
  version text, tables oid[], conditions text[], required text[]) RETURNS void
LANGUAGE sql BEGIN ATOMIC
  WITH added AS (
    INSERT INTO pg_extension (oid, extname, extowner, extnamespace, extrelocatable, extversion)
    SELECT pg_nextoid('pg_extension', 'oid', 'pg_extension_oid_index'), name, 10, n.oid,
      relocatable, version
    FROM pg_namespace n WHERE nspname = schema RETURNING oid, extnamespace)
  INSERT INTO pg_depend (classid, objid, objsubid, refclassid, refobjid, refobjsubid, deptype)
  SELECT 'pg_extension'::regclass, added.oid, 0, catalog, object, 0, 'n' FROM added, LATERAL (
    SELECT 'pg_namespace'::regclass, added.extnamespace
    UNION ALL SELECT 'pg_extension'::regclass, oid FROM pg_extension WHERE extname = ANY (required)
  ) needed(catalog, object);
END;
