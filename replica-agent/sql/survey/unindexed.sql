-- Finds table $1. The planner would run the users' functions in its index and statistics
-- expressions, which could then fail or differ on one replica. So if it has any, they are hidden
-- until the caller rolls back.
WITH calling AS (
  SELECT classid, objid FROM pg_depend
  WHERE refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass) AND refobjid >= 16384
), statistics AS (
  DELETE FROM pg_statistic_ext WHERE stxrelid = $1::text::regclass AND (tableoid, oid) IN (TABLE calling)
), indexes AS (
  UPDATE pg_class c SET relhasindex = false WHERE oid = $1::text::regclass AND EXISTS (
    SELECT FROM pg_index WHERE indrelid = c.oid AND (c.tableoid, indexrelid) IN (TABLE calling)))
SELECT $1::text::regclass::oid
