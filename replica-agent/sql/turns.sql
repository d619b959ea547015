-- Replaying a batch's transactions in turn, inside one transaction of the server's.

-- What SET CONSTRAINTS ALL must say to restore every constraint's initial mode: true for DEFERRED,
-- false for IMMEDIATE, and NULL if they differ, which rules replaying in turn out.
CREATE OR REPLACE FUNCTION pg_bft.initially_deferred() RETURNS bool LANGUAGE sql STABLE
RETURN (SELECT CASE WHEN count(DISTINCT tginitdeferred) < 2 THEN bool_or(tginitdeferred) IS TRUE END
  FROM pg_trigger WHERE tgdeferrable);

CREATE OR REPLACE FUNCTION pg_bft.forget_changes(key bytea) RETURNS bool
LANGUAGE plpgsql SECURITY DEFINER SET enable_seqscan = off SET enable_bitmapscan = off
SET jit = off AS $$
BEGIN
  IF pg_bft.may_mark(key) THEN
    DELETE FROM pg_bft.own_changes;
    RETURN true;
  END IF;
  RETURN pg_bft.check_key(key) AND pg_bft.refuse_state();
END $$;

-- After a seal, does what COMMIT, the resets that follow it and open() would.
CREATE OR REPLACE FUNCTION pg_bft.next_turn(key bytea, clock int8, seed bytea, deferred bool)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  done pg_catalog.bool := pg_bft.forget_changes(key);
BEGIN
  SET SESSION AUTHORIZATION DEFAULT;
  RESET ROLE;
  RESET ALL;
  IF deferred THEN
    SET CONSTRAINTS ALL DEFERRED;
  END IF;
  done := pg_bft.open(key, 2, clock, seed) IS NULL;
END $$;
