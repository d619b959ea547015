-- References to dropped objects. A regclass or its kin then prints as an OID, and each replica has
-- its own. Images are rewritten as text, since parsing them would run users' domain checks.

-- Where in a value of a type there can be references; NULL if nowhere. `none` is what such a value
-- counts as once its object is gone.
CREATE OR REPLACE FUNCTION pg_bft.references_in(type oid) RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  t record;
  parts jsonb;
BEGIN
  SELECT * INTO t FROM pg_type y WHERE y.oid = type;
  IF type < 16384 AND t.typname ~ '^(reg|aclitem)' THEN
    RETURN jsonb_build_object('kind', t.typname, 'none', CASE WHEN t.typname = 'aclitem'
      THEN '=/postgres' WHEN t.typname ^@ 'regoper' THEN '0' ELSE '-' END);
  ELSIF t.typtype = 'd' THEN
    RETURN pg_bft.references_in(t.typbasetype);
  ELSIF t.typtype = 'c' THEN
    parts := (SELECT jsonb_agg(pg_bft.references_in(atttypid) ORDER BY attnum) FROM pg_attribute
      WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped);
    RETURN CASE WHEN parts @> '[{}]' THEN jsonb_build_object('kind', 'row', 'fields', parts) END;
  ELSIF t.typtype IN ('r', 'm') THEN
    parts := pg_bft.references_in(
      (SELECT rngsubtype FROM pg_range WHERE type IN (rngtypid, rngmultitypid)));
    RETURN CASE WHEN parts IS NOT NULL THEN jsonb_build_object('kind', 'range', 'each', parts,
      'none', CASE t.typtype WHEN 'r' THEN 'empty' ELSE '{}' END) END;
  ELSIF t.typoutput = 'array_out'::regproc THEN
    parts := pg_bft.references_in(t.typelem);
    RETURN CASE WHEN parts IS NOT NULL THEN jsonb_build_object('kind', 'array', 'each', parts) END;
  END IF;
  RETURN NULL;
END $$;

-- Replaces the dangling references in a printed value. `places` is from references_in. The ways:
--   all      each becomes none
--   foreign  only those that would be read here as an object, or could not be read
--   mark     each becomes a question mark, and so does none
CREATE OR REPLACE FUNCTION pg_bft.blank(value text, places jsonb, way text) RETURNS text
LANGUAGE plpgsql STABLE STRICT
SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on AS $$
DECLARE
  kind text := places ->> 'kind';
  is_array bool := kind = 'array';
  special text := CASE kind WHEN 'array' THEN '{},' WHEN 'row' THEN '(),' ELSE '][(),' END;
  dangles bool;
  result text;
BEGIN
  IF way = 'mark' AND value = places ->> 'none' THEN
    RETURN '?';
  ELSIF way <> 'mark' AND value !~ '[0-9]' THEN
    RETURN value;
  ELSIF kind = 'aclitem' THEN
    dangles := EXISTS (SELECT FROM regexp_matches(value, '^[0-9]+(?==)|(?<=/)[0-9]+$', 'g') name
      WHERE NOT EXISTS (SELECT FROM pg_roles WHERE rolname = name[1]));
  ELSIF kind ^@ 'reg' THEN
    dangles := value ~ '^[0-9]+$';
    IF dangles AND way = 'foreign' THEN
      EXECUTE format('SELECT %1$L::%2$I::text <> %1$L', value, kind) INTO dangles;
    END IF;
  ELSE
    IF places ->> 'none' = '{}' THEN
      result := substr(value, 2, length(value) - 2);
    END IF;
    SELECT string_agg(CASE WHEN (new <> old) IS NOT TRUE THEN token
      WHEN new !~ format('[%s"\\ \t\n\r\f\v]', special) THEN new
      ELSE '"' || regexp_replace(new, '["\\]', CASE WHEN is_array THEN '\\\&' ELSE '\&\&' END, 'g')
        || '"' END, '' ORDER BY place), bool_or(new <> old)
    INTO result, dangles
    FROM (
      SELECT place, token, old, pg_bft.blank(old, nullif(coalesce(places -> 'each', places -> 'fields'
        -> (count(*) FILTER (WHERE token = ',') OVER (ORDER BY place))::int4), 'null'), way)
      FROM regexp_matches(coalesce(result, value), format('[%1$s]|[^%1$s"]+|"(?:%2$s)*"', special,
          CASE WHEN is_array THEN '[^"\\]|\\.' ELSE '[^"]|""' END), 'g') WITH ORDINALITY m(match, place),
        LATERAL (SELECT match[1]) t(token),
        LATERAL (SELECT CASE
          WHEN token ^@ '"'
            THEN regexp_replace(substr(token, 2, length(token) - 2), '["\\](.)', '\1', 'g')
          -- An array may begin with its bounds.
          WHEN strpos(special, token) = 0 AND NOT (is_array AND (place = 1 OR token = 'NULL'))
            THEN token END) o(old)
      OFFSET 0
    ) tokens(place, token, old, new);
    IF kind <> 'range' THEN
      RETURN result;
    END IF;
  END IF;
  RETURN CASE WHEN dangles IS NOT TRUE THEN value
    WHEN way = 'mark' THEN '?' ELSE places ->> 'none' END;
END $$;

CREATE OR REPLACE FUNCTION pg_bft.references_of(target regclass) RETURNS jsonb LANGUAGE sql STABLE
RETURN pg_bft.references_in((SELECT reltype FROM pg_class WHERE oid = target));

-- Names print with their schemas here, whatever the caller's path.
CREATE OR REPLACE FUNCTION pg_bft.blanked_image(value anyelement, places jsonb) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN pg_bft.blank(textin(record_out(value)), places, 'all');
END $$;
