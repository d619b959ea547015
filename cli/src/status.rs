//! `pgbft status`: what a local cluster's proxy knows of the replicas.

use std::time::Duration;

use anyhow::{Context, Result};
use serde::Deserialize;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    dev::DirectoryOption,
    monitoring::{METRICS_PATH, STATUS_PATH},
};

const ANSWER_TIME_MAX: Duration = Duration::from_secs(10);
const ANSWER_BYTES_MAX: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    directory: DirectoryOption,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

#[derive(Deserialize)]
struct Status {
    epoch: Option<u64>,
    coordinator: Option<u16>,
    replicas: Vec<Replica>,
}

#[derive(Deserialize)]
struct Replica {
    id: u16,
    state: String,
    position: Option<u64>,
    dropped_messages: Option<u64>,
}

pub async fn run(options: Options) -> Result<()> {
    let directory = options.directory.resolve()?;
    let (path, manifest) = (&directory.0, directory.running()?);
    let json = tokio::time::timeout(ANSWER_TIME_MAX, fetch(&manifest.metrics_url)).await;
    let json = json.unwrap_or_else(|late| Err(late.into()));
    let json = json.with_context(|| format!("the proxy of {path:?} does not answer"))?;
    let status = serde_json::from_str(&json).context("the proxy's answer is not a status")?;
    say!("{}", if options.json { json.trim_end().to_owned() } else { table(&status) });
    Ok(())
}

async fn fetch(metrics_url: &str) -> Result<String> {
    let address = metrics_url.trim_start_matches("http://").trim_end_matches(METRICS_PATH);
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(format!("GET {STATUS_PATH} HTTP/1.0\r\n\r\n").as_bytes()).await?;
    let mut response = String::new();
    stream.take(ANSWER_BYTES_MAX).read_to_string(&mut response).await?;
    Ok(response.split_once("\r\n\r\n").context("it closed the connection")?.1.to_owned())
}

fn table(status: &Status) -> String {
    let number = |value: Option<u64>| value.map_or("-".into(), |value| value.to_string());
    let mut text = match (status.epoch, status.coordinator) {
        (Some(epoch), Some(id)) => format!("Epoch {epoch}, coordinated by replica {id}\n"),
        _ => "Too few replicas answer to tell the epoch and its coordinator\n".into(),
    };
    text += "\nREPLICA  STATE        POSITION  DROPPED MESSAGES";
    for Replica { id, state, position, dropped_messages } in &status.replicas {
        let (position, dropped) = (number(*position), number(*dropped_messages));
        text += &format!("\n{id:<7}  {state:<11}  {position:<8}  {dropped}");
    }
    text
}
