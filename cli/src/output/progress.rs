//! A progress bar that appears only on a terminal, and only once the work proves long.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

const SHOWN_AFTER: Duration = Duration::from_millis(500);
/// Reading the clock for every item would cost more than many items do.
const ITEMS_PER_UPDATE: u64 = 256;

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Lifts the bar off the screen while `print` runs.
pub fn suspended<T>(print: impl FnOnce() -> T) -> T {
    BARS.suspend(print)
}

pub struct Progress {
    label: &'static str,
    total: u64,
    done: u64,
    shown: u64,
    started: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    pub fn new(label: &'static str, total: usize) -> Self {
        Progress {
            label,
            total: total as u64,
            done: 0,
            shown: 0,
            started: Instant::now(),
            bar: None,
        }
    }

    pub fn advance(&mut self, count: usize) {
        self.done += count as u64;
        if self.done - self.shown >= ITEMS_PER_UPDATE.min(self.total / 100) {
            self.show();
        }
    }

    fn show(&mut self) {
        self.shown = self.done;
        if self.bar.is_none() && self.started.elapsed() >= SHOWN_AFTER {
            let style = ProgressStyle::with_template(
                "{msg} {wide_bar} {human_pos}/{human_len} ({eta} left)",
            )
            .unwrap_or_else(|_| ProgressStyle::default_bar());
            self.bar = Some(
                BARS.add(
                    ProgressBar::new(self.total)
                        .with_style(style)
                        .with_message(self.label),
                ),
            );
        }
        if let Some(bar) = &self.bar {
            bar.set_position(self.done);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(remove);
    }
}

/// For work whose end cannot be foreseen.
pub struct Spinner {
    label: String,
    started: Instant,
    bar: Option<ProgressBar>,
}

impl Spinner {
    pub fn new(label: String) -> Self {
        Spinner {
            label,
            started: Instant::now(),
            bar: None,
        }
    }

    pub fn tick(&mut self, result_count: usize) {
        let elapsed = self.started.elapsed();
        if elapsed >= SHOWN_AFTER {
            let bar = self
                .bar
                .get_or_insert_with(|| BARS.add(ProgressBar::new_spinner()));
            let results = super::counted(result_count, "result");
            bar.set_message(format!(
                "{}: {results} in {}s",
                self.label,
                elapsed.as_secs()
            ));
            bar.tick();
        }
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        self.bar.iter().for_each(remove);
    }
}

fn remove(bar: &ProgressBar) {
    bar.finish_and_clear();
    BARS.remove(bar);
}
