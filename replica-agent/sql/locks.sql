-- What depends on other sessions' locks, which only the coordinator has: the results of advisory
-- lock functions, and the rows that SKIP LOCKED takes. It reports them as if they were drawn from a
-- sequence that does not exist, and followers are fed them.

-- The agent believes only a report whose context names this function.
CREATE OR REPLACE FUNCTION pg_bft.report(subject text, value int8) RETURNS int8
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_bft.in_mode('1') THEN
    RAISE INFO '% %', value, pg_bft.hex('pg_bft.' || subject) USING ERRCODE = 'PB002';
  END IF;
  RETURN value;
END $$;

-- NULL if the coordinator reported no more.
CREATE OR REPLACE FUNCTION pg_bft.reported(subject text) RETURNS int8
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN pg_bft.take_fed(pg_bft.memo(), pg_bft.hex('pg_bft.' || subject));
END $$;

CREATE OR REPLACE FUNCTION pg_bft.is_replaying() RETURNS bool LANGUAGE sql STABLE
RETURN pg_bft.in_mode('2');

-- Tells the agent whether this connection may hold a session's locks, and so must stay with it.
CREATE OR REPLACE FUNCTION pg_bft.announce_locks(about_to_lock bool) RETURNS bool
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_bft.in_mode('1') THEN
    RAISE INFO '%', about_to_lock OR EXISTS (
      SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())
      USING ERRCODE = 'PB003';
  END IF;
  RETURN true;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.report_lock(granted bool) RETURNS bool LANGUAGE sql
RETURN pg_bft.report('advisory', granted::int4) = 1;

CREATE OR REPLACE FUNCTION pg_bft.reported_lock() RETURNS bool LANGUAGE sql
RETURN pg_bft.reported('advisory') = 1;

-- Followers take a transaction's locks too, which shows that no two of a batch were given one.
CALL pg_bft.wrap('^pg_try_advisory_xact_lock(_shared)?$', $$BEGIN
  IF pg_bft.guard_transaction_effect() AND pg_bft.is_replaying() THEN
    IF NOT pg_bft.reported_lock() THEN RETURN false; END IF;
  END IF;
  RETURN pg_bft.report_lock(%1$s);
END$$);

CALL pg_bft.wrap('^pg_advisory_lock(_shared)?$', $$BEGIN
  IF pg_bft.guard_transaction_effect() AND NOT pg_bft.is_replaying() THEN
    PERFORM pg_bft.announce_locks(true);
    PERFORM %1$s;
  END IF;
END$$);

CALL pg_bft.wrap('^pg_try_advisory_lock(_shared)?$', $$DECLARE granted pg_catalog.bool; BEGIN
  IF pg_bft.guard_transaction_effect() AND pg_bft.is_replaying() THEN
    RETURN pg_bft.reported_lock();
  END IF;
  PERFORM pg_bft.announce_locks(true);
  granted := pg_bft.report_lock(%1$s);
  PERFORM pg_bft.announce_locks(granted);
  RETURN granted;
END$$);

-- A follower holds no such lock, so there the original gives the warning that the coordinator gave.
CALL pg_bft.wrap('^pg_advisory_unlock(_shared)?$', $$DECLARE released pg_catalog.bool; BEGIN
  IF pg_bft.guard_transaction_effect() AND pg_bft.is_replaying() THEN
    IF pg_bft.reported_lock() THEN RETURN true; END IF;
  END IF;
  released := pg_bft.report_lock(%1$s);
  PERFORM pg_bft.announce_locks(false);
  RETURN released;
END$$);

CALL pg_bft.wrap('^pg_advisory_unlock_all$', $$BEGIN
  PERFORM pg_bft.guard_transaction_effect();
  PERFORM %1$s;
  PERFORM pg_bft.announce_locks(false);
END$$);

-- The proxy has a SKIP LOCKED query keep only the rows whose hashes one of these two returns.
-- `site` tells the queries of one statement apart.
CREATE OR REPLACE FUNCTION pg_bft.report_rows(site int4, hashes int8[]) RETURNS int8[]
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM pg_bft.report('rows_' || site, value)
  FROM unnest(cardinality(hashes)::int8 || hashes) value;
  RETURN hashes;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.reported_rows(site int4) RETURNS int8[]
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  hashes int8[] := '{}';
  value int8;
BEGIN
  FOR place IN 1..least(coalesce(pg_bft.reported('rows_' || site), 0), 1000000) LOOP
    value := pg_bft.reported('rows_' || site);
    EXIT WHEN value IS NULL;
    hashes := hashes || value;
  END LOOP;
  RETURN hashes;
END $$;
