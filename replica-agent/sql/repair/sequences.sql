-- Puts each sequence at its wanted high-water mark. Which values below that are used is not known,
-- so all count as used.
DO $$
DECLARE
  s record;
BEGIN
  DELETE FROM pg_bft.origins;
  DELETE FROM pg_bft.used;
  FOR s IN
    SELECT seqrelid, seqmin, seqmax, agreed.*, sign(increment::numeric)
      * CASE WHEN cycle THEN first ELSE coalesce(high, first) END AS place
    FROM jsonb_array_elements(current_setting('pgbft.wanted')::jsonb) line
      JOIN pg_sequence ON seqrelid = (line ->> 'name')::regclass,
      jsonb_to_record(line -> 'is')
        agreed(first numeric, increment int8, cycle bool, anchored bool, high numeric)
  LOOP
    INSERT INTO pg_bft.origins (sequence, first, increment, cycle, anchored)
    VALUES (s.seqrelid, s.first, s.increment, s.cycle, s.anchored);
    INSERT INTO pg_bft.used (sequence, low, high)
    SELECT s.seqrelid, least(s.first, s.high), s.high WHERE s.high IS NOT NULL;
    PERFORM pg_bft.real_setval(s.seqrelid, least(greatest(s.place, s.seqmin), s.seqmax)::int8,
      s.high IS NOT NULL OR s.place NOT BETWEEN s.seqmin AND s.seqmax);
  END LOOP;
END $$
