//! Reads the tests of `leafward test`, and validates them against a topology and its rules.
//!
//! A test's keys include the names of sensors and variables, so no schema describes it. These
//! modules read the YAML tree themselves.

mod expectations;
mod field;
mod names;
mod readings;
mod times;

use std::collections::HashSet;
use std::path::Path;

use leafward_api::quoted;

use crate::diagnostic::Diagnostics;
use crate::rule_test::RuleTest;
use crate::source::Source;
use crate::yaml::{self, Node};
use crate::{Diagnostic, Files, System};
use field::Field;
use names::Names;
use times::Clock;

pub use times::Moment;

const TEST_FIELDS: [&str; 11] = [
    "name",
    "start",
    "readings",
    "recording",
    "timeZone",
    "dateOrder",
    "timeUnit",
    "decimalMark",
    "until",
    "rules",
    "expect",
];

/// Returns whether a document holds tests, and so is no manifest.
pub(crate) fn is_test_document(root: Node<'_>) -> bool {
    let has = |name| root.entries().any(|entry| entry.name() == name);
    has("tests") && !has("kind")
}

/// Returns the tests in the files, and their errors and warnings. The files must have loaded as
/// manifests without an error, because errors of encoding and syntax are not reported again.
pub fn read_tests(files: &Files, system: &System) -> (Vec<RuleTest>, Vec<Diagnostic>) {
    let (diagnostics, names) = (Diagnostics::default(), Names::new(system));
    let mut tests = Vec::new();
    for (name, text) in files
        .manifest_texts()
        .filter(|(_, text)| text.contains("tests"))
    {
        let source = Source::new(name, text);
        let tree = yaml::parse(&source.text);
        let mut test_names = HashSet::new();
        let documents = tree.documents().flatten();
        for root in documents.filter(|root| is_test_document(*root)) {
            let document = Field::root(&source, root, &diagnostics);
            let Some(list) = document.mapping(&["tests"]).and_then(|it| it.get("tests")) else {
                document.advise("`tests` is empty", "add a test, with `name` and `expect`");
                continue;
            };
            let items = list.items();
            if items.as_ref().is_some_and(Vec::is_empty) {
                list.advise("`tests` is empty", "add a test, with `name` and `expect`");
            }
            for item in items.unwrap_or_default() {
                tests.extend(read_test(&item, &names, &mut test_names));
            }
        }
    }
    (tests, diagnostics.into_sorted())
}

fn read_test(
    item: &Field<'_>,
    names: &Names<'_>,
    test_names: &mut HashSet<String>,
) -> Option<RuleTest> {
    let fields = item.mapping(&TEST_FIELDS)?;
    let name_field = fields.require("name", "say what the test shows");
    let name = name_field.as_ref().and_then(Field::text);
    if let Some((field, name)) = name_field.as_ref().zip(name)
        && !test_names.insert(name.to_owned())
    {
        let message = format!("the file has another test called {}", quoted(name));
        field.advise(message, "rename one of them");
    }
    let rules = fields.get("rules").map(|list| {
        let items = list.one_or_more();
        Vec::from_iter(items.iter().filter_map(|item| names.rule(item)))
    });
    let folder = Path::new(item.file()).parent().unwrap_or(Path::new(""));
    let input = readings::read(&fields, folder, names);
    let advice = "list the events, or write `expect: []` if there must be none";
    let expect = fields.require("expect", advice);
    let expected = expect.map(|list| expectations::read(&list, rules.as_deref(), names));

    let input = input?;
    let mut clock = Clock::new(&fields, input.first_time())?;
    let readings = input.resolve(&mut clock);
    let expected = expected?.into_iter();
    let expected = Vec::from_iter(expected.filter_map(|one| one.resolve(&mut clock)));
    Some(RuleTest {
        name: name?.to_owned(),
        file: item.file().to_owned(),
        line: item.line(),
        start: clock.start(),
        end: clock.end(),
        is_relative: clock.is_relative(),
        readings,
        rules,
        expected,
    })
}
