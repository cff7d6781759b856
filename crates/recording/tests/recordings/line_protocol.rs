//! Tests of files in InfluxDB's line protocol. The parser has its own tests of the syntax.

use crate::{CLEAN, check, check_clean, lines_for};

#[test]
fn a_dump_is_read_in_any_precision() {
    for zeros in ["", "000", "000000", "000000000"] {
        check_clean(&format!(
            "# DDL\nCREATE DATABASE hall WITH NAME autogen\n# DML\n\n\
             air,site=a\\ b temp=21.5,hum=40i 1773914400{zeros}\r\n\
             air,site=a\\ b temp=2.2e1,hum=41u 1773914460{zeros}"
        ));
    }
    check("Hall, March\nair temp=21.5 1773914400", &CLEAN[..1]);
    check(
        "Logger serial=17 2026\ntime,temp\n1773914400,21.5",
        &CLEAN[..1],
    );
}

#[test]
fn each_type_reaches_its_sensor() {
    check(
        "m door=T,101=3i,temp=1.250,mode=\"a\n\\\"b\\\"\" 1773914400\nm door=f 1773914460",
        &[
            "2026-03-19T10:00:00Z door true",
            "2026-03-19T10:00:00Z people 3",
            "2026-03-19T10:00:00Z temp 1.25",
            r#"2026-03-19T10:00:00Z mode "a\n\"b\"""#,
            "2026-03-19T10:01:00Z door false",
        ],
    );
}

#[test]
fn a_key_may_name_the_measurement_and_the_tags() {
    let text = "air,shelf=top t1=1 1773914400\nair,shelf=low t1=2 1773914400\nsoil t1=3 1773914400";
    let keys = [
        ("top", "air/t1[shelf=top]"),
        ("low", "air/t1[shelf=low]"),
        ("soil", "t1"),
    ];
    assert_eq!(
        lines_for(&keys, text),
        ["10:00 top 1.0", "10:00 low 2.0", "10:00 soil 3.0"]
    );
    let warning = &lines_for(&[("air", "air/t1")], text)[2];
    assert!(
        warning.contains(r#"recordedAs: "air/t1[shelf=top]""#),
        "{warning}"
    );
}

#[test]
fn a_broken_line_does_not_affect_the_next() {
    for (line, cause) in [
        ("m mode=\"cut sho", "a text lacks its closing quote"),
        ("m temp=1", "the line has no timestamp"),
        (
            "m temp=1 noon",
            "the timestamp \"noon\" is not a whole number of 64 bits",
        ),
    ] {
        check(
            &format!("m temp=21.5 1773914400\n{line}\nm temp=22 1773914460"),
            &[
                CLEAN[0],
                CLEAN[2],
                &format!("log.csv:2: {cause} (1 unreadable row skipped)"),
            ],
        );
    }
}
