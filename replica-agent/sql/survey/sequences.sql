-- What replicas agree on about each sequence. See sequence_memory.sql.
SELECT concat_ws(E'\t', 'sequence', to_jsonb(sequence::regclass::text), jsonb_build_object(
  'increment', increment, 'cycle', cycle, 'anchored', anchored, 'first', first::numeric(21),
  'high', (SELECT max(high)::numeric(21)
    FROM pg_bft.used u WHERE u.sequence = o.sequence AND u.at >= o.at))) COLLATE "C"
FROM pg_bft.origins o JOIN pg_sequence ON seqrelid = sequence ORDER BY 1
