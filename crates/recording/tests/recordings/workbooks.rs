//! Tests of Excel workbooks.

use std::io::Cursor;

use zip::write::{SimpleFileOptions, ZipWriter};

use super::*;

/// Writes one cell. A number that follows `@` is a date, and one that follows `~` is a clock time.
fn cell(place: &str, text: &str) -> String {
    match text.split_at_checked(1) {
        None => String::new(),
        Some(("@", days)) => format!(r#"<c r="{place}" s="1"><v>{days}</v></c>"#),
        Some(("~", days)) => format!(r#"<c r="{place}" s="2"><v>{days}</v></c>"#),
        Some(("=", r#""""#)) => format!(r#"<c r="{place}" t="str"><f>""</f><v></v></c>"#),
        Some(("=", formula)) => format!(r#"<c r="{place}"><f>{formula}</f><v></v></c>"#),
        Some(("#", _)) => format!(r#"<c r="{place}" t="e"><v>{text}</v></c>"#),
        _ if text.parse::<f64>().is_ok() => format!(r#"<c r="{place}"><v>{text}</v></c>"#),
        _ => format!(r#"<c r="{place}" t="inlineStr"><is><t>{text}</t></is></c>"#),
    }
}

/// Writes the parts of a workbook from sheets whose cells are separated by `|`.
fn parts(sheets: &[(&str, &str)]) -> Vec<(String, String)> {
    const TYPES: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |id: usize, kind: &str, target: &str| {
        format!(r#"<Relationship Id="r{id}" Type="{TYPES}/{kind}" Target="{target}"/>"#)
    };
    let (mut parts, mut listed, mut links) = (Vec::new(), String::new(), String::new());
    for (id, (name, text)) in sheets.iter().enumerate() {
        let state = if *name == "old" { "hidden" } else { "visible" };
        listed += &format!(r#"<sheet name="{name}" sheetId="{id}" state="{state}" r:id="r{id}"/>"#);
        links += &link(id, "worksheet", &format!("worksheets/{id}.xml"));
        let rows = text.split('\n').zip(1..).map(|(line, row)| {
            let cells = line.split('|').zip('A'..);
            let cells = cells.map(|(text, column)| cell(&format!("{column}{row}"), text));
            format!(r#"<row r="{row}">{}</row>"#, String::from_iter(cells))
        });
        let sheet = format!(
            "<worksheet><sheetData>{}</sheetData></worksheet>",
            String::from_iter(rows)
        );
        parts.push((format!("xl/worksheets/{id}.xml"), sheet));
    }
    let styles = r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/><xf numFmtId="21"/></cellXfs></styleSheet>"#;
    let root = link(0, "officeDocument", "xl/workbook.xml");
    let others = [
        (
            "_rels/.rels",
            format!("<Relationships>{root}</Relationships>"),
        ),
        (
            "xl/workbook.xml",
            format!(r#"<workbook xmlns:r="{TYPES}"><sheets>{listed}</sheets></workbook>"#),
        ),
        (
            "xl/_rels/workbook.xml.rels",
            format!("<Relationships>{links}</Relationships>"),
        ),
        ("xl/styles.xml", styles.into()),
    ];
    parts.extend(others.map(|(name, text)| (name.into(), text)));
    parts
}

fn packed(parts: Vec<(String, String)>) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in parts {
        archive
            .start_file(name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn read(sheets: &[(&str, &str)]) -> String {
    outcome(&[("log.xlsx", &packed(parts(sheets)))], Options::default())
}

const TABLE: &str = "time|temp|Humidité\n@46100.416666666664|21.5|40\n@46100.41736111111|22|41";

#[test]
fn a_sheet_reads_as_its_table_does() {
    for text in [
        TABLE,
        "Cold room; March, 2026\n\n|time|temp|Humidité\n\n|@46100.416666666664|21.5|40\n\n|@46100.41736111111|22|41",
        "Date|Time|temp|Humidité\n@46100|~0.4166666666666667|21.5|40\n@46100|~0.41736111111111113|22|41",
        "time|temp|Humidité\n19.03.2026 10:00|21,5|40\n19.03.2026 10:01|22.000000000000004|41",
    ] {
        assert_eq!(
            read(&[("Sheet1", text), ("Sheet2", "")]),
            CLEAN.join("\n"),
            "{text}"
        );
    }
}

#[test]
fn typed_cells_are_not_ambiguous() {
    let text = "time|temp|hum\n@46100|1.234|40,5\n@46100.500005787037|955|\n@46100.999999999|2|";
    let expected = [
        "2026-03-19T00:00:00Z temp 1.234",
        "2026-03-19T00:00:00Z hum 40.5",
        "2026-03-19T12:00:00.5Z temp 955.0",
        "2026-03-20T00:00:00Z temp 2.0",
    ];
    assert_eq!(read(&[("a", text)]), expected.join("\n"));
}

#[test]
fn a_formula_without_a_saved_result_is_named_and_an_empty_result_is_not() {
    let found = read(&[(
        "a",
        "time|temp\n@46100.25|=\"\"\n@46100.5|=B4+1\n@46100.75|20",
    )]);
    let lines = Vec::from_iter(found.lines());
    assert_eq!(lines.len(), 2, "{found}");
    assert!(
        lines[1].contains("log.xlsx[a]:3: the formula has no saved result"),
        "{found}"
    );
}

#[test]
fn each_sheet_is_read_or_named_in_a_warning() {
    let found = read(&[
        ("Notes", "Measured by the night shift"),
        ("hall", "time|temp\n\n@46100.5|#DIV/0!\n@46100.75|20"),
        ("cellar", "time|temp\n@46100.5|9"),
        ("old", TABLE),
    ]);
    let lines = Vec::from_iter(found.lines());
    assert_eq!(
        lines[..2],
        [
            "2026-03-19T12:00:00Z cellar 9.0",
            "2026-03-19T18:00:00Z temp 20.0"
        ]
    );
    for place in ["log.xlsx[hall]:3: ", "log.xlsx[Notes]: ", "log.xlsx[old]: "] {
        assert!(lines.iter().any(|line| line.starts_with(place)), "{found}");
    }
    let found = read(&[("a", "time|other\n@46100.5|9")]);
    assert!(
        found.starts_with("error: log.xlsx[a]: matches no sensor"),
        "{found}"
    );
    assert_eq!(read(&[("a", "")]), "error: log.xlsx: is empty");
}

#[test]
fn a_damaged_workbook_is_an_error_that_names_the_file() {
    let (mut random, mut error_count) = (fastrand::Rng::with_seed(1), 0);
    let fragments = ["", "<", "\"", "-", "99999999999", "ZZZZ", "e308", "0"];
    for _ in 0..300 {
        let mut parts = parts(&[("a", TABLE)]);
        let text = &mut parts[random.usize(..10).saturating_sub(5)].1;
        let start = text.floor_char_boundary(random.usize(..text.len()));
        let end = text.floor_char_boundary(start + random.usize(..3));
        text.replace_range(start..end, random.choice(fragments).unwrap());
        let found = outcome(&[("log.xlsx", &packed(parts))], Options::default());
        assert!(
            !found.starts_with("error") || found.starts_with("error: log.xlsx"),
            "{found}"
        );
        error_count += usize::from(found.starts_with("error"));
    }
    assert!((30..290).contains(&error_count), "{error_count}");
}
