//! A TCP proxy that a test can cut, block or slow down.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

#[derive(Clone, Copy, PartialEq)]
pub enum ProxyMode {
    Open,
    /// Closes both ends of each connection.
    Cut,
    /// Closes only the child's end, so the parent believes that the connection is still alive.
    CutUnnoticed,
    /// Keeps the connections open, but forwards no data.
    Blocked,
    /// Forwards this many bytes a second in each direction.
    Slow(u32),
}

pub struct Proxy {
    pub url: String,
    wire: watch::Sender<ProxyMode>,
}

impl Proxy {
    pub async fn to(target: SocketAddr) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (wire, state) = watch::channel(ProxyMode::Open);
        tokio::spawn(async move {
            while let Ok((child, _)) = listener.accept().await {
                if matches!(*state.borrow(), ProxyMode::Open | ProxyMode::Slow(_)) {
                    tokio::spawn(carry(child, target, state.clone()));
                }
            }
        });
        Proxy { url, wire }
    }

    pub fn set(&self, wire: ProxyMode) {
        self.wire.send_replace(wire);
    }
}

async fn carry(mut child: TcpStream, target: SocketAddr, mut wire: watch::Receiver<ProxyMode>) {
    let Ok(mut parent) = TcpStream::connect(target).await else {
        return;
    };
    [&child, &parent]
        .iter()
        .for_each(|stream| stream.set_nodelay(true).unwrap());
    {
        let ((from_child, to_child), (from_parent, to_parent)) = (child.split(), parent.split());
        let mut copying = std::pin::pin!(futures::future::try_join(
            copy(from_child, to_parent, wire.clone()),
            copy(from_parent, to_child, wire.clone()),
        ));
        loop {
            let state = *wire.borrow_and_update();
            match state {
                ProxyMode::Cut => return,
                ProxyMode::CutUnnoticed => break,
                ProxyMode::Open | ProxyMode::Blocked | ProxyMode::Slow(_) => tokio::select! {
                    biased;
                    Ok(()) = wire.changed() => {}
                    _ = &mut copying, if state != ProxyMode::Blocked => return,
                    else => return,
                },
            }
        }
    }
    drop(child);
    std::future::pending().await
}

async fn copy(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    wire: watch::Receiver<ProxyMode>,
) -> io::Result<()> {
    let mut buffer = [0; 512];
    loop {
        let count = from.read(&mut buffer).await?;
        if count == 0 {
            return to.shutdown().await;
        }
        let mode = *wire.borrow();
        if let ProxyMode::Slow(rate) = mode {
            tokio::time::sleep(Duration::from_secs(count as u64) / rate).await;
        }
        to.write_all(&buffer[..count]).await?;
    }
}
