//! Starts agents with TLS, and creates each kind of credential for their callers.

use std::time::SystemTime;

use axum::body::Body;
use axum::routing::post;
use leafward_client::access::{Authority, Credentials, Files, Identity, Role, file, token_line};
use leafward_client::{Client, Upstream};
use leafward_node_agent::Agent;
use leafward_node_agent::access::CertificateFolder;
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};
use tonic::Status;
use tonic::service::Routes;

use crate::fixture::*;
pub use crate::observe::{http, until};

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

/// Returns an application's credentials. An empty `token` means that the application has no token.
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
                extension: Some(Box::new(|routes, _| with_refusing_service(routes))),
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
        Client::connect_tls(&self.agent.url(), self.name, credentials).unwrap()
    }

    pub async fn tcp(&self) -> TcpStream {
        TcpStream::connect(self.agent.address()).await.unwrap()
    }

    /// Sends a request over TLS, and returns the whole response, or the reason why there was none.
    pub async fn https(&self, credentials: &Credentials, route: &str, token: &str) -> String {
        match credentials.secure(self.name, self.tcp().await).await {
            Ok(stream) => http(stream, route, token).await,
            Err(error) => error.to_string(),
        }
    }
}

/// Starts cloud, hub and leaf, and configures them with the operator's credentials.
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
            ancestor_urls: Vec::new(),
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

/// Adds a mock of an extension's service, which answers every authorized call with
/// `FailedPrecondition`.
fn with_refusing_service(routes: Routes) -> Routes {
    let refuse = async || Status::failed_precondition("past the gate").into_http::<Body>();
    let path = "/leafward.v1alpha1.Experiment/GetLinks";
    routes.into_axum_router().route(path, post(refuse)).into()
}
