//! The ranges and the ticks of axes.

/// Delays below this are drawn at this value.
const FLOOR_MS: f64 = 0.001;
/// The axis ends at most this many times above the highest delay.
const HEADROOM: f64 = 2.5;

/// A logarithmic scale, because one variant's delays can be a thousand times another's.
pub struct DelayScale {
    /// The values that get a line, from the lowest to the highest.
    pub ticks_ms: Vec<f64>,
    top_ms: f64,
}

impl DelayScale {
    pub fn covering(low_ms: f64, high_ms: f64) -> Self {
        let (low_ms, high_ms) = (low_ms.max(FLOOR_MS), high_ms.max(FLOOR_MS) * 1.001);
        let steps: &[f64] = match high_ms / low_ms {
            ..2.5 => &[1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 7.0],
            ..40.0 => &[1.0, 2.0, 5.0],
            ..400.0 => &[1.0, 3.0],
            _ => &[1.0],
        };
        let all =
            (-3..=12).flat_map(|power| steps.iter().map(move |step| step * 10f64.powi(power)));
        let all: Vec<f64> = all.collect();
        let last = all
            .partition_point(|tick| *tick < high_ms)
            .clamp(1, all.len() - 1);
        let first = all.partition_point(|tick| *tick <= low_ms).clamp(1, last) - 1;
        let mut ticks_ms = all[first..=last].to_vec();
        // A delay just over a second should not stretch the axis to ten.
        let top_ms = all[last].min(high_ms * HEADROOM);
        let top_ms = if ticks_ms.len() > 2 {
            top_ms
        } else {
            all[last]
        };
        ticks_ms.retain(|tick| *tick <= top_ms);
        DelayScale { ticks_ms, top_ms }
    }

    /// Returns the position of `ms` on the axis, from 0 to 1.
    pub fn share(&self, ms: f64) -> f64 {
        let (low, high) = (self.ticks_ms[0], self.top_ms);
        ((ms.max(FLOOR_MS) / low).ln() / (high / low).ln()).clamp(0.0, 1.0)
    }
}

/// At most six round values from zero to `end`.
pub fn even_ticks(end: f64) -> Vec<f64> {
    let power = 10f64.powf((end / 5.0).log10().floor());
    let steps = [1.0, 2.0, 5.0, 10.0].map(|factor| factor * power);
    let step = steps
        .into_iter()
        .find(|step| end / step < 5.99)
        .unwrap_or(end);
    let ticks = (0..6).map(|index| f64::from(index) * step);
    ticks.take_while(|tick| *tick <= end * 1.0001).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_covers_its_values_with_few_ticks() {
        assert_eq!(DelayScale::covering(21.0, 24.0).ticks_ms, [20.0, 30.0]);
        assert_eq!(even_ticks(300.0), [0.0, 100.0, 200.0, 300.0]);
        for (low, high) in [
            (0.0, 0.0),
            (5.0, 5.0),
            (0.3, 9.0),
            (0.04, 15.0),
            (0.02, 6e4),
        ] {
            let DelayScale {
                ticks_ms: ticks,
                top_ms,
            } = DelayScale::covering(low, high);
            assert!((2..=9).contains(&ticks.len()), "{ticks:?}");
            assert!(ticks[0] <= f64::max(low, FLOOR_MS) && high <= top_ms);
        }
    }
}
