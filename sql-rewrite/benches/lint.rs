//! The linter's speed, its growth with the input, and its memory on a large dump. It fails if one
//! misses its target. Run it with `cargo bench -p pgbft-sql`.

use std::error::Error;
use std::io::{self, Read};
use std::process::ExitCode;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use pgbft_sql::lint::{Format, Linter, Report, Severity};

const MEGABYTE: usize = 1_000_000;
const MEGABYTES_PER_SECOND_MIN: f64 = 5.0;
/// Ten times the input may take this many times as long.
const GROWTH_MAX: f64 = 13.0;
const DUMP_MEMORY_MEGABYTES_MAX: usize = 100;

/// In each copy `#` becomes another number. Where `@` becomes other letters, the linter cannot
/// spare itself a parse by remembering the statement's outline.
const MIGRATION: &str = "\
-- Orders, and the lines that belong to each.
CREATE TABLE orders@ (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    customer_id bigint NOT NULL REFERENCES customers (id) ON DELETE CASCADE,
    status text NOT NULL DEFAULT 'new' CHECK (status IN ('new', 'paid', 'sent')),
    weight double precision,
    created_at timestamp with time zone NOT NULL DEFAULT CURRENT_TIMESTAMP
);
CREATE INDEX CONCURRENTLY orders@_customer ON orders@ (customer_id, created_at DESC);
CREATE FUNCTION settle@(wanted bigint) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    settled integer := 0;
BEGIN
    UPDATE orders@ SET status = 'paid' WHERE customer_id = wanted AND status = 'new';
    IF NOT FOUND THEN
        RAISE NOTICE 'customer % has no open order', wanted;
    END IF;
    RETURN settled;
END $$;
INSERT INTO orders@ (customer_id, status, weight) VALUES (1, 'new', 2.5), (2, 'paid', 0.75);
";

const QUERIES: &str = "\
WITH recent AS (
    SELECT customer_id, count(*) AS orders, max(created_at) AS newest
    FROM orders@ WHERE created_at > now() - interval '30 days' GROUP BY customer_id
)
SELECT c.name, r.orders, rank() OVER (ORDER BY r.orders DESC) AS place
FROM customers c JOIN recent r ON r.customer_id = c.id
WHERE EXISTS (SELECT 1 FROM payments p WHERE p.customer_id = c.id LIMIT 1)
ORDER BY r.newest DESC, c.id LIMIT $1;
UPDATE orders@ o SET status = s.status FROM shipments s WHERE s.order_id = o.id AND s.batch = #;
SELECT id, status, created_at FROM orders@ WHERE customer_id = $1 AND status <> 'sent' LIMIT 20;
DELETE FROM sessions@ WHERE expires_at < now();
";

const INSERTS: &str = "INSERT INTO public.customers (id, name, website, balance, created_at) \
    VALUES (#, 'Customer #', 'customer#.example.com', 1250.75, '2024-03-01 12:00:00+00');\n";

fn repeated(template: &str, bytes: usize) -> String {
    let copy = |n: usize| {
        let digits = format!("{n:06}");
        let letters =
            String::from_iter(digits.bytes().map(|digit| char::from(digit - b'0' + b'a')));
        template.replace('#', &digits).replace('@', &letters)
    };
    (0..bytes / copy(0).len()).map(copy).collect()
}

/// CPU seconds to check `input` and to write its findings as JSON. The linter uses one core.
fn time(input: impl Read + Send) -> Result<f64, Box<dyn Error>> {
    let (before, mut report) = (cpu_seconds()?, Report::new(Format::Json, io::sink()));
    Linter::new(|rule| rule.severity != Severity::Note).check(input, |f| report.add("-", &f))?;
    Ok(cpu_seconds()? - before)
}

fn cpu_seconds() -> nix::Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_SELF)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}

fn best_time(sql: &str) -> Result<f64, Box<dyn Error>> {
    (0..3).try_fold(f64::MAX, |best, _| Ok(best.min(time(sql.as_bytes())?)))
}

/// A gigabyte in which each table's definition is followed by 10 MB of its rows.
fn dump<'a>(definition: &'a str, rows: &'a str) -> impl Read + Send + 'a {
    let table = [definition, "COPY orders FROM stdin;\n"].into_iter().chain([rows; 100]);
    let parts = table.chain(["\\.\n"]).cycle().take(100 * 103).map(str::as_bytes);
    Parts { current: b"", rest: parts }
}

struct Parts<'a, I> {
    current: &'a [u8],
    rest: I,
}

impl<'a, I: Iterator<Item = &'a [u8]>> Read for Parts<'a, I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty() {
            self.current = self.rest.next().unwrap_or_default();
        }
        self.current.read(buffer)
    }
}

fn peak_megabytes() -> nix::Result<usize> {
    let unit = if cfg!(target_os = "macos") { 1 } else { 1024 };
    Ok((getrusage(UsageWho::RUSAGE_SELF)?.max_rss() as usize * unit).div_ceil(MEGABYTE))
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    // First, while the process has held nothing else.
    let row = "1\t17\tit's paid; see /* note\t2.5\t2024-03-01 12:00:00+00\n";
    let seconds = time(dump(MIGRATION, &row.repeat(100_000 / row.len() + 1)))?;
    let peak = peak_megabytes()?;
    println!("1 GB dump: {seconds:.1} s, peak memory {peak} MB");
    let mut on_target = peak < DUMP_MEMORY_MEGABYTES_MAX;

    for (name, template) in [("migrations", MIGRATION), ("queries", QUERIES), ("inserts", INSERTS)]
    {
        let numbered = template.replace('@', "_#");
        let (small, large) = (repeated(&numbered, MEGABYTE), repeated(&numbered, 10 * MEGABYTE));
        let (small_seconds, seconds) = (best_time(&small)?, best_time(&large)?);
        let (speed, growth) = (megabytes(&large) / seconds, seconds / small_seconds);
        println!("{name}: {speed:.1} MB/s; 10 MB takes {growth:.1} times as long as 1 MB");
        on_target &= speed >= MEGABYTES_PER_SECOND_MIN && growth <= GROWTH_MAX;
        if template.contains('@') {
            let distinct = repeated(template, MEGABYTE);
            let speed = megabytes(&distinct) / best_time(&distinct)?;
            println!("{name}, with each parsed afresh (no target): {speed:.1} MB/s");
        }
    }
    Ok(if on_target { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn megabytes(sql: &str) -> f64 {
    sql.len() as f64 / MEGABYTE as f64
}
