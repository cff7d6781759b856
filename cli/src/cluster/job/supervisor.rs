//! The parent process of a Scenario's agent. The pod, its address and its state folder survive when
//! the agent is killed.

use std::sync::Arc;
use std::{env, fs, io};

use leafward_operator::control::{Request, Service};
use tokio::process::{Child, Command};
use tokio::sync::Mutex;

pub struct Supervisor {
    agent_args: Vec<String>,
    agent: Mutex<Option<Child>>,
}

impl Supervisor {
    pub fn new(agent_args: Vec<String>) -> Self {
        Supervisor {
            agent_args,
            agent: Mutex::default(),
        }
    }

    async fn handle(&self, request: Request) -> io::Result<Vec<u8>> {
        let is_fresh = match request {
            Request::Launch { is_fresh } => Some(is_fresh),
            Request::Kill => None,
            _ => {
                return Err(io::Error::other(
                    "an agent's pod does not take this request",
                ));
            }
        };
        let mut agent = self.agent.lock().await;
        if let Some(mut running) = agent.take() {
            // This sends SIGKILL and waits for the exit, so the agent's ports are free afterwards.
            running.kill().await?;
        }
        if let Some(is_fresh) = is_fresh {
            if is_fresh {
                clear_state()?;
            }
            let mut command = Command::new(env::current_exe()?);
            *agent = Some(command.args(&self.agent_args).kill_on_drop(true).spawn()?);
        }
        Ok(describe_host().into())
    }
}

impl Service for Supervisor {
    async fn answer(self: &Arc<Self>, request: Request, _: Vec<u8>) -> Result<Vec<u8>, String> {
        self.handle(request)
            .await
            .map_err(|error| error.to_string())
    }
}

/// Empties the state folder. The folder itself is a mount point, and cannot be removed.
fn clear_state() -> io::Result<()> {
    let Some(folder) = env::var_os("LEAFWARD_STATE") else {
        return Ok(());
    };
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            fs::remove_dir_all(entry.path())?
        } else {
            fs::remove_file(entry.path())?
        }
    }
    Ok(())
}

fn describe_host() -> String {
    let core_count = std::thread::available_parallelism().map_or(1, usize::from);
    let cores = crate::output::counted(core_count, "core");
    format!("{}/{}, {cores}", env::consts::OS, env::consts::ARCH)
}
