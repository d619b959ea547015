-- The statements $1, with none for each dangling reference in their constants. Nothing keeps an
-- object from being dropped while an array or a row in a default or a view names it.
SELECT string_agg(coalesce('''' || replace(pg_bft.blank(replace(token[2], '''''', ''''),
  pg_bft.references_in(t.oid), 'all'), '''', '''''') || '''::' || token[3], token[1]), '' ORDER BY place)
FROM unnest($1::text[]) WITH ORDINALITY statements(statement, number)
  CROSS JOIN regexp_matches(statement, $$('((?:[^']|'')*)'::((?:[a-z0-9_.]|"[^"]*")+(?:\[\])?)$$
    || $$|'(?:[^']|'')*'|"[^"]*"|[^'"]+|.)$$, 'g') WITH ORDINALITY tokens(token, place)
  LEFT JOIN pg_type t ON format_type(t.oid, NULL) = token[3]
GROUP BY number ORDER BY number
