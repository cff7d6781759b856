//! The frame, stylesheets and figures that Leafward's pages share.
//!
//! A page is one file with no script, and its policy forbids every request. Pages are built with
//! maud, which escapes whatever is not `Markup`, so a user's text stays text.

pub mod chart;
pub mod figure;

use maud::{DOCTYPE, Markup, PreEscaped, Render, html};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

/// The colours and the basic styles of the reports, which the console shares.
pub const BASE_CSS: &str = include_str!("../styles/base.css");

#[derive(Clone, Copy)]
pub enum Stylesheet {
    Report,
    Analysis,
}

/// A whole document.
pub fn page(title: &str, stylesheet: Stylesheet, content: Markup) -> String {
    let css = match stylesheet {
        Stylesheet::Report => concat!(
            include_str!("../styles/base.css"),
            include_str!("../styles/report.css")
        ),
        Stylesheet::Analysis => include_str!("../styles/analysis.css"),
    };
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                // Without an icon, a browser requests /favicon.ico.
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(css)) }
            }
            body { main { (content) } }
        }
    };
    document.into_string()
}

/// A section with a heading and an introductory sentence.
pub fn section(id: &str, title: &str, lead: impl Render, body: Markup) -> Markup {
    html! { section id=(id) { h2 { (title) } p.lead { (lead) } (body) } }
}

/// Content that is folded away under `summary`.
pub fn details(summary: &str, body: Markup) -> Markup {
    html! { details { summary { (summary) } (body) } }
}

/// A table whose first row and first column are headings. It scrolls if it is too wide.
pub fn table(rows: &[Vec<impl Render>]) -> Markup {
    html! {
        .scroll tabindex="0" { table {
            @for (row_index, row) in rows.iter().enumerate() {
                tr { @for (column, cell) in row.iter().enumerate() {
                    @match (row_index, column) {
                        (0, _) => th scope="col" { (cell) },
                        (_, 0) => th scope="row" { (cell) },
                        _ => td { (cell) },
                    }
                } }
            }
        } }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_escaped_in_every_template() {
        let text = "<i>&\"";
        let body = details(text, table(&[vec![text, text], vec![text, text]]));
        let document = page(text, Stylesheet::Report, section(text, text, text, body));
        assert_eq!(document.matches("&lt;i&gt;&amp;&quot;").count(), 9);
        assert!(!document.contains("<i>"));
    }
}
