//! `leafward why`: why a rule has raised a conclusion, or why it has not.

use anyhow::Context;
use leafward_api::quoted;
use leafward_client::route_of;
use leafward_engine::Time;
use leafward_inspection::Explanation;

use super::QuestionArgs;

#[derive(clap::Args)]
#[command(
    override_usage = "leafward why [OPTIONS] <TOPOLOGY | --url URL> <RULE> [VARIABLE=VALUE]..."
)]
pub struct Args {
    #[command(flatten)]
    question: QuestionArgs,
    /// The Rule, and then values for variables of its template, such as room=f:lab [default: the raised conclusions and the nearest misses]
    #[arg(value_name = "RULE [VARIABLE=VALUE]")]
    words: Vec<String>,
}

pub async fn run(mut args: Args) -> anyhow::Result<()> {
    let mut words = args
        .question
        .place
        .take_first_word()
        .into_iter()
        .chain(args.words);
    let rule = words.next().context(
        "name a Rule, as in `leafward why TOPOLOGY RULE` or `leafward why --url URL RULE`",
    )?;
    let route = route_of(&["v1", "rules", &rule, "why"], &parse_values(words)?);
    args.question
        .print(&route, |all: Vec<Explanation>, _, now| {
            describe_explanations(&all, now)
        })
        .await
}

pub fn parse_values(
    words: impl IntoIterator<Item = String>,
) -> anyhow::Result<Vec<(String, String)>> {
    let parse = |word: String| {
        let pair = word
            .split_once('=')
            .filter(|(name, value)| !name.is_empty() && !value.is_empty());
        let (name, value) = pair.with_context(|| {
            format!(
                "{} is not VARIABLE=VALUE, such as room=f:lab",
                quoted(&word)
            )
        })?;
        Ok((name.into(), value.into()))
    };
    words.into_iter().map(parse).collect()
}

pub fn describe_explanations(explanations: &[Explanation], now: Time) -> String {
    let paragraphs = explanations
        .iter()
        .map(|one| one.lines(now).join("\n") + "\n");
    Vec::from_iter(paragraphs).join("\n")
}
