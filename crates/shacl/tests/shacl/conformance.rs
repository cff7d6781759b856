//! Runs the W3C's and TopQuadrant's test suites, without skipping any case.

use std::fs;
use std::path::{Path, PathBuf};

use leafward_shacl::{Options, Shapes, Violation};
use leafward_sparql::Prefixes;
use oxrdf::vocab::rdf;
use oxrdf::{Graph, Literal, NamedNode, NamedOrBlankNode, Term};

const SH: &str = "http://www.w3.org/ns/shacl#";
const DASH: &str = "http://datashapes.org/dash#";
const MF: &str = "http://www.w3.org/2001/sw/DataAccess/tests/test-manifest#";

fn iri(namespace: &str, name: &str) -> NamedNode {
    NamedNode::new(format!("{namespace}{name}")).unwrap()
}

fn objects(graph: &Graph, subject: &Term, predicate: &NamedNode) -> Vec<Term> {
    let subject = NamedOrBlankNode::try_from(subject.clone()).unwrap();
    graph
        .objects_for_subject_predicate(&subject, predicate)
        .map(Term::from)
        .collect()
}

fn cases(graph: &Graph, class: &NamedNode) -> Vec<Term> {
    graph
        .subjects_for_predicate_object(rdf::TYPE, class)
        .map(|case| case.into_owned().into())
        .collect()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

fn parse(text: &str) -> Result<Shapes, leafward_sparql::TextError> {
    Shapes::parse_at(text, &Prefixes::new(), Some("urn:test:/case"))
}

fn sorted(lines: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines: Vec<String> = lines.collect();
    lines.sort();
    lines
}

fn check_report(shapes: &Shapes, report: &Term) {
    let graph = shapes.graph();
    let names = [
        "focusNode",
        "resultPath",
        "value",
        "sourceShape",
        "sourceConstraintComponent",
        "resultSeverity",
    ];
    let expected = objects(graph, report, &iri(SH, "result"))
        .into_iter()
        .map(|result| {
            format!(
                "{:?}",
                names.map(|name| objects(graph, &result, &iri(SH, name))
                    .pop()
                    .map(|term| term.to_string()))
            )
        });
    let spell = |Violation {
                     focus,
                     path,
                     value,
                     shape,
                     component,
                     severity,
                 }| {
        let (path, value) = (
            path.map(|path| path.to_string()),
            value.map(|value| value.to_string()),
        );
        format!(
            "{:?}",
            [
                Some(focus.to_string()),
                path,
                value,
                Some(shape.to_string()),
                Some(component.to_string()),
                Some(severity.to_string())
            ]
        )
    };
    let found = shapes.validate(graph, &Options::default()).unwrap();
    assert_eq!(sorted(found.into_iter().map(spell)), sorted(expected));
}

/// Runs the cases in the text, and returns their number.
fn check(text: &str) -> usize {
    if text.contains("mf:result sht:Failure") {
        let message = parse(text).unwrap_err().message;
        let causes = [
            "MINUS",
            "VALUES",
            "SERVICE",
            "subquery",
            "before the query runs",
        ];
        assert!(
            causes.iter().any(|cause| message.contains(cause)),
            "{message}"
        );
        return 1;
    }
    let shapes = parse(text).unwrap();
    let graph = shapes.graph();
    let expected = |case: &Term| objects(graph, case, &iri(DASH, "expectedResult"));
    let mut count = 0;
    for case in cases(graph, &iri("http://www.w3.org/ns/shacl-test#", "Validate")) {
        check_report(&shapes, &objects(graph, &case, &iri(MF, "result"))[0]);
        count += 1;
    }
    for case in cases(graph, &iri(DASH, "GraphValidationTestCase")) {
        check_report(&shapes, &expected(&case)[0]);
        count += 1;
    }
    for case in cases(graph, &iri(DASH, "InferencingTestCase")) {
        let parts = [rdf::SUBJECT, rdf::PREDICATE, rdf::OBJECT];
        let spell = |triple: Term| {
            parts
                .map(|part| objects(graph, &triple, &part.into_owned())[0].to_string())
                .join(" ")
        };
        let found = shapes.infer(graph, &Options::default()).unwrap();
        assert_eq!(
            sorted(found.iter().map(ToString::to_string)),
            sorted(expected(&case).into_iter().map(spell))
        );
        count += 1;
    }
    for case in cases(graph, &iri(DASH, "FunctionTestCase")) {
        let call =
            Literal::try_from(objects(graph, &case, &iri(DASH, "expression")).remove(0)).unwrap();
        let query = Literal::from(format!(
            "CONSTRUCT {{ $this a ?r }} WHERE {{ BIND({} AS ?r) }}",
            call.value()
        ));
        let caller = parse(&format!(
            "{text}\n[] sh:targetNode <urn:x> ; sh:rule [ sh:construct {query} ] ."
        ))
        .unwrap();
        let found = caller.infer(graph, &Options::default()).unwrap();
        assert_eq!(
            found
                .into_iter()
                .map(|triple| triple.object)
                .collect::<Vec<_>>(),
            expected(&case)
        );
        count += 1;
    }
    count
}

#[test]
#[ignore = "needs the folder of test files in LEAFWARD_SHACL_TESTS"]
fn the_published_tests_pass() {
    let folder = std::env::var_os("LEAFWARD_SHACL_TESTS")
        .expect("LEAFWARD_SHACL_TESTS must name the folder of test files");
    let mut total = 0;
    for path in files(folder.as_ref())
        .iter()
        .filter(|path| path.extension().is_some_and(|end| end == "ttl"))
    {
        println!("{}", path.display());
        let count = check(&fs::read_to_string(path).unwrap());
        // These only list other files, or are imported by them.
        assert!(count > 0 || path.ends_with("manifest.ttl") || path.ends_with("person.ttl"));
        total += count;
    }
    println!("{total} cases");
    assert!(total > 0);
}
