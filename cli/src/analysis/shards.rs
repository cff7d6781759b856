//! Runs an Analysis on a cluster, where each pod searches one shard, and merges the shards'
//! results.
//!
//! A shard's file has a header, a line `POSITION FAILS JSON` for each result, and then `end JSON`.

use std::io::{self, BufRead, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use leafward_analysis::temporal::GraphBuilder;
use leafward_api::AnalysisSummary;
use leafward_engine::Prefixes;
use leafward_manifest::ValidAnalysis;
use serde::{Deserialize, Serialize};

use super::inputs::Inputs;
use super::printer::Printer;
use super::results::{ResultKind, SearchResult, Tally};
use super::search::{Search, Shard};
use crate::output::Format;

const FORMAT_VERSION: u32 = 1;
const END_MARK: &str = "end ";
/// These four limits keep a status far below the maximum size of a Kubernetes object.
const FIRST_RESULTS_MAX: usize = 10;
const FIRST_RESULT_MAX_BYTES: usize = 4096;
const WARNINGS_MAX: usize = 20;
const WARNING_MAX_BYTES: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Header {
    version: u32,
    results_max: u64,
}

/// Writes one shard's results to `out`, for [`merge_shards`].
pub fn run_shard(
    analysis: &ValidAnalysis,
    files: &[PathBuf],
    shard: Shard,
    out: &mut dyn Write,
) -> anyhow::Result<()> {
    let search = Search {
        analysis,
        inputs: &Inputs::open(files, 1)?,
        shard,
        picture: None,
    };
    let header = Header {
        version: FORMAT_VERSION,
        results_max: analysis.results_max,
    };
    writeln!(out, "{}", serde_json::to_string(&header)?)?;
    let mut line = Vec::new();
    let outcome = search.run(&mut |found| {
        // The shards of a formula are consecutive blocks, so the order of the shards sorts its
        // results.
        let position = match found {
            SearchResult::Match(found) => found.position,
            SearchResult::Answer(_) => 0,
        };
        line.clear();
        write!(line, "{position} {} ", found.fails())?;
        found.write_json(&analysis.name, &mut line)?;
        line.push(b'\n');
        out.write_all(&line)
    })?;
    writeln!(out, "{END_MARK}{}", serde_json::to_string(&outcome.tally)?)?;
    Ok(out.flush()?)
}

/// Merges the shards' files, which must be in the order of their indexes, to the lines that
/// `analyze -o json` prints.
pub fn merge_shards(
    shards: Vec<Box<dyn BufRead>>,
    out: &mut dyn Write,
) -> anyhow::Result<AnalysisSummary> {
    let mut cursors = Vec::new();
    for (index, lines) in shards.into_iter().enumerate() {
        cursors.push(Cursor::start(index, lines)?);
    }
    let results_max = cursors.first().context("there is no shard")?.results_max;
    let mut tally = Tally::default();
    let mut first_results = Vec::new();
    while let Some(cursor) = cursors
        .iter_mut()
        .filter(|cursor| cursor.row.is_some())
        .min_by_key(|cursor| cursor.row.as_ref().map(|row| row.position))
    {
        let Some(Row { fails, json, .. }) = cursor.advance()? else {
            continue;
        };
        if !tally.admit(fails, results_max) {
            continue;
        }
        writeln!(out, "{json}")?;
        let is_next = first_results.len() as u64 + 1 == tally.result_count;
        if is_next
            && first_results.len() < FIRST_RESULTS_MAX
            && json.len() <= FIRST_RESULT_MAX_BYTES
        {
            first_results.push(json);
        }
    }
    for Cursor { tally: own, .. } in cursors {
        tally.is_judged |= own.is_judged;
        tally.limit = tally.limit.or(own.limit);
        for mut warning in own.warnings {
            warning.truncate(warning.floor_char_boundary(WARNING_MAX_BYTES));
            if tally.warnings.len() < WARNINGS_MAX && !tally.warnings.contains(&warning) {
                tally.warnings.push(warning);
            }
        }
    }
    out.flush()?;
    Ok(AnalysisSummary {
        first_results,
        ..tally.into_summary()
    })
}

struct Row {
    position: u64,
    fails: bool,
    json: String,
}

struct Cursor {
    index: usize,
    lines: io::Lines<Box<dyn BufRead>>,
    results_max: u64,
    /// The next result. It is `None` once the shard's totals have been read.
    row: Option<Row>,
    tally: Tally,
}

impl Cursor {
    fn start(index: usize, reader: Box<dyn BufRead>) -> anyhow::Result<Cursor> {
        let mut lines = reader.lines();
        let header: Header =
            serde_json::from_str(&next_line(&mut lines, index)?).with_context(|| damaged(index))?;
        ensure!(
            header.version == FORMAT_VERSION,
            "shard {index} was searched by another version of Leafward"
        );
        let mut cursor = Cursor {
            index,
            lines,
            results_max: header.results_max,
            row: None,
            tally: Tally::default(),
        };
        cursor.advance()?;
        Ok(cursor)
    }

    /// Reads the next line, and returns the row that was current before.
    fn advance(&mut self) -> anyhow::Result<Option<Row>> {
        let line = next_line(&mut self.lines, self.index)?;
        if let Some(json) = line.strip_prefix(END_MARK) {
            self.tally = serde_json::from_str(json).with_context(|| damaged(self.index))?;
            return Ok(self.row.take());
        }
        let parse = || {
            let mut parts = line.splitn(3, ' ');
            Some(Row {
                position: parts.next()?.parse().ok()?,
                fails: parts.next()?.parse().ok()?,
                json: parts.next()?.to_owned(),
            })
        };
        Ok(self
            .row
            .replace(parse().with_context(|| damaged(self.index))?))
    }
}

fn next_line(lines: &mut io::Lines<Box<dyn BufRead>>, index: usize) -> anyhow::Result<String> {
    Ok(lines
        .next()
        .with_context(|| format!("the results of shard {index} are truncated"))??)
}

fn damaged(index: usize) -> String {
    format!("the results of shard {index} are damaged")
}

/// Prints the output of [`merge_shards`] as `analyze` would, with the same exit status.
pub fn print_results(
    lines: impl BufRead,
    summary: &AnalysisSummary,
    own_prefixes: Prefixes,
    format: Format,
) -> anyhow::Result<()> {
    let mut printer = Printer::new(format);
    let prefixes = known_prefixes(own_prefixes);
    let mut noun = ResultKind::Answer;
    printer.begin("the analysis", false, Prefixes::new())?;
    for (index, line) in lines.lines().enumerate() {
        let line = line?;
        let (name, found) = SearchResult::from_json(&line)?;
        if index == 0 {
            printer.begin(&name, false, prefixes.clone())?;
        }
        if let SearchResult::Match(_) = found {
            noun = ResultKind::Match;
        }
        match format {
            Format::Json => printer.print_json(&line)?,
            Format::Text => printer.print(&found)?,
        }
    }
    printer.end(summary, noun, None)?;
    printer.conclude()
}

/// Returns the built-in prefixes and the Analysis's own. The input's prefixes are not stored with
/// the results.
fn known_prefixes(own: Prefixes) -> Prefixes {
    let mut prefixes = GraphBuilder::default().finish().prefixes().clone();
    prefixes.extend(own);
    prefixes
}

#[cfg(test)]
mod tests {
    use std::fmt::Write as _;
    use std::fs;

    use leafward_api::Verdict;
    use leafward_manifest::validate_analysis;

    use super::*;

    const HANDOVER: &str = "graphSeq: {patterns: [{nodes: [a, b, c], links: [[a, b]]}, {nodes: [a, b, c], links: [[a, c]]}]}";

    /// Returns a trace of eight nodes in which each node has one partner, which changes at every
    /// instant.
    fn trace() -> String {
        (0..12).fold(String::new(), |mut text, time| {
            let nodes: serde_json::Map<_, _> = (0..8)
                .map(|node| (node.to_string(), serde_json::json!({})))
                .collect();
            let pair = |even: usize| [even, (even + 1 + 2 * time) % 8].map(|node| node.to_string());
            let links = [0, 2, 4, 6].map(pair).map(|[a, b]| [a, b, "linked".into()]);
            writeln!(
                text,
                "{}",
                serde_json::json!({"time": time, "nodes": nodes, "links": links})
            )
            .unwrap();
            text
        })
    }

    fn chain() -> String {
        (0..30)
            .map(|index| format!("<urn:s{index}> <urn:p> <urn:s{}> .\n", index + 1))
            .collect()
    }

    fn shard_files(spec: &str, input: &str, count: usize) -> Vec<Vec<u8>> {
        let manifest = format!(
            "{{apiVersion: leafward.dev/v1alpha1, kind: Analysis, metadata: {{name: a}}, spec: {{{spec}}}}}"
        );
        let analysis = validate_analysis(&serde_saphyr::from_str(&manifest).unwrap()).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, input).unwrap();
        let search = |index| {
            let mut out = Vec::new();
            run_shard(
                &analysis,
                &[file.path().into()],
                Shard { index, count },
                &mut out,
            )
            .unwrap();
            out
        };
        (0..count).map(search).collect()
    }

    fn merged(files: Vec<Vec<u8>>) -> anyhow::Result<(String, AnalysisSummary)> {
        let readers = files
            .into_iter()
            .map(|bytes| Box::new(io::Cursor::new(bytes)) as _);
        let mut out = Vec::new();
        let summary = merge_shards(readers.collect(), &mut out)?;
        Ok((String::from_utf8(out)?, summary))
    }

    /// `expected` is the count of results, the verdict, and whether the search is partial.
    #[track_caller]
    fn check(spec: &str, input: &str, expected: (i64, Option<Verdict>, bool)) {
        let (lines, summary) = merged(shard_files(spec, input, 1)).unwrap();
        assert_eq!(
            (summary.result_count, summary.verdict, summary.partial),
            expected
        );
        assert_eq!(lines.lines().count() as i64, summary.result_count);
        assert_eq!(
            summary.first_results,
            lines.lines().take(10).collect::<Vec<_>>()
        );
        for line in lines.lines() {
            SearchResult::from_json(line).unwrap();
        }
        for count in [2, 3, 7] {
            let sharded = merged(shard_files(spec, input, count)).unwrap();
            assert_eq!(sharded, (lines.clone(), summary.clone()), "{count} shards");
        }
    }

    #[test]
    fn any_count_of_shards_gives_what_one_does() {
        check(HANDOVER, &trace(), (8 * 11, None, false));
        check(
            &format!("maxResults: 88, {HANDOVER}"),
            &trace(),
            (88, None, false),
        );
        check(
            &format!("maxResults: 50, {HANDOVER}"),
            &trace(),
            (50, None, true),
        );
        check(
            &format!("maxResults: 3, {HANDOVER}"),
            &trace(),
            (3, None, true),
        );
        let reaching = "temporal: {ctl: 'EF (?x & EF <urn:s20>)'}";
        check(reaching, &chain(), (21, None, false));
        check(
            &format!("maxResults: 15, {reaching}"),
            &chain(),
            (15, None, true),
        );
        check(
            "temporal: {ltl: 'F <urn:s9>'}",
            &chain(),
            (1, Some(Verdict::Holds), false),
        );
        check(
            "temporal: {ltl: 'G !<urn:s9>'}",
            &chain(),
            (1, Some(Verdict::Fails), false),
        );
        check("sparql: 'SELECT * {?s ?p ?o}'", &chain(), (30, None, false));
    }

    #[test]
    fn stored_results_are_shortened_by_the_built_in_prefixes_and_the_analysiss_own() {
        let prefixes =
            known_prefixes([("lib".into(), "https://example.org/library#".into())].into());
        for (iri, expected) in [
            ("https://example.org/library#zola", "lib:zola"),
            ("urn:leafward:vocabulary:Raised", "lw:Raised"),
            ("urn:other", "<urn:other>"),
        ] {
            assert_eq!(crate::output::shortened(iri, &prefixes), expected);
        }
    }

    #[test]
    fn a_shard_that_is_cut_short_is_refused() {
        let mut files = shard_files(HANDOVER, &trace(), 2);
        let text = String::from_utf8(files.remove(1)).unwrap();
        files.push(text.split(END_MARK).next().unwrap().into());
        let error = merged(files).unwrap_err().to_string();
        assert_eq!(error, "the results of shard 1 are truncated");
    }
}
