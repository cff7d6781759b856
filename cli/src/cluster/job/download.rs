//! Downloads the input of an Analysis. No error quotes the URL, which may hold a password or a
//! signature.

use std::fs::File;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Error, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use leafward_client::http;
use leafward_client::transport::root_cause;
use leafward_endpoint::Url;
use reqwest::Response;
use reqwest::header::{AUTHORIZATION, LOCATION};
use tokio::time::timeout;

const DOWNLOAD_MAX_BYTES: usize = 2 << 30;
const REDIRECTS_MAX: usize = 5;
const SILENCE_MAX: Duration = Duration::from_secs(60);

/// Returns the path of the downloaded file. The file is named as in the URL, because some formats
/// are recognized by their name.
pub async fn fetch(url: &str, folder: &Path) -> anyhow::Result<PathBuf> {
    let mut url = Url::parse(url).map_err(Error::msg)?;
    ensure!(
        !url.scheme.is_mqtt(),
        "it must begin with http:// or https://"
    );
    let path = folder.join("download");
    std::fs::create_dir_all(&path)?;
    let path = path.join(file_name(&url));
    // Redirects are followed here, so that each server's address is checked.
    for _ in 0..=REDIRECTS_MAX {
        let response = unless_silent(get(&url)).await??;
        let (status, location) = (response.status(), response.headers().get(LOCATION));
        match location.and_then(|value| value.to_str().ok()) {
            Some(location) if status.is_redirection() => url = redirected(&url, location)?,
            _ if status.is_success() => return save(response, &path).await.map(|()| path),
            _ => bail!("{} answers {status}", url.authority()),
        }
    }
    bail!("it redirects more than {REDIRECTS_MAX} times")
}

async fn unless_silent<T>(work: impl Future<Output = T>) -> anyhow::Result<T> {
    let silent = |_| anyhow!("the server has been silent for {} s", SILENCE_MAX.as_secs());
    timeout(SILENCE_MAX, work).await.map_err(silent)
}

fn path_of(url: &Url) -> &str {
    url.reveal_target().split('?').next().unwrap_or_default()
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

/// Resolves the target of a redirect. The result does not inherit the login of `base`, which
/// `Display` leaves out.
fn redirected(base: &Url, location: &str) -> anyhow::Result<Url> {
    let text = match location {
        _ if location.starts_with("//") => format!("{}:{location}", base.scheme.name()),
        _ if location.starts_with('/') => format!("{base}{location}"),
        _ if location.starts_with("http://") || location.starts_with("https://") => location.into(),
        _ => {
            let (folder, _) = path_of(base).rsplit_once('/').unwrap_or_default();
            format!("{base}{folder}/{location}")
        }
    };
    Url::parse(&text).map_err(Error::msg)
}

/// Clouds serve a machine's credentials at such addresses, and the response would reach the status.
fn is_link_local(address: &SocketAddr) -> bool {
    match address.ip().to_canonical() {
        IpAddr::V4(ip) => ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    }
}

async fn get(url: &Url) -> anyhow::Result<Response> {
    let tls = http::tls_builder(None).map_err(Error::msg)?;
    let prepared = http::prepare(url, tls.with_no_client_auth());
    let (builder, target) = prepared.map_err(Error::msg)?;
    // The client connects only to the addresses that are checked here. `name` is the client's own
    // reading of the host, which is an IP address in more cases than the resolver's.
    let name = target.host_str().unwrap_or_default();
    let addresses = match name.trim_matches(['[', ']']).parse() {
        Ok(ip) => vec![SocketAddr::new(ip, url.port())],
        Err(_) => match http::resolve(url.host(), url.port()).await {
            // Behind a proxy, often only the proxy can resolve outside names.
            Err(_) if http::is_proxied(&target) => Vec::new(),
            found => found.map_err(Error::msg)?,
        },
    };
    ensure!(
        !addresses.iter().any(is_link_local),
        "{} is a link-local address, which an Analysis may not read",
        url.host()
    );
    // The caller's limit on silence replaces the usual limit on connecting.
    let builder = builder
        .resolve_to_addrs(name, &addresses)
        .connect_timeout(2 * SILENCE_MAX);
    let mut request = builder.build()?.get(target);
    if let Some(login) = url.reveal_login() {
        let login = Vec::from_iter(percent_encoding::percent_decode_str(&login.join(":")));
        let credential = format!("Basic {}", BASE64_STANDARD.encode(login));
        request = request.header(AUTHORIZATION, credential);
    }
    request.send().await.map_err(|error| {
        let cause = root_cause(&error.without_url());
        anyhow!("the request to {} failed: {cause}", url.authority())
    })
}

async fn save(mut response: Response, path: &Path) -> anyhow::Result<()> {
    let (mut file, mut size_bytes) = (File::create(path)?, 0);
    while let Some(bytes) = unless_silent(response.chunk())
        .await?
        .map_err(reqwest::Error::without_url)
        .context("the download broke off")?
    {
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
                url if url.ends_with(".test/far") => "200 OK\r\n\r\nproxied",
                "/moved" => "307 Moved\r\nLocation: /private\r\n\r\n",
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

    /// The test runs itself again as a child process, which is the only way to set a variable safely.
    #[tokio::test]
    async fn a_host_that_only_the_proxy_knows_is_fetched_through_it() {
        const IS_CHILD: &str = "LEAFWARD_TEST_BEHIND_PROXY";
        if std::env::var_os(IS_CHILD).is_some() {
            // The label is too long for DNS, so the lookup fails without asking a server.
            let url = format!("http://{}.test/far", "a".repeat(64));
            let folder = tempfile::tempdir().unwrap();
            let path = fetch(&url, folder.path()).await.unwrap();
            return println!("fetched: {}", std::fs::read_to_string(path).unwrap());
        }
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(serve(listener));
        let mut child = tokio::process::Command::new(std::env::current_exe().unwrap());
        child.args(["--nocapture", "a_host_that_only_the_proxy_knows"]);
        child.envs([(IS_CHILD, "1"), ("HTTP_PROXY", &proxy), ("NO_PROXY", "")]);
        let output = child.output().await.unwrap();
        let printed = String::from_utf8_lossy(&output.stdout);
        assert!(printed.contains("fetched: proxied"), "{output:?}");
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
            ("me:a%2Fb@SERVER/moved", "SERVER answers 404 Not Found"),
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
