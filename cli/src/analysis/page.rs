//! The page that `--out` writes, with one section for each Analysis.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::Context;
use leafward_analysis::temporal::{Answer, Values};
use leafward_api::{AnalysisSummary, Verdict};
use leafward_engine::Prefixes;
use leafward_html::Stylesheet;
use leafward_manifest::ValidAnalysis;
use leafward_manifest::analysis::Question;
use maud::{Markup, html};

use super::printer::shown;
use super::results::{ResultKind, SearchResult, headline};
use crate::output::counted;

const FILE_NAME: &str = "analysis.html";
const ROWS_MAX: usize = 200;
const INPUTS_NAMED_MAX: usize = 5;

pub struct Page {
    path: PathBuf,
    inputs: Vec<String>,
    sections: Vec<Section>,
}

pub struct Section {
    name: String,
    /// The kind of question, and its text if it has one.
    question: (&'static str, String),
    noun: ResultKind,
    prefixes: Prefixes,
    solutions: Vec<Values>,
    summary: AnalysisSummary,
    extent: String,
    picture: Option<Markup>,
}

impl Page {
    /// Creates the folder before the search, so that a bad path does not waste a long search.
    pub fn new(folder: &Path, inputs: Vec<String>) -> anyhow::Result<Page> {
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(Page {
            path: folder.join(FILE_NAME),
            inputs,
            sections: Vec::new(),
        })
    }

    pub fn add(&mut self, section: Section) {
        self.sections.push(section);
    }

    pub fn write(self) -> io::Result<PathBuf> {
        let title = self.title();
        let sections = || self.sections.iter().enumerate();
        let content = html! {
            h1 { (title) }
            @if self.sections.len() > 1 {
                nav { ul { @for (index, section) in sections() {
                    li { a href={ "#analysis-" (index) } { (section.name) } " " (section.badge()) }
                } } }
            }
            @for (index, section) in sections() {
                section.analysis id={ "analysis-" (index) } { (section.content()) }
            }
            footer { "Leafward " (env!("CARGO_PKG_VERSION")) }
        };
        let document = leafward_html::page(&title, Stylesheet::Analysis, content);
        fs::write(&self.path, document).map(|()| self.path)
    }

    fn title(&self) -> String {
        let mut names = self
            .inputs
            .iter()
            .take(INPUTS_NAMED_MAX)
            .map(|path| path.rsplit('/').next().unwrap_or(path))
            .collect::<Vec<_>>()
            .join(", ");
        if let unnamed @ 1.. = self.inputs.len().saturating_sub(INPUTS_NAMED_MAX) {
            names += &format!(" and {}", counted(unnamed, "other file"));
        }
        format!("Analysis of {names}")
    }
}

impl Section {
    pub fn new(analysis: &ValidAnalysis, noun: ResultKind, prefixes: Prefixes) -> Self {
        let question = match &analysis.question {
            Question::GraphSeq(_) => ("graphSeq", String::new()),
            Question::Temporal(spec) => {
                let mut text = spec.text.trim().to_owned();
                if !spec.follow.is_empty() {
                    text += &format!("\nfollow: {}", spec.follow.join(", "));
                }
                (spec.language.name(), text)
            }
        };
        Section {
            name: analysis.name.clone(),
            question,
            noun,
            prefixes,
            solutions: Vec::new(),
            summary: AnalysisSummary::default(),
            extent: String::new(),
            picture: None,
        }
    }

    pub fn offer(&mut self, found: &SearchResult) {
        if let SearchResult::Answer(Answer::Solution { values }) = found
            && self.solutions.len() < ROWS_MAX
        {
            self.solutions.push(Values(values.0.clone()));
        }
    }

    pub fn finish(self, summary: AnalysisSummary, extent: String, picture: Option<Markup>) -> Self {
        Section {
            summary,
            extent,
            picture,
            ..self
        }
    }

    fn badge(&self) -> Markup {
        let class = match (self.summary.verdict, self.summary.partial) {
            (Some(Verdict::Fails), _) => "fails",
            (Some(Verdict::Unknown), _) | (_, true) => "open",
            (Some(Verdict::Holds), _) => "holds",
            (None, false) => "plain",
        };
        html! { span class={ "badge badge-" (class) } { (headline(&self.summary, self.noun)) } }
    }

    fn content(&self) -> Markup {
        let (kind, text) = &self.question;
        html! {
            h2 { (self.name) " " (self.badge()) }
            p.aside { code { (kind) } " over " (self.extent) }
            @if !text.is_empty() { pre.question { (text) } }
            @if let Some(limit) = &self.summary.limit { p.notice { b { "The search is partial:" } " " (limit) } }
            @for warning in &self.summary.warnings { p.notice { b { "Warning:" } " " (warning) } }
            @if !self.solutions.is_empty() { (self.solution_table()) }
            @if let Some(picture) = &self.picture { (picture) }
        }
    }

    fn solution_table(&self) -> Markup {
        // A SPARQL row leaves out its unbound variables, so the columns come from all rows.
        let mut names: Vec<&str> = Vec::new();
        for (name, _) in self.solutions.iter().flat_map(|values| &values.0) {
            if !names.contains(&name.as_str()) {
                names.push(name);
            }
        }
        html! {
            .solutions tabindex="0" { table {
                tr { @for name in &names { th { "?" (name) } } }
                @for Values(values) in &self.solutions {
                    tr { @for name in &names {
                        td { @if let Some((_, value)) = values.iter().find(|(own, _)| own == name) {
                            (shown(value, &self.prefixes))
                        } }
                    } }
                }
            } }
            @if self.summary.result_count > ROWS_MAX as i64 {
                p.aside { "These are the first " (ROWS_MAX) ". The command prints them all." }
            }
        }
    }
}
