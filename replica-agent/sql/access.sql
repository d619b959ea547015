-- What bears on logging in.

-- Keeps a transaction from locking the agent out of its server. The agent overrides any other default
-- in its startup packet, and gets past limits on connections by itself.
CREATE OR REPLACE FUNCTION pg_bft.refuse_lockout() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = on AS $$
DECLARE
  name text;
BEGIN
  IF NOT EXISTS (SELECT FROM pg_authid WHERE rolname = 'postgres' AND rolsuper AND rolcanlogin) THEN
    PERFORM pg_bft.unsupported('taking LOGIN, SUPERUSER or its name from the role "postgres"',
      'The agents log in as it. To keep clients out of it, remove its password, or grant it to no proxy.');
  ELSIF NOT EXISTS (SELECT FROM pg_database WHERE datname = 'postgres' AND datallowconn) THEN
    PERFORM pg_bft.unsupported('closing the database "postgres"',
      'The agents connect to it. To keep clients out of it, set its CONNECTION LIMIT to 0.');
  ELSIF EXISTS (SELECT FROM pg_database
    WHERE NOT datallowconn AND datconnlimit > 1000000000 AND pg_bft.is_own(xmin))
  THEN
    PERFORM pg_bft.unsupported('a CONNECTION LIMIT above 1,000,000,000 on a closed database',
      'Set it to -1, which is no limit.');
  END IF;

  -- The agent needs the server's own values of these.
  SELECT split_part(setting, '=', 1) INTO name FROM pg_db_role_setting, unnest(setconfig) setting
  WHERE setrole IN (0, 'postgres'::regrole) AND pg_bft.is_own(xmin)
    AND setting ~ '^(backtrace_functions=.|dynamic_library_path=|track_counts=(?!on$))' LIMIT 1;
  IF FOUND THEN
    PERFORM pg_bft.unsupported(format('a default for %s that would apply to the role "postgres"', name),
      'The agents log in as it. Set the default for other roles, one by one.');
  END IF;
END $$;

-- The transaction_timeout that is stored for this session, in PostgreSQL's order of rank, or ''. The
-- agent logs in with it turned off, and the catalog may be closed to the client.
CREATE OR REPLACE FUNCTION pg_bft.stored_timeout() RETURNS text
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN coalesce((
    SELECT split_part(entry, '=', 2)
    FROM pg_db_role_setting, unnest(setconfig) entry, pg_stat_get_activity(pg_backend_pid())
    WHERE entry ^@ 'transaction_timeout=' AND setrole IN (0, usesysid) AND setdatabase IN (0, datid)
    ORDER BY setrole DESC, setdatabase DESC LIMIT 1), '');
END $$;
