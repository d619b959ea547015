-- Identity columns draw from their sequence without calling nextval. A hidden trigger that runs
-- before all others reports the value on the coordinator, and replaces it on a follower.

-- The value was drawn, rather than supplied, if it is the real currval and that has just changed.
-- open() discards the currvals of earlier transactions.
CREATE OR REPLACE FUNCTION pg_bft.identity_value(sequence oid, value int8) RETURNS int8
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_bft.state(1) <> ALL ('{1,2}') OR value = (pg_bft.memo() ->> ('i' || sequence))::int8 THEN
    RETURN value;
  END IF;
  BEGIN
    IF value <> pg_bft.real_currval(sequence) THEN
      RETURN value;
    END IF;
  EXCEPTION WHEN object_not_in_prerequisite_state THEN
    RETURN value;
  END;
  RETURN pg_bft.next_value(sequence, value);
END $$;

-- PL/pgSQL can assign only to a field named in its source, hence one function for each sequence.
CREATE OR REPLACE FUNCTION pg_bft.identity_function(sequence oid, field name) RETURNS oid
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = on AS $$
DECLARE
  function text := 'pg_bft.identity_' || sequence;
  source text := format(
    'BEGIN NEW.%1$I := pg_bft.identity_value(%2$L, NEW.%1$I); RETURN NEW; END', field, sequence);
BEGIN
  IF NOT EXISTS (SELECT FROM pg_proc WHERE oid = to_regproc(function) AND prosrc = source) THEN
    EXECUTE format('CREATE OR REPLACE FUNCTION %s() RETURNS trigger '
      'LANGUAGE plpgsql SECURITY DEFINER AS %L', function, source);
    UPDATE pg_proc SET proacl = ARRAY[makeaclitem(proowner, proowner, 'EXECUTE', false)]
    WHERE oid = to_regproc(function);
  END IF;
  RETURN to_regproc(function);
END $$;

-- Triggers fire in the order of their names. A partition also serves its ancestors' identities.
CREATE OR REPLACE FUNCTION pg_bft.identity_triggers(target oid) RETURNS SETOF pg_bft.hidden_trigger
LANGUAGE sql BEGIN ATOMIC
  SELECT (chr(1) || 'pg_bft_identity_' || objid)::name,
    pg_bft.identity_function(objid, own.attname),
    (1 + 2 + 4 + 16)::int2, own.attnum::text::int2vector, NULL::name
  FROM (SELECT target UNION SELECT relid::oid FROM pg_partition_ancestors(target)) owners(owner)
    JOIN pg_attribute a ON a.attrelid = owner AND a.attidentity <> '' AND NOT a.attisdropped
    JOIN pg_depend ON refclassid = 'pg_class'::regclass AND refobjid = owner
      AND refobjsubid = a.attnum AND classid = 'pg_class'::regclass AND deptype = 'i'
    JOIN pg_sequence ON seqrelid = objid
    JOIN pg_attribute own ON own.attrelid = target AND own.attname = a.attname;
END;

CREATE OR REPLACE FUNCTION pg_bft.tidy_identity_functions() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  unused regprocedure;
BEGIN
  FOR unused IN
    SELECT oid FROM pg_proc p
    WHERE proname ~ '^identity_[0-9]+$' AND pronamespace = 'pg_bft'::regnamespace
      AND NOT EXISTS (SELECT FROM pg_sequence WHERE seqrelid::text = substr(proname, 10))
      AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgfoid = p.oid)
  LOOP
    PERFORM pg_bft.real_set_config('session_replication_role', 'replica', true);
    EXECUTE format('DROP FUNCTION %s', unused);
  END LOOP;
END $$;
