//! A TCP proxy that a test can cut or block.

use std::net::SocketAddr;

use tokio::io::copy_bidirectional;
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
                if *state.borrow() == ProxyMode::Open {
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
        let mut copying = std::pin::pin!(copy_bidirectional(&mut child, &mut parent));
        loop {
            let state = *wire.borrow_and_update();
            match state {
                ProxyMode::Cut => return,
                ProxyMode::CutUnnoticed => break,
                ProxyMode::Open | ProxyMode::Blocked => tokio::select! {
                    biased;
                    Ok(()) = wire.changed() => {}
                    _ = &mut copying, if state == ProxyMode::Open => return,
                    else => return,
                },
            }
        }
    }
    drop(child);
    std::future::pending().await
}
