//! `leafward infer`: SHACL rules run once over files.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, anyhow, bail, ensure};
use leafward_engine::{BUILT_IN_PREFIXES, Value};
use leafward_manifest::Decoded;
use leafward_shacl::{Options, Shapes, parse_data};
use leafward_sparql::TextError;
use oxrdf::{Graph, Term};
use serde_json::json;

use crate::files::{is_stdin, name};
use crate::output::{Format, OutputArgs, note};

const FILE_MAX_BYTES: usize = 256 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// A Turtle file with SHACL-AF rules, or - for stdin
    shapes: PathBuf,
    /// Turtle or N-Triples files, or - for stdin; with none, SHAPES is the data too
    data: Vec<PathBuf>,
    /// Give up after this much work; a step is about one term read or copied
    #[arg(long, value_name = "COUNT", default_value_t = 200_000_000)]
    max_steps: u64,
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
    let shapes = Shapes::parse_at(
        &read(&args.shapes)?,
        &prefixes,
        Some(&file_iri(&args.shapes)?),
    )
    .map_err(|error| placed(&args.shapes, error))?;
    let mut data = Graph::new();
    for (index, path) in args.data.iter().enumerate() {
        let triples = parse_data(
            &read(path)?,
            Some(&file_iri(path)?),
            &format!("data{index}n"),
        );
        let triples = triples.map_err(|error| placed(path, error))?;
        if triples.is_empty() {
            note(format_args!("warning: {} has no triples", name(path)));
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
    let data = if args.data.is_empty() {
        shapes.graph()
    } else {
        &data
    };
    let mut triples = shapes
        .infer(data, &options)
        .map_err(|error| anyhow!("{}: {error}", name(&args.shapes)))?;
    if !shapes.has_rules() {
        note(format_args!(
            "warning: {} has no sh:rule that is switched on; the file with the rules comes first",
            name(&args.shapes)
        ));
    }
    triples.sort_by_cached_key(ToString::to_string);
    let mut stdout = BufWriter::new(io::stdout().lock());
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
                writeln!(
                    stdout,
                    "{}",
                    json!({"subject": subject, "predicate": predicate, "object": object, "triple": line})
                )?
            }
        }
    }
    Ok(stdout.flush()?)
}

fn placed(path: &Path, error: TextError) -> anyhow::Error {
    anyhow!(
        "{}:{}:{}: {}",
        name(path),
        error.line,
        error.column,
        error.message
    )
}

fn read(path: &Path) -> anyhow::Result<String> {
    let file: Box<dyn Read + Send> = if is_stdin(path) {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).with_context(|| format!("cannot read {}", name(path)))?)
    };
    let Decoded { text, is_legacy } = Decoded::read(file, FILE_MAX_BYTES)
        .map_err(|message| anyhow!("{}: {message}", name(path)))?;
    if is_legacy {
        note(format_args!(
            "warning: {} is not UTF-8, and was read as Windows-1252",
            name(path)
        ));
    }
    if text.trim_start().starts_with("<?xml") || text.trim_start().starts_with('{') {
        bail!(
            "{}: this looks like XML or JSON; convert it to Turtle or N-Triples",
            name(path)
        );
    }
    // A query's long string would otherwise differ with the editor that saved it.
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The base of the file's relative IRIs. Standard input counts as a file in the working folder.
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
