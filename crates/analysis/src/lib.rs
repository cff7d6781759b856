//! Offline analysis of traces and RDF graphs.
//!
//! - [`traces`] reads trace files into sequences of graphs, which are called configurations.
//! - [`graphseq`] finds sequences of graph patterns in those configurations.
//! - [`temporal`] checks CTL and LTL formulas, and runs SPARQL queries, on RDF graphs and traces.

pub mod graphseq;
pub mod temporal;
pub mod traces;

/// Makes a user's text safe for a one-line message: control characters become spaces, and a long
/// text is truncated with an ellipsis.
pub(crate) fn excerpt(text: &str, length_max_chars: usize) -> String {
    let plain = |c: char| if c.is_control() { ' ' } else { c };
    let start = text.chars().take(length_max_chars).map(plain);
    let ellipsis = text.chars().nth(length_max_chars).map(|_| '…');
    start.chain(ellipsis).collect()
}

/// Returns the seeds for a random test. `LEAFWARD_SEEDS=0..5000` overrides `0..usual_count`.
#[cfg(test)]
fn seeds(usual_count: u64) -> std::ops::Range<u64> {
    let Ok(text) = std::env::var("LEAFWARD_SEEDS") else {
        return 0..usual_count;
    };
    let (first, end) = text.split_once("..").expect("a range such as 0..100");
    first.parse().unwrap()..end.parse().unwrap()
}
