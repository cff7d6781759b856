//! The page that `--out` writes: one file, with no script and no outside request.

use std::fmt::{self, Display, Write};
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::Context;
use leafward_analysis::temporal::{Answer, Values};
use leafward_api::{AnalysisSummary, Verdict};
use leafward_engine::Prefixes;
use leafward_manifest::ValidAnalysis;
use leafward_manifest::analysis::Question;

use super::printer::shown;
use super::results::{Found, Noun, headline};
use crate::output::counted;

const FILE_NAME: &str = "analysis.html";
const STYLE: &str = include_str!("page.css");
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
    noun: Noun,
    prefixes: Prefixes,
    solutions: Vec<Values>,
    summary: AnalysisSummary,
    extent: String,
    picture: Option<String>,
}

impl Page {
    /// Makes the folder now, so that a search is not lost for want of it.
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
        fs::write(&self.path, self.to_string()).map(|()| self.path)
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

impl Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = Escaped(self.title());
        writeln!(
            f,
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">\n\
             <link rel=\"icon\" href=\"data:,\">\n\
             <title>{title}</title>\n<style>\n{STYLE}</style>\n<main>\n<h1>{title}</h1>"
        )?;
        if self.sections.len() > 1 {
            writeln!(f, "<nav><ul>")?;
            for (index, section) in self.sections.iter().enumerate() {
                let (name, badge) = (Escaped(&section.name), section.badge());
                writeln!(f, "<li><a href=\"#analysis-{index}\">{name}</a> {badge}")?;
            }
            writeln!(f, "</ul></nav>")?;
        }
        for (index, section) in self.sections.iter().enumerate() {
            writeln!(
                f,
                "<section class=\"analysis\" id=\"analysis-{index}\">\n{section}</section>"
            )?;
        }
        let version = env!("CARGO_PKG_VERSION");
        writeln!(f, "<footer>Leafward {version}</footer>\n</main>\n</html>")
    }
}

impl Section {
    pub fn new(analysis: &ValidAnalysis, noun: Noun, prefixes: Prefixes) -> Self {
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

    pub fn offer(&mut self, found: &Found) {
        if let Found::Answer(Answer::Solution { values }) = found
            && self.solutions.len() < ROWS_MAX
        {
            self.solutions.push(Values(values.0.clone()));
        }
    }

    pub fn finish(self, summary: AnalysisSummary, extent: String, picture: Option<String>) -> Self {
        Section {
            summary,
            extent,
            picture,
            ..self
        }
    }

    fn badge(&self) -> String {
        let class = match (self.summary.verdict, self.summary.partial) {
            (Some(Verdict::Fails), _) => "fails",
            (Some(Verdict::Unknown), _) | (_, true) => "open",
            (Some(Verdict::Holds), _) => "holds",
            (None, false) => "plain",
        };
        let text = headline(&self.summary, self.noun);
        format!("<span class=\"badge badge-{class}\">{text}</span>")
    }

    fn write_solutions(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A SPARQL row leaves out what is unbound.
        let mut names: Vec<&str> = Vec::new();
        for (name, _) in self.solutions.iter().flat_map(|values| &values.0) {
            if !names.contains(&name.as_str()) {
                names.push(name);
            }
        }
        write!(f, "<div class=\"solutions\" tabindex=\"0\"><table>\n<tr>")?;
        for name in &names {
            write!(f, "<th>?{}", Escaped(name))?;
        }
        for Values(values) in &self.solutions {
            write!(f, "\n<tr>")?;
            for name in &names {
                let value = values.iter().find(|(own, _)| own == name);
                let text = value.map(|(_, value)| shown(value, &self.prefixes));
                write!(f, "<td>{}", Escaped(text.unwrap_or_default()))?;
            }
        }
        writeln!(f, "\n</table></div>")?;
        if self.summary.result_count > ROWS_MAX as i64 {
            writeln!(
                f,
                "<p class=\"aside\">These are the first {ROWS_MAX}. The command prints them all.</p>"
            )?;
        }
        Ok(())
    }
}

impl Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, text) = &self.question;
        writeln!(f, "<h2>{} {}</h2>", Escaped(&self.name), self.badge())?;
        writeln!(
            f,
            "<p class=\"aside\"><code>{kind}</code> over {}</p>",
            self.extent
        )?;
        if !text.is_empty() {
            writeln!(f, "<pre class=\"question\">{}</pre>", Escaped(text))?;
        }
        if let Some(limit) = &self.summary.limit {
            writeln!(
                f,
                "<p class=\"notice\"><b>The search is partial:</b> {}</p>",
                Escaped(limit)
            )?;
        }
        for warning in &self.summary.warnings {
            writeln!(
                f,
                "<p class=\"notice\"><b>Warning:</b> {}</p>",
                Escaped(warning)
            )?;
        }
        if !self.solutions.is_empty() {
            self.write_solutions(f)?;
        }
        self.picture
            .iter()
            .try_for_each(|html| writeln!(f, "{html}"))
    }
}

/// Users' text, which stays text.
struct Escaped<T>(T);

impl<T: AsRef<str>> Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.as_ref().chars().try_for_each(|c| match c {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            _ => f.write_char(c),
        })
    }
}
