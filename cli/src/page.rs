//! Fetches one of the pages that [`monitoring`](crate::monitoring) serves.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

const ANSWER_TIME_MAX: Duration = Duration::from_secs(10);
const ANSWER_BYTES_MAX: u64 = 1 << 20;

/// Whether its status is 200, and its text.
pub async fn get(address: &str, path: &str) -> Result<(bool, String)> {
    let fetch = async {
        let mut stream = TcpStream::connect(address).await?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        let mut response = String::new();
        stream.take(ANSWER_BYTES_MAX).read_to_string(&mut response).await?;
        let (head, body) = response.split_once("\r\n\r\n").context("it closed the connection")?;
        Ok((head.split(' ').nth(1) == Some("200"), body.to_owned()))
    };
    tokio::time::timeout(ANSWER_TIME_MAX, fetch).await?
}
