//! `leafward test` runs tests of rules in virtual time, and compares their events.

mod comparison;
mod notation;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use leafward_engine::Prefixes;
use leafward_manifest::rule_test::RuleTest;
use leafward_manifest::{Diagnostic, read_tests};
use serde_json::{Value as Json, json};

use super::playback::{Playback, Readings};
use crate::files;
use crate::manifests::{ManifestArgs, System};
use crate::output::{self, Format, OutputArgs, VerdictFailed, counted};
use comparison::{Comparison, Difference};

#[derive(clap::Args)]
pub struct Args {
    /// Test files, or folders of them; tests among the manifests run too
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    manifests: ManifestArgs,
    #[command(flatten)]
    output: OutputArgs,
}

struct Outcome<'a> {
    difference: Difference<'a>,
    /// The rules that stopped, and so may have missed events.
    stops: Vec<String>,
    /// The errors of expressions, which a test may cause on purpose.
    errors: Vec<String>,
}

impl Outcome<'_> {
    fn has_passed(&self) -> bool {
        self.difference.is_empty() && self.stops.is_empty()
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (system, tests) = load(&args)?;
    let (mut failed_count, mut written) = (0, Ok(()));
    for test in &tests {
        let outcome = run_test(test, &system)?;
        failed_count += usize::from(!outcome.has_passed());
        let text = match args.output.format {
            Format::Text => describe(test, &outcome, &system.topology.prefixes),
            Format::Json => to_json(test, &outcome).to_string(),
        };
        written = written.and_then(|()| writeln!(output::stdout(), "{text}"));
        for error in &outcome.errors {
            output::warn(format_args!("{}:{}: {error}", test.file, test.line));
        }
    }
    let all = counted(tests.len(), "test");
    // A failed test takes precedence over a closed pipe, which alone would count as success.
    if failed_count > 0 {
        bail!(VerdictFailed(format!("{failed_count} of {all}")));
    }
    output::note(format_args!("{all} passed"));
    Ok(written?)
}

fn load(args: &Args) -> anyhow::Result<(System, Vec<RuleTest>)> {
    let paths = [args.manifests.paths(), &args.files].concat();
    let manifests = args.manifests.with_paths(paths);
    let files = manifests.inputs().read();
    let system = manifests.load_from(&files)?;
    let (tests, diagnostics) = read_tests(&files, &system);
    let error_count = diagnostics.iter().filter(|found| found.is_error()).count();
    if error_count > 0 {
        let all = Vec::from_iter(diagnostics.iter().map(Diagnostic::to_string)).join("\n\n");
        bail!("the tests have {}\n\n{all}", counted(error_count, "error"));
    }
    diagnostics.iter().for_each(output::note);
    let advice = "a test file has `tests` at its top, and no `kind`";
    for path in &args.files {
        let has_tests = tests.iter().any(|test| is_from(test, path));
        ensure!(has_tests, "{} has no tests; {advice}", files::name(path));
    }
    ensure!(!tests.is_empty(), "there are no tests; {advice}");
    Ok((system, tests))
}

/// Returns whether the test is in this file, or directly in this folder.
fn is_from(test: &RuleTest, path: &Path) -> bool {
    if files::is_stdin(path) {
        return test.file == "<stdin>";
    }
    let file = Path::new(&test.file);
    let folder = Path::new(".").join(file.parent().unwrap_or(file));
    let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
    [real(file), real(&folder)].contains(&real(path))
}

fn run_test<'a>(test: &'a RuleTest, system: &System) -> anyhow::Result<Outcome<'a>> {
    let readings = Readings::Listed(test.readings.clone().into_iter());
    let mut playback = Playback::new(system, readings, test.start, test.end);
    let mut comparison = Comparison::new(test);
    while let Some(time) = playback.next_time()? {
        playback.step(time)?.for_each(|event| comparison.add(event));
    }
    Ok(Outcome {
        difference: comparison.finish(),
        stops: playback.report().rule_stops().collect(),
        errors: playback.expression_errors(),
    })
}

fn describe(test: &RuleTest, outcome: &Outcome<'_>, prefixes: &Prefixes) -> String {
    let name = test.name.replace('\n', " ");
    if outcome.has_passed() {
        return format!("ok      {name}");
    }
    let difference = &outcome.difference;
    let absent = difference.absent.iter().map(|expected| {
        let (item, line) = (notation::of_expectation(expected, test), expected.line);
        (expected.time, format!("absent      {item}  # line {line}"))
    });
    let unexpected = difference.unexpected.iter().map(|event| {
        let item = notation::of_event(event, test, prefixes);
        (event.time, format!("unexpected  {item}"))
    });
    let mut lines = Vec::from_iter(absent.chain(unexpected));
    lines.sort_by_key(|(time, _)| *time);
    let unlisted = difference.unexpected_count - difference.unexpected.len();
    let rest =
        (unlisted > 0).then(|| format!("and {}", counted(unlisted, "more unexpected event")));
    let stops = outcome.stops.iter();
    let stops = stops.map(|stop| format!("stopped     {stop}"));
    let lines = lines.into_iter().map(|(_, line)| line);
    let title = format!("FAILED  {name} ({}:{})", test.file, test.line);
    Vec::from_iter([title].into_iter().chain(lines).chain(rest).chain(stops)).join("\n  ")
}

fn to_json(test: &RuleTest, outcome: &Outcome<'_>) -> Json {
    let difference = &outcome.difference;
    let absent = difference.absent.iter().map(|expected| {
        let time = expected.time.to_string();
        let mut json = json!({
            "line": expected.line, "time": time, "event": expected.kind, "rule": &*expected.rule,
        });
        for field in &expected.fields {
            let holder = match field.parent {
                Some(parent) => &mut json[parent],
                None => &mut json,
            };
            holder[&field.name] = field.iri.clone().map_or(field.value.clone(), Json::from);
        }
        json
    });
    json!({
        "test": test.name,
        "file": test.file,
        "line": test.line,
        "passed": outcome.has_passed(),
        "absent": Vec::from_iter(absent),
        "unexpected": difference.unexpected,
        "unexpectedCount": difference.unexpected_count,
        "stops": outcome.stops,
        "errors": outcome.errors,
    })
}
