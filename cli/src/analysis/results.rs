//! The results of a search: their JSON form, their counts and their overall verdict.

use anyhow::Context;
use leafward_analysis::graphseq::Match;
use leafward_analysis::temporal::{Answer, Values};
use leafward_api::{AnalysisSummary, Verdict};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::output::counted;

#[derive(Serialize)]
#[serde(untagged)]
pub enum SearchResult {
    Match(Match),
    Answer(Answer),
}

impl SearchResult {
    pub fn fails(&self) -> bool {
        match self {
            SearchResult::Match(found) => found.fails(),
            SearchResult::Answer(answer) => matches!(answer, Answer::Verdict { holds: false, .. }),
        }
    }

    /// Writes the result as one line of JSON, without the line ending.
    pub fn write_json(&self, analysis: &str, out: &mut Vec<u8>) -> serde_json::Result<()> {
        #[derive(Serialize)]
        struct Line<'a> {
            analysis: &'a str,
            #[serde(flatten)]
            found: &'a SearchResult,
        }
        let found = self;
        serde_json::to_writer(out, &Line { analysis, found })
    }

    /// Parses a line of JSON to the name of its analysis and the result.
    pub fn from_json(line: &str) -> anyhow::Result<(String, SearchResult)> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Line {
            analysis: String,
            windows: Option<serde::de::IgnoredAny>,
            #[serde(default)]
            values: serde_json::Map<String, Value>,
            holds: Option<bool>,
            #[serde(default)]
            path: Vec<Value>,
            loop_start: Option<usize>,
        }
        let damaged = "the stored results are damaged";
        let fields: Line = serde_json::from_str(line).context(damaged)?;
        let found = match (fields.windows, fields.holds) {
            (Some(_), _) => SearchResult::Match(serde_json::from_str(line).context(damaged)?),
            (None, Some(holds)) => SearchResult::Answer(Answer::Verdict {
                holds,
                path: fields.path,
                loop_start: fields.loop_start,
            }),
            (None, None) => SearchResult::Answer(Answer::Solution {
                values: Values(fields.values.into_iter().collect()),
            }),
        };
        Ok((fields.analysis, found))
    }
}

/// The totals of a search or of one shard. Shard files store its fields under these names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub result_count: u64,
    pub failed_count: u64,
    /// Whether the results have verdicts, and so can fail.
    pub is_judged: bool,
    /// A sentence that names the limit at which the search stopped.
    pub limit: Option<String>,
    pub warnings: Vec<String>,
}

impl Tally {
    /// Counts a result, and returns true. At the limit, it records the limit and returns false.
    pub fn admit(&mut self, fails: bool, results_max: u64) -> bool {
        if self.result_count >= results_max {
            self.limit = Some(format!(
                "it stopped at the limit of {}; raise it with --max-results, or maxResults in the Analysis",
                counted(results_max as usize, "result")
            ));
            return false;
        }
        self.result_count += 1;
        self.failed_count += u64::from(fails);
        true
    }

    pub fn verdict(&self) -> Option<Verdict> {
        if self.failed_count > 0 {
            Some(Verdict::Fails)
        } else if self.limit.is_some() || self.result_count == 0 {
            self.is_judged.then_some(Verdict::Unknown)
        } else {
            self.is_judged.then_some(Verdict::Holds)
        }
    }

    /// Converts the totals to a summary, whose `first_results` is empty.
    pub fn into_summary(self) -> AnalysisSummary {
        AnalysisSummary {
            verdict: self.verdict(),
            result_count: self.result_count as i64,
            failed_count: self.failed_count as i64,
            partial: self.limit.is_some(),
            limit: self.limit,
            first_results: Vec::new(),
            warnings: self.warnings,
        }
    }
}

/// Summarizes an analysis in a few words, such as `3 matches, 1 failed`.
pub fn headline(summary: &AnalysisSummary, noun: ResultKind) -> String {
    let (count, failed_count) = (summary.result_count as usize, summary.failed_count);
    let amount = match (noun, count) {
        (ResultKind::Match, 1) => "1 match".to_owned(),
        (ResultKind::Match, _) => format!("{count} matches"),
        (ResultKind::Answer, _) => counted(count, "result"),
    };
    let text = match (summary.verdict, noun) {
        (Some(Verdict::Holds), ResultKind::Answer) => "holds".to_owned(),
        (Some(Verdict::Fails), ResultKind::Answer) => "does not hold".to_owned(),
        (Some(Verdict::Unknown), ResultKind::Answer) if summary.partial => {
            return "undecided".to_owned();
        }
        (Some(Verdict::Fails), ResultKind::Match) => format!("{amount}, {failed_count} failed"),
        (Some(_), ResultKind::Match) if count > 0 => format!("{amount}, none failed"),
        _ => amount,
    };
    text + if summary.partial { " (partial)" } else { "" }
}

#[derive(Clone, Copy)]
pub enum ResultKind {
    Match,
    Answer,
}
