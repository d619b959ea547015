-- Defining a table can run a user's function, and a superuser restores it. So until the rows are in,
-- each function runs as its owner. That keeps it from being inlined, which may be what made it
-- immutable. $1 is the highest OID of an earlier call. Returns the statements that undo it.
WITH before AS (
  SELECT p.oid, prosecdef, provolatile FROM pg_proc p JOIN pg_language l ON l.oid = prolang
  WHERE p.oid > $1 AND lanpltrusted AND pronamespace::regnamespace::text !~ '^pg_')
UPDATE pg_proc p SET prosecdef = true, provolatile = 'i' FROM before WHERE before.oid = p.oid
RETURNING p.oid, format('UPDATE pg_proc SET prosecdef = %L, provolatile = %L WHERE oid = %s;',
  before.prosecdef, before.provolatile, p.oid)
