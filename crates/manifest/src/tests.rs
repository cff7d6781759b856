use std::fs;
use std::io::{Cursor, Write};

use super::*;

mod analyses;
mod endpoints;
mod frozen;
mod mutation;
mod placement;
mod scenarios;
mod sweeps;

const TOPOLOGY: &str = "\
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: plant}
spec:
  prefixes: {f: 'https://example.org/f#'}
  nodes:
    - name: cloud
    - name: hall
      parent: cloud
      sensors:
        - {name: heat, feature: f:hall, property: f:heat}
";

const RULE: &str = "\
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: hot}
spec:
  topology: plant
  construct: |
    CONSTRUCT { ?x a f:Hot }
    WHERE { ?x f:heat ?t }
";

fn load_bytes(bytes: &[u8]) -> Loaded {
    let decoded = Decoded::read(Cursor::new(bytes.to_vec()), 64 << 20).unwrap();
    let diagnostics = Diagnostics::default();
    let source = Source::checked("m.yaml", &decoded, &diagnostics);
    load_sources(
        source.as_slice(),
        &Files::default(),
        Depth::DryRun,
        diagnostics,
    )
}

fn both() -> String {
    format!("{TOPOLOGY}---\n{RULE}")
}

fn edited(edits: &[(&str, &str)]) -> String {
    edits.iter().fold(both(), |text, (from, to)| {
        assert!(text.contains(from), "{from}");
        text.replacen(from, to, 1)
    })
}

/// Checks the diagnostics of a manifest. Each `§` in `marked` marks the position of one diagnostic,
/// and `expected` holds a part of each diagnostic's text.
#[track_caller]
fn check(marked: &str, expected: &[&str]) {
    let sources: Vec<_> = marked
        .lines()
        .zip(1..)
        .flat_map(|(line, number)| {
            let marks = line
                .chars()
                .enumerate()
                .filter(|(_, c)| *c == '§')
                .enumerate();
            marks.map(move |(earlier, (index, _))| (Some(number), Some(index - earlier + 1)))
        })
        .collect();
    let diagnostics = load_bytes(marked.replace('§', "").as_bytes()).diagnostics;
    let shown: Vec<String> = diagnostics.iter().map(Diagnostic::to_string).collect();
    let found: Vec<_> = diagnostics
        .iter()
        .map(|found| (found.line, found.column))
        .collect();
    assert_eq!(
        (found, shown.len()),
        (sources, expected.len()),
        "\n{}",
        shown.join("\n")
    );
    for (shown, part) in shown.iter().zip(expected) {
        assert!(shown.contains(part), "{part:?} is not in\n{shown}");
    }
}

#[track_caller]
fn check_same_as_clean(bytes: impl AsRef<[u8]>) {
    let loaded = load_bytes(bytes.as_ref());
    assert_eq!(loaded.diagnostics, []);
    assert_eq!(loaded.systems, load_bytes(both().as_bytes()).systems);
    assert_eq!(loaded.systems[0].1.rules.len(), 1);
}

#[test]
fn an_error_shows_its_line_field_and_advice() {
    let loaded = load_bytes(edited(&[("parent: cloud", "parent: clod")]).as_bytes());
    let expected = "\
m.yaml:9:15: error: there is no node `clod`
    |
  9 |       parent: clod
    |               ^^^^
    |
    = in: Topology/plant, spec.nodes[1].parent
    = help: did you mean `cloud`?";
    assert_eq!(loaded.diagnostics[0].to_string(), expected);
    assert!(loaded.systems.is_empty());
}

#[test]
fn a_diagnostic_without_a_position_is_one_line_and_prints_no_control_character() {
    let diagnostic = Diagnostic::in_file("\u{1b}[2J.yaml", "cannot read it");
    assert_eq!(
        diagnostic.to_string(),
        r"\u001b[2J.yaml: error: cannot read it"
    );
}

#[test]
fn errors_of_structure_and_meaning_come_together_and_cause_no_others() {
    let text = edited(&[
        ("parent: cloud", "§parnet: cloud\n      §maxAge: 5m"),
        ("name: heat,", "name: §7, type: §bool, missing: §-200,"),
        ("f:hall", "§g:hall"),
        (
            "topology: plant",
            "topology: §plnt\n  for: §5 min\n  §for: 1s",
        ),
        ("?x f:heat", "?x §g:heat"),
    ]);
    let expected = [
        "did you mean `parent`?",
        "there is a field spec.nodes[].sensors[].maxAge",
        "put it in quotes",
        "the choices are `number`, `integer`, `boolean`, `string`",
        "write `[-200]`",
        "unknown prefix `g`",
        "did you mean `plant`?",
        "write `5m`",
        "`for` is given twice",
        "Rule/hot, spec.construct",
    ];
    check(&text, &expected);
    check(
        &edited(&[("{name: heat, feature: f:hall, ", "§{name: heat, ")]),
        &["`feature` is missing"],
    );
    check(
        &edited(&[("parent: cloud", "§parent: [cloud]")]),
        &["expected a string, found a list"],
    );
}

#[test]
fn a_lost_name_or_prefix_is_not_blamed_on_its_users() {
    check(
        &edited(&[("metadata: {name: plant}", "§metadata: {}")]),
        &["`name` is missing"],
    );
    check(
        &edited(&[("prefixes: {f: 'https://example.org/f#'}", "§prefixes: [f]")]),
        &["expected a mapping"],
    );
    // The context uses a prefix from the invalid `prefixes` field, which causes no second error. An
    // unrelated error is still reported.
    check(
        &edited(&[
            (
                "prefixes: {f: 'https://example.org/f#'}",
                "§prefixes: [f]\n  context: f:a f:b f:c .",
            ),
            ("parent: cloud", "parent: §prefix"),
        ]),
        &["expected a mapping", "there is no node `prefix`"],
    );
    check(
        &edited(&[("kind: Topology\n", ""), ("apiVersion", "§apiVersion")]),
        &["`kind` is missing"],
    );
    check(
        &edited(&[("      parent", "§\tparent")]),
        &["indent with spaces"],
    );
}

#[test]
fn a_place_in_embedded_text_is_found_in_every_style_of_scalar() {
    for context in [
        "|\n    f:a f:b 'é' .\n\n      f:a §g:b f:c .",
        "|- # f:x\n\n    f:a §g:b f:c .",
        "&text >\n    f:a f:b f:c .\n    f:a §g:b f:c .",
        "f:a f:b f:c .\n    f:a §g:b f:c .",
        "'f:a f:b ''x'' . f:a §g:b f:c .'",
        r#""f:a f:b \"\u00e9\" .\n\tf:a\x20§g:b f:c .""#,
    ] {
        check(
            &edited(&[("  nodes:", &format!("  context: {context}\n  nodes:"))]),
            &["spec.context"],
        );
    }
}

#[test]
fn a_config_map_is_checked_only_if_it_is_named() {
    let config_map = "---\napiVersion: v1\nkind: ConfigMap\nmetadata: {name: site}\ndata:\n  a.ttl: |\n    f:a §g:b f:c .\n";
    check_same_as_clean(both() + config_map);
    let naming = |name| {
        edited(&[(
            "  nodes:",
            &format!("  contextFrom: [{{name: {name}}}]\n  nodes:"),
        )])
    };
    check(
        &(naming("site") + config_map),
        &["ConfigMap/site, data.a.ttl"],
    );
    check(
        &(naming("§sit") + &config_map.replace('§', "")),
        &["did you mean `site`?"],
    );
}

#[test]
fn a_typo_in_kind_or_version_is_an_error_but_other_kinds_are_not() {
    check(
        &edited(&[("kind: Rule", "kind: §Rules")]),
        &["did you mean `Rule`?"],
    );
    check(
        &edited(&[("kind: Topology", "kind: §topology")]),
        &["did you mean `Topology`?"],
    );
    for version in [
        "§leafward.dev/v1",
        "§leafwrad.dev/v1alpha1",
        "§leafward.io/v1alpha1",
        "§v1",
    ] {
        check(
            &edited(&[("leafward.dev/v1alpha1", version)]),
            &["unknown apiVersion"],
        );
    }
    check(
        &edited(&[("apiVersion: leafward.dev/v1alpha1\n", "§")]),
        &["`apiVersion` is missing"],
    );
    for (version, kind) in [
        ("rbac.authorization.k8s.io/v1", "Role"),
        ("kueue.x-k8s.io/v1beta1", "Topology"),
        ("v1", "Pod"),
    ] {
        check_same_as_clean(format!(
            "{}---\napiVersion: {version}\nkind: {kind}\nspec: {{a: 1}}\n---\n",
            both()
        ));
    }
}

#[test]
fn namespaces_keep_objects_apart() {
    let in_namespaces = |topology: &str, rule: &str, reference: &str| {
        let (topology, rule) = (
            format!("name: plant{topology}}}"),
            format!("name: hot{rule}}}"),
        );
        edited(&[
            ("name: plant}", &topology),
            ("name: hot}", &rule),
            ("topology: plant", reference),
        ])
    };
    check(
        &in_namespaces(", namespace: a", ", namespace: b", "topology: §plant"),
        &["there is one in `a`"],
    );
    check(
        &in_namespaces("", ", namespace: §b", "topology: plant"),
        &["warning: only one"],
    );
    let twice = format!(
        "{}---\n{TOPOLOGY}",
        in_namespaces(", namespace: a", ", namespace: a", "topology: plant")
    );
    let rule_counts: Vec<_> = load_bytes(twice.as_bytes())
        .systems
        .iter()
        .map(|(_, system)| system.rules.len())
        .collect();
    assert_eq!(rule_counts, [1, 0]);
    check(
        &format!("{}---\n{}", both(), RULE.replace("hot", "§hot")),
        &["already defined at m.yaml:13"],
    );
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let windows = format!("\u{feff}{}", both().replace('\n', "\r\n"));
    check_same_as_clean(&windows);
    check_same_as_clean(
        windows
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    check_same_as_clean(
        both()
            .encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect::<Vec<_>>(),
    );
    check_same_as_clean(gzip(windows.as_bytes()));

    let accented = edited(&[("name: heat", "name: Küche")]);
    let latin1 = load_bytes(&accented.chars().map(|c| c as u8).collect::<Vec<_>>());
    assert_eq!(latin1.systems, load_bytes(accented.as_bytes()).systems);
    let warning = latin1.diagnostics[0].to_string();
    assert!(
        warning.starts_with("m.yaml:11:19: warning: the file is not UTF-8"),
        "{warning}"
    );
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

#[test]
fn the_limit_on_a_file_is_on_what_it_unpacks_to() {
    let read =
        |count: usize| Decoded::read(Cursor::new(gzip(&[b' '; 1 << 18]).repeat(count)), 1 << 20);
    assert_eq!(read(4).unwrap().text.len(), 1 << 20);
    assert_eq!(
        read(4000).unwrap_err(),
        "the file is over the limit of 1 MiB"
    );
}

#[test]
fn what_kubectl_prints_loads() {
    let served = |text: &str| {
        let mut object: serde_json::Value = serde_saphyr::from_str(text).unwrap();
        object["metadata"]["managedFields"] =
            serde_json::json!([{"fieldsV1": {"f:spec": {".": {}}}}]);
        object["metadata"]["generation"] = 1.into();
        object["status"] = serde_json::json!({"nodeCount": 2});
        object
    };
    let list = serde_json::json!({"apiVersion": "v1", "kind": "List", "items": [served(TOPOLOGY), served(RULE)]});
    check_same_as_clean(list.to_string());
    check_same_as_clean(
        format!("{list:#}")
            .replace("  ", "\t")
            .replace("\\n\t", "\\n  "),
    );
    check_same_as_clean(serde_saphyr::to_string(&list).unwrap());
}

#[test]
fn merged_keys_yield_to_written_ones() {
    check_same_as_clean(edited(&[
        ("- name: cloud", "- &root {name: cloud}"),
        ("parent: cloud", "parent: cloud\n      <<: [*root]"),
    ]));
}

#[test]
fn words_that_kubectl_takes_for_booleans_are_warned_of() {
    check(
        &edited(&[("name: heat,", "name: heat, recordedAs: §NO,")]),
        &["warning: kubectl reads a bare `NO` as false"],
    );
}

#[test]
fn bad_yaml_hides_no_later_document() {
    let text = format!(
        "a: b§: c\n---\n{}",
        edited(&[("parent: cloud", "parent: §clod")])
    );
    check(&text, &["invalid YAML", "there is no node"]);
}

#[test]
fn expansion_and_nesting_are_bounded() {
    let message = |text: String| load_bytes(text.as_bytes()).diagnostics.remove(0).message;
    let levels = |width: usize, count: usize| {
        let level = |n: usize| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(width));
        format!("a0: &a0 x\n{}", (1..count).map(level).collect::<String>())
    };
    assert_eq!(
        message(levels(9, 30)),
        "invalid YAML: aliases expand past the limit of 64 MiB"
    );
    assert_eq!(
        message(levels(1, 500)),
        "invalid YAML: nesting is over the limit of 128 levels"
    );
    for opening in ["[", "{a: ", "- "] {
        assert!(message(opening.repeat(100_000)).ends_with("limit of 128 levels"));
    }
    assert_eq!(
        message("&a [*a]".into()),
        "invalid YAML: an alias cannot be inside its own anchor"
    );
}

#[test]
fn turtle_sparql_and_long_lists_of_errors_are_bounded() {
    let first_message = |from: &str, to: String| {
        let mut diagnostics = load_bytes(edited(&[(from, &to)]).as_bytes()).diagnostics;
        assert!(diagnostics.len() <= 201, "{}", diagnostics.len());
        let first = diagnostics.remove(0);
        first.message + "; " + first.suggestion.as_deref().unwrap_or_default()
    };
    let objects = "x:o, ".repeat(400);
    let context = format!(
        "@prefix x: <urn:{}> . x:s x:p {objects} 1 .",
        "a".repeat(20_000)
    );
    let fields: String = (0..5000)
        .map(|number| format!("  k{number}: 1\n"))
        .collect();
    for (from, to, expected) in [
        (
            "  nodes:",
            format!("  context: '{context}'\n  nodes:"),
            "over the limit of 16 MiB plus",
        ),
        (
            "  nodes:",
            format!("{fields}  nodes:"),
            "stopped after 200 errors",
        ),
        (
            "WHERE {",
            format!("WHERE {}", "{".repeat(50_000)),
            "nested more than 32 deep",
        ),
        (
            "WHERE",
            format!("{}WHERE", " ".repeat(140_000)),
            "the limit is 131072",
        ),
    ] {
        let message = first_message(from, to);
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn no_cut_or_dropped_character_causes_a_panic_or_silence() {
    let text = edited(&[("  nodes:", "  context: \"f:a f:b 'é\\u00e9' .\"\n  nodes:")]);
    for (offset, c) in text.char_indices() {
        for variant in [
            text[..offset].to_owned(),
            format!("{}{}", &text[..offset], &text[offset + c.len_utf8()..]),
        ] {
            let loaded = load_bytes(variant.as_bytes());
            assert_eq!(
                loaded.systems.is_empty(),
                loaded.diagnostics.iter().any(Diagnostic::is_error),
                "{variant}"
            );
        }
    }
}

#[test]
fn a_folder_stands_for_its_manifests_and_edits_show_in_the_fingerprint() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    write("a.yml", TOPOLOGY);
    let inputs = Inputs::new(vec![folder.path().into(), folder.path().join("a.yml")]);
    let first = inputs.read().fingerprint();
    write("notes.txt", "{");
    write(".#a.yml", "{");
    assert_eq!(inputs.read().fingerprint(), first);
    write("b.YAML", RULE);
    assert_ne!(inputs.read().fingerprint(), first);
    assert_eq!(load(&inputs).systems, load_bytes(both().as_bytes()).systems);

    let missing = load(&Inputs::new(vec![folder.path().join("c.yaml")]));
    assert!(missing.diagnostics[0].message.starts_with("cannot read it"));
}
