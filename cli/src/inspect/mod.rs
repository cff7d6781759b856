//! The commands that ask a running tree what it knows.

mod alarms;
mod events;
mod sensors;
mod ui;
mod why;

use std::io::Write;
use std::time::Duration;

use leafward_client::Questioner;
use leafward_engine::{Prefixes, Time};
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::cluster::PlaceArgs;
use crate::live::block_on;
use crate::output::{self, Format, OutputArgs};
pub use ui::{ConsoleArgs, console_url};
pub use why::{describe_explanations, parse_values};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List what is raised, unknown or pending in a running tree
    Alarms(alarms::Args),
    /// List a running tree's sensors, with their values and their counts of messages
    Sensors(sensors::Args),
    /// Explain why a rule has raised a conclusion, or why it has not
    Why(why::Args),
    /// Print past events, from the root's history
    Events(events::Args),
    /// Serve the console of a Topology on a cluster, or of an agent
    Ui(ui::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.worker_threads(1);
        block_on(runtime, async {
            match self {
                Command::Alarms(args) => alarms::run(args).await,
                Command::Sensors(args) => sensors::run(args).await,
                Command::Why(args) => why::run(args).await,
                Command::Events(args) => events::run(args).await,
                Command::Ui(args) => ui::run(args).await,
            }
        })
    }
}

#[derive(clap::Args)]
struct QuestionArgs {
    #[command(flatten)]
    place: PlaceArgs,
    /// How long to wait for the nodes, in seconds, at most 25 [default: 3]
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    #[command(flatten)]
    output: OutputArgs,
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim_end_matches('s').parse().ok();
    (seconds.and_then(|it| Duration::try_from_secs_f64(it).ok()))
        .ok_or("it should be a number of seconds")
}

impl QuestionArgs {
    /// Asks `route`, and prints the answer as JSON Lines, or as `describe` words it.
    async fn print<T: DeserializeOwned>(
        self,
        route: &str,
        describe: impl FnOnce(Vec<T>, &Prefixes, Time) -> String,
    ) -> anyhow::Result<()> {
        let (client, _) = self.place.connect().await?.top().await?;
        let agent: Questioner = client.questioner().with_timeout(self.timeout);
        let reply = agent.ask::<Vec<Box<RawValue>>>(route).await?;
        let text = match self.output.format {
            Format::Json => reply
                .body
                .iter()
                .flat_map(|item| [item.get(), "\n"])
                .collect(),
            Format::Text => {
                let items = reply
                    .body
                    .iter()
                    .map(|item| serde_json::from_str(item.get()));
                let prefixes = agent.identity().await?.prefixes.unwrap_or_default();
                describe(
                    items.collect::<Result<_, _>>()?,
                    &prefixes,
                    jiff::Timestamp::now().into(),
                )
            }
        };
        output::stdout().write_all(text.as_bytes())?;
        reply.caveats().iter().for_each(output::warn);
        Ok(())
    }
}

/// Aligns the rows under a heading. Without any row, it says `none` on stderr instead.
fn table<const N: usize>(heading: [&str; N], rows: Vec<[String; N]>, none: &str) -> String {
    if rows.is_empty() {
        output::note(none);
        return String::new();
    }
    output::in_columns(&Vec::from_iter(
        [heading.map(String::from)].into_iter().chain(rows),
    ))
}

fn on_one_line(text: &str) -> String {
    Vec::from_iter(text.split_whitespace()).join(" ")
}
