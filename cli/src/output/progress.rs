//! Progress indicators, which appear only on a terminal, and only if the work takes long.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

const SHOWN_AFTER: Duration = Duration::from_millis(500);
/// The bar is updated in batches, because reading the clock costs more than processing many items.
const ITEMS_PER_UPDATE: u64 = 256;
const TEMPLATE: &str = "{msg} {wide_bar} {human_pos}/{human_len} ({eta} left)";

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Hides the progress bars while `print` runs.
pub fn suspended<T>(print: impl FnOnce() -> T) -> T {
    BARS.suspend(print)
}

/// A bar that is drawn only after [`SHOWN_AFTER`], and is erased when it is dropped.
struct DelayedBar {
    started: Instant,
    bar: Option<ProgressBar>,
}

impl DelayedBar {
    fn new() -> Self {
        DelayedBar {
            started: Instant::now(),
            bar: None,
        }
    }

    /// Returns the bar once the delay has passed. `create` is called at most once.
    fn get(&mut self, create: impl FnOnce() -> ProgressBar) -> Option<&ProgressBar> {
        if self.bar.is_none() && self.started.elapsed() >= SHOWN_AFTER {
            self.bar = Some(BARS.add(create()));
        }
        self.bar.as_ref()
    }
}

impl Drop for DelayedBar {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
            BARS.remove(bar);
        }
    }
}

/// A progress bar for work of a known size.
pub struct Progress {
    label: &'static str,
    total: u64,
    done: u64,
    shown: u64,
    bar: DelayedBar,
}

impl Progress {
    pub fn new(label: &'static str, total: usize) -> Self {
        Progress {
            label,
            total: total as u64,
            done: 0,
            shown: 0,
            bar: DelayedBar::new(),
        }
    }

    pub fn advance(&mut self, count: usize) {
        self.done += count as u64;
        if self.done - self.shown < ITEMS_PER_UPDATE.min(self.total / 100) {
            return;
        }
        self.shown = self.done;
        let create = || {
            let style = ProgressStyle::with_template(TEMPLATE);
            let bar = ProgressBar::new(self.total).with_message(self.label);
            bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        };
        if let Some(bar) = self.bar.get(create) {
            bar.set_position(self.done);
        }
    }
}

/// A spinner for work of an unknown size.
pub struct Spinner {
    label: String,
    bar: DelayedBar,
}

impl Spinner {
    pub fn new(label: String) -> Self {
        let bar = DelayedBar::new();
        let label = leafward_sparql::printable(&label);
        Spinner { label, bar }
    }

    pub fn tick(&mut self, result_count: usize) {
        let seconds = self.bar.started.elapsed().as_secs();
        if let Some(bar) = self.bar.get(ProgressBar::new_spinner) {
            let results = super::counted(result_count, "result");
            bar.set_message(format!("{}: {results} in {seconds}s", self.label));
            bar.tick();
        }
    }
}
