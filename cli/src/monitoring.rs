//! The proxy's read-only HTTP pages: `/metrics` and `/status`.

use std::{convert::Infallible, time::Duration};

use futures::{StreamExt, stream};
use hyper::{
    Method, Request, Response, StatusCode, body::Incoming, header::CONTENT_TYPE,
    server::conn::http1, service::service_fn,
};
use hyper_util::rt::TokioIo;
use pgbft_proxy::Proxy;
use tokio::net::{TcpListener, TcpStream};

pub const METRICS_PATH: &str = "/metrics";
pub const STATUS_PATH: &str = "/status";

const CONNECTIONS_MAX: usize = 64;
const CONNECTION_TIME_MAX: Duration = Duration::from_secs(5);
const REQUEST_BYTES_MAX: usize = 16 << 10;

/// Runs until dropped.
pub async fn serve(proxy: &Proxy, listener: TcpListener) {
    let connections = stream::repeat(()).then(|()| listener.accept());
    let served =
        connections.for_each_concurrent(CONNECTIONS_MAX, async |accepted| match accepted {
            Ok((stream, _)) => converse(proxy, stream).await,
            // Out of descriptors, most likely; trying again at once would spin.
            Err(_) => tokio::time::sleep(Duration::from_secs(1)).await,
        });
    served.await;
}

async fn converse(proxy: &Proxy, stream: TcpStream) {
    let service = service_fn(|request| async { Ok::<_, Infallible>(answer(proxy, request).await) });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(REQUEST_BYTES_MAX)
        .serve_connection(TokioIo::new(stream), service);
    let _ = tokio::time::timeout(CONNECTION_TIME_MAX, connection).await;
}

async fn answer(proxy: &Proxy, request: Request<Incoming>) -> Response<String> {
    const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
    let reads = [Method::GET, Method::HEAD].contains(request.method());
    let (status, kind, body) = match request.uri().path() {
        METRICS_PATH if reads => (StatusCode::OK, TEXT, proxy.metrics()),
        STATUS_PATH if reads => match serde_json::to_string(&proxy.status().await) {
            Ok(json) => (StatusCode::OK, "application/json", json + "\n"),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
        },
        _ => (StatusCode::NOT_FOUND, TEXT, format!("GET {METRICS_PATH} or {STATUS_PATH}\n")),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, hyper::header::HeaderValue::from_static(kind));
    response
}
