//! The state that all readers share: the request, the symbols, the warnings and the record count.

use std::collections::{BTreeMap, BTreeSet};

use super::model::{Symbol, Traces};

/// The limit on rows, positions and spans in all files together.
pub const RECORDS_MAX: usize = 40_000_000;
const WARNINGS_MAX: usize = 100;
const QUOTED_MAX_CHARS: usize = 60;

/// The parts of the input that a search needs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Request {
    pub ranges: BTreeMap<String, f64>,
    pub from_seconds: Option<f64>,
    pub until_seconds: Option<f64>,
    pub step_seconds: Option<f64>,
    /// The node attributes that the patterns use. An attribute that changes constantly, such as a
    /// speed, is kept only if it is listed here.
    pub node_keys: BTreeSet<String>,
    pub message_keys: BTreeSet<String>,
}

pub(super) struct Context<'a> {
    pub request: &'a Request,
    pub traces: Traces,
    records: usize,
}

impl<'a> Context<'a> {
    pub fn new(request: &'a Request) -> Self {
        Context {
            request,
            traces: Traces::default(),
            records: 0,
        }
    }

    pub fn symbol(&mut self, text: &str) -> Symbol {
        self.traces.symbols.add(text)
    }

    /// Records that messages have this key. Returns the key's symbol if a pattern uses the key.
    pub fn message_key(&mut self, key: &str) -> Option<Symbol> {
        let symbol = self.symbol(key);
        self.traces.message_keys.insert(symbol);
        self.request.message_keys.contains(key).then_some(symbol)
    }

    pub fn count_records(&mut self, count: usize) -> Result<(), String> {
        self.records += count;
        if self.records > RECORDS_MAX {
            return Err(format!(
                "the input has more than {RECORDS_MAX} records, which is the limit; \
                 analyze it in parts"
            ));
        }
        Ok(())
    }

    pub fn warn(&mut self, file: &str, warning: impl AsRef<str>) {
        if self.traces.warnings.len() < WARNINGS_MAX {
            let warning = format!("{file}: {}", warning.as_ref());
            self.traces.warnings.push(warning);
        }
    }
}

/// Formats a user's text for a message: in backticks, on one line, and truncated if it is long.
pub(crate) fn quoted(text: &str) -> String {
    format!("`{}`", crate::excerpt(text, QUOTED_MAX_CHARS))
}
