-- Undoes lend_path.sql, in the same transaction.
UPDATE pg_proc SET proconfig = nullif(trim_array(proconfig, 1), '{}') WHERE pg_bft.is_own(xmin)
