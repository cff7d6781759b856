//! Runs the agents of a tree in this process, on loopback ports.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use tokio::net::TcpSocket;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

use crate::{Agent, Options};

const BACKLOG_CONNECTIONS: u32 = 1024;
/// The stack size of a main thread, because rules are parsed by recursion.
const STACK_BYTES: usize = 8 << 20;

/// Where the tasks of the agents run.
#[derive(Clone, Copy, PartialEq)]
pub enum Threading {
    /// All agents share the caller's runtime, which takes the least memory.
    Shared,
    /// Each agent has its own thread and runtime. A busy node then starves no other, and a kill
    /// ends all tasks and sockets of an agent at once.
    PerAgent,
}

/// Starts, stops and kills agents by their nodes' names. The caller configures them.
///
/// Dropping the launcher ends its agents without waiting for them.
pub struct Launcher {
    threading: Threading,
    running: HashMap<Arc<str>, (Option<AgentThread>, Agent)>,
    /// The ports of killed agents. Each is bound but does not listen, so callers are refused and no
    /// other process takes it.
    reserved: HashMap<Arc<str>, TcpSocket>,
}

impl Launcher {
    pub fn new(threading: Threading) -> Self {
        Launcher {
            threading,
            running: HashMap::new(),
            reserved: HashMap::new(),
        }
    }

    pub fn agent(&self, name: &str) -> Option<&Agent> {
        self.running.get(name).map(|(_, agent)| agent)
    }

    pub fn agents(&self) -> impl Iterator<Item = &Agent> {
        self.running.values().map(|(_, agent)| agent)
    }

    /// Starts an agent on a free port, or on its earlier port if it was killed. It dials nobody
    /// until it is configured, because the URLs in its saved state are those of an earlier tree.
    pub async fn start(&mut self, name: &str, mut options: Options) -> io::Result<&Agent> {
        options.awaits_upstream = true;
        let socket = self.reserved.remove(name).map_or_else(|| bind(0), Ok);
        let socket = socket.map_err(|error| {
            io::Error::other(format!("cannot open a port for node {name}: {error}"))
        })?;
        let node = name.to_owned();
        let start = async move {
            Agent::start_with_options(&node, socket.listen(BACKLOG_CONNECTIONS)?, options)
        };
        let launched = match self.threading {
            Threading::Shared => (None, start.await?),
            Threading::PerAgent => {
                let (thread, runtime) = AgentThread::spawn(name).await?;
                (Some(thread), runtime.spawn(start).await??)
            }
        };
        Ok(&self
            .running
            .entry(name.into())
            .insert_entry(launched)
            .into_mut()
            .1)
    }

    /// Lets an agent drain its queues, as [`Agent::stop`] does. Returns `None` if it is not
    /// running.
    pub async fn stop(&mut self, name: &str) -> Option<u64> {
        let (_thread, agent) = self.running.remove(name)?;
        Some(agent.stop().await)
    }

    /// Ends an agent as a crash would, and reserves its port. Returns `None` if it is not running.
    pub async fn kill(&mut self, name: &str) -> Option<()> {
        let (thread, agent) = self.running.remove(name)?;
        // The runtime ends first, so that no task can tell the agent's peers that it is going.
        if let Some(AgentThread { keep_alive, ended }) = thread {
            drop(keep_alive);
            drop(ended.await);
        }
        // If another process has taken the port meanwhile, the agent gets a new one at its next
        // start.
        let socket = bind(agent.address().port()).ok();
        self.reserved
            .extend(socket.map(|socket| (name.into(), socket)));
        Some(())
    }

    /// Kills every agent, and frees the ports.
    pub async fn kill_all(&mut self) {
        // All runtimes are told to end before any is awaited, so no agent reacts to another's end.
        let (threads, _agents): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.running).into_values().unzip();
        let ends = threads.into_iter().flatten().map(|thread| thread.ended);
        futures::future::join_all(ends).await;
        self.reserved.clear();
    }
}

/// Port 0 stands for any free port.
fn bind(port: u16) -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))?;
    Ok(socket)
}

/// A thread that runs a runtime until `keep_alive` is dropped.
struct AgentThread {
    keep_alive: oneshot::Sender<()>,
    /// Closes once the runtime has dropped all its tasks.
    ended: oneshot::Receiver<()>,
}

impl AgentThread {
    async fn spawn(name: &str) -> io::Result<(Self, Handle)> {
        let (keep_alive, killed) = oneshot::channel();
        let (is_running, ended) = oneshot::channel();
        let (on_start, started) = oneshot::channel();
        let thread = std::thread::Builder::new().name(name.into());
        thread.stack_size(STACK_BYTES).spawn(move || {
            let mut builder = Builder::new_current_thread();
            match builder.thread_stack_size(STACK_BYTES).enable_all().build() {
                Ok(runtime) => {
                    drop(on_start.send(Ok(runtime.handle().clone())));
                    drop(runtime.block_on(killed));
                }
                Err(error) => drop(on_start.send(Err(error))),
            }
            drop(is_running);
        })?;
        let runtime = started.await.map_err(io::Error::other)??;
        Ok((AgentThread { keep_alive, ended }, runtime))
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn a_killed_agent_refuses_callers_and_can_be_started_again() {
        let mut launcher = Launcher::new(Threading::PerAgent);
        let address = launcher
            .start("hub", Options::default())
            .await
            .unwrap()
            .address();
        launcher.kill("hub").await.unwrap();
        assert!(launcher.agent("hub").is_none() && launcher.kill("hub").await.is_none());
        assert!(TcpStream::connect(address).await.is_err());

        let agent = launcher.start("hub", Options::default()).await.unwrap();
        assert_eq!(agent.address(), address);
        TcpStream::connect(address).await.unwrap();
        assert_eq!(launcher.stop("hub").await, Some(0));
    }
}
