//! The protocol by which the operator controls the pods of a Scenario or an Analysis.
//!
//! Those pods have no access to the Kubernetes API, so the operator sends them their work and
//! fetches their results. A connection carries one request and its reply. Each is a frame of JSON
//! followed by a frame of bytes.

mod messages;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use leafward_client::access::{self, Caller, Credentials, Identity};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

pub use messages::{
    Host, Input, Outcome, PackedFile, Request, ScenarioSummary, ScenarioWork, State, Work,
};

/// Sent with each request, because pods keep running while the operator is upgraded.
const VERSION: u32 = 1;
/// The largest frame is a Scenario's work, with its context, rules and recordings.
const FRAME_MAX_BYTES: u32 = 128 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECTIONS_MAX: usize = 64;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// The name in the certificate of a pod that runs no agent. It is not a valid name for a node.
pub const JOB_NAME: &str = "job.run";
/// The subfolder with the client credentials that a Scenario's runner uses to control the agents.
pub const CLIENT_FOLDER: &str = "client";
pub const INPUT_PATH: &str = "/var/run/leafward/input";
pub const WORK_PATH: &str = "/tmp";

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    request: T,
}

/// The client of one pod.
#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    /// The name that the pod's certificate must have.
    pub name: String,
    /// `None` if pods run without TLS.
    pub credentials: Option<Credentials>,
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// Another attempt may succeed.
    #[error("it does not answer: {0}")]
    NoAnswer(io::Error),
    #[error("{0}")]
    Refused(String),
}

impl Peer {
    pub async fn call(&self, request: &Request, body: &[u8]) -> Result<Vec<u8>, CallError> {
        let call = async {
            let tcp = timeout(CONNECT_TIMEOUT, TcpStream::connect(self.address)).await??;
            tcp.set_nodelay(true)?;
            match &self.credentials {
                Some(own) => exchange(own.secure(&self.name, tcp).await?, request, body).await,
                None => exchange(tcp, request, body).await,
            }
        };
        let reply = timeout(CALL_TIMEOUT, call).await;
        let reply = reply.unwrap_or_else(|elapsed| Err(elapsed.into()));
        reply
            .map_err(CallError::NoAnswer)?
            .map_err(CallError::Refused)
    }

    pub async fn start(&self, work: &Work) -> Result<(), CallError> {
        let body =
            serde_json::to_vec(work).map_err(|error| CallError::Refused(error.to_string()))?;
        self.call(&Request::Start, &body).await.map(drop)
    }

    pub async fn state(&self) -> Result<State, CallError> {
        serde_json::from_slice(&self.call(&Request::State, &[]).await?)
            .map_err(|error| CallError::Refused(format!("its state cannot be read: {error}")))
    }
}

async fn exchange(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    request: &Request,
    body: &[u8],
) -> io::Result<Result<Vec<u8>, String>> {
    let version = VERSION;
    write(&mut stream, &Envelope { version, request }, body).await?;
    let (refusal, body): (Option<String>, _) = read(&mut stream).await?;
    Ok(refusal.map_or(Ok(body), Err))
}

/// The server in a pod.
pub trait Service: Send + Sync + 'static {
    fn answer(
        self: &Arc<Self>,
        request: Request,
        body: Vec<u8>,
    ) -> impl Future<Output = Result<Vec<u8>, String>> + Send;

    /// Called once the reply to [`Request::Quit`] has been sent.
    fn quit(&self) {}
}

/// Serves forever. With `credentials`, it answers only callers that have the operator's
/// certificate.
pub async fn serve(
    listener: TcpListener,
    credentials: Option<Credentials>,
    service: Arc<impl Service>,
) {
    let slots = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((tcp, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        let (credentials, service) = (credentials.clone(), service.clone());
        tokio::spawn(async move {
            drop(timeout(CALL_TIMEOUT, answer(tcp, credentials, service)).await);
            drop(slot);
        });
    }
}

async fn answer(
    tcp: TcpStream,
    credentials: Option<Credentials>,
    service: Arc<impl Service>,
) -> io::Result<()> {
    tcp.set_nodelay(true)?;
    let mut stream = timeout(CONNECT_TIMEOUT, access::accept(tcp, credentials.as_ref())).await??;
    let caller = tonic::transport::server::Connected::connect_info(&stream);
    if !matches!(
        caller,
        Caller::Unchecked | Caller::Known(Identity::Operator)
    ) {
        return Ok(());
    }
    let (envelope, body): (Envelope<serde_json::Value>, _) = read(&mut stream).await?;
    let request = serde_json::from_value(envelope.request).ok();
    let is_last = matches!(request, Some(Request::Quit));
    let reply = match request.filter(|_| envelope.version == VERSION) {
        Some(request) => service.answer(request, body).await,
        None => Err("it runs another version of Leafward than the operator".into()),
    };
    let sent = match reply {
        Ok(body) => write(&mut stream, &None::<&str>, &body).await,
        Err(cause) => write(&mut stream, &cause, &[]).await,
    };
    if is_last {
        service.quit();
    }
    sent
}

async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    head: &impl Serialize,
    body: &[u8],
) -> io::Result<()> {
    for frame in [&serde_json::to_vec(head)?[..], body] {
        stream.write_u32(bounded(frame.len())?).await?;
        stream.write_all(frame).await?;
    }
    stream.flush().await
}

async fn read<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<(T, Vec<u8>)> {
    let head = serde_json::from_slice(&read_frame(stream).await?)?;
    Ok((head, read_frame(stream).await?))
}

async fn read_frame(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let size_bytes = bounded(stream.read_u32().await? as usize)?;
    let mut frame = vec![0; size_bytes as usize];
    stream.read_exact(&mut frame).await?;
    Ok(frame)
}

fn bounded(size_bytes: usize) -> io::Result<u32> {
    let size_bytes = u32::try_from(size_bytes).ok();
    size_bytes
        .filter(|size| *size <= FRAME_MAX_BYTES)
        .ok_or_else(|| io::Error::other(format!("a message is over {} MiB", FRAME_MAX_BYTES >> 20)))
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use leafward_client::access::Authority;

    use super::*;

    struct EchoService;

    impl Service for EchoService {
        async fn answer(
            self: &Arc<Self>,
            request: Request,
            body: Vec<u8>,
        ) -> Result<Vec<u8>, String> {
            match request {
                Request::Start => Ok(body),
                _ => Err("not here".into()),
            }
        }
    }

    #[tokio::test]
    async fn only_the_operator_of_the_same_run_is_answered() {
        let now = SystemTime::now();
        let [ours, other] = [(); 2].map(|()| Authority::generate(now).unwrap());
        let holder = |authority: &Authority, identity| {
            Some(Credentials::new(&authority.issue(&identity, &[], now).unwrap()).unwrap())
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let own = holder(&ours, Identity::Node(JOB_NAME.into()));
        tokio::spawn(serve(listener, own, Arc::new(EchoService)));
        let peer = |credentials| Peer {
            address,
            name: JOB_NAME.into(),
            credentials,
        };

        let operator = peer(holder(&ours, Identity::Operator));
        let body = vec![7; 1 << 20];
        assert!(operator.call(&Request::Start, &body).await.unwrap() == body);
        assert_eq!(operator.state().await.unwrap_err().to_string(), "not here");
        let node = holder(&ours, Identity::Node("hall".into()));
        for stranger in [None, node, holder(&other, Identity::Operator)] {
            let reply = peer(stranger).call(&Request::Start, &[]).await;
            assert!(matches!(reply, Err(CallError::NoAnswer(_))));
        }
    }

    #[tokio::test]
    async fn a_damaged_message_is_an_error() {
        let mut sound = Vec::new();
        let request = Request::Get { file: 1, part: 2 };
        write(&mut sound, &request, b"body").await.unwrap();
        assert_eq!(read::<Request>(&mut &sound[..]).await.unwrap().1, b"body");
        for index in 0..sound.len() {
            assert!(read::<Request>(&mut &sound[..index]).await.is_err());
            let mut damaged = sound.clone();
            damaged[index] ^= 0x80;
            let found = read::<Request>(&mut &damaged[..]).await;
            assert_eq!(found.is_ok(), index >= sound.len() - b"body".len());
        }
    }
}
