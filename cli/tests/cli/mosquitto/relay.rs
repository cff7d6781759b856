//! A TCP relay between an agent and its broker, which can fail, and can hide that MQTT 5 is spoken.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

/// The answer of an MQTT 3.1.1 broker to a protocol level that it does not know.
const WRONG_VERSION: [u8; 4] = [0x20, 2, 0, 1];

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Mode {
    #[default]
    Up,
    /// The agent's packets, and so its acknowledgements, do not reach the broker.
    OneWay,
    Down,
}

#[derive(Default)]
struct State {
    mode: Mode,
    refuses_mqtt_5: bool,
    sockets: Vec<TcpStream>,
}

#[derive(Clone)]
pub struct Relay {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Relay {
    pub fn start(broker_port: u16) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Relay {
            port: listener.local_addr().unwrap().port(),
            state: Arc::default(),
        };
        let own = relay.clone();
        thread::spawn(move || {
            for agent in listener.incoming() {
                own.connect(agent.unwrap(), broker_port);
            }
        });
        relay
    }

    pub fn refuse_mqtt_5(&self, refuses: bool) {
        self.state.lock().unwrap().refuses_mqtt_5 = refuses;
    }

    /// `Mode::Down` also breaks the open connections.
    pub fn set(&self, mode: Mode) {
        let state = &mut *self.state.lock().unwrap();
        state.mode = mode;
        if mode == Mode::Down {
            for socket in state.sockets.drain(..) {
                drop(socket.shutdown(Shutdown::Both));
            }
        }
    }

    fn connect(&self, mut agent: TcpStream, broker_port: u16) -> Option<()> {
        let mut header = [0; 2];
        agent.read_exact(&mut header).ok()?;
        let mut body = vec![0; header[1].into()];
        agent.read_exact(&mut body).ok()?;
        let state = &mut *self.state.lock().unwrap();
        if state.mode == Mode::Down {
            return None;
        } else if state.refuses_mqtt_5 && body.starts_with(b"\0\x04MQTT\x05") {
            return agent.write_all(&WRONG_VERSION).ok();
        }
        let mut broker = TcpStream::connect(("127.0.0.1", broker_port)).ok()?;
        broker.write_all(&[&header[..], &body].concat()).ok()?;
        for (from, to, is_upward) in [(&agent, &broker, true), (&broker, &agent, false)] {
            let (from, to, own) = (from.try_clone().ok()?, to.try_clone().ok()?, self.clone());
            to.set_nodelay(true).ok()?;
            thread::spawn(move || own.pump(from, to, is_upward));
        }
        state.sockets.extend([agent, broker]);
        Some(())
    }

    fn pump(&self, mut from: TcpStream, mut to: TcpStream, is_upward: bool) {
        let mut buffer = [0; 4096];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let is_lost = is_upward && self.state.lock().unwrap().mode == Mode::OneWay;
            if !is_lost && to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        drop(to.shutdown(Shutdown::Both));
    }
}
