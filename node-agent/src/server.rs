//! One port, serving HTTP/1, HTTP/2 and gRPC.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;

use crate::transport;

/// How long open requests get to finish at a stop.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// A failed accept, as when file descriptors run out, would otherwise be retried in a busy loop.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// HTTP/1 has no pings, so only TCP can find that a subscriber has vanished.
const TCP_KEEPALIVE: Duration = Duration::from_secs(60);

/// Stops listening when it is dropped.
pub struct Server {
    pub address: SocketAddr,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Server {
    pub fn start(listener: TcpListener, routes: Routes) -> io::Result<Self> {
        let address = listener.local_addr()?;
        let incoming = TcpIncoming::from(listener)
            .with_nodelay(Some(true))
            .with_keepalive(Some(TCP_KEEPALIVE));
        let incoming = incoming.then(async |accepted| {
            if let Err(error) = &accepted {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
            accepted
        });
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn(async move {
            let signal = async { drop(stopped.await) };
            if let Err(error) = transport::server()
                .serve_with_incoming_shutdown(routes.prepare(), incoming, signal)
                .await
            {
                tracing::error!(
                    "cannot serve on {address}: {}",
                    transport::root_cause(&error)
                );
            }
        });
        Ok(Server {
            address,
            stop,
            task,
        })
    }

    pub async fn stop(self) {
        drop(self.stop);
        drop(tokio::time::timeout(CLOSE_TIMEOUT, self.task).await);
    }
}
