//! `leafward report`: fetches and prints the stored results of a Scenario or an Analysis.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use flate2::read::GzDecoder;
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::Api;
use kube::api::{ApiResource, DynamicObject, ListParams};
use leafward_api::{
    Analysis, EVENTS_FILE, REPORT_FILE, RESULTS_FILE, SUMMARY_FILE, Scenario, TRACE_FILE,
    did_you_mean, quoted,
};
use leafward_experiment::{Summary, claim_folder};
use leafward_operator::ready_condition;
use leafward_operator::results::{Index, PARTS_MAX, part_bytes};

use super::figures;
use super::target::{CHECK_THE_OPERATOR, ClusterArgs, Target};
use crate::output::{self, Format, OutputArgs, VerdictFailed, note};

#[derive(clap::Args)]
pub struct Args {
    /// The Scenario or Analysis whose results to fetch: scenario/NAME or analysis/NAME
    #[arg(value_name = "KIND/NAME", value_parser = subject)]
    subject: (Kind, String),
    /// Write a Scenario's report, figures, CSV files and trace here, or an Analysis's results.jsonl
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    output: OutputArgs,
}

#[derive(Clone, Copy)]
enum Kind {
    Scenario,
    Analysis,
}

/// Parses `KIND/NAME`, including the form that `kubectl get -o name` prints.
fn subject(text: &str) -> Result<(Kind, String), &'static str> {
    let usage = "it takes scenario/NAME or analysis/NAME";
    let (kind, name) = text.split_once('/').ok_or(usage)?;
    match kind.to_lowercase().trim_end_matches(".leafward.dev") {
        "scenario" | "scenarios" => Ok((Kind::Scenario, name.to_owned())),
        "analysis" | "analyses" => Ok((Kind::Analysis, name.to_owned())),
        _ => Err(usage),
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (kind, name) = args.subject;
    let resource = match kind {
        Kind::Scenario => ApiResource::erase::<Scenario>(&()),
        Kind::Analysis => ApiResource::erase::<Analysis>(&()),
    };
    let target = args.cluster.connect(&resource.kind, name).await?;
    let (object, index_name) = find(&target, &resource).await?;
    let index = config_map(&target, &index_name).await?;
    let stored = Stored {
        index: Index::read(&index).map_err(anyhow::Error::msg)?,
        target,
    };
    match kind {
        Kind::Scenario => report_scenario(&stored, args.out.as_deref(), args.output.format).await,
        Kind::Analysis => {
            if let Some(folder) = &args.out {
                stored.save(RESULTS_FILE, folder).await?;
            }
            let summary = serde_json::from_value(stored.index.figures.clone())?;
            let lines = BufReader::new(stored.open(RESULTS_FILE).await?);
            let prefixes = serde_json::from_value(object.data["spec"]["prefixes"].clone());
            crate::analysis::print_results(
                lines,
                &summary,
                prefixes.unwrap_or_default(),
                args.output.format,
            )
        }
    }
}

async fn report_scenario(
    stored: &Stored,
    out: Option<&Path>,
    format: Format,
) -> anyhow::Result<()> {
    let summary = Summary::read(stored.open(SUMMARY_FILE).await?)
        .context("its stored figures cannot be read")?;
    if let Some(folder) = out {
        // The first release did not list its files.
        let mut names = summary.files.clone();
        if names.is_empty() {
            let first = [SUMMARY_FILE, REPORT_FILE, EVENTS_FILE, TRACE_FILE];
            names.extend(first.map(str::to_owned));
        }
        claim_folder(folder, &names)?;
        for name in names.iter().filter(|name| !figures::is_figure(name)) {
            stored.save(name, folder).await?;
        }
        if names.iter().any(|name| figures::is_figure(name)) {
            let bundle = BufReader::new(stored.open(figures::BUNDLE_FILE).await?);
            figures::unbundle(bundle, &names, folder)
                .with_context(|| format!("cannot write the figures in {}", folder.display()))?;
        }
    }
    let mut stdout = output::stdout();
    match format {
        Format::Text => writeln!(stdout, "{}", summary.table())?,
        Format::Json => {
            for variant in &summary.variants {
                writeln!(stdout, "{}", serde_json::to_string(variant)?)?;
            }
        }
    }
    for warning in summary.warnings() {
        note(format_args!("warning: {warning}"));
    }
    note(match out {
        Some(folder) => format!("The report is {}", folder.join(REPORT_FILE).display()),
        None => "--out FOLDER fetches the report, the figures, the CSV files and the trace.".into(),
    });
    match summary.failures() {
        failures if failures.is_empty() => Ok(()),
        failures => Err(VerdictFailed(failures.join("\n        ")).into()),
    }
}

/// Returns the object and the name of its results' index. The object is read untyped, so that one
/// from another release works too.
async fn find(target: &Target, resource: &ApiResource) -> anyhow::Result<(DynamicObject, String)> {
    let api =
        Api::<DynamicObject>::namespaced_with(target.client.clone(), &target.namespace, resource);
    let title = format!("{} {}", resource.kind, quoted(&target.name));
    let Some(object) = target.ask(api.get_opt(&target.name)).await? else {
        let others = target
            .ask(api.list_metadata(&ListParams::default()))
            .await?;
        let names = others
            .iter()
            .filter_map(|other| other.metadata.name.as_deref());
        let hint = did_you_mean(&target.name, &resource.plural, names);
        bail!(
            "there is no {title} in the namespace {}; {hint}",
            target.namespace
        );
    };
    let status = &object.data["status"];
    if status["observedGeneration"].as_i64() != object.metadata.generation {
        bail!("the operator has not taken up the {title} yet. {CHECK_THE_OPERATOR}");
    }
    if let Some(name) = status["stored"].as_str().map(str::to_owned) {
        return Ok((object, name));
    }
    let conditions: Vec<Condition> =
        serde_json::from_value(status["conditions"].clone()).unwrap_or_default();
    let cause = ready_condition(&conditions).map_or("", |ready| &ready.message);
    match status["phase"].as_str() {
        Some("Failed") => bail!("the {title} has failed, and left no results: {cause}"),
        _ => bail!(
            "the {title} has no results yet: {cause}\nTo wait for them: kubectl -n {} wait --for=jsonpath={{.status.completionTime}} --timeout=1h {}/{}",
            target.namespace,
            resource.kind.to_lowercase(),
            target.name
        ),
    }
}

async fn config_map(target: &Target, name: &str) -> anyhow::Result<ConfigMap> {
    let found = target.ask(target.api().get_opt(name)).await?;
    found.ok_or_else(|| anyhow!("the ConfigMap {name}, which holds results, is gone"))
}

struct Stored {
    target: Target,
    index: Index,
}

impl Stored {
    async fn open(&self, name: &str) -> anyhow::Result<impl Read + use<>> {
        let file = self
            .index
            .file(name)
            .with_context(|| format!("the results have no {name}"))?;
        if file.is_cut {
            note(format_args!(
                "warning: {name} lacks its end, as a cluster keeps {PARTS_MAX} MB of results in gzip"
            ));
        }
        let mut packed = Vec::new();
        for part in file.parts.iter().take(PARTS_MAX) {
            let bytes = part_bytes(config_map(&self.target, part).await?);
            packed.extend(bytes.with_context(|| format!("the ConfigMap {part} is empty"))?);
        }
        Ok(GzDecoder::new(io::Cursor::new(packed)))
    }

    /// Writes one file into `folder`. An existing file is replaced only once the new one is
    /// complete.
    async fn save(&self, name: &str, folder: &Path) -> anyhow::Result<()> {
        let mut content = self.open(name).await?;
        let mut write = || {
            fs::create_dir_all(folder)?;
            let partial = folder.join(format!("{name}.partial"));
            let copied = io::copy(&mut content, &mut File::create(&partial)?);
            copied.inspect_err(|_| drop(fs::remove_file(&partial)))?;
            fs::rename(partial, folder.join(name))
        };
        write().with_context(|| format!("cannot write {}", folder.join(name).display()))
    }
}
