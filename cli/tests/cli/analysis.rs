//! Tests `leafward analyze`, `query` and `export`.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

const CHAIN: &str =
    "@prefix ex: <https://example.org/> .\nex:a ex:to ex:b . ex:b ex:to ex:c ; ex:size 7 .\n";
/// A trace in which two nodes meet, separate and meet again.
const MEETINGS: &str = "0 CONN 1 2 up\n5 CONN 1 2 down\n9 CONN 1 2 up\n";
const PAIR: &str = "graphSeq: {patterns: [{nodes: [a, b], links: [[a, b]]}]}";

pub struct Run {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn new(folder: &Path, arguments: &[&str], stdin: &str) -> Run {
        let mut child = Command::new(env!("CARGO_BIN_EXE_leafward"))
            .args(arguments)
            .current_dir(folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child
            .stdin
            .take()
            .unwrap()
            .write_all(stdin.as_bytes())
            .unwrap();
        let output = child.wait_with_output().unwrap();
        Run {
            status: output.status.code().unwrap(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    pub fn lines(&self) -> Vec<Value> {
        let parse = |line| serde_json::from_str(line).unwrap();
        self.stdout.lines().map(parse).collect()
    }

    #[track_caller]
    pub fn ends(self, status: i32, stderr_part: &str) -> Run {
        assert!(
            self.status == status && self.stderr.contains(stderr_part),
            "{}: {}{}",
            self.status,
            self.stdout,
            self.stderr
        );
        self
    }
}

struct Folder(TempDir);

impl Folder {
    /// Creates a folder with `chain.ttl`, `meetings.txt` and `m.yaml`, whose Analyses are called
    /// `first` and `second`.
    fn new(specs: &[&str]) -> Folder {
        let folder = Folder(tempfile::tempdir().unwrap());
        let analysis = |(name, spec)| {
            format!(
                "---\napiVersion: leafward.dev/v1alpha1\nkind: Analysis\nmetadata: {{name: {name}}}\nspec:\n  {spec}\n"
            )
        };
        let manifest: String = ["first", "second"]
            .iter()
            .zip(specs)
            .map(analysis)
            .collect();
        for (name, text) in [
            ("chain.ttl", CHAIN),
            ("meetings.txt", MEETINGS),
            ("m.yaml", &manifest),
        ] {
            folder.write(name, text);
        }
        folder
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    /// Runs `leafward` in the folder. `arguments` are split at spaces.
    fn run(&self, arguments: &str) -> Run {
        Run::new(self.0.path(), &arguments.split(' ').collect::<Vec<_>>(), "")
    }

    fn ask(&self, arguments: &str, formula: &str) -> Run {
        let arguments: Vec<_> = arguments.split(' ').chain([formula]).collect();
        Run::new(self.0.path(), &arguments, "")
    }

    fn page(&self) -> String {
        fs::read_to_string(self.0.path().join("out/analysis.html")).unwrap()
    }
}

#[test]
fn a_query_prints_solutions_or_a_verdict_and_a_false_one_exits_with_1() {
    let folder = Folder::new(&[]);
    let next = "EF (ex:b & EX ?x)";
    let text = folder.ask("query chain.ttl --ctl", next).ends(0, "");
    assert_eq!(
        (&*text.stdout, &*text.stderr),
        ("x=ex:c\nx=7\n2 results\n", "")
    );
    assert_eq!(
        folder
            .ask("query chain.ttl -o json --follow ex:size --ctl", next)
            .lines(),
        [json!({"analysis": "query", "values": {"x": 7}})]
    );
    let path = ["a", "b", "c"].map(|name| format!("https://example.org/{name}"));
    let verdict = folder.ask(
        "query chain.ttl -o json --prefix e=https://example.org/ --ltl",
        "G !e:c",
    );
    assert_eq!(
        verdict.ends(1, "failed: query does not hold\n").lines(),
        [json!({"analysis": "query", "holds": false, "path": path})]
    );
    folder
        .ask("query chain.ttl --sparql", "ASK { ?s ex:size 7 }")
        .ends(0, "");
    folder
        .ask("query chain.ttl --sparql", "ASK { ?s ex:size 8 }")
        .ends(1, "");
    folder.run("query chain.ttl").ends(2, "--ctl");
}

#[test]
fn typos_are_shown_with_a_caret_or_the_nearest_name() {
    let folder = Folder::new(&["temporal: {ctl: 'EF eg:a'}", "temporal: {ctl: 'EF ex:c'}"]);
    let caret = "  1 | EF (ex:a & & ex:b)\n    |            ^\n";
    folder
        .ask("query absent.ttl --ctl", "EF (ex:a & & ex:b)")
        .ends(2, caret);
    folder
        .ask("query chain.ttl --ctl", "EX[ex:sise] true")
        .ends(1, "ex:size");
    folder
        .ask("query absent.ttl --ctl", "true")
        .ends(2, "cannot read absent.ttl");
    folder
        .run("analyze -f m.yaml chain.ttl --analysis secnd")
        .ends(2, "did you mean `second`?");
    folder
        .run("explain -f m.yaml")
        .ends(2, "no Topology, only analyses");

    let run = folder
        .run("analyze -f m.yaml chain.ttl -o json")
        .ends(2, "  1 | EF eg:a\n    |    ^");
    assert_eq!(
        (run.lines().len(), &run.lines()[0]["analysis"]),
        (1, &json!("second"))
    );
}

#[test]
fn symmetric_matches_fold() {
    let folder = Folder::new(&[PAIR]);
    let windows = |arguments| -> Value {
        let lines = folder.run(arguments).ends(0, "").lines();
        lines
            .iter()
            .map(|line| line["windows"][0].clone())
            .collect()
    };
    assert_eq!(
        windows("analyze -f m.yaml meetings.txt -o json")
            .as_array()
            .unwrap()
            .len(),
        4
    );
    assert_eq!(
        windows("analyze -f m.yaml meetings.txt -o json --fold"),
        json!([[0.0, 5.0], [9.0, null]])
    );
}

#[test]
fn a_search_that_stops_keeps_its_results_and_gives_no_verdict() {
    let folder = Folder::new(&[PAIR]);
    let cut = folder.run("analyze -f m.yaml meetings.txt --max-results 3");
    let cut = cut.ends(
        0,
        "the search is partial: it stopped at the limit of 3 results",
    );
    assert!(cut.stdout.lines().count() == 4 && cut.stdout.ends_with("3 matches (partial)\n"));
    let whole = folder.run("analyze -f m.yaml meetings.txt --max-results 4");
    assert!(whole.stdout.ends_with("4 matches\n") && whole.stderr.is_empty());

    let undecided = folder.ask("query chain.ttl --max-steps 1 --ltl", "G F ex:c");
    assert_eq!(
        undecided
            .ends(2, "the search reached a limit before the verdict")
            .stdout,
        "undecided\n"
    );
}

#[test]
fn a_pipe_serves_every_analysis() {
    let folder = Folder::new(&[PAIR, PAIR]);
    let piped = Run::new(
        folder.0.path(),
        &["analyze", "-f", "m.yaml", "-o", "json", "-"],
        MEETINGS,
    );
    let lines = folder.run("analyze -f m.yaml -o json meetings.txt").lines();
    assert_eq!((piped.lines().len(), piped.lines()), (8, lines));
}

#[test]
fn users_text_stays_text_on_the_page_and_the_terminal() {
    let folder = Folder::new(&[
        "sparql: 'SELECT ?o { ?s ?p ?o } # <script>'",
        "temporal: {ltl: 'G !\"<script>\\u001B\"'}",
    ]);
    folder.write("<script>.ttl", "<urn:a> <urn:p> \"<script>\\u001B\" .");
    let run = folder
        .run("analyze -f m.yaml <script>.ttl --out out")
        .ends(1, "wrote out/analysis.html");
    assert!(run.stdout.contains("<script>") && !run.stdout.contains('\u{1b}'));
    let page = folder.page();
    assert!(
        !page.contains("<script") && page.matches("&lt;script&gt;").count() >= 5,
        "{page}"
    );
}

#[test]
fn the_page_opens_on_the_chosen_match_however_late_it_comes() {
    let folder = Folder::new(&[PAIR]);
    let meeting = |number| {
        format!(
            "{} CONN 1 2 up\n{} CONN 1 2 down\n",
            number * 10,
            number * 10 + 7
        )
    };
    folder.write("meetings.txt", &(0..300).map(meeting).collect::<String>());
    let has_last = |flags: &str, stderr_part: &str| {
        folder
            .run(&format!(
                "analyze -f m.yaml meetings.txt --fold --out out{flags}"
            ))
            .ends(0, stderr_part);
        let page = folder.page();
        page.contains("2990") && page.contains("<h3>Match 300: ")
    };
    assert!(!has_last("", "") && has_last(" --match 300", ""));
    assert!(!has_last(" --match 301", "there is no match 301"));
}

#[test]
fn export_writes_each_language_with_the_formula() {
    let folder = Folder::new(&[]);
    for (language, mark) in [
        ("promela", "never"),
        ("nusmv", "LTLSPEC"),
        ("dot", "digraph"),
    ] {
        let run = folder.ask(
            &format!("export chain.ttl --to {language} --ltl"),
            "F X ex:c",
        );
        assert!(run.ends(0, "").stdout.contains(mark), "{language}");
    }
    assert!(
        !folder
            .run("export chain.ttl --to nusmv")
            .ends(0, "")
            .stdout
            .contains("SPEC")
    );
    folder
        .ask("export chain.ttl --to nusmv --ctl", "EF ?x")
        .ends(2, "^^");
}
