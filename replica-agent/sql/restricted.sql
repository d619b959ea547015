-- Built-in functions whose effect is not a row. Each is wrapped in a guard, and only the wrapper
-- may call the original.

CREATE OR REPLACE FUNCTION pg_bft.guard_transaction_effect() RETURNS bool LANGUAGE sql
RETURN pg_bft.state(1) = ANY ('{1,2}') OR pg_bft.is_operator() OR pg_bft.refuse_state();

CREATE OR REPLACE FUNCTION pg_bft.guard_large_object() RETURNS bool LANGUAGE sql
RETURN pg_bft.is_operator() OR pg_bft.unsupported('large objects',
  'Store the data in a bytea column.');

-- Replaces each built-in function whose name matches with `body`, in which %1$s is a call of the
-- original, and %2$s makes a statement of that.
CREATE OR REPLACE PROCEDURE pg_bft.wrap(pattern text, body text) LANGUAGE plpgsql AS $$
DECLARE
  f record;
BEGIN
  FOR f IN
    SELECT oid, name, proisstrict, pg_get_function_arguments(oid) AS parameters,
      prorettype::regtype AS result,
      (SELECT string_agg('$' || n, ', ') FROM generate_series(1, pronargs) n) AS arguments
    FROM pg_proc, regexp_replace(proname, '^real_', '') name WHERE oid < 16384 AND name ~ pattern
  LOOP
    CALL pg_bft.retire(f.oid);
    EXECUTE format('CREATE OR REPLACE FUNCTION pg_catalog.%I(%s) RETURNS %s LANGUAGE plpgsql '
      'SECURITY DEFINER %s AS %L', f.name, f.parameters, f.result,
      CASE WHEN f.proisstrict THEN 'STRICT' END,
      format(body, format('pg_bft.%I(%s)', 'real_' || f.name, f.arguments),
        CASE WHEN f.result = 'void'::regtype THEN 'PERFORM' ELSE 'RETURN' END));
  END LOOP;
END $$;

CALL pg_bft.wrap('^pg_advisory_xact_lock(_shared)?$|^pg_notify$',
  'BEGIN IF pg_bft.guard_transaction_effect() THEN %2$s %1$s; END IF; END');
CALL pg_bft.wrap('^lo_(creat|create|from_bytea)$',
  'BEGIN IF pg_bft.guard_large_object() THEN %2$s %1$s; END IF; END');
