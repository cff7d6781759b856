//! `leafward events`: what has happened.

use leafward_client::route_of;
use leafward_inspection::{PastEvent, describe_values};

use super::{QuestionArgs, on_one_line, table};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    question: QuestionArgs,
    /// From this long ago, such as 90m or 7d, or from a time, such as 2026-03-09T06:00:00Z
    #[arg(long, default_value = "24h", value_name = "WHEN")]
    since: String,
    /// Up to this long ago, or up to a time [default: now]
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// Only this Rule's events
    #[arg(long, value_name = "NAME")]
    rule: Option<String>,
    /// Only the events that this node has made
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// Only the newest so many [default: 10000, which is also the most]
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let limit = args.limit.map(|limit| limit.to_string());
    let filters = [
        ("since", Some(args.since)),
        ("until", args.until),
        ("rule", args.rule),
        ("node", args.node),
        ("limit", limit),
    ];
    let route = route_of(
        &["v1", "history"],
        &filters.map(|(name, value)| (name, value.unwrap_or_default())),
    );
    let printed = args
        .question
        .print(&route, |events: Vec<PastEvent>, prefixes, _| {
            let row = |event: PastEvent| {
                let missing = event.missing.join(", ");
                let remark = match event.reason.filter(|reason| reason != "recovered") {
                    Some(reason) if missing.is_empty() => format!("({reason})"),
                    Some(reason) => format!("({reason}: {missing})"),
                    None if event.event == "raised" => {
                        on_one_line(&event.message.unwrap_or_default())
                    }
                    None if missing.is_empty() => String::new(),
                    None => format!("(missing: {missing})"),
                };
                [
                    event.time.to_string(),
                    event.event,
                    event.rule,
                    event.node,
                    describe_values(&event.values, prefixes),
                    remark,
                ]
            };
            let heading = ["TIME", "EVENT", "RULE", "NODE", "VALUES", ""];
            table(
                heading,
                events.into_iter().map(row).collect(),
                "There is no such event.",
            )
        });
    printed.await
}
