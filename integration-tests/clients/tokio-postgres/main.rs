//! A store of sensor readings on tokio-postgres. Takes the URL of an empty database.

mod types;

use std::{fmt::Debug, future::poll_fn, pin::pin, time::SystemTime};

use anyhow::{Context, Result, ensure};
use futures::{TryStreamExt, future::try_join_all};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_postgres::{
    AsyncMessage, Client, IsolationLevel, NoTls,
    binary_copy::{BinaryCopyInWriter, BinaryCopyOutStream},
};
use types::{Alarm, Level};

const MIGRATIONS: [&str; 2] = [
    "CREATE TYPE level AS ENUM ('low', 'high');
     CREATE TYPE alarm AS (level level, count int);
     CREATE TABLE sensors (id serial PRIMARY KEY, name text UNIQUE, levels level[], last alarm,
         alarms alarm[], key uuid DEFAULT gen_random_uuid(), added timestamptz DEFAULT now())",
    "CREATE TABLE readings (id bigint GENERATED ALWAYS AS IDENTITY, sensor int REFERENCES sensors,
         value float8, levels level[], at timestamptz DEFAULT CURRENT_TIMESTAMP)
         PARTITION BY HASH (sensor);
     CREATE TABLE readings_0 PARTITION OF readings FOR VALUES WITH (MODULUS 2, REMAINDER 0);
     CREATE TABLE readings_1 PARTITION OF readings FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
];

fn check<T: Debug + PartialEq>(label: &str, got: T, expected: T) -> Result<()> {
    println!("{label}: {got:?}");
    ensure!(got == expected, "{label}: expected {expected:?}");
    Ok(())
}

/// A client, and the payloads of its notifications.
async fn connect(url: &str) -> Result<(Client, UnboundedReceiver<String>)> {
    let (client, mut connection) = tokio_postgres::connect(url, NoTls).await?;
    let (sender, receiver) = unbounded_channel();
    tokio::spawn(async move {
        while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await {
            if let AsyncMessage::Notification(notification) = message {
                sender.send(notification.payload().to_owned()).ok();
            }
        }
    });
    Ok((client, receiver))
}

/// Returns how many migrations it ran.
async fn migrate(client: &mut Client) -> Result<usize> {
    client.execute("SELECT pg_advisory_lock($1)", &[&7004_i64]).await?;
    client.batch_execute("CREATE TABLE IF NOT EXISTS migrations (sql text)").await?;
    let applied = client.query("TABLE migrations", &[]).await?.len();
    for migration in MIGRATIONS.iter().skip(applied) {
        let transaction = client.transaction().await?;
        transaction.batch_execute(migration).await?;
        transaction.execute("INSERT INTO migrations VALUES ($1)", &[migration]).await?;
        transaction.commit().await?;
    }
    client.execute("SELECT pg_advisory_unlock($1)", &[&7004_i64]).await?;
    Ok(MIGRATIONS.len() - applied)
}

async fn users_types(client: &Client) -> Result<()> {
    let levels = vec![Level::High, Level::Low];
    let last = Alarm { level: Level::High, count: 3 };
    let alarms = vec![Some(last.clone()), None];
    let insert = "INSERT INTO sensors (name, levels, last, alarms) VALUES ('roof', $1, $2, $3)
                  RETURNING id, key::text, added, last";
    let made = client.query_one(insert, &[&levels, &last, &alarms]).await?;
    let (key, added): (String, SystemTime) = (made.try_get(1)?, made.try_get(2)?);
    let recent = added.elapsed().unwrap_or_default().as_secs() < 600;
    check("defaults", (made.try_get(0)?, key.get(14..15), recent), (1, Some("4"), true))?;
    check("returned composite", &made.try_get(3)?, &last)?;
    let find =
        "SELECT levels, alarms FROM sensors WHERE (key::text, added, last) = ($1, $2, $3::alarm)";
    let row = client.query_one(find, &[&key, &added, &last]).await?;
    check("array of enums", row.try_get(0)?, levels)?;
    check("array of composites", row.try_get(1)?, alarms)
}

async fn pipeline_and_savepoint(client: &mut Client) -> Result<()> {
    let insert = client.prepare("INSERT INTO sensors (name) VALUES ($1) RETURNING id").await?;
    let mut transaction = client.transaction().await?;
    let add = async |name: &str| transaction.query_one(&insert, &[&name]).await?.try_get(0);
    let ids: Vec<i32> = try_join_all(["cellar", "hall", "attic"].map(add)).await?;
    check("pipeline", ids, vec![2, 3, 4])?;
    let savepoint = transaction.savepoint("attempt").await?;
    let error = savepoint.execute(&insert, &[&"hall"]).await.err().context("no error")?;
    let error = error.as_db_error().context("not the server's error")?;
    check(
        "unique",
        (error.code().code(), error.constraint()),
        ("23505", Some("sensors_name_key")),
    )?;
    savepoint.rollback().await?;
    check("gap", transaction.query_one(&insert, &[&"shed"]).await?.try_get(0)?, 6)?;
    Ok(transaction.commit().await?)
}

async fn binary_copy(client: &Client) -> Result<()> {
    let described = client.prepare("SELECT sensor, value, levels FROM readings").await?;
    let types: Vec<_> = described.columns().iter().map(|column| column.type_().clone()).collect();
    let sink = client.copy_in("COPY readings (sensor, value, levels) FROM STDIN BINARY").await?;
    let mut writer = pin!(BinaryCopyInWriter::new(sink, &types));
    for n in 0..1000 {
        writer.as_mut().write(&[&(1 + n % 4), &(f64::from(n) / 10.0), &vec![Level::Low]]).await?;
    }
    check("copy in", writer.finish().await?, 1000)?;
    // Such an array holds an OID, which replicas of different versions do not share.
    if std::env::var("PGBFT_TEST_PROFILE").is_ok_and(|profile| profile == "mixed") {
        return Ok(());
    }
    let last = "COPY (SELECT sensor, value, levels FROM readings WHERE id = 1000) TO STDOUT BINARY";
    let stream = BinaryCopyOutStream::new(client.copy_out(last).await?, &types);
    let rows: Vec<_> = stream.try_collect().await?;
    let row = rows.first().context("no row")?;
    let got = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
    check("copy out", got, (4, 99.9, vec![Level::Low]))
}

async fn portal(client: &mut Client) -> Result<()> {
    let builder = client.build_transaction().isolation_level(IsolationLevel::Serializable);
    let transaction = builder.read_only(true).start().await?;
    let portal = transaction.bind("SELECT * FROM readings WHERE sensor = $1", &[&1]).await?;
    let mut pages = Vec::new();
    for _ in 0..3 {
        pages.push(transaction.query_portal(&portal, 100).await?.len());
    }
    check("portal", pages, vec![100, 100, 50])?;
    Ok(transaction.commit().await?)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).context("give the URL of an empty database")?;
    let (mut client, _) = connect(&url).await?;
    let (mut listener, mut notifications) = connect(&url).await?;
    check("migrations", migrate(&mut client).await?, 2)?;
    check("migrations again", migrate(&mut listener).await?, 0)?;
    users_types(&client).await.context("users' types")?;
    pipeline_and_savepoint(&mut client).await.context("pipeline and savepoint")?;
    binary_copy(&client).await.context("binary COPY")?;
    portal(&mut client).await.context("portal")?;
    listener.batch_execute("LISTEN readings").await?;
    client.execute("SELECT pg_notify('readings', count(*)::text) FROM readings", &[]).await?;
    check("notification", notifications.recv().await.as_deref(), Some("1000"))
}
