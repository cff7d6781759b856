//! An HTTP proxy on loopback, which tunnels every connection to one server.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, Sender};

pub struct Proxy {
    pub url: String,
    requests: Receiver<String>,
}

impl Proxy {
    /// Whichever host a client asks for, it gets `server`, which is `HOST:PORT`.
    pub fn start(server: &str) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
        let url = format!("http://{}", listener.local_addr().expect("bound"));
        let (server, (sender, requests)) = (server.to_owned(), mpsc::channel());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (server, sender) = (server.clone(), sender.clone());
                std::thread::spawn(move || tunnel(client, &server, &sender));
            }
        });
        Proxy { url, requests }
    }

    /// Returns the first line of each request since the last call.
    pub fn requests(&self) -> Vec<String> {
        self.requests.try_iter().collect()
    }
}

fn tunnel(mut client: TcpStream, server: &str, requests: &Sender<String>) -> io::Result<()> {
    let mut from_client = BufReader::new(client.try_clone()?);
    let lines = (&mut from_client).lines().map_while(Result::ok);
    let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
    drop(requests.send(head.first().cloned().unwrap_or_default()));
    let mut from_server = TcpStream::connect(server)?;
    let mut to_server = from_server.try_clone()?;
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    std::thread::spawn(move || {
        drop(io::copy(&mut from_client, &mut to_server));
        to_server.shutdown(Shutdown::Write)
    });
    drop(io::copy(&mut from_server, &mut client));
    client.shutdown(Shutdown::Write)
}
