//! `leafward sensors`: what each sensor says.

use leafward_engine::describe_duration;
use leafward_inspection::{SensorStatus, describe_json};

use super::{QuestionArgs, on_one_line, table};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    question: QuestionArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let printed = args.question.print(
        "/v1/sensors",
        |sensors: Vec<SensorStatus>, prefixes, now| {
            let row = |sensor: SensorStatus| {
                let value = match (&sensor.value, sensor.unit) {
                    _ if sensor.confined => "(confined)".into(),
                    (serde_json::Value::Null, _) => "-".into(),
                    (value, Some(unit)) => format!("{} {unit}", describe_json(value, prefixes)),
                    (value, None) => describe_json(value, prefixes),
                };
                [
                    sensor.name,
                    sensor.node,
                    sensor.state.as_str().into(),
                    value,
                    sensor
                        .time
                        .map_or("-".into(), |time| describe_duration(now.since(time.0))),
                    sensor.taken.to_string(),
                    sensor.lacking_field.to_string(),
                    sensor.refused.to_string(),
                    sensor.out_of_date.to_string(),
                    on_one_line(&sensor.problem.unwrap_or_default()),
                ]
            };
            let heading = [
                "SENSOR", "NODE", "STATE", "VALUE", "AGE", "TAKEN", "LACKING", "REFUSED",
                "OUTDATED", "",
            ];
            table(
                heading,
                sensors.into_iter().map(row).collect(),
                "There is no sensor.",
            )
        },
    );
    printed.await
}
