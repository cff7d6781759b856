//! Buffers the output of a search, which may produce a million lines a second, or one an hour.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use super::progress::Spinner;
use super::{BUFFER_MAX_BYTES, flush_lines};

const TICK: Duration = Duration::from_millis(100);

/// Buffered lines for stdout. A background thread flushes them periodically, and animates a
/// spinner.
pub struct Stream(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    buffer: Vec<u8>,
    /// The error of a background flush, which the next write or flush returns.
    error: Option<io::Error>,
    spinner: Option<Spinner>,
    result_count: usize,
}

impl Stream {
    pub fn start() -> Self {
        let state = Arc::new(Mutex::new(State::default()));
        let watched = Arc::downgrade(&state);
        thread::spawn(move || {
            while let Some(()) = watched.upgrade().map(|state| lock(&state).tick()) {
                thread::sleep(TICK);
            }
        });
        Stream(state)
    }

    pub fn set_task(&self, label: String) {
        let mut state = lock(&self.0);
        (state.spinner, state.result_count) = (Some(Spinner::new(label)), 0);
    }

    pub fn count_result(&self) {
        lock(&self.0).result_count += 1;
    }

    pub fn write_line(&self, line: &[u8]) -> io::Result<()> {
        let mut state = lock(&self.0);
        state.buffer.extend_from_slice(line);
        state.buffer.push(b'\n');
        if state.buffer.len() >= BUFFER_MAX_BYTES || state.error.is_some() {
            state.flush()
        } else {
            Ok(())
        }
    }

    pub fn flush(&self) -> io::Result<()> {
        lock(&self.0).flush()
    }
}

/// Flushes the buffer, so that the results found before a failure are still printed.
impl Drop for Stream {
    fn drop(&mut self) {
        let mut state = lock(&self.0);
        state.spinner = None;
        drop(state.flush());
    }
}

impl State {
    fn tick(&mut self) {
        self.error = self.flush().err();
        if let Some(spinner) = &mut self.spinner {
            spinner.tick(self.result_count);
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.error.take().map_or(Ok(()), Err)?;
        flush_lines(&mut self.buffer)
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}
