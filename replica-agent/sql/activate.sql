-- The last step: who may use what, and the event triggers.

DROP PROCEDURE pg_bft.once, pg_bft.retire, pg_bft.wrap, pg_bft.pin_formats;
DROP FUNCTION IF EXISTS pg_bft.guard_session_lock, pg_bft.refuse_temporary;

GRANT USAGE ON SCHEMA pg_bft TO PUBLIC;
REVOKE ALL ON ALL ROUTINES IN SCHEMA pg_bft FROM PUBLIC;
GRANT EXECUTE ON FUNCTION
  -- The agent calls these in a client's connection.
  pg_bft.format, pg_bft.open, pg_bft.tick, pg_bft.set, pg_bft.get, pg_bft.seal,
  pg_bft.sealed_changes, pg_bft.mark, pg_bft.user_reads, pg_bft.check_snapshot, pg_bft.feed,
  pg_bft.offer, pg_bft.converge, pg_bft.opaque_types, pg_bft.next_turn, pg_bft.define,
  pg_bft.take_trail, pg_bft.follow_trail, pg_bft.open_read, pg_bft.sealed_images,
  pg_bft.note_mixed, pg_bft.progress, pg_bft.replaced_rows, pg_bft.hidden_writes,
  -- The proxy writes these into statements.
  pg_bft.is_replaying, pg_bft.report_rows, pg_bft.reported_rows, pg_bft.agreed_state,
  pg_bft.stored_timeout, pg_bft.lookup_plan, pg_bft.is_proven, pg_bft.key_places,
  -- Functions that run as the client call these.
  pg_bft.begin_seal, pg_bft.finish_seal, pg_bft.forget_changes, pg_bft.trail_of, pg_bft.fail,
  pg_bft.state, pg_bft.in_mode, pg_bft.hex, pg_bft.clock, pg_bft.random_block, pg_bft.uuid_from,
  pg_bft.real_set_config, pg_bft.real_now, pg_bft.real_transaction_timestamp,
  pg_bft.real_statement_timestamp, pg_bft.real_clock_timestamp, pg_bft.real_timeofday,
  pg_bft.real_gen_random_uuid, pg_bft.random_bytes, pg_bft.salt,
  pg_bft.uuid_v1, pg_bft.uuid_v7, pg_bft.permitted, pg_bft.draw,
  pg_bft.current_value, pg_bft.last_sequence, pg_bft.set_value, pg_bft.real_currval,
  pg_bft.real_lastval
TO PUBLIC;
GRANT EXECUTE ON FUNCTION pg_bft.parse_image, pg_bft.references_in, pg_bft.blank,
  pg_bft.blanked_image TO pg_bft_apply;

-- Row security with no policy keeps out members of pg_write_all_data. The replica identity lets
-- tidy() delete under a publication FOR ALL TABLES.
DO $$
DECLARE
  own regclass;
BEGIN
  FOR own IN SELECT oid FROM pg_class WHERE relnamespace = 'pg_bft'::regnamespace AND relkind = 'r'
  LOOP
    EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY, REPLICA IDENTITY FULL', own);
  END LOOP;
END $$;

-- As members of an extension, the event triggers are not dumped and cannot be dropped.
DO $$
DECLARE
  name text;
  handler text;
  event text;
BEGIN
  -- Those of one event fire in the order of their names.
  FOR name, handler, event IN VALUES ('before_ddl', 'before_ddl', 'ddl_command_start'),
    ('actor_of_drop', 'actor', 'sql_drop'), ('after_drop', 'after_drop', 'sql_drop'),
    ('before_rewrite', 'before_rewrite', 'table_rewrite'),
    ('actor_of_ddl', 'actor', 'ddl_command_end'), ('after_ddl', 'after_ddl', 'ddl_command_end')
  LOOP
    CONTINUE WHEN EXISTS (SELECT FROM pg_event_trigger WHERE evtname = 'pg_bft_' || name);
    EXECUTE format('CREATE EVENT TRIGGER pg_bft_%1$s ON %2$s EXECUTE FUNCTION pg_bft.%3$s();'
      'ALTER EXTENSION plpgsql ADD EVENT TRIGGER pg_bft_%1$s;'
      'ALTER EVENT TRIGGER pg_bft_%1$s ENABLE ALWAYS', name, event, handler);
  END LOOP;
END $$;

-- Before format 6, these tables got triggers that cannot read their rows.
SELECT pg_bft.adopt(ARRAY(SELECT attrelid FROM pg_attribute WHERE attgenerated = 'v'));

-- A ledger is serializable by default. Users can change that like any default.
DO $$ BEGIN
  IF pg_bft.keeps_ledger() AND NOT EXISTS (SELECT FROM pg_db_role_setting, unnest(setconfig) setting
    WHERE (setdatabase, setrole) = (0, 0) AND setting ^@ 'default_transaction_isolation=')
  THEN
    ALTER ROLE ALL SET default_transaction_isolation = serializable;
  END IF;
END $$;
