-- What goes by primary keys: reads with a proof, and the limit on blind writes.

-- The places of a table's key among the fields of its images, from 0.
CREATE OR REPLACE FUNCTION pg_bft.key_places(target oid) RETURNS int8[] LANGUAGE sql STABLE
RETURN ARRAY(
  SELECT place FROM (
    SELECT attnum, row_number() OVER (ORDER BY attnum) - 1 FROM pg_attribute
    WHERE attrelid = target AND attnum > 0 AND NOT attisdropped
  ) fields(number, place) JOIN pg_constraint ON conrelid = target AND contype = 'p' AND number = ANY (conkey)
  ORDER BY place);

-- Whether a table has opted in, and a lookup of its key finds just the image with that key's text.
CREATE OR REPLACE FUNCTION pg_bft.is_proven(target oid) RETURNS bool LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_constraint WHERE conrelid = target AND conname = 'pgbft_proofs')
  AND EXISTS (SELECT FROM pg_class
    WHERE oid = target AND relkind = 'r' AND relpersistence = 'p' AND NOT relrowsecurity)
  AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = target)
  AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = target AND attgenerated = 'v')
  AND (SELECT bool_and(atttypid = ANY ('{int2,int4,int8,text,varchar,uuid}'::regtype[]::oid[])
      AND NOT EXISTS (SELECT FROM pg_collation WHERE oid = attcollation AND NOT collisdeterministic))
    FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
    WHERE conrelid = target AND contype = 'p') IS TRUE;

-- With the names of the roles that may read each, in hexadecimal.
CREATE OR REPLACE FUNCTION pg_bft.proven_tables()
RETURNS TABLE (target oid, name text, places text, readers text) LANGUAGE sql STABLE
SET quote_all_identifiers = off BEGIN ATOMIC
  SELECT c.oid, format('%I.%I', nspname, relname), array_to_string(pg_bft.key_places(c.oid), ' '), (
    SELECT string_agg(pg_bft.hex(rolname), ' ') FROM pg_roles r
    WHERE rolcanlogin AND has_table_privilege(r.oid, c.oid, 'SELECT')
      AND has_schema_privilege(r.oid, n.oid, 'USAGE')
      AND has_database_privilege(r.oid, current_database(), 'CONNECT'))
  FROM pg_constraint JOIN pg_class c ON c.oid = conrelid JOIN pg_namespace n ON n.oid = relnamespace
  WHERE conname = 'pgbft_proofs' AND pg_bft.is_proven(c.oid);
END;

-- Runs as the caller and under the caller's settings. If a lookup in the table that the caller knows as
-- `name` can be answered from images: its name in write sets, the places of its key, and for each
-- column whether an image has it as the caller would get it.
CREATE OR REPLACE FUNCTION pg_bft.lookup_plan(name text)
RETURNS TABLE (subject text, places text, alike text) LANGUAGE sql STABLE
SET quote_all_identifiers = off BEGIN ATOMIC
  SELECT format('%I.%I', nspname, relname), array_to_string(pg_bft.key_places(c.oid), ' '), (
    SELECT string_agg((CASE
      WHEN typtype = 'e' OR atttypid = ANY (
        '{bool,int2,int4,int8,numeric,text,varchar,bpchar,uuid,json,jsonb}'::regtype[]::oid[]) THEN true
      WHEN atttypid IN ('date'::regtype, 'timestamp'::regtype, 'timestamptz'::regtype)
        THEN current_setting('DateStyle') ^@ 'ISO' AND (atttypid <> 'timestamptz'::regtype
          OR current_setting('TimeZone') IN ('UTC', 'Etc/UTC', 'GMT'))
      WHEN atttypid IN ('float4'::regtype, 'float8'::regtype)
        THEN current_setting('extra_float_digits')::int4 > 0
      ELSE atttypid = 'bytea'::regtype AND current_setting('bytea_output') = 'hex'
    END)::int4::text, '' ORDER BY attnum)
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped)
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE c.oid = to_regclass(name) AND pg_bft.is_proven(c.oid) AND has_table_privilege(c.oid, 'SELECT')
    AND pg_client_encoding() = 'UTF8' AND (current_schemas(true))[1] = 'pg_catalog'
    AND NOT EXISTS (SELECT FROM pg_operator
      WHERE oid >= 16384 AND oprname = '=' AND oprleft < 16384 AND oprright < 16384);
END;

-- The last command of this transaction that changed a row.
CREATE OR REPLACE FUNCTION pg_bft.progress() RETURNS int8 LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
  RETURN (SELECT coalesce(max(cmin::text::int8), -1) FROM pg_bft.changes
    WHERE xid = pg_current_xact_id_if_assigned());
END $$;

-- The changes, in their order, of each table in which a row was updated or deleted. `origins` has, for
-- the table and each that it is a partition of, an OID and the numbers of the key's columns.
CREATE OR REPLACE FUNCTION pg_bft.replaced_rows(key bytea) RETURNS TABLE (subject bytea, places bytea,
  origins bytea, command bytea, old_image bytea, new_image bytea)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
  PERFORM pg_bft.check_key(key) AND (pg_bft.in_mode('s') OR pg_bft.refuse_state());
  RETURN QUERY WITH tables AS MATERIALIZED (
    SELECT relation, array_to_string(pg_bft.key_places(relation), ' ') AS fields, (
      SELECT string_agg(concat_ws(' ', owner, (
        SELECT string_agg(theirs.attnum::text, ' ' ORDER BY own.attnum) FROM pg_constraint
          JOIN pg_attribute own ON own.attrelid = conrelid AND own.attnum = ANY (conkey)
          JOIN pg_attribute theirs ON theirs.attrelid = owner AND theirs.attname = own.attname
        WHERE conrelid = relation AND contype = 'p')), ',')
      FROM (SELECT relation UNION SELECT relid::oid FROM pg_partition_ancestors(relation)) owners(owner)
    ) AS sources
    FROM pg_bft.own_changes WHERE kind = 'R' AND before IS NOT NULL GROUP BY relation)
  SELECT convert_to(relation::regclass::text, 'UTF8'), convert_to(fields, 'UTF8'),
    convert_to(sources, 'UTF8'), convert_to(c.cmin::text, 'UTF8'), convert_to(before, 'UTF8'),
    convert_to(after, 'UTF8')
  FROM pg_bft.changes c JOIN tables USING (relation)
  WHERE xid = pg_current_xact_id_if_assigned() AND kind = 'R' ORDER BY c.cmin::text::int8;
END $$;
