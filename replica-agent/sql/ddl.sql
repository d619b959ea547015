-- Event triggers: they refuse DDL that cannot be replicated, note the rest in pg_bft.changes, and
-- keep the capture triggers in place.

CREATE OR REPLACE FUNCTION pg_bft.before_ddl() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT pg_bft.recording() THEN
    RETURN;
  ELSIF TG_TAG IN ('CREATE SERVER', 'CREATE FOREIGN TABLE', 'IMPORT FOREIGN SCHEMA') THEN
    PERFORM pg_bft.unsupported('foreign servers or foreign tables',
      'Load the data into an ordinary table with COPY FROM STDIN.');
  ELSIF TG_TAG = 'CREATE SUBSCRIPTION' THEN
    PERFORM pg_bft.unsupported('subscriptions', 'Send the changes through the proxy.');
  ELSIF TG_TAG ~ '^(ALTER |DROP |CREATE VIEW)' THEN
    PERFORM pg_bft.check_shapes();
    IF TG_TAG IN ('ALTER TABLE', 'ALTER TYPE') THEN
      PERFORM pg_bft.note_missing_values();
    END IF;
    IF pg_bft.keeps_ledger() AND NOT pg_bft.memo() ? 'ledger' THEN
      PERFORM pg_bft.remember(jsonb_build_object('ledger', pg_bft.ledger_shapes()));
    END IF;
  END IF;
END $$;

-- Triggers fire in the order of their names, and those of a constraint end in their OID. With all ten
-- digits, that is the order in which they were made, wherever a server's OIDs pass a power of ten.
CREATE OR REPLACE FUNCTION pg_bft.pad_trigger_names() RETURNS void LANGUAGE sql BEGIN ATOMIC
  WITH padded AS (
    UPDATE pg_trigger SET tgname = rtrim(tgname, '0123456789') || lpad(oid::text, 10, '0')
    WHERE tgconstraint <> 0 AND tgisinternal AND tgname ~ '_[0-9]{1,9}$' RETURNING tgrelid)
  -- This makes every backend reload the table's triggers.
  UPDATE pg_class SET relhastriggers = true WHERE oid IN (TABLE padded);
END;
SELECT pg_bft.pad_trigger_names();

CREATE OR REPLACE FUNCTION pg_bft.after_ddl() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
SET enable_seqscan = off SET jit = off AS $$
DECLARE
  recording bool := pg_bft.recording();
  command record;
  relations oid[];
  temporary oid[] := pg_bft.temporary_objects();
  lasting bool := false;
  context text;
BEGIN
  FOR command IN
    SELECT classid, objid, command_tag, object_type, schema_name, object_identity, in_extension
    FROM pg_event_trigger_ddl_commands()
  LOOP
    -- REFRESH MATERIALIZED VIEW CONCURRENTLY makes and drops a table of such a name.
    CONTINUE WHEN command.object_identity ~ '^pg_temp[.]pg_temp_[0-9]+(_2)?$';
    CONTINUE WHEN command.schema_name = 'pg_bft';

    IF command.classid = 'pg_class'::regclass THEN
      relations := relations || command.objid;
    ELSIF command.classid = 'pg_trigger'::regclass THEN
      relations := relations || (SELECT tgrelid FROM pg_trigger WHERE oid = command.objid);
    END IF;
    CONTINUE WHEN NOT recording OR command.objid = ANY (temporary);
    -- Each version of PostgreSQL has its own version of an extension, and REINDEX is told from 17 on.
    CONTINUE WHEN (command.in_extension OR command.command_tag = 'REINDEX') AND pg_bft.memo() ? 'mixed';
    INSERT INTO pg_bft.changes (kind, name, after) VALUES ('D',
      CASE WHEN command.classid = 'pg_class'::regclass THEN command.object_identity ELSE '' END,
      concat_ws(' ', command.command_tag, command.object_identity));
    lasting := lasting OR NOT command.in_extension OR TG_TAG ~ 'EXTENSION';
    IF command.command_tag = 'REFRESH MATERIALIZED VIEW' THEN
      INSERT INTO pg_bft.changes (kind, relation) VALUES ('C', command.objid);
    END IF;
  END LOOP;

  IF lasting THEN
    GET DIAGNOSTICS context = PG_CONTEXT;
    PERFORM pg_bft.leave_trail(context);
  END IF;
  IF pg_stat_get_xact_tuples_inserted('pg_trigger'::regclass) > 0 THEN
    PERFORM pg_bft.pad_trigger_names();
  END IF;
  PERFORM pg_bft.adopt(ARRAY(
    WITH RECURSIVE family(member) AS (
      SELECT unnest(relations)
      UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = member)
    SELECT member FROM family));
  IF recording THEN
    PERFORM pg_bft.claim_restarted();
  END IF;
  IF TG_TAG IN ('CREATE EXTENSION', 'ALTER EXTENSION') THEN
    PERFORM pg_bft.seed_extensions();
  END IF;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.after_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
  context text;
BEGIN
  IF pg_bft.recording() THEN
    -- The rest follows from these, and some of it has an OID in its name.
    INSERT INTO pg_bft.changes (kind, name, after)
    SELECT 'D', CASE WHEN classid = 'pg_class'::regclass THEN object_identity ELSE '' END,
      concat_ws(' ', 'dropped', object_type,
        -- So do the triggers of a partition's foreign key, which go when it joins its parent's.
        CASE WHEN object_type = 'trigger' AND TG_TAG = 'ALTER TABLE'
          THEN regexp_replace(object_identity, '^"RI_ConstraintTrigger_._[0-9]+" ', '')
          ELSE object_identity END)
    FROM pg_event_trigger_dropped_objects()
    WHERE original AND NOT is_temporary
      -- NOT NULL is a constraint only in newer versions, and a dropped one's kind is not told.
      AND NOT (classid = 'pg_constraint'::regclass AND (pg_bft.memo() ? 'mixed') IS TRUE);
    IF FOUND AND TG_TAG ^@ 'DROP' THEN
      GET DIAGNOSTICS context = PG_CONTEXT;
      PERFORM pg_bft.leave_trail(context);
    END IF;
  END IF;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.before_rewrite() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_bft.recording() THEN
    INSERT INTO pg_bft.changes (kind, relation) VALUES ('C', pg_event_trigger_table_rewrite_oid());
  END IF;
END $$;
