//! Agents in this process, linked over loopback.
//!
//! Each has a thread and a runtime of its own. So a busy node starves no other, and a kill ends
//! every task and socket of one agent at a stroke.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use leafward_client::Client;
use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::{Action, TimedEvent};
use leafward_node_agent::{Agent, Options};
use tempfile::TempDir;
use tokio::net::TcpSocket;
use tokio::sync::oneshot;

use crate::testbed::{Layout, Machine, Member, Roster, Testbed, TestbedError};

const BACKLOG_CONNECTIONS: u32 = 1024;
/// That of a main thread, as rules are parsed by recursion.
const STACK_BYTES: usize = 8 << 20;

pub struct LocalTestbed {
    slots: Mutex<HashMap<Arc<str>, Slot>>,
    has_disk: bool,
    /// Of the present run, with a folder for each agent.
    state: Mutex<Option<TempDir>>,
}

enum Slot {
    Up(Host),
    /// Bound and not listening, so callers are refused and nobody else takes the port.
    Down(TcpSocket),
}

/// Dropping it kills the agent too, without waiting for the end.
struct Host {
    address: SocketAddr,
    power: oneshot::Sender<()>,
    gone: oneshot::Receiver<()>,
}

impl Host {
    async fn start(
        node: &str,
        socket: TcpSocket,
        state: Option<PathBuf>,
    ) -> Result<(Host, Member), TestbedError> {
        let address = socket.local_addr()?;
        let (power, power_cut) = oneshot::channel::<()>();
        let (alive, gone) = oneshot::channel::<()>();
        let (on_start, started) = oneshot::channel();
        let (name, machine) = (node.to_owned(), this_machine(state.is_some()));
        let serve = move || {
            let _alive = alive;
            let boot = || -> io::Result<_> {
                let runtime = tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()?;
                let _context = runtime.enter();
                let options = Options {
                    is_experiment: true,
                    state,
                    awaits_upstream: true,
                    ..Options::default()
                };
                let listener = socket.listen(BACKLOG_CONNECTIONS)?;
                let agent = Agent::start_with_options(&name, listener, options)?;
                Ok((runtime, agent))
            };
            match boot() {
                Ok((runtime, agent)) => {
                    drop(on_start.send(Ok(agent.url())));
                    drop(runtime.block_on(power_cut));
                    // The runtime goes first, so that nothing can send the agent's last words.
                    drop(runtime);
                    drop(agent);
                }
                Err(error) => drop(on_start.send(Err(error))),
            }
        };
        std::thread::Builder::new()
            .name(node.to_owned())
            .stack_size(STACK_BYTES)
            .spawn(serve)?;
        let url = started.await??;
        let member = Member {
            client: Client::connect_lazy(&url)?,
            url,
            machine,
        };
        let host = Host {
            address,
            power,
            gone,
        };
        Ok((host, member))
    }

    async fn kill(self) {
        drop(self.power);
        drop(self.gone.await);
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

fn any_port() -> io::Result<TcpSocket> {
    bind((Ipv4Addr::LOCALHOST, 0).into())
}

fn this_machine(has_disk: bool) -> Machine {
    let core_count = std::thread::available_parallelism().map_or(1, usize::from);
    let (system, architecture) = (std::env::consts::OS, std::env::consts::ARCH);
    let plural = if core_count == 1 { "" } else { "s" };
    let state = if has_disk { "on disk" } else { "in memory" };
    Machine {
        name: "One machine".to_owned(),
        description: format!("{system}/{architecture}, {core_count} core{plural}, state {state}"),
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl LocalTestbed {
    /// Only a kill calls for state on disk. Here the agents wait for each other's writes, which
    /// gateways with a disk each do not.
    pub fn new(scenario: &ValidScenario) -> Self {
        let is_kill = |event: &TimedEvent| matches!(event.action, Action::Kill { .. });
        LocalTestbed {
            slots: Mutex::default(),
            has_disk: scenario.events.iter().any(is_kill),
            state: Mutex::default(),
        }
    }

    fn slots(&self) -> MutexGuard<'_, HashMap<Arc<str>, Slot>> {
        lock(&self.slots)
    }

    async fn start_node(
        &self,
        node: &str,
        socket: io::Result<TcpSocket>,
    ) -> Result<Member, TestbedError> {
        let state = lock(&self.state)
            .as_ref()
            .map(|folder| folder.path().join(node));
        let started = async { Host::start(node, socket?, state).await }.await;
        let (host, member) = started.map_err(|cause| format!("node {node}: {cause}"))?;
        self.slots().insert(node.into(), Slot::Up(host));
        Ok(member)
    }
}

impl Testbed for LocalTestbed {
    async fn start(&self, layout: &Layout) -> Result<Roster, TestbedError> {
        let state = self.has_disk.then(tempfile::tempdir).transpose();
        *lock(&self.state) = state
            .map_err(|cause| format!("cannot make a folder for the agents' state: {cause}"))?;
        let mut roster = Roster::default();
        for node in &layout.topology.nodes {
            let member = self.start_node(&node.name, any_port()).await?;
            roster.members.insert(node.name.clone(), member);
        }
        Ok(roster)
    }

    async fn kill(&self, node: &str) -> Result<(), TestbedError> {
        let Some(Slot::Up(host)) = self.slots().remove(node) else {
            return Err(format!("node {node} is not running").into());
        };
        let address = host.address;
        host.kill().await;
        // If the port was snatched meanwhile, `apply` tells the others of the new one.
        let socket = bind(address).or_else(|_| any_port())?;
        self.slots().insert(node.into(), Slot::Down(socket));
        Ok(())
    }

    async fn revive(&self, node: &str) -> Result<Member, TestbedError> {
        let Some(Slot::Down(socket)) = self.slots().remove(node) else {
            return Err(format!("node {node} was not killed").into());
        };
        self.start_node(node, Ok(socket)).await
    }

    async fn stop(&self) -> Result<(), TestbedError> {
        let slots = std::mem::take(&mut *self.slots());
        let hosts = slots.into_values().filter_map(|slot| match slot {
            Slot::Up(host) => Some(host.kill()),
            Slot::Down(_) => None,
        });
        futures::future::join_all(hosts).await;
        *lock(&self.state) = None;
        Ok(())
    }
}
