//! Helpers that observe an agent from outside, through plain HTTP requests, metrics and spans.

use std::net::SocketAddr;

use leafward_trace::Span;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::fixture::soon;

pub async fn http(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    route: &str,
    token: &str,
) -> String {
    let authorization = match token {
        "" => String::new(),
        with_scheme if token.contains(' ') => format!("Authorization: {with_scheme}\r\n"),
        token => format!("Authorization: Bearer {token}\r\n"),
    };
    let body = match route {
        "POST /v1/readings" => r#"{"sensor": "temperature", "value": 1}"#,
        "POST /write" | "POST /api/v2/write" => "air temperature=1",
        _ => "",
    };
    let request = format!(
        "{route} HTTP/1.0\r\n{authorization}Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    // A write error is ignored: it can follow a refused handshake, and the read below reports the
    // cause.
    drop(stream.write_all(request.as_bytes()).await);
    let mut answer = String::new();
    match soon(stream.read_to_string(&mut answer)).await {
        Ok(_) => answer,
        Err(error) => format!("{answer}{error}"),
    }
}

pub async fn get(address: SocketAddr, path: &str) -> String {
    http(
        TcpStream::connect(address).await.unwrap(),
        &format!("GET {path}"),
        "",
    )
    .await
}

pub async fn scrape(address: SocketAddr) -> String {
    get(address, "/metrics").await
}

#[track_caller]
pub fn metric(metrics: &str, series: &str) -> f64 {
    let found = metrics
        .lines()
        .find_map(|line| line.strip_prefix("leafward_")?.strip_prefix(series));
    found
        .unwrap_or_else(|| panic!("no {series} in {metrics}"))
        .trim()
        .parse()
        .unwrap()
}

/// Waits until `observe` returns a text that contains `expected`.
pub async fn until(observe: impl AsyncFn() -> String, expected: &str) {
    let mut last = String::new();
    for _ in 0..1200 {
        last = observe().await;
        if last.contains(expected) {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
    panic!("no {expected:?} in {last}");
}

/// Lists the spans' names, grouped by node.
pub fn outline(chain: &[Span]) -> String {
    let hosts = chain.chunk_by(|a, b| a.node() == b.node()).map(|spans| {
        let names: Vec<&str> = spans.iter().map(|span| &*span.name).collect();
        format!("{}: {}", spans[0].node().unwrap(), names.join(" "))
    });
    hosts.collect::<Vec<_>>().join("; ")
}
