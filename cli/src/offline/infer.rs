//! `leafward infer` runs SHACL rules over RDF files.

use std::fmt::Write as _;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, anyhow, bail, ensure};
use leafward_engine::{BUILT_IN_PREFIXES, Value};
use leafward_manifest::Decoded;
use leafward_shacl::{Options, Shapes, parse_data};
use leafward_sparql::TextError;
use oxrdf::{Graph, Term, Triple};
use serde_json::json;

use crate::files::{is_stdin, name, open};
use crate::output::{self, Format, OutputArgs, counted, warn};

const FILE_MAX_BYTES: usize = 256 << 20;
const FIXPOINT_MAX_TRIPLES: usize = 5_000_000;
const ENDLESS_RULE_ADVICE: &str =
    "look for a rule that makes a new node or value from its own results";

#[derive(clap::Args)]
pub struct Args {
    /// A Turtle file with SHACL-AF rules, or - for stdin
    shapes: PathBuf,
    /// Turtle or N-Triples files, or - for stdin; by default, SHAPES is also the data
    data: Vec<PathBuf>,
    /// Stop after this many steps; a step is about one term read or copied
    #[arg(long, value_name = "COUNT", default_value_t = 200_000_000)]
    max_steps: u64,
    /// Repeat the rules until nothing new follows; --max-steps then applies to each round
    #[arg(long)]
    fixpoint: bool,
    /// Stop with an error if this many rounds do not reach the fixpoint
    #[arg(
        long,
        value_name = "COUNT",
        default_value_t = 100,
        requires = "fixpoint"
    )]
    max_rounds: u32,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let paths = args.data.iter().chain([&args.shapes]);
    ensure!(
        paths.filter(|path| is_stdin(path)).count() <= 1,
        "standard input can be read only once, so give - only once"
    );
    let prefixes = BUILT_IN_PREFIXES
        .map(|(name, iri)| (name.to_owned(), iri.to_owned()))
        .into();
    let (text, base) = (read(&args.shapes)?, file_iri(&args.shapes)?);
    let shapes = Shapes::parse_at(&text, &prefixes, Some(&base))
        .map_err(|error| with_position(&args.shapes, error))?;
    let mut data = Graph::new();
    for (index, path) in args.data.iter().enumerate() {
        let (text, base) = (read(path)?, file_iri(path)?);
        let triples = parse_data(&text, Some(&base), &format!("data{index}n"));
        let triples = triples.map_err(|error| with_position(path, error))?;
        if triples.is_empty() {
            warn(format_args!("{} has no triples", name(path)));
        }
        data.extend(triples);
    }
    let options = Options {
        now_micros: SystemTime::now()
            .duration_since(UNIX_EPOCH)?
            .as_micros()
            .try_into()?,
        steps_max: args.max_steps,
        ..Options::default()
    };
    if args.data.is_empty() {
        data = shapes.graph().clone();
    }
    let triples = if args.fixpoint {
        infer_to_fixpoint(&shapes, data, &options, args.max_rounds)
    } else {
        shapes.infer(&data, &options).map_err(Into::into)
    };
    let mut triples = triples.map_err(|error| anyhow!("{}: {error}", name(&args.shapes)))?;
    if !shapes.has_rules() {
        warn(format_args!(
            "{} has no active sh:rule; the file with the rules comes first",
            name(&args.shapes)
        ));
    }
    triples.sort_by_cached_key(ToString::to_string);
    let mut stdout = BufWriter::new(output::stdout());
    for triple in triples {
        let line = format!("{triple} .");
        match args.output.format {
            Format::Text => writeln!(stdout, "{line}")?,
            Format::Json => {
                let terms: [Term; 3] = [
                    triple.subject.into(),
                    triple.predicate.into(),
                    triple.object,
                ];
                let [subject, predicate, object] = terms.map(Value::from);
                let json = json!({"subject": subject, "predicate": predicate, "object": object, "triple": line});
                writeln!(stdout, "{json}")?
            }
        }
    }
    Ok(stdout.flush()?)
}

/// Runs the rules in rounds, each on the data and on all that the earlier rounds have inferred.
fn infer_to_fixpoint(
    shapes: &Shapes,
    mut data: Graph,
    options: &Options,
    rounds_max: u32,
) -> anyhow::Result<Vec<Triple>> {
    let mut inferred = Vec::new();
    for _ in 0..rounds_max {
        let new = shapes.infer(&data, options)?;
        if new.is_empty() {
            return Ok(inferred);
        }
        data.extend(&new);
        inferred.extend(new);
        ensure!(
            inferred.len() <= FIXPOINT_MAX_TRIPLES,
            "the rules infer more than {FIXPOINT_MAX_TRIPLES} triples; {ENDLESS_RULE_ADVICE}"
        );
    }
    let example = inferred.last().map(|last| format!(", such as {last}"));
    bail!(
        "the rules still infer new triples after {}{}; raise --max-rounds, or {ENDLESS_RULE_ADVICE}",
        counted(rounds_max as usize, "round"),
        example.unwrap_or_default()
    )
}

fn with_position(path: &Path, error: TextError) -> anyhow::Error {
    let (line, column) = (error.line, error.column);
    anyhow!("{}:{line}:{column}: {}", name(path), error.message)
}

fn read(path: &Path) -> anyhow::Result<String> {
    let name = name(path);
    let file = open(path).with_context(|| format!("cannot read {name}"))?;
    let Decoded { text, is_legacy } =
        Decoded::read(file, FILE_MAX_BYTES).map_err(|message| anyhow!("{name}: {message}"))?;
    if is_legacy {
        warn(format_args!(
            "{name} is not UTF-8, and was read as Windows-1252"
        ));
    }
    if text.trim_start().starts_with("<?xml") || text.trim_start().starts_with('{') {
        bail!("{name}: this looks like XML or JSON; convert it to Turtle or N-Triples");
    }
    // Line endings are normalized, so that a multi-line string does not depend on the editor.
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Returns the base for the file's relative IRIs. Standard input counts as a file in the working
/// folder.
fn file_iri(path: &Path) -> anyhow::Result<String> {
    let mut iri = "file://".to_owned();
    for &byte in std::path::absolute(path)?.as_os_str().as_encoded_bytes() {
        if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
            iri.push(byte.into())
        } else {
            write!(iri, "%{byte:02X}")?
        }
    }
    Ok(iri)
}
