-- The consistency conditions of TPC-C that a run has broken, by their numbers in its clause 3.3.2.
SET enable_nestloop = off;
WITH
  ordered AS (SELECT o_w_id w, o_d_id d, max(o_id) last, sum(o_ol_cnt) lines FROM orders GROUP BY 1, 2),
  waiting AS (
    SELECT no_w_id w, no_d_id d, min(no_o_id) first, max(no_o_id) last, count(*)
    FROM new_order GROUP BY 1, 2),
  lines AS (
    SELECT ol_w_id w, ol_d_id d, ol_o_id o, count(*), count(ol_delivery_d) delivered,
      sum(ol_amount) amount
    FROM order_line GROUP BY 1, 2, 3),
  whole AS (SELECT * FROM orders FULL JOIN lines ON (w, d, o) = (o_w_id, o_d_id, o_id)),
  accounts AS (
    SELECT c_balance, c_ytd_payment, coalesce(bought, 0) bought, paid
    FROM customer
    LEFT JOIN (SELECT w, d, o_c_id, sum(amount) bought FROM whole WHERE delivered > 0 GROUP BY 1, 2, 3) b
      ON (w, d, o_c_id) = (c_w_id, c_d_id, c_id)
    JOIN (SELECT h_c_w_id, h_c_d_id, h_c_id, sum(h_amount) paid FROM history GROUP BY 1, 2, 3) p
      ON (h_c_w_id, h_c_d_id, h_c_id) = (c_w_id, c_d_id, c_id))
SELECT 1 FROM warehouse WHERE w_ytd <> (SELECT sum(d_ytd) FROM district WHERE d_w_id = w_id)
UNION SELECT 2 FROM district JOIN ordered ON (w, d) = (d_w_id, d_id) LEFT JOIN waiting USING (w, d)
  WHERE d_next_o_id - 1 <> ordered.last OR ordered.last <> waiting.last
UNION SELECT 3 FROM waiting WHERE last - first + 1 <> count
UNION SELECT 4 FROM ordered JOIN (SELECT w, d, sum(count) FROM lines GROUP BY 1, 2) l USING (w, d)
  WHERE lines <> sum
UNION SELECT 5 FROM orders LEFT JOIN new_order ON (no_w_id, no_d_id, no_o_id) = (o_w_id, o_d_id, o_id)
  WHERE (o_carrier_id IS NULL) = (no_o_id IS NULL)
UNION SELECT 6 FROM whole WHERE o_ol_cnt IS DISTINCT FROM count
UNION SELECT 7 FROM whole WHERE delivered <> CASE WHEN o_carrier_id IS NULL THEN 0 ELSE count END
UNION SELECT 8 FROM warehouse WHERE w_ytd <> (SELECT sum(h_amount) FROM history WHERE h_w_id = w_id)
UNION SELECT 9 FROM district JOIN (SELECT h_w_id, h_d_id, sum(h_amount) FROM history GROUP BY 1, 2) h
  ON (h_w_id, h_d_id) = (d_w_id, d_id) WHERE d_ytd <> sum
UNION SELECT 10 FROM accounts WHERE c_balance <> bought - paid
UNION SELECT 12 FROM accounts WHERE c_balance + c_ytd_payment <> bought
ORDER BY 1;
