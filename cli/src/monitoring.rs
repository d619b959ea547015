//! A process's read-only HTTP pages: `/metrics`, `/healthz`, `/readyz` and `/status`.

use std::{convert::Infallible, time::Duration};

use futures::{StreamExt, stream};
use hyper::{
    Method, Request, Response, StatusCode,
    body::Incoming,
    header::{ALLOW, CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};

pub const METRICS_PATH: &str = "/metrics";
pub const STATUS_PATH: &str = "/status";
pub const HEALTH_PATH: &str = "/healthz";
pub const READY_PATH: &str = "/readyz";

const CONNECTIONS_MAX: usize = 64;
const CONNECTION_TIME_MAX: Duration = Duration::from_secs(5);
const REQUEST_BYTES_MAX: usize = 16 << 10;
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// What a process shows to anyone who can connect.
pub trait Monitored {
    /// In Prometheus' text format.
    fn metrics(&self) -> String;

    /// The error is why it cannot do its work now.
    fn readiness(&self) -> Result<(), String>;

    /// As JSON, if it has such a page.
    async fn status(&self) -> Option<String> {
        None
    }
}

/// Runs until dropped.
pub async fn serve(subject: &impl Monitored, listener: TcpListener) {
    if let Some(address) = listener.local_addr().ok().filter(|it| !it.ip().is_loopback()) {
        tracing::warn!(%address, "anyone who can reach this address can read the metrics");
    }
    let connections = stream::repeat(()).then(|()| listener.accept());
    let served =
        connections.for_each_concurrent(CONNECTIONS_MAX, async |accepted| match accepted {
            Ok((stream, _)) => converse(subject, stream).await,
            // Out of descriptors, most likely; trying again at once would spin.
            Err(_) => tokio::time::sleep(Duration::from_secs(1)).await,
        });
    served.await;
}

async fn converse(subject: &impl Monitored, stream: TcpStream) {
    let service =
        service_fn(|request| async { Ok::<_, Infallible>(answer(subject, request).await) });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(REQUEST_BYTES_MAX)
        .serve_connection(TokioIo::new(stream), service);
    let _ = tokio::time::timeout(CONNECTION_TIME_MAX, connection).await;
}

async fn answer(subject: &impl Monitored, request: Request<Incoming>) -> Response<String> {
    let reads = [Method::GET, Method::HEAD].contains(request.method());
    let (status, kind, body) = match request.uri().path() {
        _ if !reads => (StatusCode::METHOD_NOT_ALLOWED, TEXT, "these pages are read-only\n".into()),
        METRICS_PATH => (StatusCode::OK, TEXT, subject.metrics()),
        HEALTH_PATH => (StatusCode::OK, TEXT, "alive\n".into()),
        READY_PATH => match subject.readiness() {
            Ok(()) => (StatusCode::OK, TEXT, "ready\n".into()),
            Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, reason + "\n"),
        },
        STATUS_PATH if let Some(json) = subject.status().await => {
            (StatusCode::OK, "application/json", json + "\n")
        }
        _ => {
            let pages = format!("GET {METRICS_PATH}, {HEALTH_PATH} or {READY_PATH}\n");
            (StatusCode::NOT_FOUND, TEXT, pages)
        }
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    response
}
