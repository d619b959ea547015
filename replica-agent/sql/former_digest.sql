-- After an upgrade, a replica may still have to apply a schema change that format 6 or an earlier one
-- certified. A write set does not name its format, so this is tried whenever the digests differ.

CREATE OR REPLACE FUNCTION pg_bft.is_digest(image text) RETURNS bool LANGUAGE sql IMMUTABLE
RETURN image ~ '^pg_[a-z_]+ [0-9a-f]{64}$';

-- Whether some of `hashes` have this digest. It tries the smallest choices first, and not for long.
CREATE OR REPLACE FUNCTION pg_bft.is_digest_of_some(digest bytea, hashes bytea[]) RETURNS bool
LANGUAGE sql IMMUTABLE
RETURN EXISTS (
  WITH RECURSIVE choices(joined, last) AS (
    SELECT ''::bytea, ''::bytea
    UNION ALL SELECT joined || hash, hash FROM choices, unnest(hashes) hash WHERE hash > last)
  SELECT FROM (TABLE choices LIMIT 50000) tried WHERE sha256(joined) = digest);

-- pg_bft.incoming holds the certified write set less this transaction's own. If the certified digests
-- are those that format 6 makes here, takes the difference in digests out of it. Callers pin the formats.
CREATE OR REPLACE FUNCTION pg_bft.accept_former_digests() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  present pg_bft.changes[];
BEGIN
  IF EXISTS (SELECT FROM pg_bft.incoming WHERE kind <> 'R' AND NOT pg_bft.is_digest(image)) THEN
    RETURN;
  END IF;
  WITH taken AS (
    DELETE FROM pg_bft.changes c
    WHERE xid = pg_current_xact_id() AND kind = 'D' AND pg_bft.is_digest(after) RETURNING c)
  SELECT array_agg(c) INTO present FROM taken;

  IF NOT EXISTS (
    WITH former AS (
      SELECT source, subject, array_agg(hash) AS hashes,
        source || ' ' || encode(sha256(string_agg(hash, '' ORDER BY hash)), 'hex') AS image
      FROM pg_bft.catalog_hashes(6) GROUP BY source, subject
    ), certified AS (
      SELECT relation, image FROM (
        SELECT relation, image, count FROM pg_bft.incoming WHERE kind = 'D'
        UNION ALL SELECT name, after, 1 FROM unnest(present)
      ) lines GROUP BY relation, image HAVING sum(count) <> 0)
    SELECT FROM former f FULL JOIN certified c
      ON subject = relation AND source::text = split_part(c.image, ' ', 1)
    WHERE CASE WHEN f.image = c.image THEN false
      -- From 15.20 on, PostgreSQL also writes columns that a command leaves as they are.
      WHEN source = 'pg_attribute'::regclass AND c.image IS NOT NULL
        THEN NOT pg_bft.is_digest_of_some(decode(right(c.image, 64), 'hex'), hashes)
      ELSE true END)
  THEN
    DELETE FROM pg_bft.incoming WHERE kind = 'D';
  END IF;
  INSERT INTO pg_bft.changes SELECT * FROM unnest(present);
END $$;
