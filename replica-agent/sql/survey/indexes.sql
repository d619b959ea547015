-- The indexes that amcheck can judge. One that runs a user's code may fail it on a correct replica.
SELECT c.oid::regclass::text FROM pg_index JOIN pg_class c ON c.oid = indexrelid
  JOIN pg_am a ON a.oid = relam
WHERE amname = 'btree' AND relkind = 'i' AND indisvalid AND relpersistence <> 't' AND c.oid >= 16384
  AND relnamespace NOT IN ('pg_bft'::regnamespace, 'pg_toast'::regnamespace)
  AND to_regproc('pg_bft.check_index') IS NOT NULL
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid
    AND refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass, 'pg_type'::regclass,
      'pg_ts_config'::regclass, 'pg_ts_dict'::regclass))
