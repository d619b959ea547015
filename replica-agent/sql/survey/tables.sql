SELECT oid::regclass::text FROM pg_class
WHERE relkind IN ('r', 'm') AND relispopulated AND relpersistence <> 't' AND oid >= 16384
  AND relnamespace <> 'pg_bft'::regnamespace
