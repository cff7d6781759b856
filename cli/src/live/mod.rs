//! The commands that run agents, or call brokers and sinks, from this machine.

mod agent;
mod discover;
mod edits;
mod history;
mod notify;
mod process;
mod run;
mod scenario;
mod scenario_metrics;
mod tree;
mod troubles;

use tokio::runtime::Builder;

pub use process::{StopSignals, block_on, listen};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start the topology on this machine, with no cluster, or run a Scenario on it
    Run(run::Args),
    /// Serve one node of a topology
    Agent(agent::Args),
    /// Send a test event to a rule's sinks, and print each answer
    Notify(notify::Args),
    /// Listen to a node's broker for a moment, and print the sensors that its `discover` finds
    Discover(discover::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Run(args) => process::block_on(Builder::new_multi_thread(), run::run(args)),
            Command::Discover(args) => {
                process::block_on(Builder::new_current_thread(), discover::run(args))
            }
            Command::Notify(args) => {
                process::block_on(Builder::new_current_thread(), notify::run(args))
            }
            // One node is under one lock, and waking a second thread costs more than a reading. The
            // runtime is multi-threaded only so that its worker can be replaced while rules are planned.
            Command::Agent(args) => {
                let mut runtime = Builder::new_multi_thread();
                runtime.worker_threads(1);
                process::block_on(runtime, agent::run(args))
            }
        }
    }
}

pub fn parse_speed(text: &str) -> Result<f64, &'static str> {
    let speed = text
        .trim_end_matches('x')
        .parse()
        .ok()
        .filter(|speed: &f64| *speed > 0.0 && speed.is_finite());
    speed.ok_or("it should be a number above 0: 1 is the recording's own pace, and 60 is a minute each second")
}
