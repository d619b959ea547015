// A job queue on node-postgres. Takes the URL of an empty database.
"use strict";
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { Client, Pool } = require("pg");
const Cursor = require("pg-cursor");

const JOBS = 40;
const WORKERS = 4;
const MIGRATIONS = [
  `CREATE EXTENSION "uuid-ossp";
   CREATE TYPE state AS ENUM ('waiting', 'done');
   CREATE TABLE jobs (id serial PRIMARY KEY, key uuid UNIQUE DEFAULT uuid_generate_v4(),
     state state NOT NULL DEFAULT 'waiting', payload jsonb NOT NULL, attachment bytea,
     run_at timestamptz DEFAULT clock_timestamp())`,
  `CREATE TABLE results (id int GENERATED ALWAYS AS IDENTITY, job int UNIQUE REFERENCES jobs);
   CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$
     BEGIN PERFORM pg_notify('jobs', NEW.payload->>'name'); RETURN NULL; END $$;
   CREATE TRIGGER announce AFTER INSERT ON jobs FOR EACH ROW WHEN (NEW.payload ? 'name')
     EXECUTE FUNCTION announce()`,
];

const connectionString = process.argv[2];
const pool = new Pool({ connectionString, max: WORKERS, application_name: "queue" });

function check(label, got, expected) {
  console.log(`${label}: ${JSON.stringify(got)}`);
  assert.deepEqual(got, expected, label);
}

async function row(db, text, values) {
  return (await db.query({ text, values, rowMode: "array" })).rows[0];
}

async function withClient(work) {
  const client = await pool.connect();
  try {
    return await work(client);
  } finally {
    client.release();
  }
}

async function transaction(client, work, end = "COMMIT") {
  await client.query("BEGIN");
  const result = await work();
  await client.query(end);
  return result;
}

// As node-pg-migrate does. Returns how many migrations it ran.
async function migrate(client) {
  await client.query("SELECT pg_advisory_lock($1)", [7003]);
  await client.query("CREATE TABLE IF NOT EXISTS migrations (id serial, at timestamp NOT NULL)");
  const pending = MIGRATIONS.slice((await client.query("TABLE migrations")).rowCount);
  for (const migration of pending) {
    await transaction(client, async () => {
      await client.query(migration);
      await client.query("INSERT INTO migrations (at) VALUES (NOW())");
    });
  }
  await client.query("SELECT pg_advisory_unlock($1)", [7003]);
  return pending.length;
}

async function enqueue(client) {
  const listener = new Client({ connectionString });
  await listener.connect();
  await listener.query("LISTEN jobs");
  const heard = once(listener, "notification");
  const add = (payload) =>
    row(client, "INSERT INTO jobs (payload, attachment) VALUES ($1, $2) RETURNING id, key, run_at", [
      payload,
      Buffer.from([0, 255]),
    ]);
  await transaction(client, () => add({ name: "rolled back" }), "ROLLBACK");
  const [id, key, runAt] = await transaction(client, async () => {
    await client.query("SAVEPOINT attempt");
    const error = await add(null).catch((thrown) => thrown);
    check("not null", [error.code, error.table, error.column], ["23502", "jobs", "payload"]);
    await client.query("ROLLBACK TO attempt");
    return add({ name: "naïve" });
  });
  check("defaults", [id, key[14], Math.abs(Date.now() - runAt) < 600_000], [3, "4", true]);
  check("notification", (await heard)[0].payload, "naïve");
  await listener.end();

  const stored = "SELECT run_at, attachment, enum_range(state) FROM jobs WHERE key = $1";
  const [storedAt, attachment, states] = await row(client, stored, [key]);
  check("stored", [storedAt - runAt, [...attachment], states], [0, [0, 255], "{waiting,done}"]);
  const payloads = Array.from({ length: JOBS - 1 }, (_, n) => ({ n }));
  const bulk = await client.query("INSERT INTO jobs (payload) SELECT unnest($1::jsonb[])", [payloads]);
  check("bulk", bulk.rowCount, JOBS - 1);
}

// Returns the jobs that this worker did.
async function work(client) {
  const claim = {
    name: "claim",
    text: `UPDATE jobs SET state = 'done' WHERE id = (SELECT id FROM jobs WHERE state = $1
             AND run_at <= now() ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED) RETURNING id`,
    values: ["waiting"],
  };
  const done = [];
  for (;;) {
    const job = await transaction(client, async () => {
      const [claimed] = (await client.query(claim)).rows;
      if (claimed) await client.query("INSERT INTO results (job) VALUES ($1)", [claimed.id]);
      return claimed;
    });
    if (!job) return done;
    done.push(job.id);
  }
}

async function inspect(client) {
  const cursor = client.query(new Cursor("SELECT id FROM jobs WHERE state = $1 ORDER BY id", ["done"]));
  const pages = [await cursor.read(25), await cursor.read(25)];
  await cursor.close();
  check("cursor", pages.map((page) => page.length), [25, 15]);
  const several = await client.query("SET statement_timeout = '100s'; SHOW application_name");
  check("several statements", several[1].rows, [{ application_name: "queue" }]);
  const columns = `SELECT array_agg(udt_name::text ORDER BY ordinal_position)
                   FROM information_schema.columns WHERE table_name = $1`;
  const types = ["int4", "uuid", "state", "jsonb", "bytea", "timestamptz"];
  check("columns", await row(client, columns, ["jobs"]), [types]);
  const error = await client.query("SELECT now(), missing FROM jobs").catch((thrown) => thrown);
  check("error position", [error.code, error.position], ["42703", "15"]);
}

async function main() {
  const ran = await Promise.all([withClient(migrate), withClient(migrate)]);
  check("two deployments at once", ran.sort(), [0, 2]);
  await withClient(enqueue);
  const done = (await Promise.all(Array.from({ length: WORKERS }, () => withClient(work)))).flat();
  check("each job once", [done.length, new Set(done).size], [JOBS, JOBS]);
  check("results", await row(pool, "SELECT count(DISTINCT id)::int FROM results"), [JOBS]);
  await withClient(inspect);
  await pool.end();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
