-- A definition can run a user's code, and a superuser restores it. So until the end, each function
-- runs as its owner, and no domain is checked. The first keeps a function from being inlined, which
-- may be what made it immutable. $1 is the highest OID of an earlier call. Returns the statements
-- that undo it.
WITH before AS (
  SELECT p.oid, prosecdef, provolatile FROM pg_proc p JOIN pg_language l ON l.oid = prolang
  WHERE p.oid > $1 AND lanpltrusted AND pronamespace::regnamespace::text !~ '^pg_'
), functions AS (
  UPDATE pg_proc p SET prosecdef = true, provolatile = 'i' FROM before WHERE before.oid = p.oid
  RETURNING p.oid, format('UPDATE pg_proc SET prosecdef = %L, provolatile = %L WHERE oid = %s;',
    before.prosecdef, before.provolatile, p.oid)
), domains AS (
  UPDATE pg_constraint SET contype = 'x'
  WHERE oid > $1 AND contypid <> 0 AND contype = 'c' AND connamespace::regnamespace::text !~ '^pg_'
  RETURNING oid, format('UPDATE pg_constraint SET contype = ''c'' WHERE oid = %s;', oid))
TABLE functions UNION ALL TABLE domains
