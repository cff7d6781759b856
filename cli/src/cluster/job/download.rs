//! Fetches an Analysis's URL. No error quotes it, as it may hold a password or a signature.

use std::fs::File;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, HOST, LOCATION, USER_AGENT};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use leafward_endpoint::Url;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

const DOWNLOAD_MAX_BYTES: usize = 2 << 30;
const REDIRECTS_MAX: usize = 5;
const SILENCE_MAX: Duration = Duration::from_secs(60);

/// Returns the file, which is named as in the URL, since some formats are told by their name.
pub async fn fetch(url: &str, folder: &Path) -> anyhow::Result<PathBuf> {
    let parse = |text: &str| Url::parse(text).map_err(|cause| anyhow!(cause));
    let mut url = parse(url)?;
    let path = folder.join("download");
    std::fs::create_dir_all(&path)?;
    let path = path.join(file_name(&url));
    for _ in 0..=REDIRECTS_MAX {
        let response = patiently(get(&url)).await??;
        let status = response.status();
        match response
            .headers()
            .get(LOCATION)
            .and_then(|value| value.to_str().ok())
        {
            Some(location) if status.is_redirection() => url = parse(&resolve(&url, location))?,
            _ if status.is_success() => {
                return save(response.into_body(), &path).await.map(|()| path);
            }
            _ => bail!("{} answers {status}", url.authority()),
        }
    }
    bail!("it redirects more than {REDIRECTS_MAX} times")
}

async fn patiently<T>(work: impl Future<Output = T>) -> anyhow::Result<T> {
    let silent = |_| anyhow!("the server has been silent for {} s", SILENCE_MAX.as_secs());
    timeout(SILENCE_MAX, work).await.map_err(silent)
}

fn path_of(url: &Url) -> &str {
    url.reveal_target()
        .split(['?', '#'])
        .next()
        .unwrap_or_default()
}

fn file_name(url: &Url) -> &str {
    let is_plain =
        |name: &&str| name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.len() < 200;
    path_of(url)
        .rsplit('/')
        .next()
        .filter(is_plain)
        .unwrap_or("input")
}

/// The login stays behind.
fn resolve(base: &Url, location: &str) -> String {
    let scheme = if base.scheme.is_tls() {
        "https"
    } else {
        "http"
    };
    let origin = format!("{scheme}://{}", base.authority());
    match location {
        _ if location.starts_with("//") => format!("{scheme}:{location}"),
        _ if location.starts_with('/') => origin + location,
        _ if location.starts_with("http://") || location.starts_with("https://") => {
            location.to_owned()
        }
        _ => {
            let folder = path_of(base)
                .rsplit_once('/')
                .map_or("", |(folder, _)| folder);
            format!("{origin}{folder}/{location}")
        }
    }
}

/// Clouds serve a host's own credentials on such addresses, and an answer would reach the status.
fn is_link_local(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    }
}

async fn get(url: &Url) -> anyhow::Result<Response<Incoming>> {
    ensure!(
        !url.scheme.is_mqtt(),
        "it must begin with http:// or https://"
    );
    let (host, server) = (url.host(), url.authority());
    let addresses = lookup_host((host, url.port())).await;
    let addresses: Vec<SocketAddr> = addresses
        .with_context(|| format!("cannot find {host}"))?
        .collect();
    let is_refused = addresses.iter().any(|address| is_link_local(address.ip()));
    ensure!(
        !is_refused,
        "{host} is a link-local address, which an Analysis may not read"
    );
    let tcp = TcpStream::connect(&addresses[..])
        .await
        .with_context(|| format!("cannot connect to {server}"))?;
    if !url.scheme.is_tls() {
        return ask(url, tcp).await;
    }
    let roots = rustls::RootCertStore::from_iter(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, but the other is far larger"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let handshake = TlsConnector::from(Arc::new(config)).connect(host.to_owned().try_into()?, tcp);
    ask(
        url,
        handshake
            .await
            .with_context(|| format!("TLS with {server} failed"))?,
    )
    .await
}

async fn ask(
    url: &Url,
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> anyhow::Result<Response<Incoming>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let target = url.reveal_target();
    let mut request = Request::get(format!("/{}", target.strip_prefix('/').unwrap_or(target)))
        .header(HOST, url.authority())
        .header(USER_AGENT, concat!("leafward/", env!("CARGO_PKG_VERSION")));
    if let Some(login) = url.reveal_user_info() {
        let login: Vec<u8> = percent_encoding::percent_decode_str(login).collect();
        request = request.header(
            AUTHORIZATION,
            format!("Basic {}", BASE64_STANDARD.encode(login)),
        );
    }
    let response = sender.send_request(request.body(String::new())?).await;
    response.with_context(|| format!("{} gives no answer", url.authority()))
}

async fn save(mut body: Incoming, path: &Path) -> anyhow::Result<()> {
    let (mut file, mut size_bytes) = (File::create(path)?, 0);
    while let Some(frame) = patiently(body.frame()).await? {
        let bytes = frame
            .context("the download broke off")?
            .into_data()
            .unwrap_or_default();
        size_bytes += bytes.len();
        ensure!(
            size_bytes <= DOWNLOAD_MAX_BYTES,
            "it is over the limit of {} GiB; put it on a volume",
            DOWNLOAD_MAX_BYTES >> 30
        );
        file.write_all(&bytes)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;

    async fn serve(listener: TcpListener) {
        while let Ok((mut stream, _)) = listener.accept().await {
            let (mut lines, mut head) = (BufReader::new(&mut stream).lines(), String::new());
            while let Some(line) = lines
                .next_line()
                .await
                .unwrap()
                .filter(|line| !line.is_empty())
            {
                head += &line;
            }
            let answer = match head.split(' ').nth(1).unwrap() {
                "/data/latest.ttl" => "302 Found\r\nLocation: v2\r\n\r\n",
                "/data/v2" => "200 OK\r\nContent-Length: 4\r\n\r\ntext",
                "/private" if head.contains("Basic bWU6YS9i") => "200 OK\r\n\r\nmine",
                "/short" => "200 OK\r\nContent-Length: 9\r\n\r\ntext",
                "/loop" => "301 Moved\r\nLocation: /loop\r\n\r\n",
                _ => "404 Not Found\r\n\r\n",
            };
            stream
                .write_all(format!("HTTP/1.1 {answer}").as_bytes())
                .await
                .unwrap();
        }
    }

    #[tokio::test]
    async fn a_url_gives_its_file_or_a_cause_without_its_secrets() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = listener.local_addr().unwrap().to_string();
        tokio::spawn(serve(listener));
        let folder = tempfile::tempdir().unwrap();
        for (url, expected) in [
            ("SERVER/data/latest.ttl", "latest.ttl: text"),
            ("me:a%2Fb@SERVER/private", "private: mine"),
            (
                "me:word@SERVER/private?signature=1",
                "SERVER answers 404 Not Found",
            ),
            ("SERVER/short", "the download broke off"),
            ("SERVER/loop", "it redirects more than 5 times"),
        ] {
            let url = format!("http://{}", url.replace("SERVER", &server));
            let found = match fetch(&url, folder.path()).await {
                Ok(path) => format!(
                    "{}: {}",
                    path.file_name().unwrap().display(),
                    std::fs::read_to_string(&path).unwrap()
                ),
                Err(error) => error.to_string().replace(&server, "SERVER"),
            };
            assert_eq!(found, expected);
        }
    }
}
