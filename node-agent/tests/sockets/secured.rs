//! Agents with TLS, and callers with each kind of credential.

use std::time::SystemTime;

use leafward_client::access::{Authority, Credentials, Files, Identity, Role, file, token_line};
use leafward_client::{Client, Upstream};
use leafward_node_agent::Agent;
use leafward_node_agent::access::CertificateFolder;
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::fixture::*;

pub const SENDER_TOKEN: &str = "token-of-a-device";
pub const READER_TOKEN: &str = "token-of-a-dashboard";

pub fn authority() -> Authority {
    Authority::generate(SystemTime::now()).unwrap()
}

pub fn node_files(authority: &Authority, name: &str, issued: SystemTime) -> Files {
    let mut files = authority
        .issue(&Identity::Node(name.into()), &[], issued)
        .unwrap();
    let digests = token_line(Role::Sender, SENDER_TOKEN) + &token_line(Role::Reader, READER_TOKEN);
    files.insert(file::TOKEN_DIGESTS.into(), digests);
    files
}

pub fn operator(authority: &Authority) -> Credentials {
    let files = authority.issue(&Identity::Operator, &[], SystemTime::now());
    Credentials::new(&files.unwrap()).unwrap()
}

/// An empty token is none.
pub fn application(authority: &Authority, token: &str) -> Credentials {
    Credentials::new(&Files::from([
        (file::AUTHORITY.into(), authority.certificate_pem().into()),
        (file::TOKEN.into(), token.into()),
    ]))
    .unwrap()
}

pub fn save(folder: &TempDir, files: &Files) {
    for (name, text) in files {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
}

pub struct Secured {
    pub name: &'static str,
    pub agent: Agent,
    pub folder: TempDir,
}

impl Secured {
    pub async fn start(authority: &Authority, name: &'static str) -> Self {
        Secured::start_with(name, &node_files(authority, name, SystemTime::now())).await
    }

    pub async fn start_with(name: &'static str, files: &Files) -> Self {
        let folder = tempfile::tempdir().unwrap();
        save(&folder, files);
        let opened = CertificateFolder::open(folder.path(), name).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let agent = Agent::start_with_options(
            name,
            listener,
            leafward_node_agent::Options {
                certificates: Some(opened),
                ..Default::default()
            },
        )
        .unwrap();
        Secured {
            name,
            agent,
            folder,
        }
    }

    pub fn client(&self, credentials: &Credentials) -> Client {
        Client::connect_securely(&self.agent.url(), self.name, credentials).unwrap()
    }

    pub async fn tcp(&self) -> TcpStream {
        TcpStream::connect(self.agent.address()).await.unwrap()
    }

    /// The whole answer, or why there was none.
    pub async fn https(&self, credentials: &Credentials, route: &str, token: &str) -> String {
        match credentials.secure(self.name, self.tcp().await).await {
            Ok(stream) => http(stream, route, token).await,
            Err(error) => error.to_string(),
        }
    }
}

pub async fn http(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    route: &str,
    token: &str,
) -> String {
    let authorization = match token {
        "" => String::new(),
        token => format!("Authorization: Bearer {token}\r\n"),
    };
    let body = match route {
        "POST /v1/readings" => r#"{"sensor": "temperature", "value": 1}"#,
        _ => "",
    };
    let request = format!(
        "{route} HTTP/1.0\r\n{authorization}Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    // After a refused handshake the write may fail, and the read says why.
    drop(stream.write_all(request.as_bytes()).await);
    let mut answer = String::new();
    match soon(stream.read_to_string(&mut answer)).await {
        Ok(_) => answer,
        Err(error) => format!("{answer}{error}"),
    }
}

/// Cloud, hub and leaf, configured by the operator.
pub async fn chain(authority: &Authority, rule: leafward_protocol::RuleSpec) -> [Secured; 3] {
    let nodes = [
        Secured::start(authority, "cloud").await,
        Secured::start(authority, "hub").await,
        Secured::start(authority, "leaf").await,
    ];
    let (operator, mut parent_url) = (operator(authority), None);
    for node in &nodes {
        let upstream = Upstream {
            parent_url: parent_url.replace(node.agent.url()),
            root_url: Some(nodes[0].agent.url()),
        };
        let client = node.client(&operator);
        client
            .configure(&config(node.name), &upstream)
            .await
            .unwrap();
    }
    nodes[0].client(&operator).set_rules(&[rule]).await.unwrap();
    settled(&nodes[0].agent, 1).await;
    nodes
}

/// Waits until `observe` gives a text that holds `expected`.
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
