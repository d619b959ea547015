-- Sequences that stand below a committed value. A replay may set back one that is a partition key.
SELECT sequence::regclass::text FROM (
  SELECT sequence, increment, max(high) AS high
  FROM pg_bft.origins o JOIN pg_sequence ON seqrelid = sequence JOIN pg_bft.used u USING (sequence)
  WHERE u.at >= o.at AND NOT cycle AND NOT EXISTS (
    SELECT FROM pg_depend JOIN pg_partitioned_table ON partrelid = refobjid
    WHERE classid = 'pg_class'::regclass AND objid = sequence AND deptype = 'i')
  GROUP BY 1, 2
) agreed, pg_bft.sequence_state(sequence)
WHERE value * sign(increment::numeric) - (NOT called)::int4 < high
