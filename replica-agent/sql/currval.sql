-- currval and lastval. A transaction knows its own draws from the memo. The seal hands them to the
-- proxy, which gives them to later transactions as the setting pgbft.currvals: `name value` pairs,
-- the name in hex, separated by commas, with the sequence of lastval last.

CREATE OR REPLACE FUNCTION pg_bft.hand_over_currvals() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  memo jsonb := pg_bft.memo();
  pairs text;
BEGIN
  SELECT string_agg(name || ' ' || value, ',' ORDER BY sequence = memo ->> 'last', name COLLATE "C")
  INTO pairs FROM jsonb_each_text(memo), substr(key, 2) sequence,
    coalesce(memo ->> ('n' || sequence),
      CASE WHEN key ^@ 'v' THEN pg_bft.hex(pg_bft.plain_name(sequence::oid)) END) name
  WHERE key ^@ 'v';
  IF octet_length(pairs) <= 32768 THEN
    PERFORM pg_bft.tell_proxy('pgbft.currvals', pairs);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.earlier_currvals()
RETURNS TABLE (place int8, sequence oid, value int8) LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT place, pg_bft.sequence_named(split_part(pair, ' ', 1)), split_part(pair, ' ', 2)::int8
  FROM string_to_table(current_setting('pgbft.currvals', true), ',')
    WITH ORDINALITY pairs(pair, place);
END;

CREATE OR REPLACE FUNCTION pg_bft.current_value(sequence pg_bft.readable) RETURNS int8
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN coalesce((pg_bft.memo() -> ('v' || sequence))::int8,
    (SELECT value FROM pg_bft.earlier_currvals() e WHERE e.sequence = $1 LIMIT 1),
    pg_bft.fail('55000', format('currval of sequence "%s" is not yet defined in this session',
      (pg_identify_object('pg_class'::regclass, sequence, 0)).name))::int4);
END $$;

CREATE OR REPLACE FUNCTION pg_bft.last_sequence() RETURNS oid
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN coalesce((pg_bft.memo() ->> 'last')::oid,
    (SELECT sequence FROM pg_bft.earlier_currvals() ORDER BY place DESC LIMIT 1),
    pg_bft.fail('55000', 'lastval is not yet defined in this session')::int4::oid);
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.currval(regclass) RETURNS int8 LANGUAGE sql
RETURN CASE WHEN pg_bft.in_mode('') THEN pg_bft.real_currval($1)
            ELSE pg_bft.current_value($1::oid::pg_bft.readable) END;

CREATE OR REPLACE FUNCTION pg_catalog.lastval() RETURNS int8 LANGUAGE sql
RETURN CASE WHEN pg_bft.in_mode('') THEN pg_bft.real_lastval()
            ELSE pg_bft.current_value(pg_bft.last_sequence()::pg_bft.readable) END;
