-- Sequences. Their values are not replicated, so drawing from one is refused.

CALL pg_bft.retire('nextval(regclass)', 'setval(regclass, int8)', 'setval(regclass, int8, bool)');

CREATE FUNCTION pg_bft.refuse_sequence() RETURNS int8 LANGUAGE sql
RETURN pg_bft.unsupported('sequences', 'Supply the value, or use gen_random_uuid().')::int4;

CREATE FUNCTION pg_catalog.nextval(regclass) RETURNS int8 LANGUAGE sql SECURITY DEFINER
RETURN pg_bft.refuse_sequence();

CREATE FUNCTION pg_bft.identity_triggers(target oid) RETURNS SETOF pg_bft.hidden_trigger
LANGUAGE sql BEGIN ATOMIC
  SELECT NULL::pg_bft.hidden_trigger FROM pg_attribute
  WHERE attrelid = target AND attidentity <> '' AND pg_bft.refuse_sequence() = 0;
END;
