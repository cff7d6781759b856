//! Recorded files read into readings.
