//! Positions in charts that are laid out by CSS.

/// Writes a share, from 0 to 1, as a CSS or SVG length.
pub fn percent(share: f64) -> String {
    let share = if share.is_nan() { 0.0 } else { share };
    format!("{:.2}%", share.clamp(0.0, 1.0) * 100.0)
}
