-- Built-in functions whose effect is not a row. Each is wrapped in a guard, and only the wrapper
-- may call the original.

CREATE FUNCTION pg_bft.guard_transaction_effect() RETURNS bool LANGUAGE sql
RETURN pg_bft.state(1) = ANY ('{1,2}') OR pg_bft.is_operator() OR pg_bft.refuse_state();

CREATE FUNCTION pg_bft.guard_session_lock() RETURNS bool LANGUAGE sql
RETURN pg_bft.is_operator() OR pg_bft.unsupported('session-level advisory locks',
  'Use pg_advisory_xact_lock inside a transaction.');

CREATE FUNCTION pg_bft.guard_large_object() RETURNS bool LANGUAGE sql
RETURN pg_bft.is_operator() OR pg_bft.unsupported('large objects',
  'Store the data in a bytea column.');

DO $$
DECLARE
  f record;
BEGIN
  FOR f IN
    SELECT p.oid, proname, proisstrict, guard, pg_get_function_arguments(p.oid) AS parameters,
      prorettype::regtype AS result,
      (SELECT string_agg('$' || n, ', ') FROM generate_series(1, pronargs) n) AS arguments
    FROM pg_proc p JOIN (VALUES
      ('^pg_(try_)?advisory_xact_lock(_shared)?$|^pg_notify$', 'guard_transaction_effect'),
      ('^pg_(try_)?advisory_lock(_shared)?$', 'guard_session_lock'),
      ('^lo_(creat|create|from_bytea)$', 'guard_large_object')
    ) guards(pattern, guard) ON proname ~ pattern
    WHERE pronamespace = 'pg_catalog'::regnamespace
  LOOP
    CALL pg_bft.retire(f.oid);
    EXECUTE format(
      'CREATE FUNCTION pg_catalog.%I(%s) RETURNS %s LANGUAGE plpgsql SECURITY DEFINER %s AS %L',
      f.proname, f.parameters, f.result, CASE WHEN f.proisstrict THEN 'STRICT' END,
      format('BEGIN IF pg_bft.%I() THEN %s pg_bft.%I(%s); END IF; END', f.guard,
        CASE WHEN f.result = 'void'::regtype THEN 'PERFORM' ELSE 'RETURN' END,
        'real_' || f.proname, f.arguments));
  END LOOP;
END $$;
