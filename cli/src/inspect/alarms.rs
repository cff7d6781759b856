//! `leafward alarms`: what is raised now.

use leafward_client::route_of;
use leafward_engine::describe_duration;
use leafward_inspection::{Alarm, describe_values};

use super::{QuestionArgs, on_one_line, table};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    question: QuestionArgs,
    /// Only this Rule's conclusions
    #[arg(long, value_name = "NAME")]
    rule: Option<String>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let route = route_of(
        &["v1", "alarms"],
        &[("rule", args.rule.unwrap_or_default())],
    );
    let printed = args
        .question
        .print(&route, |alarms: Vec<Alarm>, prefixes, now| {
            let row = |alarm: Alarm| {
                let mut remark = on_one_line(&alarm.message.unwrap_or_default());
                if !alarm.missing.is_empty() {
                    remark += &format!(" (missing: {})", alarm.missing.join(", "));
                }
                [
                    format!(
                        "{}{}",
                        alarm.state.as_str(),
                        if alarm.stale { " (last known)" } else { "" }
                    ),
                    alarm.severity.unwrap_or_else(|| "-".into()),
                    describe_duration(now.since(alarm.since.0)),
                    alarm.rule,
                    alarm.node,
                    describe_values(&alarm.values, prefixes),
                    remark.trim().into(),
                ]
            };
            let heading = [
                "STATE", "SEVERITY", "FOR", "RULE", "NODE", "VALUES", "MESSAGE",
            ];
            table(
                heading,
                alarms.into_iter().map(row).collect(),
                "Nothing is raised.",
            )
        });
    printed.await
}
