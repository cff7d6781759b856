//! The TLS handshake at either end of a connection, and the stream that results.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use rustls::pki_types::{ServerName, UnixTime};
use rustls::{AlertDescription as Alert, CertificateError};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::server::Connected;

use super::credentials::Loaded;
use super::identity::server_name;
use super::{Credentials, Identity};

/// The first byte of every TLS connection, and of no HTTP request.
const HANDSHAKE_RECORD: u8 = 0x16;

/// Who the other end is, according to the handshake. Each request carries this as an extension.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Caller {
    /// The server has no credentials, and checks none.
    Unchecked,
    /// The caller does not use TLS. The kubelet's probes come this way.
    Plain,
    Anonymous,
    Known(Identity),
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Connection {
    stream: Box<dyn Stream>,
    caller: Caller,
    is_withdrawn: Arc<AtomicBool>,
}

pub async fn accept(tcp: TcpStream, credentials: Option<&Credentials>) -> io::Result<Connection> {
    let plain = |tcp, caller| Connection {
        stream: Box::new(tcp),
        caller,
        is_withdrawn: Arc::default(),
    };
    let Some(credentials) = credentials else {
        return Ok(plain(tcp, Caller::Unchecked));
    };
    let mut first = [0];
    tcp.peek(&mut first).await?;
    let loaded = credentials.current();
    let Some(config) = loaded
        .server
        .clone()
        .filter(|_| first == [HANDSHAKE_RECORD])
    else {
        return Ok(plain(tcp, Caller::Plain));
    };
    let stream = TlsAcceptor::from(config)
        .accept(tcp)
        .await
        .map_err(explain_io_error)?;
    let identity = stream
        .get_ref()
        .1
        .peer_certificates()
        .and_then(|chain| Identity::of(chain.first()?));
    Ok(Connection {
        stream: Box::new(stream),
        caller: identity.map_or(Caller::Anonymous, Caller::Known),
        is_withdrawn: loaded.is_withdrawn.clone(),
    })
}

pub(super) async fn connect(
    loaded: &Loaded,
    node: &str,
    stream: impl Stream + 'static,
) -> io::Result<Connection> {
    let name = ServerName::try_from(server_name(node)).map_err(io::Error::other)?;
    let handshake = TlsConnector::from(loaded.client.clone()).connect(name, stream);
    Ok(Connection {
        stream: Box::new(handshake.await.map_err(explain_io_error)?),
        caller: Caller::Known(Identity::Node(node.into())),
        is_withdrawn: loaded.is_withdrawn.clone(),
    })
}

/// An error of rustls, which displays as [`explain`] words it.
#[derive(Debug, thiserror::Error)]
#[error("{}", explain(.0))]
struct TlsError(rustls::Error);

/// Whether TLS is what failed on a [`Connection`].
pub(crate) fn is_tls_error(error: &io::Error) -> bool {
    // In TLS 1.3 a server refuses the client's certificate after the client's handshake has ended.
    // That failure passes through h2, which keeps only its text and the kind that rustls gave it.
    error.get_ref().is_some_and(|inner| inner.is::<TlsError>())
        || error.kind() == io::ErrorKind::InvalidData
}

fn explain_io_error(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(inner) => io::Error::new(error.kind(), TlsError(rustls::Error::clone(inner))),
        None => error,
    }
}

/// Words a TLS error for users. The text has dates but no times, so that a log can leave out
/// repeats.
pub(super) fn explain(error: &rustls::Error) -> String {
    use CertificateError::*;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    match error {
        InvalidCertificate(NotValidYetContext { time, not_before }) => format!(
            "this machine's clock is behind: it says {}, and the certificate is valid from {}; set the clock",
            date(*time),
            date(*not_before)
        ),
        InvalidCertificate(ExpiredContext { time, not_after }) => format!(
            "the certificate ended on {}, and this machine's clock says {}; set the clock, or renew the certificate",
            date(*not_after),
            date(*time)
        ),
        InvalidCertificate(UnknownIssuer | BadSignature) => {
            "the certificate is not from this Topology's CA".into()
        }
        InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "another node answers at that address, by its certificate".into()
        }
        AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "the other end does not trust the CA of this end's certificate".into()
        }
        AlertReceived(Alert::CertificateExpired) => {
            "by the other end's clock, this end's certificate has ended or not begun; check both clocks".into()
        }
        InvalidMessage(_) => "the other end does not speak TLS".into(),
        other => format!("TLS failed: {other}"),
    }
}

fn date(time: UnixTime) -> String {
    let seconds = i64::try_from(time.as_secs()).unwrap_or(i64::MAX);
    let time = jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX);
    time.strftime("%F").to_string()
}

impl Connection {
    fn stream(self: Pin<&mut Self>) -> io::Result<Pin<&mut dyn Stream>> {
        if self.is_withdrawn.load(Ordering::Relaxed) {
            Err(io::Error::other("the CA or a token was replaced"))
        } else {
            Ok(Pin::new(&mut *self.get_mut().stream))
        }
    }
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream()?
            .poll_read(context, buffer)
            .map(|outcome| match outcome {
                // The peer closed without TLS's `close_notify`. That is safe to ignore, because
                // HTTP's own framing detects a truncated message.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
                other => other.map_err(explain_io_error),
            })
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream()?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream()?.poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream()?.poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream()?.poll_shutdown(context)
    }
}
